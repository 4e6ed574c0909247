"""One person's runs, and the steps that contrasts and model evidence share."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from hippoage.errors import InputError, Problems
from hippoage.firstlevel.design import NotEstimableError, RunDesign, build_design
from hippoage.firstlevel.models import Model
from hippoage.firstlevel.modulators import RecognitionCounts
from hippoage.firstlevel.regressors import BINS_PER_VOLUME, MIDDLE_BIN, Floats, drift_basis
from hippoage.firstlevel.scaling import GRAND_MEAN, MaskedRun, mask_run
from hippoage.firstlevel.trials import Trials
from hippoage.io.bold import open_bold
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask, read_mask

_NOT_RAW = "If the run is already centred or cleaned, set scale=false mask_threshold=null and give a mask."


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """How runs are prepared. The defaults are SPM's."""

    high_pass_s: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = 128.0
    serial_correlation: bool = True
    scale: bool = True
    mask_threshold: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = 0.8
    reference_bin: Annotated[int, Field(ge=1, le=BINS_PER_VOLUME)] = MIDDLE_BIN
    seed: Annotated[int, Field(ge=0)] = 0


@dataclass(frozen=True, eq=False)
class Run:
    """A run whose header, events and confounds (volumes, confounds) have been read."""

    bold: Path
    label: str
    """Names the run in messages."""
    grid: Grid
    tr_s: float
    trials: Trials
    confounds: Floats
    masks: tuple[Path, ...] = ()

    @property
    def n_volumes(self) -> int:
        return len(self.confounds)

    def drift(self, conventions: Conventions) -> Floats:
        return drift_basis(self.n_volumes, self.tr_s, conventions.high_pass_s)


@dataclass(frozen=True, eq=False)
class Participant:
    """The runs that are fitted together: one person's, in one session and task."""

    participant_id: str
    name: str
    """A unique file name."""
    runs: tuple[Run, ...]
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
                    reference_bin=conventions.reference_bin,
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


def _read_masked(run: Run, conventions: Conventions) -> tuple[MaskedRun, np.ndarray]:
    """A run under its own mask, and a RAS volume of each voxel's column in it (-1 outside)."""
    bold, within = open_bold(run.bold), np.ones(run.grid.shape, dtype=bool)
    for path in run.masks:
        within &= read_mask(path, run.grid).inside
    masked = mask_run(bold.frames(), conventions.mask_threshold, bold.flatten(within))
    positive = masked.global_signal > 0
    if (conventions.scale or conventions.mask_threshold is not None) and not positive.all():
        raise InputError(f"{run.label}: volume {positive.argmin() + 1} has no signal. Repair it. {_NOT_RAW}")
    if not masked.voxels.size:
        raise InputError(
            f"{run.label}: no voxel in the mask varies and is bright in every volume. {_NOT_RAW}"
        )
    if conventions.scale and masked.values.mean(dtype=np.float64) < 0.01 * masked.global_signal.mean():
        raise InputError(f"{run.label}: its mean is near 0, so it cannot be scaled to 100. {_NOT_RAW}")
    columns = np.full(within.size, -1)
    columns[masked.voxels] = np.arange(masked.voxels.size)
    return masked, bold.unflatten(columns)
