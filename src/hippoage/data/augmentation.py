"""Random changes to training inputs, by MONAI, on whichever device the batch is."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from hippoage.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Augmentation:
    """Random changes to each training scan: the ``augment.*`` keys. All are off by default.

    Attributes:
        shift_voxels: The largest shift along each axis.
        intensity: The largest share by which a scan is scaled up or down.
        noise: The largest SD of added noise, in units of the scaled input.
        rotate_deg: The largest rotation about each axis.
        flip: Mirror left and right, and swap the channels that are named for them.
    """

    shift_voxels: Annotated[int, Field(ge=0, le=16)] = 0
    intensity: Annotated[float, Field(ge=0, lt=1)] = 0.0
    noise: Annotated[float, Field(ge=0)] = 0.0
    rotate_deg: Annotated[float, Field(ge=0, le=45)] = 0.0
    flip: bool = False


def augmenter(
    settings: Augmentation, channels: tuple[str, ...], seed: int, further: Sequence[Callable] = ()
) -> Callable[["Tensor"], "Tensor"]:
    """A function of a batch (scans, channels, *shape), which applies `settings` and then `further` transforms."""
    if settings == Augmentation() and not further:
        return lambda batch: batch
    import torch
    from monai import transforms

    crop = transforms.RandSpatialCrop(-1, random_size=False)
    steps = [crop]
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
    compose = transforms.Compose([*steps, *further]).set_random_state(seed)

    def augment(batch: "Tensor") -> "Tensor":
        crop.roi_size = batch.shape[2:]
        padded = torch.nn.functional.pad(batch, (settings.shift_voxels,) * 6)
        changed = torch.stack([torch.as_tensor(compose(scan)).as_subclass(torch.Tensor) for scan in padded])
        if changed.shape != batch.shape:
            raise InputError(
                f"transforms: they turn a scan of shape {tuple(batch.shape[1:])} into {tuple(changed.shape[1:])}. "
                "Only training scans pass through them, so they must keep the shape."
            )
        return changed

    return augment


def _opposite(name: str, channels: tuple[str, ...]) -> int:
    other = name.replace("left", "right") if "left" in name else name.replace("right", "left")
    return channels.index(other if other in channels else name)
