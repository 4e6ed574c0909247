"""Networks, and trained models on disk."""

from hippoage.models.bundle import Bundle, load_bundle
from hippoage.models.cnn import BrainAgeCNN
from hippoage.models.networks import Architecture, trust_network

__all__ = ["Architecture", "BrainAgeCNN", "Bundle", "load_bundle", "trust_network"]
