"""One model as a record of plain values and a dict of tensors, as bundles and checkpoints hold it. Nothing is pickled."""

import logging
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal, cast

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from hippoage import components
from hippoage.data.combat import ComBat
from hippoage.data.preparation import Preparation
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.models.age import AgeModel
from hippoage.models.classical import (
    KernelModel,
    LinearModel,
    Model,
    Predictor,
    ScikitModel,
    StackedModel,
    Unsaved,
    VoxelModel,
)
from hippoage.models.cnn import LocalOutput
from hippoage.models.networks import Architecture
from hippoage.models.texture import TextureModel

Tensors = dict[str, Tensor]
# Predictors that are arrays and an offset.
_OF_ARRAYS: dict[str, Any] = {"kernel": KernelModel, "texture": TextureModel}
_LOCAL = "network.local."
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class GridRecord:
    shape: tuple[int, int, int]
    affine: Annotated[list[tuple[float, float, float, float]], Field(min_length=4, max_length=4)]
    space_code: int

    @classmethod
    def of(cls, grid: Grid) -> "GridRecord":
        return cls(grid.stored_shape, grid.stored_affine.tolist(), grid.space_code)

    def grid(self) -> Grid:
        return Grid.from_affine(self.shape, np.array(self.affine), self.space_code)


@dataclass(frozen=True)
class _PredictorRecord:
    kind: Literal["linear", "kernel", "texture", "scikit", "object", "unsaved"]
    offset: float = 0.0
    reason: str = ""


@dataclass(frozen=True, kw_only=True)
class ModelRecord:
    """A stack has `parts` and `weights`, a `VoxelModel` has `predictors`, and a network has neither."""

    box: tuple[tuple[int, int], tuple[int, int], tuple[int, int]]
    input_scale: tuple[Annotated[float, Field(gt=0)], ...]
    smooth_mm: Annotated[float, Field(ge=0, le=100)] = 0.0
    sites: tuple[str, ...] = ()
    levels: tuple[Annotated[float, Field(ge=0)], ...] = ()
    age_offset: float = 0.0
    age_scale: float = 1.0
    labels: int = 0
    bins: tuple[float, ...] = ()
    estimator: str = ""
    predictors: tuple[_PredictorRecord, ...] = ()
    shares: tuple[float, ...] = ()
    parts: dict[str, "ModelRecord"] = field(default_factory=dict)
    weights: tuple[float, ...] = ()


def store_model(model: Model, *, weights: bool = True) -> tuple[ModelRecord, Tensors]:
    """Without `weights`, a network's are left out."""
    steps, own = model.preparation, dict[str, Any]()
    arrays: dict[str, Any] = {"mask": steps.mask.inside, "mean_input": steps.mean}
    if steps.combat:
        arrays |= {"combat_gain": steps.combat.gain, "combat_offset": steps.combat.offset}
    if isinstance(model, AgeModel):
        own = {name: getattr(model, name) for name in ("age_offset", "age_scale", "labels", "bins")}
        arrays |= model.state_dict() if weights else {}
    elif isinstance(model, VoxelModel):
        records, values = zip(*(_store_predictor(one, model.name) for one in model.predictors), strict=True)
        own = {"estimator": model.name, "predictors": records, "shares": model.shares}
        for index, (one, value) in enumerate(zip(model.predictors, values, strict=True)):
            arrays[f"predictor_{index}"] = value
            if type(one) in _OF_ARRAYS.values():
                arrays |= {f"predictor_{index}_{name}": getattr(one, name) for name in _arrays_of(type(one))}
    elif isinstance(model, StackedModel):
        stored = {name: store_model(part) for name, part in model.parts.items()}
        own = {"parts": {name: record for name, (record, _) in stored.items()}, "weights": model.weights}
        arrays = {f"{name}/{key}": value for name, (_, its) in stored.items() for key, value in its.items()}
    x, y, z = ((side.start, side.stop) for side in steps.box)
    sites = steps.combat.sites if steps.combat else ()
    record = ModelRecord(
        box=(x, y, z),
        input_scale=tuple(steps.scale.tolist()),
        smooth_mm=steps.smooth_mm,
        sites=sites,
        levels=steps.levels,
        **own,
    )
    return record, {name: _tensor(value) for name, value in arrays.items()}


def restore_model(
    record: ModelRecord, tensors: Tensors, grid: Grid, architecture: Architecture | None
) -> Model:
    """The model on the CPU, ready to predict."""
    if record.parts:
        parts = {}
        for name, part in record.parts.items():
            its = {
                key.removeprefix(f"{name}/"): value
                for key, value in tensors.items()
                if key.startswith(f"{name}/")
            }
            parts[name] = restore_model(part, its, grid, architecture)
        return StackedModel(parts, record.weights)
    if record.predictors:
        predictors = (
            _restore_predictor(one, tensors, f"predictor_{index}", record.estimator)
            for index, one in enumerate(record.predictors)
        )
        return VoxelModel(
            restore_preparation(record, tensors, grid), record.estimator, tuple(predictors), record.shares
        )
    if architecture is None:
        raise ValueError("it names no network")
    model = empty_network(record, tensors, grid, architecture)
    if local := {
        name.removeprefix(_LOCAL): value for name, value in tensors.items() if name.startswith(_LOCAL)
    }:
        model.network.local = LocalOutput(local["weights"], local["offset"], local["share"])
    model.load_state_dict({name: value for name, value in tensors.items() if name.startswith("network.")})
    return model.eval()


def empty_network(
    record: ModelRecord,
    tensors: Tensors,
    grid: Grid,
    architecture: Architecture,
    network: nn.Module | None = None,
) -> AgeModel:
    """The stored network with its steps, before its weights are loaded."""
    steps, scaling = restore_preparation(record, tensors, grid), (record.age_offset, record.age_scale)
    with torch.random.fork_rng(devices=[]):
        return AgeModel(
            architecture, steps, *scaling, labels=record.labels, bins=record.bins, network=network
        )


def restore_preparation(record: ModelRecord, tensors: Tensors, grid: Grid) -> Preparation:
    x, y, z = (slice(*side) for side in record.box)
    mask, mean = Mask(grid, tensors["mask"].cpu().bool().numpy()), tensors["mean_input"].cpu().numpy()
    combat = None
    if record.sites:
        combat = ComBat(
            record.sites, tensors["combat_gain"].cpu().numpy(), tensors["combat_offset"].cpu().numpy()
        )
    steps = Preparation(
        mask, (x, y, z), np.array(record.input_scale), mean, record.smooth_mm, combat, record.levels
    )
    if mask.inside.shape != grid.shape or mean.shape != (len(steps.scale), *steps.shape):
        raise ValueError("its tensors do not fit the manifest's grid and channels")
    return steps


def _tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.cpu().clone(memory_format=torch.contiguous_format)
    return torch.tensor(np.ascontiguousarray(value))


def _arrays_of(kind: Any) -> list[str]:
    return [one.name for one in fields(kind) if one.name != "offset"]


def _store_predictor(predictor: Predictor, estimator: str) -> tuple[_PredictorRecord, np.ndarray]:
    if type(predictor) is LinearModel:
        return _PredictorRecord("linear", float(predictor.offset)), predictor.weights
    if isinstance(predictor, KernelModel | TextureModel):
        is_kernel = isinstance(predictor, KernelModel)
        return _PredictorRecord("kernel" if is_kernel else "texture", float(predictor.offset)), np.zeros(0)
    if isinstance(predictor, Unsaved):
        return _PredictorRecord("unsaved", reason=predictor.reason), np.zeros(0)
    import skops.io

    kind, thing = (
        ("scikit", predictor.fitted) if isinstance(predictor, ScikitModel) else ("object", predictor)
    )
    try:
        content = skops.io.dumps(thing)
        types = skops.io.get_untrusted_types(data=content)
        if local := [name for name in types if "<" in name]:
            raise ValueError(f"it holds {local[0]}, which has no name to import")
        skops.io.loads(content, trusted=types)
    except Exception as error:
        reason = f"{estimator} cannot be saved without pickle ({components.reason_of(error)})."
        log.warning(f"{reason} The run has its held-out predictions, but cannot predict new scans.")
        return _store_predictor(Unsaved(reason), estimator)
    for name in (estimator, *types):
        components.trust(name)
    return _PredictorRecord(kind), np.frombuffer(content, dtype=np.uint8)  # type: ignore[arg-type]


def _restore_predictor(record: _PredictorRecord, tensors: Tensors, key: str, estimator: str) -> Predictor:
    values = tensors[key].numpy()
    if kind := _OF_ARRAYS.get(record.kind):
        arrays = {name: tensors[f"{key}_{name}"].numpy() for name in _arrays_of(kind)}
        return cast(Predictor, kind(**arrays, offset=record.offset))
    if record.kind == "linear":
        return LinearModel(values, record.offset)
    if record.kind == "unsaved":
        return Unsaved(record.reason)
    import skops.io

    def comes_with_it(name: str) -> bool:
        """Trust in an estimator extends to the classes of its own module and of scikit-learn."""
        module, _, last = name.rpartition(".")
        return last[:1].isupper() and (
            module == estimator.rpartition(".")[0] or module.startswith("sklearn.")
        )

    types = skops.io.get_untrusted_types(data=values.tobytes())
    needed = [estimator, *(name for name in types if not comes_with_it(name))]
    components.require_trusted([{components.TARGET: name} for name in needed], "This model")
    thing = skops.io.loads(values.tobytes(), trusted=types)
    return ScikitModel(thing) if record.kind == "scikit" else thing
