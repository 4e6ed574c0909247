"""`hippoage connectivity`: resting-state runs to the maps that `train` reads."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Annotated, Literal

import pandas as pd
from pydantic import Field

from hippoage.connectivity.method import Method
from hippoage.connectivity.pipeline import Connectivity, Job
from hippoage.connectivity.runs import Scan
from hippoage.connectivity.seeds import Seeds
from hippoage.connectivity.store import fingerprint
from hippoage.connectivity.tables import table_names
from hippoage.data.cohort import is_simulated
from hippoage.data.runs import RunSource, read_runs
from hippoage.errors import InputError, Problems
from hippoage.io.motion import MotionFormat
from hippoage.io.progress import show_table
from hippoage.report.connectivity import write_connectivity_report
from hippoage.report.page import PAGE_FILES
from hippoage.workflows.output import OutputSettings, open_output

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class SeedSettings(Seeds):
    """Each of `presets` makes a set of its own from the other keys."""

    presets: tuple[Literal["hippocampus", "anterior", "posterior"], ...] | None = None

    def sets(self) -> list[Seeds]:
        base = Seeds(**{one.name: getattr(self, one.name) for one in fields(Seeds)})
        return [
            replace(base, name="", part="whole" if preset == "hippocampus" else preset)
            for preset in self.presets or ()
        ] or [base]


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings):
    """The keys of ``hippoage connectivity``. Those not listed are the fields of `hippoage.connectivity.Method`.

    Attributes:
        data: The table of runs, or the folder that holds them.
        seeds: The seeds; by default the two hippocampi.
        fwhm: The width of the smoothing, in mm.
        band: The edges of the band-pass, in Hz.
        tr: The repetition time in seconds, for the runs that the table gives none.
        censor_fd: Leave out the frames whose framewise displacement is above this, in mm.
        min_runs: Leave out a visit with fewer usable runs.
        min_minutes: Leave out a visit with fewer usable minutes.
        jobs: How many people are processed at a time; -1 for every core.
        shard: ``i/n`` does one share of the people.
    """

    data: RunSource = field(default_factory=RunSource)
    seeds: SeedSettings = field(default_factory=SeedSettings)
    fwhm: float | None = 6.0
    band: tuple[float | None, float | None] | None = (0.01, 0.1)
    detrend: bool = True
    tr: float | None = None
    confounds: tuple[str, ...] | None = None
    global_signal: bool = False
    motion_format: MotionFormat = "auto"
    censor_fd: float | None = None
    strict_censoring: bool = True
    drop_frames: int = 0
    drop_non_steady: bool = True
    denoised: bool | None = None
    fisher_z: bool = False
    min_runs: Annotated[int, Field(ge=1)] = 1
    min_minutes: Annotated[float, Field(ge=0)] = 0.0
    jobs: Annotated[int, Field(ge=-1)] = 1
    shard: str | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """What `connectivity` wrote.

    Attributes:
        output: The output folder.
        table: The path of ``participants.tsv``, which lists the maps and is what `train` takes.
        qc: The quality of each run, or why it failed.
        failed: Whether any run could not be used.
    """

    output: Path
    table: Path
    qc: pd.DataFrame
    failed: bool


def run(settings: Settings) -> Result:
    """Make each visit's seed connectivity maps, skipping those that are finished.

    Args:
        settings: The keys of ``hippoage connectivity``.

    Returns:
        The table of maps and the quality of each run. A run that fails does not stop the others.

    Raises:
        InputError: If the keys do not suit the runs, the output holds other work, or nobody is left.
    """
    job, table = _job(settings)
    job.check()
    index, count = job.shard
    with open_output(
        settings,
        writes=["maps", "group", "qc.tsv", "excluded.tsv", *PAGE_FILES, *table_names(job.seeds)],
        inputs=[table, settings.data.mask, *(path for seeds in job.seeds for path in seeds.files)],
        rerun=True,
        part=f"{index or count}-of-{count}" if settings.shard else None,
    ) as output:
        files = [path for scan in job.own_scans for one in scan.runs for path in one.files]
        output.details["runs"] = {str(path): fingerprint(path) for path in files}
        result = job.run(settings.jobs)
        for failure in result.failures:
            log.warning(f"A run failed. {failure}")
        if result.group:
            simulated = is_simulated(result.people)
            write_connectivity_report(output.path, result, job.method, output.warnings, simulated)
    _summarise(result)
    return Result(output.path, result.table, result.qc, failed=bool(result.failures))


def _job(settings: Settings) -> tuple[Job, Path | None]:
    problems = Problems()
    with problems.collect():
        method = _method(settings)
    with problems.collect():
        runs = read_runs(settings.data, tr_s=settings.tr)
        _protect_runs(runs.scans, settings.output / "maps")
    shard = re.fullmatch(r"(\d{1,9})/(\d{1,9})", settings.shard or "1/1")
    if not shard:
        problems.add(f"shard={settings.shard}: write it as i/n, such as shard=3/8.")
    if settings.jobs == 0:
        problems.add("jobs=0: give 1 or more, or -1 for every core.")
    problems.raise_if_any()
    assert shard
    job = Job(
        scans=runs.scans,
        excluded=runs.excluded,
        folder=settings.output,
        seeds=settings.seeds.sets(),
        method=method,
        min_runs=settings.min_runs,
        min_minutes=settings.min_minutes,
        shard=(int(shard[1]), int(shard[2])),
        overwrite=settings.overwrite,
    )
    return job, runs.table


def _method(settings: Settings) -> Method:
    return Method(
        fwhm_mm=settings.fwhm or 0.0,
        band_hz=(settings.band[0] or None, settings.band[1]) if settings.band else (None, None),
        detrend=settings.detrend,
        confounds=tuple(name for name in settings.confounds or () if name != "none"),
        global_signal=settings.global_signal,
        motion_format=settings.motion_format,
        censor_fd_mm=settings.censor_fd,
        strict_censoring=settings.strict_censoring,
        drop_frames=settings.drop_frames,
        drop_non_steady=settings.drop_non_steady,
        denoised=settings.denoised,
        fisher_z=settings.fisher_z,
    )


def _protect_runs(scans: Sequence[Scan], maps: Path) -> None:
    maps = maps.resolve()
    for path in (path for scan in scans for run in scan.runs for path in run.files):
        if path.resolve().is_relative_to(maps):
            raise InputError(f"{path}: is an input, and the output would replace it. Give another output=.")


def _summarise(result: Connectivity) -> None:
    status = result.qc["status"]
    counts = {
        "scans computed": result.computed,
        "scans skipped as finished": result.reused,
        "runs used": (status == "ok").sum(),
        "runs failed": (status == "failed").sum(),
        "runs flagged": result.qc["outlier"].sum(),
    }
    show_table(f"Connectivity: {result.table}", pd.DataFrame([counts]))
