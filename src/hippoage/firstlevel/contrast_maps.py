"""A person's contrast and t maps: planned from the headers, then fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.errors import InputError, Problems
from hippoage.firstlevel.contrasts import contrast_weights, over_all_columns, why_no_contrast
from hippoage.firstlevel.design import NotEstimableError, RunDesign
from hippoage.firstlevel.fit import fit_glm, residual_df
from hippoage.firstlevel.models import Model
from hippoage.firstlevel.participant import (
    Conventions,
    Note,
    Participant,
    for_each_task,
    warn_of_absent_values,
)
from hippoage.firstlevel.regressors import Floats
from hippoage.io.atomic import safe_name
from hippoage.io.images import write_volume
from hippoage.io.progress import track
from hippoage.io.tables import write_table

Contrasts = Mapping[str, str | Mapping[str, float]]


@dataclass(frozen=True, eq=False)
class GlmPlan:
    """``contrasts`` holds task weights (runs, columns) that average over the runs that can estimate them."""

    participant: Participant
    designs: list[RunDesign]
    contrasts: dict[str, Floats]
    notes: list[Note]


@dataclass(frozen=True)
class ContrastMaps:
    """The files of one person's contrast, and how many runs it averages."""

    contrast: str
    image: Path
    t_map: Path
    n_runs: int
    peak_t: float
    """The t value of largest size, with its sign."""


@dataclass(frozen=True)
class GlmResult:
    """One person's maps, and the quality of their fit."""

    maps: list[ContrastMaps]
    n_runs: int
    df: int
    n_voxels: int
    lag_one: float
    """The noise's correlation between successive volumes."""
    residual_sd: float
    """The median over voxels; in per cent of the global signal if the runs are scaled."""
    notes: list[Note]


def plan_glm(
    participant: Participant,
    model: Model,
    contrasts: Mapping[str, Floats],
    conventions: Conventions,
    *,
    skip: bool = False,
) -> GlmPlan:
    """Build the designs and check each contrast in each run, without reading a voxel.

    A run that cannot estimate a contrast is an error; with ``skip`` it is left out of that contrast.
    """
    person, first = participant.participant_id, participant.runs[0].label
    try:
        designs = participant.designs(model, conventions)
    except NotEstimableError as error:
        if not skip:
            raise InputError(f"{first}: the model cannot be built, as {error}") from None
        notes = [Note(person, first, f"no contrast can be estimated, as {error}")]
        return GlmPlan(participant, [], {}, notes)
    problems, notes = Problems(), []
    usable = {name: np.ones(len(designs)) for name in contrasts}
    for index, (run, design) in enumerate(zip(participant.runs, designs, strict=True)):
        notes += [Note(person, run.label, text) for text in design.notes]
        with problems.collect(run.label):
            residual_df(design.matrix, drift := run.drift(conventions))
            for name, weights in contrasts.items():
                if reason := why_no_contrast(weights, design, drift):
                    text = f"contrast {name} cannot be estimated ({reason})"
                    usable[name][index] = 0
                    notes.append(Note(person, run.label, f"{text}, so the run is left out of it"))
                    if not skip:
                        problems.add(
                            f"{run.label}: {text}. Check the events, or set not_estimable=skip "
                            "to leave the run out of this contrast."
                        )
    problems.raise_if_any()
    shares = {name: runs / runs.sum() for name, runs in usable.items() if runs.any()}
    averaged = {name: np.outer(share, contrasts[name]) for name, share in shares.items()}
    return GlmPlan(participant, designs, averaged, notes)


def write_contrast_maps(
    plan: GlmPlan, folder: Path, conventions: Conventions, betas: bool = False
) -> GlmResult:
    """Fit the runs, and write the maps (NaN outside the mask) and designs under ``folder``."""
    participant = plan.participant
    folder = folder / participant.name
    mask, series = participant.read_series(conventions)
    fit = fit_glm(
        series,
        [design.matrix for design in plan.designs],
        [run.drift(conventions) for run in participant.runs],
        serial_correlation=conventions.serial_correlation,
    )

    def write(name: str, values: Floats) -> Path:
        write_volume(folder / f"{name}.nii.gz", mask.unmask(values, np.nan), mask.grid)
        return folder / f"{name}.nii.gz"

    maps = []
    for name, weights in plan.contrasts.items():
        contrast = fit.contrast(list(map(over_all_columns, weights, plan.designs)))
        paths = write(f"con_{safe_name(name)}", contrast.effect), write(f"t_{safe_name(name)}", contrast.t)
        peak_t = float(contrast.t[np.abs(np.nan_to_num(contrast.t)).argmax()])
        maps.append(ContrastMaps(name, *paths, int(weights.any(axis=1).sum()), peak_t))
    write("res_ms", fit.res_ms)
    write_volume(folder / "mask.nii.gz", mask.inside, mask.grid)
    for number, (design, beta) in enumerate(zip(plan.designs, fit.beta, strict=True), start=1):
        write_table(folder / f"design_run-{number}.tsv", pd.DataFrame(design.matrix, columns=design.names))
        if betas:
            write(f"beta_run-{number}", beta)
    notes = [Note(participant.participant_id, participant.name, text) for text in fit.correlation.warnings]
    noise = fit.correlation.lag_one, float(np.sqrt(np.median(fit.res_ms)))
    return GlmResult(maps, len(series), fit.df, mask.n_voxels, *noise, notes)


def plan_contrasts(
    participants: Sequence[Participant],
    model: Model,
    contrasts: Contrasts | None,
    conventions: Conventions,
    *,
    skip: bool = False,
) -> list[GlmPlan]:
    """Without ``contrasts``, the model's own; failing those, each column in the runs that have it."""
    warn_of_absent_values(participants, [model])
    models = for_each_task(participants, model)
    contrasts = contrasts or model.contrasts
    weights = _weights_by_task(contrasts, models)
    plans, problems = [], Problems()
    for participant in track(participants, "Building designs"):
        with problems.collect():
            task = participant.task
            plans.append(
                plan_glm(participant, models[task], weights[task], conventions, skip=skip or not contrasts)
            )
    problems.raise_if_any()
    if not any(plan.contrasts for plan in plans):
        reasons = [f"{note.where}: {note.text}." for plan in plans for note in plan.notes]
        raise InputError(
            "No contrast can be estimated for anyone. Check the model against the events.", *reasons[:5]
        )
    return plans


def _weights_by_task(
    contrasts: Contrasts, models: Mapping[str | None, Model]
) -> dict[str | None, dict[str, Floats]]:
    """A contrast applies to the tasks that have its columns, and each task needs one."""
    if not contrasts:
        return {task: dict(zip(m.columns, np.eye(len(m.columns)), strict=True)) for task, m in models.items()}
    weights: dict[str | None, dict[str, Floats]] = {task: {} for task in models}
    problems = Problems()
    for name, contrast in contrasts.items():
        failures = Problems()
        for task, model in models.items():
            with failures.collect(f"Contrast {name}"):
                weights[task][name] = contrast_weights(contrast, model.columns)
        if len(failures.found) == len(models):
            problems.add(" ".join(failures.found))
    problems.raise_if_any()
    if bare := [str(task) for task, found in weights.items() if not found]:
        raise InputError(f"No contrast fits the task {', '.join(bare)}. Add one, or leave those runs out.")
    return weights
