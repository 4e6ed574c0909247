"""`hippoage train`."""

import logging
import os
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

from hippoage.data import ranks
from hippoage.data.source import CohortSource
from hippoage.errors import Problems
from hippoage.io.atomic import safe_name
from hippoage.io.locks import locked
from hippoage.models.bundle import MANIFEST, bundle_folder
from hippoage.models.devices import choose_device, tune_for_training
from hippoage.training.crossval import collect, train_stages
from hippoage.training.launcher import Launcher
from hippoage.training.plan import Plan, load_plan
from hippoage.training.recipe import Recipe
from hippoage.training.run import RUN_FILES, Run
from hippoage.training.stage import Trained
from hippoage.training.tracking import Logger, Tracker, check_logs
from hippoage.training.workspace import check_workspace, continued, discard_other_plan, remove_workspace
from hippoage.workflows.output import OutputSettings, check_output, config_of, open_output, written_by
from hippoage.workflows.results import show_metrics
from hippoage.workflows.warnings import recording_warnings

SHARED_AMONG_RANKS = True
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, Recipe):
    data: CohortSource
    fold: int | None = None
    logger: Logger = field(default_factory=Logger)
    launcher: Launcher = field(default_factory=Launcher)


def preflight(settings: Settings) -> Plan:
    problems = Problems()
    with problems.collect():
        choose_device(settings.trainer.accelerator)
    with problems.collect():
        check_output(settings, writes=RUN_FILES, inputs=_named_inputs(settings))
    with problems.collect():
        check_workspace(settings.output / "checkpoints")
    with problems.collect():
        check_logs(settings.output)
    with problems.collect():
        plan = load_plan(settings.data, settings)
    problems.raise_if_any()
    return plan


def jobs(settings: Settings) -> list[Settings]:
    """What each cluster job does: a fold each, unless one job is asked for."""
    folds = len(preflight(settings).folds)
    if settings.fold is not None or settings.launcher.jobs == 1:
        return [settings]
    return [replace(settings, fold=fold) for fold in range(folds)]


def run(settings: Settings) -> Run | None:
    """The run, or None if other jobs have folds still to train."""
    if "WANDB_SWEEP_ID" in os.environ and "WANDB_RUN_ID" in os.environ:
        settings = replace(settings, output=settings.output / safe_name(os.environ["WANDB_RUN_ID"]))
    plan, checkpoints = ranks.first_then_all(lambda: preflight(settings)), settings.output / "checkpoints"
    if settings.fast and settings.network:
        tune_for_training()
    if settings.overwrite:
        ranks.on_first(lambda: discard_other_plan(checkpoints, plan))
    plan = continued(checkpoints, plan)
    settings = settings.following(plan.recipe)
    with closing(Tracker(settings.logger, settings.output, config_of(settings))) as tracker:
        trained = train_stages(
            plan, checkpoints, folds=None if settings.fold is None else [settings.fold], tracker=tracker
        )
        return None if ranks.rank() else _merge(settings, plan, trained, tracker)


def _merge(settings: Settings, plan: Plan, trained: dict[str, Trained], tracker: Tracker) -> Run | None:
    """Whichever job finds every fold trained writes the run. An earlier run is untouched until then."""
    checkpoints = settings.output / "checkpoints"
    with locked(settings.output / ".lock-merge", wait=True), recording_warnings() as warnings:
        result = collect(plan, checkpoints, trained) if checkpoints.exists() else None
        if result is None:
            log.info(
                f"Fold {settings.fold} is done. The job that ends last writes the results to {settings.output}."
            )
            return None
        cohorts = [plan.scans, *([plan.start.scans] if plan.start and plan.start.scans else [])]
        files = [path for scans in cohorts for path in scans.cohort.files]
        whole = replace(settings, fold=None, launcher=Launcher())
        result = replace(
            result, warnings=tuple(warnings), config=config_of(whole), folder=settings.output.absolute()
        )
        with open_output(whole, writes=RUN_FILES, inputs=[*_named_inputs(settings), *files]) as output:
            result.save(output.path)
        remove_workspace(checkpoints)
        if written_by(stale := settings.output / "evaluation") == "evaluate":
            # `compare` looks there for this model's saliency.
            kept = stale.with_name(f"evaluation-of-replaced-model-{stale.stat().st_mtime_ns}")
            stale.replace(kept)
            log.warning(f"The evaluation of the model that was replaced has been moved to {kept}.")
    tracker.summary(result, _draw)
    show_metrics(
        f"Held-out results{' of the controls' * bool(settings.controls)}, in {settings.output}",
        result.metrics,
    )
    return result


def _draw(result: Run, folder: Path) -> list[Path]:
    from hippoage.report.training import save_training_figures

    return (
        save_training_figures(result.predictions, result.history, folder)
        if result.bundle.target.is_age
        else []
    )


def _named_inputs(settings: Settings) -> list[Path | None]:
    earlier = settings.pretrain.run and bundle_folder(settings.pretrain.run) / MANIFEST
    tables = [settings.data.table, settings.data.mask, settings.pretrain.table, settings.pretrain.mask]
    return [*tables, earlier, settings.network.weights if settings.network else None]
