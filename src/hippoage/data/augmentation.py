"""Random changes to training inputs, by MONAI, on whichever device the batch is."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Augmentation:
    """There is no left-right flip: the channels are usually the hemispheres."""

    shift_voxels: Annotated[int, Field(ge=0, le=16)] = 1
    intensity: Annotated[float, Field(ge=0, lt=1)] = 0.0
    noise: Annotated[float, Field(ge=0)] = 0.0
    rotate_deg: Annotated[float, Field(ge=0, le=45)] = 0.0


def augmenter(settings: Augmentation, shape: tuple[int, ...], seed: int) -> Callable[["Tensor"], "Tensor"]:
    """A function of one input (channels, *shape) that comes padded by `shift_voxels` on every side."""
    if settings == Augmentation(shift_voxels=0):
        return lambda volume: volume
    from monai import transforms

    steps = [transforms.RandSpatialCrop(shape, random_size=False)]
    if settings.rotate_deg:
        angle = math.radians(settings.rotate_deg)
        steps.append(transforms.RandRotate(angle, angle, angle, prob=0.5, padding_mode="zeros"))
    if settings.intensity:
        steps.append(transforms.RandScaleIntensity(settings.intensity, prob=1))
    if settings.noise:
        steps.append(transforms.RandGaussianNoise(prob=1, std=settings.noise))
    compose = transforms.Compose(steps).set_random_state(seed)
    return lambda volume: compose(volume).as_tensor()
