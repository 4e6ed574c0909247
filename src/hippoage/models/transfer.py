"""Making a pretrained network ready to be fine-tuned on another cohort."""

import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from hippoage.errors import InputError
from hippoage.models.age import AgeModel
from hippoage.models.calibration import Skill

# An output that varied less in pretraining than the new target does is not magnified beyond this.
_MOST_GAIN = 1.5
# A network carries over unless it leaves this much more unexplained, or its r falls by so many standard errors.
_MOST_RESIDUAL, _MOST_FALL = 1.5, 2.5
# What a pretraining scan is worth, beside one of the new cohort.
_WORTH = 0.5


def freeze_layers(network: nn.Module, count: int) -> None:
    """Hold the first `count` convolutions still, with all that comes before the next one."""
    if not count:
        return
    layers = list(network.modules())
    starts = [index for index, layer in enumerate(layers) if isinstance(layer, nn.Conv3d)]
    if count > len(starts):
        raise InputError(
            f"pretrain.freeze={count}: the network has {len(starts)} convolutions. Give at most that."
        )
    last = max(index for index, layer in enumerate(layers) if list(layer.parameters(recurse=False)))
    for layer in layers[: [*starts, last][count]]:
        for weights in layer.parameters(recurse=False):
            weights.requires_grad_(False)


@torch.no_grad()
def shrink_kernels(network: nn.Module, factor: float) -> None:
    """Scale each convolution that a batch norm follows. The function stays, and each step moves it further.

    Kernels that a weak signal has shaped are otherwise slow to unlearn it.
    """
    leaves = [layer for layer in network.modules() if not list(layer.children())]
    for conv, norm in pairwise(leaves):
        paired = isinstance(conv, nn.Conv3d) and isinstance(norm, nn.BatchNorm3d)
        if paired and conv.weight.requires_grad and conv.out_channels == norm.num_features:
            for values in (conv.weight, conv.bias, norm.running_mean, norm.running_var, norm.running_var):
                if isinstance(values, Tensor):
                    values.mul_(factor)


@torch.no_grad()
def fit_output(model: AgeModel, batches: Iterable[Tensor], values: np.ndarray) -> Skill | None:
    """Scale and shift the last linear layer by the line of the new target on its output, for `batches` of inputs.

    An output that says nothing of the new cohort so starts from the mean, and one that carries over is kept. Batch
    norm takes the new cohort's statistics. A network with several outputs, or none from a linear layer, is left alone.
    Returns how well the output told `values`, if it was fitted.
    """
    linear = [layer for layer in model.network.modules() if isinstance(layer, nn.Linear)]
    if not linear or linear[-1].out_features > 1 or linear[-1].bias is None or model.bins or model.labels > 2:
        return None
    modes = {layer: layer.training for layer in model.modules()}
    for layer in modes:
        layer.training = isinstance(layer, nn.BatchNorm3d)
    outputs = torch.cat([(model(batch) - model.age_offset) / model.age_scale for batch in batches]).numpy()
    for layer, training in modes.items():
        layer.training = training
    wanted = 2 * values - 1 if model.labels else (values - model.age_offset) / model.age_scale
    slope = np.cov(outputs, wanted, ddof=0)[0, 1] / max(outputs.var(), 1e-12)
    gain = float(np.clip(slope, 0, _MOST_GAIN))
    linear[-1].weight.mul_(gain)
    linear[-1].bias.mul_(gain).add_(float(wanted.mean() - gain * outputs.mean()))
    return Skill.of(values, outputs)


def share_to_keep(before: Skill | None, now: Skill | None, *, n_before: int, n_now: int) -> float:
    """The pretrained weights' share in the final ones: by the cohorts' sizes if the network carries over, else 0.

    A few people are soon learnt by heart, and fine-tuning on them then undoes what a larger cohort had taught.
    """
    if before is None or now is None or n_now < 8:
        return 0.0
    fall = np.subtract(*np.arctanh(np.clip([before.r, now.r], -0.999, 0.999))) * math.sqrt(n_now - 3)
    carries_over = now.r > 0 and fall <= _MOST_FALL and now.residual <= _MOST_RESIDUAL * before.residual
    return _WORTH * n_before / (_WORTH * n_before + n_now) if carries_over else 0.0
