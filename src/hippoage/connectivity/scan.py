"""One scan's maps: correlate each of its runs, and average those that could be read."""

import numpy as np

from hippoage.connectivity.cleaning import temporal_basis
from hippoage.connectivity.correlation import Correlation, correlate
from hippoage.connectivity.method import Method
from hippoage.connectivity.nuisance import choose_nuisance, needs_confounds
from hippoage.connectivity.records import RunRecord, ScanRecord, Store
from hippoage.connectivity.runs import Run, Scan
from hippoage.connectivity.seeds import centre_mm, place_seeds, seed_keys
from hippoage.errors import InputError
from hippoage.io.bids import BidsName
from hippoage.io.bold import Bold, open_bold
from hippoage.io.grid import Grid
from hippoage.io.images import write_volume
from hippoage.io.mask import read_mask
from hippoage.io.motion import ConfoundFile, read_confounds
from hippoage.io.repetition import repetition_time

_LARGEST_R = 1 - 1e-7
_NO_DISPLACEMENT = (
    "mean_fd is unknown: the confounds file has neither framewise_displacement nor six motion parameters of "
    "known order and units. If it is a motion file, set motion_format."
)


def process_scan(scan: Scan, store: Store) -> ScanRecord:
    """Write a scan's maps and its record. A voxel is averaged over the runs that cover it."""
    key, records, grid = store.key(scan), [], None
    total, count = np.zeros((), np.float32), np.zeros((), np.float32)
    for run in scan.runs:
        try:
            bold = open_bold(run.bold)
            _check_grid(bold, grid)
            result, record = _process_run(run, bold, store)
        except InputError as error:
            record = RunRecord(reason=" ".join(error.problems))
        except MemoryError:
            record = RunRecord(reason="Memory ran out. Check the run's header, or use fewer jobs.")
        else:
            values = np.arctanh(result.r.clip(-_LARGEST_R, _LARGEST_R)) if store.method.fisher_z else result.r
            grid, total, count = grid or bold.grid, total + values, count + result.brain
        records.append(record)
    sizes = {}
    if grid is not None:
        for seed, volume in zip(seed_keys(store.seeds), total / np.maximum(count, 1), strict=True):
            write_volume(store.map_path(scan, seed), volume, grid)
            sizes[seed] = store.map_path(scan, seed).stat().st_size
    store.write(scan, finished := ScanRecord(key, records, sizes))
    return finished


def _check_grid(bold: Bold, first: Grid | None) -> None:
    if first is not None and not bold.grid.matches(first):
        raise InputError(
            f"{bold.path}: has {bold.grid.describe()}, but this person's first run has {first.describe()}. "
            "Give runs on one grid."
        )


def _process_run(run: Run, bold: Bold, store: Store) -> tuple[Correlation, RunRecord]:
    method = store.method
    tr = repetition_time(bold, run.tr_s)
    confounds, mean_fd, notes = _confounds(run, bold, method)
    nuisance = choose_nuisance(confounds, bold.n_frames, method)
    basis = temporal_basis(nuisance, tr.seconds, method)
    seeds = place_seeds(
        store.seeds, bold.grid, run.segmentation, BidsName.parse(run.bold).entities.get("space")
    )
    mask = read_mask(run.mask, bold.grid).inside if run.mask else None
    result = correlate(bold, basis.weights, seeds.masks, mask, method.fwhm_mm)
    record = RunRecord(
        tr_s=tr.seconds,
        tr_source=tr.source,
        frames=bold.n_frames,
        frames_kept=int(nuisance.kept.sum()),
        frames_leaking=int((np.abs(basis.weights[:, ~nuisance.kept]) > 1e-6).any(axis=0).sum()),
        degrees_of_freedom=round(basis.degrees, 1),
        mean_fd=mean_fd,
        tsnr=result.tsnr,
        seed_source="+".join(dict.fromkeys(seeds.sources)),
        seed_voxels=dict(zip(seeds.masks, result.seed_voxels, strict=True)),
        seed_centres_mm={
            key: centre_mm(mask, bold.grid).round(1).tolist() for key, mask in seeds.masks.items()
        },
        notes=list(dict.fromkeys([*tr.notes, *notes, *basis.notes, *seeds.notes, *result.notes])),
    )
    return result, record


def _confounds(
    run: Run, bold: Bold, method: Method
) -> tuple[ConfoundFile | None, float | None, tuple[str, ...]]:
    """The file, its mean displacement and notes. Where it serves only for that figure, a bad one costs no more."""
    if run.confounds is None:
        return None, None, ()
    confounds = None
    try:
        confounds = read_confounds(run.confounds, bold.n_frames, method.motion_format)
        displacement = confounds.displacement_mm
    except InputError as error:
        if confounds is None and needs_confounds(method):
            raise
        return confounds, None, (f"mean_fd is unknown. {error.problems[0]}",)
    if displacement is None or not np.isfinite(moves := displacement[method.drop_frames :]).any():
        return confounds, None, (_NO_DISPLACEMENT,)
    return confounds, float(moves[np.isfinite(moves)].mean()), confounds.notes
