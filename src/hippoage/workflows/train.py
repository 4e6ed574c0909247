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
from hippoage.training.recipe import Recipe
from hippoage.training.run import RUN_FILES, Run
from hippoage.training.study import Study, load_study
from hippoage.training.tracking import Logger, Tracker, check_logs
from hippoage.training.workspace import check_workspace, discard_other_plan, remove_workspace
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


def preflight(settings: Settings) -> Study:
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
        study = load_study(settings.data, settings)
    problems.raise_if_any()
    return study


def jobs(settings: Settings) -> list[list[str]]:
    """What each cluster job adds to the command: a fold each, unless one job is asked for."""
    folds = len(preflight(settings).folds)
    if settings.fold is not None or settings.launcher.jobs == 1:
        return [[]]
    return [[f"fold={fold}"] for fold in range(folds)]


def run(settings: Settings) -> None:
    if "WANDB_SWEEP_ID" in os.environ and "WANDB_RUN_ID" in os.environ:
        settings = replace(settings, output=settings.output / safe_name(os.environ["WANDB_RUN_ID"]))
    study, checkpoints = ranks.first_then_all(lambda: preflight(settings)), settings.output / "checkpoints"
    if settings.fast:
        tune_for_training()
    if settings.overwrite:
        ranks.on_first(lambda: discard_other_plan(checkpoints, study))
    with closing(Tracker(settings.logger, settings.output, config_of(settings))) as tracker:
        folds = None if settings.fold is None else [settings.fold]
        train_stages(study, checkpoints, folds=folds, on_epoch=tracker.epoch)
        ranks.on_first(lambda: _merge(settings, study, checkpoints, tracker))


def _merge(settings: Settings, study: Study, checkpoints: Path, tracker: Tracker) -> None:
    """Whichever job finds every fold trained writes the run. An earlier run is untouched until then."""
    with locked(settings.output / ".lock-merge", wait=True), recording_warnings() as warnings:
        result = collect(study, checkpoints)
        if result is None:
            log.info(
                f"Fold {settings.fold} is done. The job that ends last writes the results to {settings.output}."
            )
            return
        cohorts = [study.scanned, *([study.start.scanned] if study.start and study.start.scanned else [])]
        files = [path for scanned in cohorts for path in scanned.cohort.files]
        whole = replace(settings, fold=None, launcher=Launcher())
        with open_output(whole, writes=RUN_FILES, inputs=[*_named_inputs(settings), *files]) as output:
            replace(result, warnings=tuple(warnings)).save(output.path)
        remove_workspace(checkpoints)
        if written_by(stale := settings.output / "evaluation") == "evaluate":
            # `compare` looks there for this model's saliency.
            kept = stale.with_name(f"evaluation-of-replaced-model-{stale.stat().st_mtime_ns}")
            stale.replace(kept)
            log.warning(f"The evaluation of the model that was replaced has been moved to {kept}.")
    tracker.summary(result, _draw)
    show_metrics(f"Held-out results, in {settings.output}", result.metrics)


def _draw(result: Run, folder: Path) -> list[Path]:
    from hippoage.report.training import save_training_figures

    return save_training_figures(result.predictions, result.history, folder)


def _named_inputs(settings: Settings) -> list[Path | None]:
    earlier = settings.pretrain.run and bundle_folder(settings.pretrain.run) / MANIFEST
    return [settings.data.table, settings.data.mask, settings.pretrain.table, settings.pretrain.mask, earlier]
