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
    """All off by default. `flip` mirrors left and right, and swaps the channels that are named for them."""

    shift_voxels: Annotated[int, Field(ge=0, le=16)] = 0
    intensity: Annotated[float, Field(ge=0, lt=1)] = 0.0
    noise: Annotated[float, Field(ge=0)] = 0.0
    rotate_deg: Annotated[float, Field(ge=0, le=45)] = 0.0
    flip: bool = False


def augmenter(
    settings: Augmentation, shape: tuple[int, ...], channels: tuple[str, ...], seed: int
) -> Callable[["Tensor"], "Tensor"]:
    """A function of one input (channels, *shape) that comes padded by `shift_voxels` on every side."""
    if settings == Augmentation():
        return lambda volume: volume
    from monai import transforms

    steps = [transforms.RandSpatialCrop(shape, random_size=False)]
    if settings.rotate_deg:
        angle = math.radians(settings.rotate_deg)
        steps.append(transforms.RandRotate(angle, angle, angle, prob=0.5, padding_mode="zeros"))
    if settings.flip:
        mirror, order = transforms.Flip(spatial_axis=0), [_opposite(name, channels) for name in channels]
        steps.append(transforms.RandLambda(lambda volume: mirror(volume)[order], prob=0.5))
    if settings.intensity:
        steps.append(transforms.RandScaleIntensity(settings.intensity, prob=1))
    if settings.noise:
        steps.append(transforms.RandGaussianNoise(prob=1, std=settings.noise))
    compose = transforms.Compose(steps).set_random_state(seed)
    return lambda volume: compose(volume).as_tensor()


def _opposite(name: str, channels: tuple[str, ...]) -> int:
    other = name.replace("left", "right") if "left" in name else name.replace("right", "left")
    return channels.index(other if other in channels else name)
