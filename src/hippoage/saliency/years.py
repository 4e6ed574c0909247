"""LayerCAM in years: a signed map that adds up to a scan's prediction less that of the training scans.

The shallow layers, whose cells are small, are read after their pooling, where every cell has a gradient::

    S = weighted mean over layers of upsample(sum_k G_k (A_k - mean A_k) / voxels a cell) - mean S

`G` is the mean gradient on the straight way from the training mean to the scan in the first of these layers, as in
integrated gradients. `S` is then spread over the brain, and what a few steps leave unexplained is shared out.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hippoage.models.age import AgeModel
from hippoage.models.cnn import Block
from hippoage.saliency.layers import differentiating
from hippoage.saliency.local_output import unseen_years
from hippoage.saliency.mapper import MAIN, Batch, Mapper
from hippoage.saliency.upsampling import Cells, along_axes, locate_cells

# A layer with cells of this size has half the weight of one with the finest cells.
_HALF_WEIGHT_MM = 15.0
_LEAST_WEIGHT = 0.1
# Evidence far from the brain would otherwise be heaped on its rim.
_LEAST_COVER = 0.3


@dataclass(frozen=True, eq=False)
class _Origin:
    """What scans are measured from: the training scans' mean `activations`, `evidence` and prediction."""

    layers: list[nn.Module]
    cells: list[Cells]
    weights: dict[str, float]
    activations: list[Tensor]
    evidence: Tensor | float
    baseline: Tensor


def layercam_years(batch: Batch) -> dict[str, Tensor]:
    """The maps, with the `baseline` that they are measured from and the `remainder` that was shared out."""
    mapper = batch.mapper
    origin: _Origin = mapper.fitted(_fit_origin)
    predicted, evidence = _evidence(mapper, origin, batch.inputs)
    years, spread = predicted - origin.baseline, _spread(mapper, evidence)
    # A map that is all zero leaves only an even share.
    size = spread.abs() + 1e-20 * mapper.brain
    missing = (years - spread.sum((1, 2, 3))) / size.sum((1, 2, 3))
    return {
        MAIN: spread + size * missing[:, None, None, None],
        "baseline": origin.baseline.expand(len(years)),
        "remainder": years - evidence.sum((1, 2, 3)),
        "outside_brain": mapper.outside(evidence),
    }


def _fit_origin(mapper: Mapper) -> _Origin:
    # A block with a stride is read before its pooling, as its pooled cells would be too large to tell regions apart.
    blocks: dict[Any, Any] = {
        block.relu: block
        for block in mapper.model.modules()
        if isinstance(block, Block) and max(block.conv.stride) == 1
    }
    pooled = {name: blocks.get(layer, layer) for name, layer in mapper.layers.items()}
    cells = locate_cells(mapper.model, mapper.mean_input, pooled)
    voxel_mm3 = np.prod(mapper.model.preparation.mask.grid.voxel_mm)
    coarseness = np.square(np.cbrt([each.voxels * voxel_mm3 for each in cells]) / _HALF_WEIGHT_MM)
    weights = 0.5 ** (coarseness - coarseness.min())
    used = np.flatnonzero(weights >= _LEAST_WEIGHT)
    layers, scans = [list(pooled.values())[index] for index in used], 0
    sums: list[Any] = [0.0] * (len(used) + 1)
    for inputs in mapper.training_inputs():
        with differentiating(mapper.model), torch.no_grad():
            predicted, activations, _ = _run(mapper.model, layers, inputs)
        sums = [total + each.sum(0) for total, each in zip(sums, [predicted, *activations], strict=True)]
        scans += len(inputs)
    baseline, *means = (torch.as_tensor(total) / scans for total in sums)
    origin = _Origin(
        layers,
        [cells[index] for index in used],
        {list(pooled)[index]: weights[index] / weights[used].sum() for index in used},
        means,
        0.0,
        baseline,
    )
    if mapper.rough:
        return origin
    # A mean of activations is smoother than any scan's, and alone would make everybody look younger or older.
    evidence = sum(_evidence(mapper, origin, inputs)[1].sum(0) for inputs in mapper.training_inputs())
    return replace(origin, evidence=evidence / scans)


def _evidence(mapper: Mapper, origin: _Origin, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """The predictions, and `S` on the input's grid."""
    model, steps = mapper.model, mapper.settings.path_steps
    with differentiating(model):
        inputs = inputs.clone()
        with torch.no_grad():
            predicted, activations, calls = _run(model, origin.layers, inputs)
        changes = [each - mean for each, mean in zip(activations, origin.activations, strict=True)]
        evidence = unseen_years(mapper, inputs, origin.weights.items()) - origin.evidence
        for step in range(steps):
            start = torch.add(activations[0], changes[0], alpha=(step + 0.5) / steps - 1).requires_grad_()
            output, read, _ = _run(model, origin.layers, inputs, (calls, start))
            gradients = torch.autograd.grad(output.sum(), read, materialize_grads=True)
            for cells, weight, gradient, change in zip(
                origin.cells, origin.weights.values(), gradients, changes, strict=True
            ):
                evidence = evidence + cells.upsample(
                    (gradient * change).sum(1) * (weight / cells.voxels / steps)
                )
    return predicted, torch.as_tensor(evidence)


def _run(
    model: AgeModel, layers: Sequence[nn.Module], inputs: Tensor, swap: tuple[int, Tensor] | None = None
) -> tuple[Tensor, list[Tensor], int]:
    """The predictions, each layer's last output, and how often the first was called.

    `swap` is the number of a call of the first layer, and what stands in for its output.
    """
    outputs: dict[int, Tensor] = {}
    calls: Counter[int] = Counter()

    def tap(index: int, _: nn.Module, __: object, output: Tensor) -> Tensor:
        calls[index] += 1
        if swap and index == 0 and calls[0] == swap[0]:
            output = swap[1]
        elif swap and not output.requires_grad:
            output = output.clone().requires_grad_()
        outputs[index] = output
        # The network goes on with a copy, which an in-place ReLU or a residual sum may overwrite.
        return output.clone()

    with ExitStack() as hooks:
        for index, layer in enumerate(layers):
            hooks.enter_context(layer.register_forward_hook(partial(tap, index)))
        predicted = model(inputs)
    return predicted, [outputs[index] for index in range(len(layers))], calls[0]


def _spread(mapper: Mapper, evidence: Tensor) -> Tensor:
    """Each voxel's evidence, dealt out by a Gaussian among the brain's voxels near it."""
    kernels, cover = mapper.fitted(_fit_kernels)
    return along_axes(evidence / cover, kernels) * mapper.brain


def _fit_kernels(mapper: Mapper) -> tuple[list[Tensor], Tensor]:
    sigmas = mapper.settings.fwhm_mm / np.sqrt(8 * np.log(2)) / mapper.model.preparation.mask.grid.voxel_mm
    kernels = []
    for size, sigma in zip(mapper.brain.shape, np.maximum(sigmas, 1e-3), strict=True):
        distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / sigma
        weights = np.exp(-0.5 * distance**2) * (distance < 5)
        kernels.append(mapper.brain.new_tensor(weights / weights.sum(axis=1).max()))
    return kernels, along_axes(mapper.brain[None], kernels).clamp(min=_LEAST_COVER)
