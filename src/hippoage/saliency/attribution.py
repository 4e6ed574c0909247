"""Attribution to the input's own voxels, through Captum, with the training mean as the baseline."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from hippoage.io.atomic import safe_name
from hippoage.saliency.layers import differentiating
from hippoage.saliency.mapper import MAIN, Batch, Mapper

# GradientSHAP's noise, as a share of the scan's root-mean-square departure from the training mean.
_NOISE = 0.1


def attribute(method: Callable[[Mapper, Tensor], Tensor], batch: Batch) -> dict[str, Tensor]:
    """The maps of a `method` that takes one scan, (1, channels, *shape). They are 0 where the model reads nothing."""
    mapper, years = batch.mapper, []
    for scan, seed in zip(batch.inputs, batch.seeds, strict=True):
        with differentiating(mapper.model), seeded(seed, mapper.device):
            years.append(method(mapper, scan[None].clone()).detach() * _read(mapper))
    return by_channel(torch.cat(years).to(batch.inputs.dtype), mapper)


def by_channel(years: Tensor, mapper: Mapper) -> dict[str, Tensor]:
    """From (batch, channels, *shape): the sum of the channels' magnitudes, their signed sum, and each one."""
    channels = {f"channel-{safe_name(name)}": years[:, index] for index, name in enumerate(mapper.channels)}
    return {MAIN: years.abs().sum(1), "signed": years.sum(1), **channels}


def integrated_gradients(mapper: Mapper, inputs: Tensor) -> Tensor:
    from captum.attr import IntegratedGradients

    return IntegratedGradients(mapper.model).attribute(
        inputs.requires_grad_(),
        mapper.mean_input,
        n_steps=mapper.settings.steps,
        internal_batch_size=mapper.batch_size,
    )


def gradient_shap(mapper: Mapper, inputs: Tensor) -> Tensor:
    from captum.attr import GradientShap

    baseline, read, samples = mapper.mean_input, _read(mapper), mapper.settings.steps
    noise = _NOISE * float(((inputs - baseline).square().mean() / read.mean()).sqrt())
    shap, total = GradientShap(lambda noisy: mapper.model(noisy * read)), torch.zeros_like(inputs)
    # Captum would hold every sample's activations at once.
    for size in map(len, mapper.batches(np.arange(samples))):
        total += (
            size * shap.attribute(inputs.requires_grad_(), baseline, n_samples=size, stdevs=noise).detach()
        )
    return total / samples


def occlusion(mapper: Mapper, inputs: Tensor) -> Tensor:
    from captum.attr import Occlusion

    model, settings = mapper.model, mapper.settings
    voxel_mm, shape = model.preparation.mask.grid.voxel_mm, inputs.shape[2:]
    window = np.clip(np.rint(settings.window_mm / voxel_mm), 1, shape).astype(int)
    stride = np.clip(np.rint((settings.stride_mm or settings.window_mm) / voxel_mm), 1, window).astype(int)
    with torch.no_grad():
        intact = model(inputs)

        def predict(occluded: Tensor) -> Tensor:
            """A window outside the brain changes nothing, so it needs no pass through the network."""
            changed = (occluded != inputs).flatten(1).any(1)
            years = intact.repeat(len(occluded))
            if changed.any():
                years[changed] = model(occluded[changed])
            return years

        return Occlusion(predict).attribute(
            inputs,
            (1, *window.tolist()),
            (1, *stride.tolist()),
            mapper.mean_input,
            perturbations_per_eval=mapper.batch_size,
        )


def _read(mapper: Mapper) -> Tensor:
    preparation = mapper.model.preparation
    return mapper.brain.new_tensor(preparation.mask.inside[preparation.box])


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Captum draws from the global generators of both NumPy and torch."""
    state = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            np.random.seed(seed)
            torch.manual_seed(seed)
            yield
    finally:
        np.random.set_state(state)
