"""Searching for settings by the inner validation error. No trial ever predicts a held-out scan."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import optuna
from optuna.trial import TrialState

from hippoage.components import reason_of
from hippoage.data import ranks
from hippoage.data.scans import Scans
from hippoage.data.splits import set_aside
from hippoage.io.progress import Progress
from hippoage.training.engine import History, Watch
from hippoage.training.plan import Plan
from hippoage.training.space import Search, with_values
from hippoage.training.stage import PRETRAIN, Stage, train_stage
from hippoage.training.tracking import Tracker
from hippoage.training.trials import Trials

log = logging.getLogger(__name__)


def lock_away(scans: Scans, share: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows to develop on, and whole families, spread over the target's range, that the search never reads."""
    cohort, rng = scans.cohort, np.random.default_rng([seed, 2**31])
    rows, count = np.arange(len(cohort)), round(share * len(cohort))
    return set_aside(scans.target.strata(cohort), cohort.groups, rows, count, rng)


def search_settings(plan: Plan, search: Search, folder: Path, total: int, tracker: Tracker) -> Trials:
    """Run trials until the study in `folder` has `total`.

    Each rank is a worker with trials of its own, so none ever waits for a trial that failed or was pruned on another.
    """
    with ranks.alone():
        trials = Trials(folder, search, plan.recipe)
        while begun := trials.begin(total):
            number, values = begun
            state, error, reason = TrialState.COMPLETE, None, None
            try:
                trying = replace(plan, recipe=with_values(plan.recipe, values))
                error = _validation_error(trying, search.folds, f"trial-{number}", trials, tracker)
            except optuna.TrialPruned:
                state = TrialState.PRUNED
            except OSError:
                # A full disk is no fault of these settings, and would fail every trial after this one.
                raise
            except Exception as failure:
                state, reason = TrialState.FAIL, reason_of(failure)
            trials.end(state, error, reason)
            outcome = reason or (f"validation MAE {error:.3g}" if error is not None else "stopped early")
            log.info(f"Trial {number} {state.name.lower()}: {outcome}")
    ranks.gather(None)
    return trials


def _validation_error(plan: Plan, folds: int, name: str, trials: Trials, tracker: Tracker) -> float:
    stages = [stage for stage in plan.stages() if stage.number <= folds]
    progress = Progress(name, sum(stage.scans_to_see for stage in stages))
    start, errors = plan.start.member if plan.start else None, []

    def report(stage: Stage, history: History) -> None:
        tracker.epoch(f"{name}-{stage.name}", history)
        if stage.number == 1:
            trials.report(history[-1]["validation_mae"], len(history))

    try:
        for stage in stages:
            blind, full_name = (
                replace(stage, roles=replace(stage.roles, test=stage.roles.test[:0])),
                f"{name}-{stage.name}",
            )
            watch = Watch(
                progress,
                partial(report, stage),
                None,
                tracker.logs(full_name),
                partial(tracker.loggers, full_name),
            )
            trained = train_stage(blind, plan.recipe, start, watch)
            if stage.name == PRETRAIN:
                start = trained.member
            else:
                errors.append(trained.validation_mae)
    finally:
        progress.close()
    return float(np.mean(errors))
