"""LayerCAM, its centred form, and Grad-CAM, from a layer's activations `A` and gradients `g`.

Each gives its maps by kind, as (batch, *input shape); `MAIN` is the unsigned, fused one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from hippoage.saliency.layers import read_activations, read_layers
from hippoage.saliency.local_output import unseen_years
from hippoage.saliency.mapper import MAIN, Batch, Mapper


@dataclass(frozen=True, eq=False)
class _Centre:
    """One layer's means over the training scans: of `A`, (voxels, channels), and of `S`, on the layer's grid."""

    activation: Tensor
    evidence: Tensor


def layercam(batch: Batch) -> dict[str, Tensor]:
    """`M = relu(sum_k relu(g_k) A_k)`; the last layer's is added to `tanh(2 M / max M)` of the others."""
    readings, cells = batch.readings, batch.mapper.cells
    raw = [each.over_channels(each.positive_gradient() * each.values).relu_() for each in readings]
    fused = cells[-1].upsample(raw[-1])
    for layer, place in zip(raw[:-1], cells, strict=False):
        fused = fused + place.upsample(torch.tanh(2 * _to_unit_peak(layer)))
    maps = {MAIN: _to_unit_peak(fused)}
    if batch.mapper.settings.layers:
        maps |= {f"layer-{index + 1}": place.upsample(raw[index]) for index, place in enumerate(cells)}
    return maps


def gradcam(batch: Batch) -> dict[str, Tensor]:
    """`relu(sum_k mean(g_k) A_k)` at the last layer, scaled to a peak of 1."""
    last = batch.readings[-1]
    weights = last.gradient.sum(1, keepdim=True) / last.activation.shape[1]
    cam = (weights * last.activation).sum(2).relu_().unflatten(1, last.shape)
    return {MAIN: _to_unit_peak(batch.mapper.cells[-1].upsample(cam))}


def layercam_centred(batch: Batch) -> dict[str, Tensor]:
    """`S = sum_k g_k (A_k - mean A_k)`, spread over a cell's voxels: the sum of `|S|` over the layers, and the
    mean of `S - mean S`, which adds up to about the years by which the scan looks older than the training scans."""
    mapper, unsigned, signed = batch.mapper, [], []
    cells, centres = mapper.cells, mapper.fitted(_fit_unsigned_centres if mapper.rough else _fit_centres)
    for each, place, centre in zip(batch.readings, cells, centres, strict=True):
        evidence = each.over_channels(each.gradient * (each.values - each.pick(centre.activation)))
        unsigned.append(place.upsample(evidence.abs() / place.voxels))
        signed.append(place.upsample((evidence - centre.evidence) / (place.voxels * len(cells))))
    unseen = unseen_years(mapper, batch.inputs, [(name, 1 / len(cells)) for name in mapper.layers])
    return {MAIN: sum(unsigned[1:], unsigned[0]), "signed": sum(signed[1:], signed[0]) + unseen}


def _fit_centres(mapper: Mapper) -> list[_Centre]:
    """Both means in one pass over the training inputs, as `mean S = mean(g . A) - mean g . mean A`."""
    count = 0
    sums: list[tuple[Tensor, ...]] = []
    for inputs in mapper.training_inputs():
        readings = read_layers(mapper.model, inputs, mapper.layers)
        sums = sums or [
            (
                *each.activation.new_zeros((2, *each.activation.shape[1:])),
                each.activation.new_zeros(each.shape),
            )
            for each in readings
        ]
        for each, (activation, gradient, product) in zip(readings, sums, strict=True):
            for scan in each.activation:
                activation += scan
            each.add_gradients(gradient)
            product += each.over_channels(each.gradient * each.values).sum(0)
        count += len(inputs)
    return [
        _Centre(
            activation / count, (product - (gradient * activation).sum(1).view_as(product) / count) / count
        )
        for activation, gradient, product in sums
    ]


def _fit_unsigned_centres(mapper: Mapper) -> list[_Centre]:
    """At half the cost of `_fit_centres`, but good for the unsigned map only."""
    count = 0
    sums: list[Tensor] = []
    for inputs in mapper.training_inputs():
        activations = read_activations(mapper.model, inputs, mapper.layers)
        sums = sums or [torch.zeros_like(each[0]) for each in activations]
        for total, each in zip(sums, activations, strict=True):
            for scan in each:
                total += scan
        count += len(inputs)
    return [_Centre(total / count, total.new_zeros(())) for total in sums]


def _to_unit_peak(maps: Tensor) -> Tensor:
    peak = maps.amax((1, 2, 3), keepdim=True)
    return maps / torch.where(peak > 0, peak, 1)
