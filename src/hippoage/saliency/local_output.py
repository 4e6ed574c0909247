"""What a network's local output adds to a prediction. It reads the first block, so deeper layers know nothing of it."""

from collections.abc import Iterable

import torch
from torch import Tensor

from hippoage.saliency.layers import differentiating
from hippoage.saliency.mapper import Mapper
from hippoage.saliency.upsampling import Cells, locate_cells

_FIRST_BLOCK = "blocks.0"


def unseen_years(mapper: Mapper, inputs: Tensor, weights: Iterable[tuple[str, float]]) -> Tensor | float:
    """What a mean of layers' signed maps lacks, given each layer's name and weight: (batch, *input shape), or 0."""
    if not mapper.model.local_output:
        return 0.0
    unseen = sum(weight for name, weight in weights if not name.startswith(_FIRST_BLOCK))
    cells, mean = mapper.fitted(_fit_centre)
    return cells.upsample((_years(mapper, inputs) - mean) * (unseen / cells.voxels))


def _fit_centre(mapper: Mapper) -> tuple[Cells, Tensor]:
    block = mapper.model.network.get_submodule(_FIRST_BLOCK)
    (cells,) = locate_cells(mapper.model, mapper.mean_input, {_FIRST_BLOCK: block})
    return cells, torch.cat([_years(mapper, inputs) for inputs in mapper.training_inputs()]).mean(0)


def _years(mapper: Mapper, inputs: Tensor) -> Tensor:
    model = mapper.model
    assert model.local_output
    with differentiating(model), torch.no_grad():
        return model.age_scale * model.local_output.by_cell(model.first_block(inputs))
