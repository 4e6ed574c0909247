"""Attribution to the input's own voxels, through Captum, with the training mean as the baseline."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from hippoage.models.age import AgeModel
from hippoage.saliency.layers import differentiating
from hippoage.saliency.settings import SaliencySettings

# GradientSHAP's noise, as a share of the scan's root-mean-square departure from the training mean.
_NOISE = 0.1


def attribute(
    method: str, model: AgeModel, scan: Tensor, settings: SaliencySettings, *, batch_size: int, seed: int
) -> Tensor:
    """Signed years for one prepared `scan`, (channels, *shape), and 0 outside the model's brain mask."""
    preparation = model.preparation
    with differentiating(model):
        inputs = scan[None].clone()
        baseline = inputs.new_tensor(preparation.mean)[None]
        brain = inputs.new_tensor(preparation.mask.inside[preparation.box])
        if method == "occlusion":
            years = _occlusion(model, inputs, baseline, settings, batch_size)
        elif method == "gradient_shap":
            with _seeded(seed, inputs.device):
                years = _gradient_shap(model, inputs, baseline, brain, settings.steps, batch_size)
        else:
            from captum.attr import IntegratedGradients

            years = IntegratedGradients(model).attribute(
                inputs.requires_grad_(), baseline, n_steps=settings.steps, internal_batch_size=batch_size
            )
    return (years.detach()[0] * brain).to(scan.dtype)


def _gradient_shap(
    model: AgeModel, inputs: Tensor, baseline: Tensor, brain: Tensor, samples: int, batch_size: int
) -> Tensor:
    from captum.attr import GradientShap

    noise = _NOISE * float(((inputs - baseline).square().mean() / brain.mean()).sqrt())
    shap = GradientShap(lambda noisy: model(noisy * brain))
    # Captum would hold every sample's activations at once.
    sizes = [min(batch_size, samples - start) for start in range(0, samples, batch_size)]
    total = torch.zeros_like(inputs)
    for size in sizes:
        total += (
            size * shap.attribute(inputs.requires_grad_(), baseline, n_samples=size, stdevs=noise).detach()
        )
    return total / samples


def _occlusion(
    model: AgeModel, inputs: Tensor, baseline: Tensor, settings: SaliencySettings, batch_size: int
) -> Tensor:
    from captum.attr import Occlusion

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
            inputs, (1, *window.tolist()), (1, *stride.tolist()), baseline, perturbations_per_eval=batch_size
        )


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Captum draws from the global generators of both NumPy and torch."""
    state = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            np.random.seed(seed)
            torch.manual_seed(seed)
            yield
    finally:
        np.random.set_state(state)
