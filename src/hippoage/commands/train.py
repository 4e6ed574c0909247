"""`hippoage train`."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from hippoage.commands.output import OutputSettings, check_output, open_output
from hippoage.commands.process import tune_for_training
from hippoage.commands.results import show_metrics
from hippoage.commands.warnings import recording_warnings
from hippoage.data import ranks
from hippoage.data.source import CohortSource
from hippoage.errors import Problems
from hippoage.io.atomic import remove
from hippoage.models.devices import choose_device
from hippoage.training.crossval import collect, train_stages
from hippoage.training.recipe import Recipe
from hippoage.training.run import RUN_FILES
from hippoage.training.study import Study, load_study
from hippoage.training.workspace import discard_other_plan, locked

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, Recipe):
    data: CohortSource
    fold: int | None = None


def preflight(settings: Settings) -> Study:
    problems = Problems()
    with problems.collect():
        choose_device(settings.trainer.accelerator)
    with problems.collect():
        check_output(settings, writes=RUN_FILES, inputs=_named_inputs(settings))
    with problems.collect():
        study = load_study(settings.data, settings)
    problems.raise_if_any()
    return study


def run(settings: Settings) -> None:
    study, checkpoints = preflight(settings), settings.output / "checkpoints"
    if settings.fast:
        tune_for_training()
    if settings.overwrite:
        ranks.on_first(lambda: discard_other_plan(checkpoints, study))
    train_stages(study, checkpoints, folds=None if settings.fold is None else [settings.fold])
    ranks.on_first(lambda: _merge(settings, study, checkpoints))


def _merge(settings: Settings, study: Study, checkpoints: Path) -> None:
    """Whichever job finds every fold trained writes the run. An earlier run is untouched until then."""
    with locked(settings.output / ".lock-merge", wait=True), recording_warnings() as warnings:
        result = collect(study, checkpoints)
        if result is None:
            log.info(
                f"Fold {settings.fold} is done. The job that ends last writes the results to {settings.output}."
            )
            return
        cohorts = [study.scanned, *([study.start.scanned] if study.start and study.start.scanned else [])]
        images = [path for scanned in cohorts for paths in scanned.cohort.images for path in paths]
        whole = replace(settings, fold=None)
        with open_output(whole, writes=RUN_FILES, inputs=[*_named_inputs(settings), *images]) as output:
            replace(result, warnings=tuple(warnings)).save(output.path)
        remove(checkpoints)
    show_metrics(f"Held-out results, in {settings.output}", result.metrics)


def _named_inputs(settings: Settings) -> list[Path | None]:
    earlier = settings.pretrain.run and settings.pretrain.run / "model" / "manifest.json"
    return [settings.data.table, settings.data.mask, settings.pretrain.table, settings.pretrain.mask, earlier]
