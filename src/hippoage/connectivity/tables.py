"""The tables of an output: one for `train` a set of seeds, the quality of each run, and who is left out."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hippoage.connectivity.group import Agreement
from hippoage.connectivity.runs import Scan
from hippoage.connectivity.seeds import Seeds, seed_keys
from hippoage.connectivity.store import RunRecord, ScanRecord, Store
from hippoage.io.tables import write_table
from hippoage.phrasing import listing

log = logging.getLogger(__name__)
_SHORT_MINUTES = 5.0
_WAITING = "not computed yet: it belongs to another shard"
_MEASURES = (
    "tr_s tr_source frames frames_non_steady frames_kept frames_leaking minutes degrees_of_freedom mean_fd tsnr "
    "denoised"
)
_FEWEST = 5
_ROBUST_Z = 3.5
_HIGH_MOTION_MM = 0.5
_LOW_COVERAGE = 0.85


@dataclass(frozen=True, eq=False)
class Outcome:
    """A scan, its record if it has been computed, and why it is left out if it is."""

    scan: Scan
    record: ScanRecord | None
    exclusion: str | None

    @classmethod
    def judge(cls, scan: Scan, record: ScanRecord | None, min_runs: int, min_minutes: float) -> "Outcome":
        """Hold a scan's usable runs against the minimums."""
        used = record.used if record else []
        minutes = sum(run.minutes for run in used)
        if record is None and len(scan.runs) >= min_runs:
            return cls(scan, record, _WAITING)
        if record and not used:
            return cls(scan, record, f"every run failed: {record.runs[0].reason}")
        if len(used) < min_runs:
            return cls(
                scan, record, f"has {len(used or scan.runs)} usable run(s), and min_runs is {min_runs}"
            )
        if minutes < min_minutes - 1e-9:
            return cls(scan, record, f"has {minutes:.3g} usable minutes, and min_minutes is {min_minutes:g}")
        return cls(scan, record, None)

    @property
    def waiting(self) -> bool:
        return self.exclusion == _WAITING

    @property
    def used(self) -> list[RunRecord]:
        return self.record.used if self.record else []

    @property
    def minutes(self) -> float:
        return sum(run.minutes for run in self.used)


@dataclass(frozen=True, eq=False)
class Tables:
    """The rows of ``participants.tsv`` without its images, of ``qc.tsv`` and of ``excluded.tsv``."""

    people: pd.DataFrame
    qc: pd.DataFrame
    excluded: pd.DataFrame


def table_names(sets: Sequence[Seeds]) -> list[str]:
    """The first set's table, then a named one for each set if there are several."""
    return ["participants.tsv"] + [f"participants_{seeds.name}.tsv" for seeds in sets if len(sets) > 1]


def write_tables(
    outcomes: Sequence[Outcome],
    excluded: Sequence[dict[str, Any]],
    agreement: Mapping[str, Agreement],
    store: Store,
    folder: Path,
) -> Tables:
    """Write every table, and warn of what the user should know. `agreement` is by scan name, where it is known."""
    kept = [outcome for outcome in outcomes if outcome.exclusion is None]
    people = _people(kept)
    for name, seeds in zip(table_names(store.seeds), [store.seeds[0], *store.seeds], strict=False):
        images = {
            f"image_{channel}": [store.map_path(o.scan, key).relative_to(folder).as_posix() for o in kept]
            for channel, key in zip(seeds.channels, seed_keys([seeds]), strict=True)
        }
        if kept:
            write_table(folder / name, people.assign(**images))
        else:
            (folder / name).unlink(missing_ok=True)
    left_out = [{**_identity(o.scan), "reason": o.exclusion} for o in outcomes if o.exclusion] + [*excluded]
    reasons = pd.DataFrame(left_out, columns=["participant_id", "session_id", "reason"])
    write_table(folder / "excluded.tsv", reasons)
    qc = _quality(outcomes, agreement, store)
    write_table(folder / "qc.tsv", qc)
    _warn_of_runs(outcomes, qc)
    _warn_of_scans(outcomes)
    return Tables(people, qc, reasons)


def _identity(scan: Scan) -> dict[str, Any]:
    return {name: scan.columns[name] for name in ("participant_id", "session_id")}


def _people(kept: list[Outcome]) -> pd.DataFrame:
    given = pd.DataFrame([outcome.scan.columns for outcome in kept], dtype=object)
    measured = pd.DataFrame(
        [{"n_runs": len(o.used), "minutes": round(o.minutes, 3), "mean_fd": _mean_fd(o.used)} for o in kept]
    ).dropna(axis=1, how="all")
    given = given.drop(
        columns=[name for name in ("session_id", "age") if name in given and given[name].isna().all()]
    )
    return pd.concat(
        [given.rename(columns={name: f"{name}_as_given" for name in measured}), measured], axis=1
    )


def _mean_fd(runs: list[RunRecord]) -> float:
    """Runs count equally, as they do in the map."""
    known = [run.mean_fd for run in runs if run.mean_fd is not None]
    return float(np.mean(known)) if known else np.nan


def _quality(outcomes: Sequence[Outcome], agreement: Mapping[str, Agreement], store: Store) -> pd.DataFrame:
    keys = seed_keys(store.seeds)
    labels = dict(zip(keys, store.seeds[0].channels if len(store.seeds) == 1 else keys, strict=True))
    unknown = Agreement(np.nan, (np.nan,) * len(keys))
    rows = []
    for outcome in outcomes:
        records = outcome.record.runs if outcome.record else [RunRecord()] * len(outcome.scan.runs)
        for run, record in zip(outcome.scan.runs, records, strict=True):
            status = "waiting" if outcome.waiting else "excluded" if outcome.exclusion else "ok"
            among = unknown if record.reason else agreement.get(outcome.scan.name, unknown)
            row = _identity(outcome.scan) | {"status": "failed" if record.reason else status}
            row |= {name: getattr(record, name) if record.frames else None for name in _MEASURES.split()}
            row |= {f"seed_voxels_{labels[key]}": record.seed_voxels.get(key) for key in keys}
            for key in keys:
                names = (f"seed_{axis}_mm_{labels[key]}" for axis in "xyz")
                row |= dict(zip(names, record.seed_centres_mm.get(key, [None] * 3), strict=True))
            row |= {f"group_r_{labels[key]}": r for key, r in zip(keys, among.r, strict=True)}
            row["coverage"] = among.coverage
            reason = record.reason or outcome.exclusion
            rows.append(row | {"seed_source": record.seed_source, "reason": reason, "bold": str(run.bold)})
    qc = pd.DataFrame(rows).convert_dtypes().round(5)
    reasons = outlier_reasons(qc)
    qc.insert(3, "outlier", [bool(reason) for reason in reasons])
    qc.insert(len(qc.columns) - 2, "outlier_reason", reasons)
    return qc


def _warn_of_runs(outcomes: Sequence[Outcome], qc: pd.DataFrame) -> None:
    affected = defaultdict(list)
    for outcome in outcomes:
        for run, record in zip(
            outcome.scan.runs, outcome.record.runs if outcome.record else (), strict=False
        ):
            for level, notes in ((logging.WARNING, record.notes), (logging.INFO, record.remarks)):
                for note in notes:
                    affected[level, note].append(f"{run.where}: {run.bold.name}")
    for (level, note), runs in affected.items():
        log.log(level, f"{note} [{len(runs)} of {len(qc)} runs, first {runs[0]}]")
    if qc["seed_source"].nunique() > 1:
        log.warning(
            "Some runs have a segmentation and some fall back to spheres (seed_source in qc.tsv). "
            "A model can learn that difference: give everyone a segmentation, or seeds.atlas."
        )
    if qc["denoised"].nunique() > 1:
        log.warning(
            "Some runs were denoised already and some not (denoised in qc.tsv). A model can learn that."
        )
    if flagged := list(dict.fromkeys(qc["participant_id"][qc["outlier"]])):
        log.warning(
            f"Some runs stand out, but are kept; qc.tsv flags them and says why. They are of {listing(flagged, 5)}."
        )


def _warn_of_scans(outcomes: Sequence[Outcome]) -> None:
    total = len(outcomes)
    if waiting := sum(outcome.waiting for outcome in outcomes):
        log.warning(f"The tables lack {waiting} of {total} scans until the other shards have finished.")
    if left_out := [outcome for outcome in outcomes if outcome.exclusion and not outcome.waiting]:
        names = listing([outcome.scan.name for outcome in left_out], 5)
        log.warning(f"{len(left_out)} of {total} scans are left out, as excluded.tsv explains: {names}.")
    if short := [o.minutes for o in outcomes if o.exclusion is None and o.minutes < _SHORT_MINUTES - 1e-9]:
        log.warning(
            f"{len(short)} of {total} scans are short, with under {_SHORT_MINUTES:g} usable minutes (the least "
            f"has {min(short):.1f}), so their maps are noisy. min_minutes leaves such scans out."
        )


def outlier_reasons(qc: pd.DataFrame) -> list[str | None]:
    """Why each run stands out, if it does.

    A value must be far from the median both in robust standard deviations and by an amount that matters,
    or a very even cohort would flag its ordinary members.
    """
    flags = {f"mean_fd above {_HIGH_MOTION_MM} mm": _numbers(qc["mean_fd"]) > _HIGH_MOTION_MM}
    flags[f"coverage under {_LOW_COVERAGE:.0%}"] = _numbers(qc["coverage"]) < _LOW_COVERAGE
    for column in qc:
        if column not in ("tsnr", "mean_fd") and not column.startswith(("group_r_", "seed_voxels_")):
            continue
        values = _numbers(qc[column])
        if np.isfinite(values).sum() < _FEWEST:
            continue
        median = np.nanmedian(values)
        far = np.abs(values - median) > _ROBUST_Z * 1.4826 * np.nanmedian(np.abs(values - median))
        if column == "mean_fd":
            flags["high mean_fd"] = far & (values > max(2 * median, 0.2))
        elif column == "tsnr":
            flags["low tsnr"] = far & (values < 0.7 * median)
        elif column.startswith("group_r_"):
            flags[f"low {column}"] = far & (values < 0.7 * median)
        else:
            flags[f"unusual {column}"] = far & (np.abs(values - median) > 0.4 * median)
    return ["; ".join(name for name, flag in flags.items() if flag[row]) or None for row in range(len(qc))]


def _numbers(column: pd.Series) -> np.ndarray:
    return column.to_numpy(dtype=float, na_value=np.nan)
