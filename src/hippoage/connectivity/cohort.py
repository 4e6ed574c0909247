"""Connectivity maps for a whole cohort: in parallel, in shards, and without redoing finished work."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hippoage.connectivity.cleaning import check_band
from hippoage.connectivity.method import Method
from hippoage.connectivity.nuisance import needs_confounds
from hippoage.connectivity.records import Store
from hippoage.connectivity.runs import Run, Runs, Scan
from hippoage.connectivity.scan import process_scan
from hippoage.connectivity.seeds import Seeds, check_seeds
from hippoage.connectivity.tables import Outcome, write_tables
from hippoage.errors import InputError, Problems
from hippoage.io.bold import open_bold
from hippoage.io.images import warn_of_orientation
from hippoage.io.locks import locked
from hippoage.io.repetition import repetition_time
from hippoage.io.tables import read_table
from hippoage.io.workers import run_all

log = logging.getLogger(__name__)

_HIPPOCAMPUS, _PUBLISHED = (Seeds(),), Method()


@dataclass(frozen=True, eq=False)
class Connectivity:
    """`table` is ready for training. `computed` and `reused` count scans; `failures` has a line a failed run."""

    table: Path
    qc: pd.DataFrame
    computed: int
    reused: int
    failures: tuple[str, ...]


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
        if needs_confounds(self.method) and not any(run.confounds for s in self.scans for run in s.runs):
            problems.add("No run has a confounds file to regress or censor by. Add a confounds column.")
        if not self.overwrite:
            with problems.collect():
                self.store.refuse_other_work()
                self._refuse_other_cohort()
        problems.raise_if_any()

    def _refuse_other_cohort(self) -> None:
        """Ids recur between studies, so a second study would replace the first one's maps."""
        if not (self.folder / "participants.tsv").is_file() or not (self.folder / "qc.tsv").is_file():
            return
        earlier = set(read_table(self.folder / "qc.tsv").cells("bold"))
        same = any(str(run.bold) in earlier for scan in self.scans for run in scan.runs)
        if len(earlier) > 1 and not same and not any(map(self.store.read, self.scans)):
            raise InputError(
                f"{self.folder}: already holds the maps of other runs. "
                "Give another output=, or overwrite=true to replace them."
            )

    def run(self, jobs: int = 1) -> Connectivity:
        """Compute what is missing, then write the tables of everything that is finished."""
        self.store.write_settings()
        if not self.method.confounds and any(run.confounds for scan in self.scans for run in scan.runs):
            log.info("Confounds are not regressed unless asked for, as with confounds=simple or motion24.")
        own = self.own_scans
        records = {} if self.overwrite else {scan.name: self.store.read(scan) for scan in own}
        # A failure may have been the disk's or the machine's, so it is always tried again.
        todo = [s for s in own if not (found := records.get(s.name)) or len(found.used) < len(s.runs)]
        computed = run_all(partial(process_scan, store=self.store), todo, "Connectivity", jobs)
        records |= {scan.name: record for scan, record in zip(todo, computed, strict=True)}
        with locked(self.folder / ".lock-tables", wait=True):
            outcomes = [
                Outcome.judge(s, records.get(s.name) or self.store.read(s), self.min_runs, self.min_minutes)
                for s in self.scans
            ]
            qc = write_tables(outcomes, self.excluded, self.store, self.folder)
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
            self.folder / "participants.tsv", qc, len(todo), len(own) - len(todo), tuple(failures)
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
    """Turn the runs from `hippoage.data.read_runs` into `maps/`, `participants.tsv` and `qc.tsv` under `folder`.

    A run that fails is logged and listed in the result, and the others go on.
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


def _check_headers(runs: list[Run], method: Method, problems: Problems) -> None:
    grids = {}
    for run in runs:
        try:
            bold = open_bold(run.bold)
        except InputError:
            continue
        grids[run.bold] = bold.grid
        with problems.collect(run.where):
            check_band(method, repetition_time(bold, run.tr_s).seconds)
    warn_of_orientation(grids)
