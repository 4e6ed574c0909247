"""Which maps are made, and how."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field


@dataclass(frozen=True, kw_only=True)
class SaliencySettings:
    """The ``saliency.*`` keys.

    Attributes:
        methods: Names of shipped methods, or for one of your own a mapping with its ``_target_`` and arguments.
        keep: The maps that are written for each scan: ``METHOD`` for a method's main map, ``METHOD/KIND`` for a
            further one. None keeps them all. Group maps and tests need none.
        layers: Whether ``layercam`` also gives a map for each layer.
        brain_only: Whether maps and tests are held to the brain. If not, they cover all that the network sees.
        centring_scans: The training scans a fold that a scan is compared with; None takes them all.
        path_steps: The gradients a scan for ``layercam_years``.
        fwhm_mm: The width of the Gaussian that spreads ``layercam_years`` within the brain.
        steps: The gradients a scan for ``integrated_gradients`` and ``gradient_shap``.
        window_mm: The side of an occluded window.
        stride_mm: The step between windows; None is their side.
        checks: Whether each method's maps are checked.
        check_scans: The scans that the checks use, over all folds. An age share takes three times as many.
        deleted_share: The share of the brain that the deletion check replaces by the training mean.
    """

    methods: tuple[str | dict[str, Any], ...] = ("layercam_years", "layercam", "layercam_centred")
    keep: tuple[str, ...] | None = None
    layers: bool = True
    brain_only: bool = True
    centring_scans: Annotated[int, Field(ge=8)] | None = 64
    path_steps: Annotated[int, Field(ge=1)] = 2
    fwhm_mm: Annotated[float, Field(ge=0, le=50)] = 14.0
    steps: Annotated[int, Field(ge=2)] = 16
    window_mm: Annotated[float, Field(gt=0)] = 32.0
    stride_mm: Annotated[float, Field(gt=0)] | None = None
    checks: bool = True
    check_scans: Annotated[int, Field(ge=10)] = 80
    deleted_share: Annotated[float, Field(gt=0, le=0.5)] = 0.1
