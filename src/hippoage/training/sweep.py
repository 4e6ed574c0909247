"""Searching for settings by the inner validation error. No trial ever predicts a held-out scan."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import optuna
from optuna.trial import TrialState

from hippoage.data import ranks
from hippoage.data.splits import set_aside
from hippoage.io.progress import Progress
from hippoage.training.crossval import PRETRAIN, stages_of
from hippoage.training.space import Search, with_values
from hippoage.training.stage import train_stage
from hippoage.training.study import Scanned, Study
from hippoage.training.trials import Trials

History = list[dict[str, float]]
log = logging.getLogger(__name__)


def lock_away(scanned: Scanned, share: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows to develop on, and whole families, spread over age, that the search never reads."""
    cohort, rng = scanned.cohort, np.random.default_rng([seed, 2**31])
    return set_aside(cohort.table, cohort.groups, np.arange(len(cohort)), round(share * len(cohort)), rng)


def search_settings(
    study: Study, search: Search, folder: Path, total: int, on_epoch: Callable[[str, History], None]
) -> Trials | None:
    """Run trials until the study in `folder` has `total`. Only rank 0 gets the result."""
    opened: list[Trials] = []
    ranks.on_first(lambda: opened.append(Trials(folder, search, study.recipe)))
    while begun := ranks.on_first(lambda: opened[0].begin(total)):
        number, values = begun
        state, error, reason = TrialState.COMPLETE, None, None
        try:
            trying = replace(study, recipe=with_values(study.recipe, values))
            error = _validation_error(trying, search.folds, f"trial-{number}", opened, on_epoch)
        except optuna.TrialPruned:
            state = TrialState.PRUNED
        except OSError:
            # A full disk is no fault of these settings, and would fail every trial after this one.
            raise
        except Exception as failure:
            state, reason = TrialState.FAIL, " ".join(str(failure).split())[:300] or type(failure).__name__
        if opened:
            opened[0].end(state, error, reason)
        outcome = reason or (f"validation MAE {error:.2f} y" if error is not None else "stopped early")
        log.info(f"Trial {number} {state.name.lower()}: {outcome}")
    return opened[0] if opened else None


def _validation_error(
    study: Study, folds: int, name: str, trials: list[Trials], on_epoch: Callable[[str, History], None]
) -> float:
    stages = [stage for stage in stages_of(study) if stage.number <= folds]
    progress = Progress(name, sum(stage.scans_to_see for stage in stages))
    start, errors = study.start.member if study.start else None, []

    def report(number: int, history: History) -> None:
        on_epoch(f"{name}-{'fold-' + str(number - 1) if number else PRETRAIN}", history)
        if number == 1:
            trials[0].report(history[-1]["validation_mae"], len(history))

    try:
        for stage in stages:
            blind = replace(stage, parts=replace(stage.parts, test=stage.parts.test[:0]))
            trained = train_stage(
                blind,
                study.recipe,
                start,
                folder=None,
                progress=progress,
                on_epoch=partial(report, stage.number),
            )
            if stage.name == PRETRAIN:
                start = trained.member
            else:
                errors.append(trained.validation_mae)
    finally:
        progress.close()
    return float(np.mean(errors))
