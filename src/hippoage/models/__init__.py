"""Networks, the LightningModule that trains them, and trained models on disk."""

from typing import TYPE_CHECKING

from hippoage.shipped import on_demand

if TYPE_CHECKING:
    from hippoage.models.bundle import Bundle, load_bundle
    from hippoage.models.callbacks import ChooseEpoch, RefreshNorms, SaveEpochs, SeedEpochs, WholeCheckpoints
    from hippoage.models.classical import LinearModel
    from hippoage.models.cnn import BrainAgeCNN
    from hippoage.models.losses import SoftBins
    from hippoage.models.module import BrainAgeModule
    from hippoage.models.networks import Architecture, trust_network

__all__ = [
    "Architecture",
    "BrainAgeCNN",
    "BrainAgeModule",
    "Bundle",
    "ChooseEpoch",
    "LinearModel",
    "RefreshNorms",
    "SaveEpochs",
    "SeedEpochs",
    "SoftBins",
    "WholeCheckpoints",
    "load_bundle",
    "trust_network",
]
# torch and Lightning take seconds to import, which only those who need them should pay.
__getattr__ = on_demand(
    __name__, __all__, "classical", "cnn", "losses", "networks", "bundle", "callbacks", "module"
)
