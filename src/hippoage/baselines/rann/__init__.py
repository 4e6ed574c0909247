"""Reference ability neural networks (Habeck et al. 2016, NeuroImage 125:693)."""

from hippoage.baselines.rann.networks import (
    CommonPattern,
    Networks,
    bootstrap_common_pattern,
    bootstrap_networks,
    derive_common_pattern,
    derive_networks,
    expression_scores,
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
