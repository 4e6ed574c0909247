"""One scan's maps: correlate each of its runs, and average those that could be read."""

from dataclasses import replace

import numpy as np

from hippoage.connectivity.cleaning import temporal_basis
from hippoage.connectivity.correlation import Correlation, correlate
from hippoage.connectivity.method import Method
from hippoage.connectivity.nuisance import choose_nuisance, needs_confounds
from hippoage.connectivity.records import RunRecord, ScanRecord, Store
from hippoage.connectivity.runs import Run, Scan
from hippoage.connectivity.seeds import place_seeds, seed_keys
from hippoage.errors import InputError
from hippoage.io.bold import Bold, open_bold
from hippoage.io.grid import Grid
from hippoage.io.images import write_volume
from hippoage.io.mask import read_mask
from hippoage.io.motion import ConfoundFile, read_confounds
from hippoage.io.repetition import repetition_time

_LARGEST_R = 1 - 1e-7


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
    confounds, notes = _confounds(run, bold, method)
    nuisance = choose_nuisance(confounds, bold.n_frames, method)
    basis = temporal_basis(nuisance, tr.seconds, method)
    seeds = place_seeds(store.seeds, bold.grid, run.segmentation)
    mask = read_mask(run.mask, bold.grid).inside if run.mask else None
    result = correlate(bold, basis.weights, seeds.masks, mask, method.fwhm_mm)
    record = RunRecord(
        tr_s=tr.seconds,
        tr_source=tr.source,
        frames=bold.n_frames,
        frames_kept=int(nuisance.kept.sum()),
        degrees_of_freedom=round(basis.degrees, 1),
        tsnr=result.tsnr,
        seed_source="+".join(dict.fromkeys(seeds.sources)),
        seed_voxels=dict(zip(seeds.masks, result.seed_voxels, strict=True)),
        notes=list(dict.fromkeys([*tr.notes, *notes, *basis.notes, *seeds.notes, *result.notes])),
    )
    displacement = None if confounds is None else confounds.displacement_mm
    if displacement is not None and np.isfinite(moves := displacement[method.drop_frames :]).any():
        record = replace(record, mean_fd=float(np.nanmean(moves)))
    return result, record


def _confounds(run: Run, bold: Bold, method: Method) -> tuple[ConfoundFile | None, tuple[str, ...]]:
    """Where the file serves only to report motion, a bad one costs that figure and not the run."""
    if run.confounds is None:
        return None, ()
    try:
        confounds = read_confounds(run.confounds, bold.n_frames, method.motion_format)
    except InputError as error:
        if needs_confounds(method):
            raise
        return None, (f"mean_fd is unknown. {error.problems[0]}",)
    return confounds, confounds.notes
