"""Which maps are made, and how; `configs/saliency/default.yaml` explains each field."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

Method = Literal[
    "layercam", "layercam_centred", "gradcam", "integrated_gradients", "gradient_shap", "occlusion"
]
CAMS = ("layercam", "layercam_centred", "gradcam")
DESCRIPTIONS = {
    "layercam": "LayerCAM as published: activations weighted by their positive gradients, fused over the layers "
    "and scaled to a peak of 1. It shows only evidence for an older age, and favours strong inputs.",
    "layercam_centred": "Centred LayerCAM: each activation's departure from its training mean, times its gradient, "
    "summed in magnitude over the layers.",
    "gradcam": "Grad-CAM: the last layer's activations weighted by their mean gradients, scaled to a peak of 1.",
    "integrated_gradients": "Integrated gradients from the training mean, summed in magnitude over the channels.",
    "gradient_shap": "GradientSHAP from the training mean, summed in magnitude over the channels.",
    "occlusion": "Occlusion: the change in predicted age when a window is replaced by the training mean, summed in "
    "magnitude over the channels.",
}


@dataclass(frozen=True, kw_only=True)
class SaliencySettings:
    """The `saliency.*` keys."""

    methods: tuple[Method, ...] = ("layercam", "layercam_centred")
    layers: bool = True
    centring_scans: Annotated[int, Field(ge=8)] | None = 64
    steps: Annotated[int, Field(ge=2)] = 16
    window_mm: Annotated[float, Field(gt=0)] = 32.0
    stride_mm: Annotated[float, Field(gt=0)] | None = None
    checks: bool = True
    check_scans: Annotated[int, Field(ge=10)] = 80
    deleted_share: Annotated[float, Field(gt=0, le=0.5)] = 0.1
