"""Batch-norm statistics that belong to the current weights.

The running averages trail the weights by about ten steps. Brains differ little from one another, so that lag
shifts every prediction by many years while the learning rate is high, and validation errors mean nothing.
"""

from collections.abc import Iterable, Sequence

import torch
import torch.distributed as dist
from torch import nn

from hippoage.data import ranks
from hippoage.data.cache import Volumes
from hippoage.models.age import AgeModel

_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


@torch.no_grad()
def refresh_norms(model: AgeModel, volumes: Volumes, batches: Iterable[Sequence[int]]) -> None:
    """Set each batch norm's statistics to their mean over `batches` of training rows, and over the ranks."""
    norms = {layer: layer.momentum for layer in model.modules() if isinstance(layer, _NORMS)}
    training = model.training
    model.eval()
    for count, rows in enumerate(batches, start=1):
        for layer in norms:
            layer.train().momentum = 1 / count
        model(model.inputs(volumes, rows))
    for layer, momentum in norms.items():
        layer.momentum = momentum
    model.train(training)
    if ranks.world_size() > 1:
        for buffer in (buffer for layer in norms for buffer in layer.buffers() if buffer.is_floating_point()):
            dist.all_reduce(buffer)
            buffer /= ranks.world_size()
