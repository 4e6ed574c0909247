"""What a trained network uses: saliency maps, and checks of whether to trust them."""

from hippoage.saliency.checks import check_saliency
from hippoage.saliency.explainer import Explainer
from hippoage.saliency.export import Exported, export_saliency, mean_saliency
from hippoage.saliency.settings import SaliencySettings
from hippoage.saliency.share import AgeShare
from hippoage.saliency.verdicts import Check

__all__ = [
    "AgeShare",
    "Check",
    "Explainer",
    "Exported",
    "SaliencySettings",
    "check_saliency",
    "export_saliency",
    "mean_saliency",
]
