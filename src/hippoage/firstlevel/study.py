"""Plans for a whole study, so that every problem is known before the first run is read."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hippoage.errors import InputError, Problems
from hippoage.firstlevel.contrast_maps import GlmPlan, plan_glm
from hippoage.firstlevel.contrasts import contrast_weights
from hippoage.firstlevel.design import expand
from hippoage.firstlevel.evidence_store import EvidencePlan, plan_evidence
from hippoage.firstlevel.model_evidence import EvidenceOptions
from hippoage.firstlevel.models import Model
from hippoage.firstlevel.participant import Conventions, Participant
from hippoage.firstlevel.regressors import Floats
from hippoage.io.progress import track
from hippoage.phrasing import listing

log = logging.getLogger(__name__)
Contrasts = Mapping[str, str | Mapping[str, float]]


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
    models = _for_each_task(participants, model)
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


def plan_evidences(
    participants: Sequence[Participant], models: Mapping[str, Model], options: EvidenceOptions
) -> list[EvidencePlan]:
    """One plan a participant. All must be on one grid, as voxels are compared between people."""
    warn_of_absent_values(participants, models.values())
    by_task = {name: _for_each_task(participants, model) for name, model in models.items()}
    plans, problems, first = [], Problems(), participants[0].runs[0]
    for participant in track(participants, "Building designs"):
        if not (run := participant.runs[0]).grid.matches(first.grid):
            problems.add(
                f"{run.label}: its grid ({run.grid.describe()}) is not that of {first.bold.name} "
                f"({first.grid.describe()}). Bring everyone to one space and grid."
            )
        with problems.collect():
            plans.append(
                plan_evidence(participant, {n: m[participant.task] for n, m in by_task.items()}, options)
            )
    problems.raise_if_any()
    if not any(plan.designs for plan in plans):
        reasons = [
            f"{first.label}: {model}: {why.rstrip('.')}." for model, why in plans[0].not_estimable.items()
        ]
        raise InputError(
            "No model is estimable for anyone. Check the models against the events.", *reasons[:5]
        )
    return plans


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


def _for_each_task(participants: Sequence[Participant], model: Model) -> dict[str | None, Model]:
    """Everyone who did a task gets the same columns, also for trial types that they lack."""
    return {
        task: expand(model, [run.trials for one in participants if one.task == task for run in one.runs])
        for task in dict.fromkeys(participant.task for participant in participants)
    }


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
