"""Trained models on disk: safetensors and JSON, so that opening a stranger's bundle runs no code."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError
from safetensors.torch import load_file, save

from hippoage import __version__
from hippoage.components import reason_of
from hippoage.data.target import Target
from hippoage.errors import InputError
from hippoage.io.atomic import atomic_path, write_json
from hippoage.io.grid import Grid
from hippoage.models.age import AgeModel
from hippoage.models.calibration import Calibration
from hippoage.models.classical import Model, StackedModel
from hippoage.models.drift import ScanSummary
from hippoage.models.networks import SIDELESS, Architecture
from hippoage.models.storage import GridRecord, ModelRecord, restore_model, store_model
from hippoage.records import check_version, read_record

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
# In place of a fold's number: the mean of every fold's model.
ENSEMBLE = -1


@dataclass(frozen=True, eq=False)
class Member:
    """One fold's model, with what it knows of its training scans. Ages stand for the target, whichever that is.

    `held_out` has the fingerprints of the scans that it was tested on. The first release kept no `median_age` or `n_fit`.
    """

    model: Any
    calibration: Calibration
    summary: ScanSummary
    mean_age: float
    age_range: tuple[float, float]
    held_out: frozenset[str] = frozenset()
    median_age: float | None = None
    n_fit: int = 0


@dataclass(frozen=True, eq=False)
class Bundle:
    """The trained models of a run.

    Attributes:
        grid: The grid of the images that they take.
        channels: The names of a scan's images, in order.
        folds: A member for each fold, whose ``model.predict(volumes, rows)`` gives years.
        pretrained: The member that they began from, if any.
        pretrained_on: The fingerprints of the scans that every fold's model has seen.
        target: What they predict.
        resamples: Whether the training scans were resampled onto `grid`, as new ones then are.
    """

    grid: Grid
    channels: tuple[str, ...]
    folds: tuple[Member, ...]
    pretrained: Member | None = None
    pretrained_on: frozenset[str] = field(default_factory=frozenset)
    target: Target = field(default_factory=Target)
    resamples: bool = False

    @property
    def cross_validated(self) -> frozenset[str]:
        """The fingerprints of the training cohort, each scan of which one fold held out."""
        return frozenset().union(*(member.held_out for member in self.folds))

    @property
    def is_network(self) -> bool:
        """Whether each model is one network, as saliency needs."""
        return isinstance(self.folds[0].model, AgeModel)


@dataclass(frozen=True, kw_only=True)
class _MemberRecord(ModelRecord):
    calibration: Calibration
    likeness: ScanSummary
    mean_age: float
    age_range: tuple[float, float]
    held_out: list[str]
    median_age: float | None = None
    n_fit: int = 0


@dataclass(frozen=True)
class _Manifest:
    format_version: int
    hippoage_version: str
    architecture: Architecture | None
    grid: GridRecord
    channels: tuple[str, ...]
    folds: list[_MemberRecord]
    pretrained: _MemberRecord | None
    pretrained_on: list[str]
    target: Target = field(default_factory=Target)
    resamples: bool = False


_OF_MEMBER = [one.name for one in fields(Member) if one.name not in ("model", "summary", "held_out")]


def save_bundle(bundle: Bundle, folder: Path) -> None:
    members = {f"fold-{index}": member for index, member in enumerate(bundle.folds)}
    if bundle.pretrained:
        members["pretrained"] = bundle.pretrained
    records, network = {}, network_of(bundle.folds[0].model)
    with atomic_path(folder) as partial:
        partial.mkdir()
        for name, member in members.items():
            record, tensors = store_model(member.model)
            (partial / f"{name}.safetensors").write_bytes(save(tensors))
            known = {key: getattr(member, key) for key in _OF_MEMBER}
            records[name] = _MemberRecord(
                **vars(record), **known, likeness=member.summary, held_out=sorted(member.held_out)
            )
        manifest = _Manifest(
            FORMAT_VERSION,
            __version__,
            network.architecture if network else None,
            GridRecord.of(bundle.grid),
            bundle.channels,
            [record for name, record in records.items() if name != "pretrained"],
            records.get("pretrained"),
            sorted(bundle.pretrained_on),
            bundle.target,
            bundle.resamples,
        )
        write_json(partial / MANIFEST, asdict(manifest))


def load_bundle(folder: Path | str) -> Bundle:
    """Open trained models.

    Args:
        folder: A ``model/`` folder, or the run folder that holds one.

    Returns:
        The models, on the CPU and ready to predict.

    Raises:
        InputError: If the folder is damaged, from a newer release, or names code that was not trusted.
    """
    folder = bundle_folder(Path(folder))
    manifest = _read_manifest(folder / MANIFEST)

    def member(name: str, record: _MemberRecord) -> Member:
        if len(record.input_scale) != len(manifest.channels):
            raise ValueError(f"{name} does not fit the manifest's channels")
        model = restore_model(record, load_file(folder / f"{name}.safetensors"), grid, manifest.architecture)
        known = {key: getattr(record, key) for key in _OF_MEMBER}
        return Member(model, summary=record.likeness, held_out=frozenset(record.held_out), **known)

    try:
        grid = manifest.grid.grid()
        folds = tuple(member(f"fold-{index}", record) for index, record in enumerate(manifest.folds))
        pretrained = member("pretrained", manifest.pretrained) if manifest.pretrained else None
    except InputError:
        raise
    except (OSError, SafetensorError, BadZipFile, KeyError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{folder}: the model is damaged or incomplete ({reason_of(error)}). Copy the folder again."
        ) from None
    seen = frozenset(manifest.pretrained_on)
    return Bundle(grid, manifest.channels, folds, pretrained, seen, manifest.target, manifest.resamples)


def network_of(model: Model) -> AgeModel | None:
    """The model itself if it is a network, or the first network in a stack or an ensemble."""
    return next(iter(networks_of(model)), None)


def networks_of(model: Model) -> list[AgeModel]:
    if isinstance(model, StackedModel):
        return [one for part in model.parts.values() for one in networks_of(part)]
    return [model] if isinstance(model, AgeModel) else []


def bundle_folder(folder: Path) -> Path:
    """The `model/` of a run folder; else `folder` itself."""
    return folder / "model" if (folder / "model" / MANIFEST).is_file() else folder


def bundle_files(folder: Path) -> list[Path]:
    """What `load_bundle` reads."""
    folder = bundle_folder(folder)
    return [folder / MANIFEST, *sorted(folder.glob("*.safetensors"))]


def _read_manifest(path: Path) -> _Manifest:
    if not path.is_file():
        raise InputError(
            f"{path.parent}: holds no trained model. Give the output folder of a finished `hippoage train`."
        )
    content = read_record(path)
    check_version(path, content, FORMAT_VERSION)
    try:
        if content["format_version"] == 1:
            content["architecture"] = dict.fromkeys(SIDELESS, False) | content["architecture"]
        return TypeAdapter(_Manifest).validate_python(content)
    except ValidationError as error:
        detail = error.errors()[0]
        reason = f"{'.'.join(map(str, detail['loc']))}: {detail['msg']}"
    except (KeyError, TypeError, AttributeError) as error:
        reason = repr(error)
    raise InputError(f"{path}: is not a hippoage manifest ({reason}). Copy the folder again.")
