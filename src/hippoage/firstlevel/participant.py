"""One person's task runs, scaled and masked as in SPM, and the steps that contrasts and evidence share."""

from __future__ import annotations

import hashlib
import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field

from hippoage.errors import InputError, Problems
from hippoage.firstlevel.design import NotEstimableError, RunDesign, build_design, expand
from hippoage.firstlevel.models import Model
from hippoage.firstlevel.modulators import RecognitionCounts
from hippoage.firstlevel.regressors import BINS_PER_VOLUME, MIDDLE_BIN, Floats, drift_basis
from hippoage.firstlevel.trials import Trials
from hippoage.io.bold import open_bold
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask, read_mask_and_notes
from hippoage.phrasing import listing

_NOT_RAW = "If the run is already centred or cleaned, set scale=false mask_threshold=null and give a mask."
GRAND_MEAN = 100.0
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """How runs are prepared. The defaults are SPM's.

    Attributes:
        high_pass_s: The cut-off of the high-pass filter, in seconds; None filters nothing.
        serial_correlation: Use SPM's AR(1) noise model, and not white noise.
        scale: Scale each run to a global mean of 100.
        mask_threshold: Keep the voxels above this share of the global signal in every volume; None keeps all.
        reference_bin: The sixteenth of a volume at which regressors are sampled. None takes the run's
            ``StartTime``, or else the middle.
        seed: For the trials that a model assigns at random.
    """

    high_pass_s: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = 128.0
    serial_correlation: bool = True
    scale: bool = True
    mask_threshold: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = 0.8
    reference_bin: Annotated[int, Field(ge=1, le=BINS_PER_VOLUME)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0


@dataclass(frozen=True, eq=False)
class TaskRun:
    """A run whose header, events and confounds (volumes, confounds) have been read."""

    bold: Path
    label: str
    """Names the run in messages."""
    grid: Grid
    tr_s: float
    trials: Trials
    confounds: Floats
    masks: tuple[Path, ...] = ()
    has_graded_mask: bool = False
    start_s: float | None = None
    """The time within each volume to which its slices were corrected."""
    dropped: int = 0
    """Volumes before the steady state, which `confounds` and `n_volumes` leave out."""

    @property
    def n_volumes(self) -> int:
        return len(self.confounds)

    def drift(self, conventions: Conventions) -> Floats:
        """The high-pass filter's cosines, (volumes, cosines)."""
        return drift_basis(self.n_volumes, self.tr_s, conventions.high_pass_s)


@dataclass(frozen=True, eq=False)
class Participant:
    """The runs that are fitted together: one person's, in one session and task."""

    participant_id: str
    name: str
    """A unique file name."""
    runs: tuple[TaskRun, ...]
    counts: RecognitionCounts | None = None
    task: str | None = None

    def designs(self, model: Model, conventions: Conventions) -> list[RunDesign]:
        """One design a run, for a model that has been through `expand`."""
        designs, problems = [], Problems()
        for index, run in enumerate(self.runs):
            # Coin tosses follow the person, so they do not change with the table's other rows.
            key = hashlib.sha256(f"{conventions.seed} {index} {self.participant_id}".encode()).digest()
            try:
                design = build_design(
                    model,
                    run.trials,
                    n_volumes=run.n_volumes,
                    tr_s=run.tr_s,
                    confounds=run.confounds,
                    counts=self.counts,
                    draws=np.random.default_rng(list(key)).random(len(run.trials)),
                    reference_bin=conventions.reference_bin or MIDDLE_BIN,
                    start_s=run.start_s,
                    dropped=run.dropped,
                )
            except NotEstimableError:
                raise
            except InputError as error:
                problems.add(f"{run.label}: {error}")
            else:
                designs.append(design)
        problems.raise_if_any()
        return designs

    def read_series(self, conventions: Conventions) -> tuple[Mask, list[Floats]]:
        """The voxels that are usable in every run, and each run's scaled (volumes, voxels)."""
        runs = [_read_masked(run, conventions) for run in self.runs]
        inside = np.logical_and.reduce([columns >= 0 for _, columns in runs])
        if not inside.any():
            raise InputError(
                f"{self.runs[0].label}: no voxel is usable in all of this person's runs. "
                "Check that the runs are aligned with each other."
            )
        series = []
        for masked, columns in runs:
            scale = GRAND_MEAN / masked.global_signal.mean() if conventions.scale else 1.0
            series.append(np.multiply(masked.values.take(columns[inside], axis=1), scale, dtype=np.float64))
        return Mask(self.runs[0].grid, inside), series


def _read_masked(run: TaskRun, conventions: Conventions) -> tuple[MaskedRun, np.ndarray]:
    """A run under its own mask, and a RAS volume of each voxel's column in it (-1 outside)."""
    bold, within = open_bold(run.bold), np.ones(run.grid.shape, dtype=bool)
    for path in run.masks:
        within &= read_mask_and_notes(path, run.grid)[0].inside
    masked = mask_run(
        islice(bold.frames(), run.dropped, None), conventions.mask_threshold, bold.flatten(within)
    )
    positive = masked.global_signal > 0
    if (conventions.scale or conventions.mask_threshold is not None) and not positive.all():
        volume = run.dropped + positive.argmin() + 1
        raise InputError(f"{run.label}: volume {volume} has no signal. Repair it. {_NOT_RAW}")
    if not masked.voxels.size:
        raise InputError(
            f"{run.label}: no voxel in the mask varies and is bright in every volume. {_NOT_RAW}"
        )
    if conventions.scale and masked.values.mean(dtype=np.float64) < 0.01 * masked.global_signal.mean():
        raise InputError(f"{run.label}: its mean is near 0, so it cannot be scaled to 100. {_NOT_RAW}")
    columns = np.full(within.size, -1)
    columns[masked.voxels] = np.arange(masked.voxels.size)
    return masked, bold.unflatten(columns)


def warn_of_absent_values(participants: Sequence[Participant], models: Iterable[Model]) -> None:
    """A misspelt value in a list, or under ``not``, leaves a regressor that looks sound."""
    listed = dict.fromkeys(
        (column, value)
        for model in models
        for where in model.selections
        for column, rule in where.items()
        for value in (*(rule.any or ()), *rule.none_of)
        if value not in (None, "n/a")
    )
    for column, value in listed:
        runs = [run.trials for one in participants for run in one.runs if column in run.trials.cells]
        if runs and not any(trials.is_one_of(column, [value]).any() for trials in runs):
            found = listing(sorted({cell for trials in runs for cell in trials.text(column) if cell}))
            log.warning(
                f'A model lists {column} "{value}", which no trial of any run has. The events have '
                f"{found or 'only n/a'}. Check the model's where."
            )


def for_each_task(participants: Sequence[Participant], model: Model) -> dict[str | None, Model]:
    """Everyone who did a task gets the same columns, also for trial types that they lack."""
    return {
        task: expand(model, [run.trials for one in participants if one.task == task for run in one.runs])
        for task in dict.fromkeys(participant.task for participant in participants)
    }


@dataclass(frozen=True)
class MaskedRun:
    """A run's usable voxels."""

    voxels: NDArray[np.intp]
    """Where the mask's voxels are in a flat volume, ascending."""
    values: NDArray[Any]
    """(volumes, voxels), unscaled."""
    global_signal: Floats
    """(volumes,)"""


def global_signal(volume: NDArray[Any]) -> float:
    """The mean of the voxels above an eighth of the volume's mean; NaN if there are none."""
    values = volume[np.isfinite(volume)].astype(np.float64)
    bright = values[values > values.sum() / max(values.size, 1) / 8]
    return float(bright.mean()) if bright.size else np.nan


def mask_run(
    volumes: Iterable[NDArray[Any]], threshold: float | None = 0.8, within: NDArray[np.bool_] | None = None
) -> MaskedRun:
    """Keep the voxels that vary and exceed ``threshold`` times the global signal in every flat volume."""

    def usable(values: NDArray[Any], signal: Any) -> NDArray[np.bool_]:
        return np.isfinite(values) & (threshold is None or values > np.float64(threshold) * signal)

    signals, rows, voxels = [], [], None
    for volume in volumes:
        signals.append(global_signal(volume))
        if voxels is None:
            voxels = np.flatnonzero(usable(volume, signals[0]) & (within is None or within))
        rows.append(volume[voxels])
    values, signal = np.array(rows), np.array(signals)
    kept = usable(values, signal[:, None]).all(axis=0) & (values != values[0]).any(axis=0)
    return MaskedRun(np.asarray(voxels)[kept], values.compress(kept, axis=1), signal)


@dataclass(frozen=True)
class Note:
    """A remark on one person or run, for ``notes.tsv``."""

    participant_id: str
    where: str
    text: str


def report_notes(notes: Iterable[Note]) -> pd.DataFrame:
    """Warn once of each kind of note, and return them all."""
    distinct = list(dict.fromkeys(notes))
    kinds: dict[str, list[Note]] = {}
    for note in distinct:
        kinds.setdefault(re.sub(r"^\d+( of \d+)?", "", note.text), []).append(note)
    for first, *others in kinds.values():
        more = f" (and {len(others)} more like it; see notes.tsv)" if others else ""
        log.warning("%s: %s%s.", first.where, first.text.rstrip("."), more)
    return pd.DataFrame(list(map(astuple, distinct)), columns=["participant_id", "where", "note"])
