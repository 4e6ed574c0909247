"""What is kept beside each scan's maps, so that a rerun or another shard need not compute them again."""

import hashlib
import io
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip

from hippoage.connectivity.method import Method
from hippoage.connectivity.runs import Scan
from hippoage.connectivity.seeds import Seeds
from hippoage.errors import InputError
from hippoage.io.atomic import plain, write_bytes, write_json
from hippoage.io.bids import outliers_beside, read_sidecar
from hippoage.io.image_faults import BAD_GZIP
from hippoage.records import check_version, read_record

FORMAT_VERSION = 1
_EDGE_BYTES = 2**16
_PREVIEW = "preview.npy.gz"


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """How one run went. It failed if there is a `reason`. Release 0.1 left `frames_non_steady` out.

    `notes` are doubts, and become warnings; `remarks` only say how something was read.
    """

    reason: str | None = None
    tr_s: float | None = None
    tr_source: str | None = None
    frames: int | None = None
    denoised: bool = False
    frames_non_steady: int | None = None
    frames_kept: int | None = None
    frames_leaking: int | None = None
    degrees_of_freedom: float | None = None
    mean_fd: float | None = None
    tsnr: float | None = None
    seed_source: str | None = None
    seed_voxels: dict[str, int] = field(default_factory=dict)
    seed_centres_mm: dict[str, list[float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def minutes(self) -> float:
        return (self.frames_kept or 0) * (self.tr_s or 0) / 60


@dataclass(frozen=True)
class ScanRecord:
    """`key` stands for the settings and inputs; `maps` has each map's size in bytes, by seed."""

    key: str
    runs: list[RunRecord]
    maps: dict[str, int]

    @property
    def used(self) -> list[RunRecord]:
        return [run for run in self.runs if run.reason is None]


@dataclass(frozen=True)
class Store:
    """The `maps` folder of an output, for one method and one choice of seeds."""

    folder: Path
    method: Method
    seeds: Sequence[Seeds]

    def map_path(self, scan: Scan, seed: str) -> Path:
        return self.folder / scan.name / f"{scan.name}_{seed}.nii.gz"

    def refuse_other_work(self, scans: Sequence[Scan]) -> None:
        """Nothing that another method, or another program, made is replaced unasked."""
        table = self.folder.parent / "participants.tsv"
        if table.exists() and not self._settings_path.is_file():
            raise InputError(
                f"{table}: is there already. Give another output=, or overwrite=true to replace it."
            )
        if not self._settings_path.is_file() or not any(self.folder.glob("*/*.nii.gz")):
            return
        try:
            stored = read_record(self._settings_path)
        except InputError:
            # A scan's key vouches for the settings as well as the damaged file would have.
            if any(map(self.read, scans)):
                return
            raise
        check_version(self._settings_path, stored, FORMAT_VERSION)
        if changed := [name for name, value in self._in_effect().items() if stored.get(name, value) != value]:
            raise InputError(
                f"{self.folder}: already holds maps made with other settings ({', '.join(changed)}). "
                "Give another output=, or overwrite=true to replace them."
            )

    def write_settings(self) -> None:
        write_json(self._settings_path, self._settings())

    def key(self, scan: Scan) -> str:
        """A hash of all that decides a scan's maps: the settings and every input file."""
        runs = [
            [run.tr_s, _sidecar_tr(run.bold), *map(fingerprint, (run.bold, run.segmentation, run.mask))]
            + [fingerprint(path) for path in _with_sidecar(run.confounds)]
            + [fingerprint(run.segmentation_transform)] * bool(run.segmentation_transform)
            + ([fingerprint(outliers_beside(run.bold))] if self.method.for_run(run.bold).denoised else [])
            for run in scan.runs
        ]
        shared = [fingerprint(path) for seeds in self.seeds for path in seeds.files]
        # As release 0.1 had them where they make no difference, so that its maps are still recognised.
        settings = self._settings() | {"strict_censoring": self._in_effect().get("strict_censoring", False)}
        for name in ("drop_non_steady", "denoised"):
            if settings[name] == getattr(Method, name):
                del settings[name]
        return hashlib.sha256(json.dumps([settings, shared, runs]).encode()).hexdigest()

    def write(self, scan: Scan, record: ScanRecord) -> None:
        write_json(self.folder / scan.name / "record.json", asdict(record))

    def read(self, scan: Scan) -> ScanRecord | None:
        """A scan's record, if its inputs are unchanged and its maps are all there."""
        try:
            stored = read_record(self.folder / scan.name / "record.json")
            record = ScanRecord(stored["key"], [RunRecord(**run) for run in stored["runs"]], stored["maps"])
            whole = all(self.map_path(scan, key).stat().st_size == size for key, size in record.maps.items())
        except (InputError, OSError, KeyError, TypeError, AttributeError):
            return None
        if record.maps and record.used[0].frames_non_steady is not None:
            whole = whole and self.read_preview(scan) is not None
        return record if whole and record.key == self.key(scan) else None

    def write_preview(self, scan: Scan, image: np.ndarray, seeds: np.ndarray) -> None:
        """Keep a run's mean image and its seeds' voxels for the report, at one byte a voxel."""
        levels = np.stack([image.clip(0) / (image.max() or 1), seeds])
        np.save(content := io.BytesIO(), np.rint(255 * levels).astype(np.uint8))
        write_bytes(self.folder / scan.name / _PREVIEW, igzip.compress(content.getvalue(), 1, mtime=0))

    def read_preview(self, scan: Scan) -> np.ndarray | None:
        """(2, x, y, z): the mean image and the seeds, from 0 to 1. None if there is none, as in release 0.1."""
        try:
            return np.load(
                io.BytesIO(igzip.decompress((self.folder / scan.name / _PREVIEW).read_bytes()))
            ) / np.float32(255)
        except (OSError, EOFError, ValueError, *BAD_GZIP):
            return None

    def _in_effect(self) -> dict[str, Any]:
        censors = self.method.censor_fd_mm is not None or "scrubbing" in self.method.confounds
        return {
            name: value for name, value in self._settings().items() if censors or name != "strict_censoring"
        }

    @property
    def _settings_path(self) -> Path:
        return self.folder / "settings.json"

    def _settings(self) -> dict[str, Any]:
        """Files count by name here and by content in `key`, so that folders can be moved."""
        settings = asdict(self.method) | {"seeds": [asdict(seeds) for seeds in self.seeds]}
        text = json.dumps(settings, default=lambda x: x.name if isinstance(x, Path) else plain(x))
        return {"format_version": FORMAT_VERSION, **json.loads(text, parse_int=float)}


def fingerprint(path: Path | None) -> str | None:
    """Size, time and both ends of a file: quick for a run, and gzip's end holds a checksum of it all."""
    if path is None:
        return None
    try:
        with Path(path).open("rb") as file:
            status, digest = Path(path).stat(), hashlib.sha256(file.read(_EDGE_BYTES))
            file.seek(max(status.st_size - _EDGE_BYTES, 0))
            digest.update(file.read())
    except OSError:
        return None
    pair = fingerprint(path.with_suffix(".img")) if Path(path).suffix == ".hdr" else None
    return (
        f"bytes:{status.st_size} modified_ns:{status.st_mtime_ns} ends:{digest.hexdigest()[:16]}{pair or ''}"
    )


def _with_sidecar(path: Path | None) -> list[Path]:
    return [path, path.with_suffix(".json")] if path else []


def _sidecar_tr(bold: Path) -> Any:
    try:
        return read_sidecar(bold).get("RepetitionTime")
    except InputError:
        return None
