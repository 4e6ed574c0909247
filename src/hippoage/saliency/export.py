"""Every scan's maps, streamed to disk with their tables and means."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.data import ranks
from hippoage.data.cohort import carry_covariates
from hippoage.errors import InputError, RunError
from hippoage.io.images import write_volume
from hippoage.io.tables import write_table
from hippoage.phrasing import listing
from hippoage.saliency.cams import MAIN
from hippoage.saliency.explainer import ENSEMBLE, Explainer
from hippoage.saliency.mapper import Maps
from hippoage.saliency.settings import CAMS, DESCRIPTIONS, Method

# Fewer than gzip has been seen to leave of a map's float32, so that only a hopeless export is refused.
_BYTES_PER_VOXEL = 1.5
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Exported:
    """One method's unsigned, fused maps: a file for each row of the cohort, and their mean, in RAS order."""

    method: str
    description: str
    table: Path
    maps: tuple[Path, ...]
    mean: np.ndarray


def export_saliency(explainer: Explainer, folder: Path | str) -> dict[str, Exported]:
    """Write `METHOD/maps.tsv`, `maps/` and `mean.nii.gz`, and `maps_KIND.tsv` and so on for each further kind.

    Call it on every rank: each writes its share of the maps, and the first writes the tables last of all.
    """
    folder = Path(folder)
    if not explainer.methods:
        return {}
    ranks.on_first(lambda: _require_space(explainer, folder))
    means = _explain(explainer, explainer.methods, folder)
    ranks.on_first(lambda: _write_summaries(explainer, means, folder))
    return {
        method: Exported(
            method,
            DESCRIPTIONS[method],
            folder / method / "maps.tsv",
            tuple(folder / method / _file(MAIN, name) for name in explainer.cohort.scan_names),
            means[method, MAIN],
        )
        for method in explainer.methods
    }


def mean_saliency(explainer: Explainer, method: Method = "layercam_centred") -> np.ndarray:
    """The mean unsigned map on the full grid, in which each person counts once. Nothing is written."""
    return _explain(explainer, [method], None)[method, MAIN]


def _explain(explainer: Explainer, methods: Sequence[str], folder: Path | None) -> Maps:
    from hippoage.saliency.module import stream

    cohort, grids = explainer.cohort, explainer.volumes.grids
    _, person, scans = np.unique(cohort.people, return_inverse=True, return_counts=True)
    weights = 1 / (scans[person] * len(scans))
    sums: Maps = {}
    empty: list[tuple[str, int]] = []

    def take(rows: np.ndarray, maps: Maps) -> None:
        writes = []
        for (method, kind), values in maps.items():
            if (method, kind) not in sums:
                sums[method, kind] = np.zeros(values.shape[1:])
            for row, volume in zip(rows, values, strict=True):
                sums[method, kind] += np.float32(weights[row]) * volume
                if kind == MAIN and not volume.any():
                    empty.append((method, row))
                if folder is not None:
                    path = folder / method / _file(kind, cohort.scan_names[row])
                    writes.append(writers.submit(write_volume, path, volume, grids[row]))
        for write in writes:
            write.result()

    # In order of fold, so that a rank needs few folds' centres.
    mine = ranks.share(np.argsort(explainer.fold, kind="stable"))
    with _failing_together(), ThreadPoolExecutor(4) as writers:
        stream(explainer, mine, methods, take, main_only=folder is None)
    _warn_of_empty(explainer, [pair for part in ranks.gather(empty) for pair in part])
    return {
        key: np.sum(ranks.gather(sums.get(key, np.zeros(explainer.volumes.grid.shape))), axis=0).astype(
            np.float32
        )
        for key in ranks.gather(list(sums))[0]
    }


@contextmanager
def _failing_together() -> Iterator[None]:
    """One rank's failure is raised on all, so that none is left waiting and the first can report it."""
    failure = None
    try:
        yield
    except (InputError, RunError, OSError) as error:
        failure = error
    if failures := [each for each in ranks.gather(failure) if each is not None]:
        raise failures[0]


def _file(kind: str, name: str) -> str:
    return f"maps{_suffix(kind)}/{name}.nii.gz"


def _suffix(kind: str) -> str:
    return f"_{kind}" if kind != MAIN else ""


def _write_summaries(explainer: Explainer, means: Maps, folder: Path) -> None:
    cohort = explainer.cohort
    fold = pd.Series(explainer.fold, dtype="Int64").mask(explainer.fold == ENSEMBLE)
    for (method, kind), mean in means.items():
        write_volume(folder / method / f"mean{_suffix(kind)}.nii.gz", mean, explainer.volumes.grid)
        images = [_file(kind, name) for name in cohort.scan_names]
        table = cohort.table[["participant_id", "age"]].assign(fold=fold, image=images)
        write_table(folder / method / f"maps{_suffix(kind)}.tsv", carry_covariates(table, cohort.table))


def _warn_of_empty(explainer: Explainer, empty: list[tuple[str, int]]) -> None:
    for method in dict.fromkeys(method for method, _ in empty):
        rows = sorted(row for name, row in empty if name == method)
        ids = listing(list(explainer.cohort.table["participant_id"][rows]), 3)
        reason = (
            "nothing in them moves"
            if method not in ("layercam", "gradcam")
            else "it finds nothing that raises"
        )
        log.warning(
            f"{method}: the maps of {len(rows)} of {len(explainer.cohort)} scans ({ids}) are all zero, "
            f"because {reason} the predicted age."
        )


def _require_space(explainer: Explainer, folder: Path) -> None:
    first = explainer.mappers[0]
    layers = len(first.model.saliency_layers) * explainer.settings.layers
    kinds = dict(zip(CAMS, (1 + layers, 2, 1), strict=True))
    files = sum(kinds.get(method, 2 + len(first.channels)) for method in explainer.methods)
    needed = files * len(explainer.cohort) * first.preparation.mask.n_voxels * _BYTES_PER_VOXEL
    free = shutil.disk_usage(
        next(each for each in (folder, *folder.absolute().parents) if each.exists())
    ).free
    if needed > free:
        raise InputError(
            f"{folder}: the maps need over {needed / 1e9:.2g} GB, and {free / 1e9:.2g} GB is free. "
            "Choose another output, fewer saliency.methods, or saliency.layers=false."
        )
