"""From runs to maps, scan by scan: in parallel, in shards, and without redoing finished work."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hippoage.connectivity.cleaning import check_band, temporal_basis
from hippoage.connectivity.correlation import Correlation, correlate
from hippoage.connectivity.group import GroupMaps, summarise_group
from hippoage.connectivity.method import Method
from hippoage.connectivity.nuisance import Nuisance, censored_before, choose_nuisance
from hippoage.connectivity.runs import Runs, Scan
from hippoage.connectivity.seeds import Seeds, centre_mm, check_seeds, place_seeds, seed_keys
from hippoage.connectivity.store import RunRecord, ScanRecord, Store
from hippoage.connectivity.tables import Outcome, write_tables
from hippoage.errors import InputError, Problems
from hippoage.io.bids import BidsName, mixed_templates
from hippoage.io.bold import Bold, RunFiles, open_bold
from hippoage.io.grid import Grid
from hippoage.io.images import warn_of_orientation, write_volume
from hippoage.io.locks import locked
from hippoage.io.mask import read_mask_and_notes
from hippoage.io.motion import ConfoundFile, read_confounds
from hippoage.io.repetition import repetition_time
from hippoage.io.steady_state import count_non_steady
from hippoage.io.tables import read_table
from hippoage.io.workers import run_all

log = logging.getLogger(__name__)
_HIPPOCAMPUS, _PUBLISHED = (Seeds(),), Method()
_LARGEST_R = 1 - 1e-7
_NO_DISPLACEMENT = (
    "mean_fd is unknown: the confounds file has neither framewise_displacement nor six motion parameters of "
    "known order and units. If it is a motion file, set motion_format."
)


@dataclass(frozen=True, eq=False)
class Connectivity:
    """What `connect` made.

    Attributes:
        table: The path of ``participants.tsv``, which lists the maps and is ready for training.
        qc: The quality of each run, as in ``qc.tsv``.
        computed: How many scans were computed.
        reused: How many scans were finished already.
        failures: A sentence for each run that failed.
        people: The rows of ``participants.tsv``, without their images.
        excluded: Who has no maps, and why.
        group: The mean maps and the coverage, as in ``group/``; None until every shard has finished.
    """

    table: Path
    qc: pd.DataFrame
    computed: int
    reused: int
    failures: tuple[str, ...]
    people: pd.DataFrame = field(default_factory=pd.DataFrame)
    excluded: pd.DataFrame = field(default_factory=pd.DataFrame)
    group: GroupMaps | None = None


@dataclass(frozen=True, kw_only=True)
class Job:
    """The work to do. `shard=(i, n)` takes every n-th scan; i may run from 1 to n or from 0 to n - 1."""

    scans: Sequence[Scan]
    excluded: Sequence[dict[str, Any]] = ()
    folder: Path
    seeds: Sequence[Seeds] = _HIPPOCAMPUS
    method: Method = _PUBLISHED
    min_runs: int = 1
    min_minutes: float = 0.0
    shard: tuple[int, int] = (1, 1)
    overwrite: bool = False

    @property
    def store(self) -> Store:
        return Store(self.folder / "maps", self.method, self.seeds)

    @property
    def own_scans(self) -> list[Scan]:
        index, count = self.shard
        own = sorted(self.scans, key=lambda scan: scan.name)[(index - 1) % count :: count]
        return [scan for scan in own if len(scan.runs) >= self.min_runs]

    def check(self) -> None:
        """Raise at once every mistake in the settings. Damaged files are left to fail one by one."""
        problems, (index, count) = Problems(), self.shard
        if count < 1 or not 0 <= index <= count:
            raise InputError(f"shard is {index}/{count}. Give i/n, with i from 1 to n (or 0 to n - 1).")
        with problems.collect():
            check_seeds(self.seeds)
        if (most := max((len(scan.runs) for scan in self.scans), default=0)) < self.min_runs:
            problems.add(f"min_runs is {self.min_runs}, but nobody has over {most} in one visit. Lower it.")
        _check_headers([run for scan in self.own_scans for run in scan.runs], self.method, problems)
        runs = [run for scan in self.scans for run in scan.runs]
        if mixed := mixed_templates(run.bold for run in runs):
            log.warning(mixed)
        denoised = [run for run in runs if self.method.for_run(run.bold).denoised]
        if denoised and (
            self.method.needs_confounds or self.method.band_hz not in (Method.band_hz, (None, None))
        ):
            problems.add(
                f"{denoised[0].bold.name}: is denoised already, so band, confounds, global_signal and censor_fd do "
                "not apply. Leave them out, or set denoised=false to clean it again."
            )
        elif self.method.needs_confounds and not any(run.confounds for run in runs):
            problems.add("No run has a confounds file to regress or censor by. Add a confounds column.")
        smoothed = [run for run in denoised if not self.method.for_run(run.bold).fwhm_mm]
        if smoothed and self.method.fwhm_mm not in (Method.fwhm_mm, 0):
            problems.add(
                f"{smoothed[0].bold.name}: is smoothed already, so fwhm does not apply. Leave it out."
            )
        if not self.overwrite:
            with problems.collect():
                self.store.refuse_other_work(self.scans)
                self._refuse_other_cohort()
        problems.raise_if_any()

    def _refuse_other_cohort(self) -> None:
        """Ids recur between studies, so a second study would replace the first one's maps."""
        if not (self.folder / "participants.tsv").is_file() or not (self.folder / "qc.tsv").is_file():
            return
        try:
            earlier = set(read_table(self.folder / "qc.tsv").cells("bold"))
        except InputError:
            return
        same = any(str(run.bold) in earlier for scan in self.scans for run in scan.runs)
        if len(earlier) > 1 and not same and not any(map(self.store.read, self.scans)):
            raise InputError(
                f"{self.folder}: already holds the maps of other runs. "
                "Give another output=, or overwrite=true to replace them."
            )

    def run(self, jobs: int = 1) -> Connectivity:
        """Compute what is missing, then write the tables of everything that is finished."""
        self.store.write_settings()
        runs = [run for scan in self.scans for run in scan.runs]
        if any(self.method.for_run(run.bold).denoised for run in runs):
            log.info(
                "Denoised runs are not filtered or regressed again. denoised=false would clean them twice."
            )
        elif not self.method.confounds and any(run.confounds for run in runs):
            log.info("Confounds are not regressed unless asked for, as with confounds=simple or motion24.")
        own = self.own_scans
        records = {} if self.overwrite else {scan.name: self.store.read(scan) for scan in own}
        todo = [scan for scan in own if not _is_finished(scan, records.get(scan.name), self.method)]
        computed = run_all(partial(process_scan, store=self.store), todo, "Connectivity", jobs)
        records |= {scan.name: record for scan, record in zip(todo, computed, strict=True)}
        with locked(self.folder / ".lock-tables", wait=True):
            outcomes = [
                Outcome.judge(s, records.get(s.name) or self.store.read(s), self.min_runs, self.min_minutes)
                for s in self.scans
            ]
            # Until the last shard ends the group is not whole, and reading it every time would cost n^2.
            kept = [] if any(o.waiting for o in outcomes) else [o.scan for o in outcomes if not o.exclusion]
            group, agreement = summarise_group(kept, self.store) if kept else (None, {})
            if group:
                group.write(self.folder / "group")
            tables = write_tables(outcomes, self.excluded, agreement, self.store, self.folder)
        failures = [
            f"{run.where}: {result.reason}"
            for outcome in outcomes
            if outcome.record and outcome.scan.name in records
            for run, result in zip(outcome.scan.runs, outcome.record.runs, strict=True)
            if result.reason
        ]
        if all(outcome.exclusion and not outcome.waiting for outcome in outcomes):
            raise InputError(
                *failures or [f"{o.scan.runs[0].where}: {o.exclusion}. Lower it." for o in outcomes]
            )
        return Connectivity(
            self.folder / "participants.tsv",
            tables.qc,
            len(todo),
            len(own) - len(todo),
            tuple(failures),
            tables.people,
            tables.excluded,
            group,
        )


def connect(
    runs: Runs,
    folder: Path | str,
    *,
    seeds: Seeds | Sequence[Seeds] = _HIPPOCAMPUS,
    method: Method = _PUBLISHED,
    jobs: int = 1,
    min_runs: int = 1,
    min_minutes: float = 0.0,
    overwrite: bool = False,
) -> Connectivity:
    """Make seed connectivity maps from resting-state runs. Finished scans are not computed again.

    A run that fails is logged and listed in the result, and the others go on.

    Args:
        runs: From `hippoage.data.read_runs`.
        folder: Where ``maps/``, ``group/``, ``participants.tsv``, ``qc.tsv`` and ``excluded.tsv`` are written.
        seeds: One set of seeds, or several, each of which gets its own table.
        method: How the runs are cleaned.
        jobs: How many people are processed at a time; -1 for every core.
        min_runs: Leave out a visit with fewer usable runs.
        min_minutes: Leave out a visit with fewer usable minutes over all its runs.
        overwrite: Compute everything again, also over maps that were made with other settings.

    Returns:
        The table of maps and the quality of each run.

    Raises:
        InputError: If the settings do not suit the runs, `folder` holds other work, or nobody is left.

    Example:
        >>> from hippoage.data import read_runs
        >>> from hippoage.simulate import simulate_bold
        >>> _ = simulate_bold(Path("rest"), n=1, voxel_mm=12, frames=60)
        >>> connect(read_runs("rest/participants.tsv"), "fc").computed
        1
    """
    if runs.table and runs.table.resolve() == Path(folder, "participants.tsv").resolve():
        raise InputError(f"{runs.table}: is the input, and the output would replace it. Give another folder.")
    job = Job(
        scans=runs.scans,
        excluded=runs.excluded,
        folder=Path(folder),
        seeds=(seeds,) if isinstance(seeds, Seeds) else tuple(seeds),
        method=method,
        min_runs=min_runs,
        min_minutes=min_minutes,
        overwrite=overwrite,
    )
    job.check()
    result = job.run(jobs)
    for failure in result.failures:
        log.warning(failure)
    return result


def _check_headers(runs: list[RunFiles], method: Method, problems: Problems) -> None:
    grids = {}
    for run in runs:
        try:
            bold = open_bold(run.bold)
        except InputError:
            continue
        grids[run.bold] = bold.grid
        with problems.collect(run.where):
            check_band(method.for_run(run.bold), repetition_time(bold, run.tr_s).seconds)
    warn_of_orientation(grids)


def _is_finished(scan: Scan, record: ScanRecord | None, method: Method) -> bool:
    # A failure may have been the disk's or the machine's, so it is always tried again.
    if record is None or len(record.used) < len(scan.runs):
        return False
    if record.runs[0].frames_non_steady is not None:
        return True
    # Release 0.1 kept non-steady frames and a graded mask's fringe. Its maps stand where there were none.
    with suppress(InputError):
        for run in scan.runs:
            bold = open_bold(run.bold)
            n_non_steady = count_non_steady(bold, _confounds(run, bold, method)[0])[0]
            if n_non_steady > method.drop_frames or (
                run.mask and read_mask_and_notes(run.mask, bold.grid)[1]
            ):
                return False
        return True
    return False


def process_scan(scan: Scan, store: Store) -> ScanRecord:
    """Write a scan's maps and its record. A voxel is averaged over the runs that cover it."""
    key, records, grid = store.key(scan), [], None
    total, count = np.zeros((), np.float32), np.zeros((), np.float32)
    for run in scan.runs:
        try:
            bold = open_bold(run.bold)
            _check_grid(bold, grid)
            result, seeds, record = _process_run(run, bold, store)
        except InputError as error:
            record = RunRecord(reason=" ".join(error.problems))
        except MemoryError:
            record = RunRecord(reason="Memory ran out. Check the run's header, or use fewer jobs.")
        else:
            values = np.arctanh(result.r.clip(-_LARGEST_R, _LARGEST_R)) if store.method.fisher_z else result.r
            if grid is None:
                store.write_preview(scan, result.image, seeds)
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


def _process_run(run: RunFiles, bold: Bold, store: Store) -> tuple[Correlation, np.ndarray, RunRecord]:
    """The run's maps, the voxels of all its seeds, and its record."""
    method, tr = store.method.for_run(run.bold), repetition_time(bold, run.tr_s)
    confounds, notes = _confounds(run, bold, method)
    mean_fd, unknown = _mean_fd(confounds, method.drop_frames) if confounds else (None, ())
    n_non_steady, unflagged = count_non_steady(bold, confounds) if method.drop_non_steady else (0, ())
    if n_non_steady > method.drop_frames:
        method, notes = replace(method, drop_frames=n_non_steady), (*notes, *unflagged)
    nuisance = choose_nuisance(confounds, bold.n_frames, method)
    before = censored_before(run.bold) if method.denoised else np.zeros(0, bool)
    if len(before) == bold.n_frames:  # The censored frames were filled in, not removed.
        nuisance = Nuisance(None, ~before[method.drop_frames :])
    basis = temporal_basis(nuisance, tr.seconds, method)
    space = BidsName.parse(run.bold).template
    seeds = place_seeds(store.seeds, bold.grid, run.segmentation, space, run.segmentation_transform)
    mask, graded = read_mask_and_notes(run.mask, bold.grid) if run.mask else (None, ())
    result = correlate(bold, basis.weights, seeds.masks, mask.inside if mask else None, method.fwhm_mm)
    record = RunRecord(
        tr_s=tr.seconds,
        tr_source=tr.source,
        frames=max(bold.n_frames, len(before)),
        denoised=bool(method.denoised),
        frames_non_steady=n_non_steady,
        frames_kept=int(nuisance.kept.sum()),
        frames_leaking=int((np.abs(basis.weights[:, ~nuisance.kept]) > 1e-6).any(axis=0).sum()),
        degrees_of_freedom=None if method.denoised else round(basis.degrees, 1),
        mean_fd=mean_fd,
        tsnr=result.tsnr,
        remarks=list(confounds.notes if confounds else ()),
        seed_source="+".join(dict.fromkeys(seeds.sources)),
        seed_voxels=dict(zip(seeds.masks, result.seed_voxels, strict=True)),
        seed_centres_mm={
            key: centre_mm(mask, bold.grid).round(1).tolist() for key, mask in seeds.masks.items()
        },
        notes=list(
            dict.fromkeys([*tr.notes, *notes, *unknown, *graded, *basis.notes, *seeds.notes, *result.notes])
        ),
    )
    return result, np.any([*seeds.masks.values()], axis=0), record


def _confounds(run: RunFiles, bold: Bold, method: Method) -> tuple[ConfoundFile | None, tuple[str, ...]]:
    """The file and notes on it. Where it serves only to measure motion, a bad one costs no more than that."""
    if run.confounds is None:
        return None, ()
    try:
        # XCP-D's table of motion also has the frames that it removed.
        n_frames = None if method.denoised else bold.n_frames
        return read_confounds(run.confounds, n_frames, method.motion_format), ()
    except InputError as error:
        if method.needs_confounds:
            raise
        return None, (f"mean_fd is unknown. {error.problems[0]}",)


def _mean_fd(confounds: ConfoundFile, dropped: int) -> tuple[float | None, tuple[str, ...]]:
    try:
        displacement = confounds.displacement_mm
    except InputError as error:
        return None, (f"mean_fd is unknown. {error.problems[0]}",)
    if displacement is None or not np.isfinite(moves := displacement[dropped:]).any():
        return None, (_NO_DISPLACEMENT,)
    return float(moves[np.isfinite(moves)].mean()), ()
