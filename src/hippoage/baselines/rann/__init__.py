"""Reference ability neural networks (Habeck et al. 2016, NeuroImage 125:693)."""

from hippoage.baselines.rann.networks import Networks, bootstrap_networks, derive_networks
from hippoage.baselines.rann.scores import expression_scores
from hippoage.baselines.rann.shared_pattern import (
    CommonPattern,
    bootstrap_common_pattern,
    derive_common_pattern,
)

__all__ = [
    "CommonPattern",
    "Networks",
    "bootstrap_common_pattern",
    "bootstrap_networks",
    "derive_common_pattern",
    "derive_networks",
    "expression_scores",
]
