"""A second output for a network that was trained on structural images: ridge regression on its first block's cells.

The deeper blocks soon learn a small cohort by heart, while the first has too few weights to. So its cells, weighed by their
evidence, err differently from the network's own output, and the mean of the two is better than either.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hippoage.baselines.texture import fit_cells
from hippoage.models.age import AgeModel
from hippoage.models.cnn import BrainAgeCNN, LocalOutput, mirrored
from hippoage.models.precision import full_float32
from hippoage.training.estimators import stack_weights

if TYPE_CHECKING:
    from hippoage.data.datamodule import CohortDataModule

_CELL_MM = 12.0


def add_local_output(model: AgeModel, data: "CohortDataModule", *, most: float) -> float:
    """Fit it, and return its share in the prediction: `most` times its weight in a stack with the network's output."""
    volumes, rows = data.scans.volumes, data.roles.validation
    own = model.predict(volumes, rows)
    local = fit_local_output(model, data)
    share = most * stack_weights([own, model.predict(volumes, rows)], data.scans.values[rows])[1]
    local.share.fill_(share)
    return share


def fit_local_output(model: AgeModel, data: "CohortDataModule") -> LocalOutput:
    """Give the model's network one that is fitted to ``data.roles.fit``, with the share of the one before, or else all."""
    network, cells = model.network, []
    assert isinstance(network, BrainAgeCNN)
    sides_mm = np.array(model.preparation.shape) * model.preparation.mask.grid.voxel_mm

    def pooled(first: Tensor) -> Tensor:
        counts = np.array(first.shape[2:])
        x, y, z = np.ceil(counts / np.maximum(1, np.round(_CELL_MM * counts / sides_mm))).astype(int).tolist()
        return functional.adaptive_avg_pool3d(first, (x, y, z))

    with torch.no_grad(), full_float32():
        for row in data.roles.fit:
            first = model.first_block(model.inputs(data.scans.volumes, [row])).cpu()
            cells.append(pooled(first)[0].numpy())

    def mirror(values: np.ndarray) -> np.ndarray:
        return mirrored(torch.from_numpy(values)[None], (1,))[0].numpy()

    weights, offset = fit_cells(np.stack(cells), data, mirror if network.mirrored_kernels else None)
    # Pooling is linear, so its transpose turns the cells' weights into weights of the block's own output.
    (spread,) = torch.func.vjp(pooled, first)[1](torch.tensor(weights[None], dtype=torch.float32))
    scale, origin, share = model.age_scale, model.age_offset, network.local.share if network.local else 1.0
    network.local = LocalOutput(spread[0] / scale, (offset - origin) / scale, share).to(model.device)
    return network.local
