"""Trained models on disk: safetensors and JSON, so that opening a stranger's bundle runs no code."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, TypeAdapter, ValidationError
from safetensors import SafetensorError
from safetensors.torch import load_file, save

from hippoage import __version__
from hippoage.data.preparation import Preparation
from hippoage.errors import InputError
from hippoage.io.atomic import atomic_path, write_json
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.models.age import AgeModel
from hippoage.models.calibration import Calibration
from hippoage.models.likeness import Likeness
from hippoage.models.networks import Architecture
from hippoage.records import check_version, read_record

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
# In place of a fold's number: the mean of every fold's model.
ENSEMBLE = -1


@dataclass(frozen=True, eq=False)
class Member:
    """One trained model. `held_out` has the fingerprints of the scans that it was tested on."""

    model: AgeModel
    calibration: Calibration
    likeness: Likeness
    mean_age: float
    age_range: tuple[float, float]
    held_out: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class Bundle:
    """A model for each fold, and the pretrained one they began from.

    `pretrained_on` holds the fingerprints of the scans that every fold's model has seen.
    """

    grid: Grid
    channels: tuple[str, ...]
    folds: tuple[Member, ...]
    pretrained: Member | None = None
    pretrained_on: frozenset[str] = field(default_factory=frozenset)

    @property
    def cross_validated(self) -> frozenset[str]:
        """The fingerprints of the training cohort, each scan of which one fold held out."""
        return frozenset().union(*(member.held_out for member in self.folds))


@dataclass(frozen=True)
class _MemberRecord:
    box: tuple[tuple[int, int], tuple[int, int], tuple[int, int]]
    input_scale: tuple[Annotated[float, Field(gt=0)], ...]
    age_offset: float
    age_scale: float
    mean_age: float
    age_range: tuple[float, float]
    calibration: Calibration
    likeness: Likeness
    held_out: list[str]


@dataclass(frozen=True)
class _GridRecord:
    shape: tuple[int, int, int]
    affine: Annotated[list[tuple[float, float, float, float]], Field(min_length=4, max_length=4)]
    space_code: int


@dataclass(frozen=True)
class _Manifest:
    format_version: int
    hippoage_version: str
    architecture: Architecture
    grid: _GridRecord
    channels: tuple[str, ...]
    folds: list[_MemberRecord]
    pretrained: _MemberRecord | None
    pretrained_on: list[str]


def save_bundle(bundle: Bundle, folder: Path) -> None:
    members = {f"fold-{index}": member for index, member in enumerate(bundle.folds)}
    if bundle.pretrained:
        members["pretrained"] = bundle.pretrained
    manifest = _Manifest(
        FORMAT_VERSION,
        __version__,
        next(iter(members.values())).model.architecture,
        _GridRecord(bundle.grid.stored_shape, bundle.grid.stored_affine.tolist(), bundle.grid.space_code),
        bundle.channels,
        [_record(member) for member in bundle.folds],
        _record(bundle.pretrained) if bundle.pretrained else None,
        sorted(bundle.pretrained_on),
    )
    with atomic_path(folder) as partial:
        partial.mkdir()
        for name, member in members.items():
            (partial / f"{name}.safetensors").write_bytes(save(_tensors(member.model)))
        write_json(partial / MANIFEST, asdict(manifest))


def load_bundle(folder: Path | str) -> Bundle:
    """Open a `model/` folder, or the run folder that holds one. The models are on the CPU, ready to predict."""
    folder = bundle_folder(Path(folder))
    manifest = _read_manifest(folder / MANIFEST)
    try:
        grid = Grid.from_affine(manifest.grid.shape, np.array(manifest.grid.affine), manifest.grid.space_code)
        folds = [
            _member(folder / f"fold-{k}.safetensors", manifest, r, grid) for k, r in enumerate(manifest.folds)
        ]
        first = manifest.pretrained
        pretrained = _member(folder / "pretrained.safetensors", manifest, first, grid) if first else None
    except InputError:
        raise
    except (OSError, SafetensorError, KeyError, RuntimeError, ValueError) as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(
            f"{folder}: the model is damaged or incomplete ({reason}). Copy the folder again."
        ) from None
    return Bundle(grid, manifest.channels, tuple(folds), pretrained, frozenset(manifest.pretrained_on))


def bundle_folder(folder: Path) -> Path:
    """The `model/` of a run folder; else `folder` itself."""
    return folder / "model" if (folder / "model" / MANIFEST).is_file() else folder


def bundle_files(folder: Path) -> list[Path]:
    """What `load_bundle` reads."""
    folder = bundle_folder(folder)
    return [folder / MANIFEST, *sorted(folder.glob("*.safetensors"))]


def _record(member: Member) -> _MemberRecord:
    model = member.model
    x, y, z = ((side.start, side.stop) for side in model.preparation.box)
    return _MemberRecord(
        (x, y, z),
        tuple(model.preparation.scale.tolist()),
        model.age_offset,
        model.age_scale,
        member.mean_age,
        member.age_range,
        member.calibration,
        member.likeness,
        sorted(member.held_out),
    )


def _tensors(model: AgeModel) -> dict[str, torch.Tensor]:
    tensors = {
        name: value.cpu().clone(memory_format=torch.contiguous_format)
        for name, value in model.state_dict().items()
    }
    tensors["mask"] = torch.tensor(np.ascontiguousarray(model.preparation.mask.inside))
    tensors["mean_input"] = torch.tensor(np.ascontiguousarray(model.preparation.mean))
    return tensors


def _read_manifest(path: Path) -> _Manifest:
    if not path.is_file():
        raise InputError(
            f"{path.parent}: holds no trained model. Give the output folder of a finished `hippoage train`."
        )
    content = read_record(path)
    check_version(path, content, FORMAT_VERSION)
    try:
        return TypeAdapter(_Manifest).validate_python(content)
    except ValidationError as error:
        detail = error.errors()[0]
        reason = f"{'.'.join(map(str, detail['loc']))}: {detail['msg']}"
        raise InputError(f"{path}: is not a hippoage manifest ({reason}). Copy the folder again.") from None


def _member(path: Path, manifest: _Manifest, record: _MemberRecord, grid: Grid) -> Member:
    tensors = load_file(path)
    x, y, z = (slice(*side) for side in record.box)
    mask, mean = Mask(grid, tensors.pop("mask").bool().numpy()), tensors.pop("mean_input").numpy()
    preparation = Preparation(mask, (x, y, z), np.array(record.input_scale), mean)
    if mask.inside.shape != grid.shape or mean.shape != (len(manifest.channels), *preparation.shape):
        raise ValueError(f"{path.name} does not fit the manifest's grid and channels")
    with torch.random.fork_rng(devices=[]):
        model = AgeModel(manifest.architecture, preparation, record.age_offset, record.age_scale)
    model.load_state_dict(tensors)
    held_out = frozenset(record.held_out)
    return Member(
        model.eval(), record.calibration, record.likeness, record.mean_age, record.age_range, held_out
    )
