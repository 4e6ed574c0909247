"""Pretraining, then a model for each fold; in one go, or a fold a job, and after any interruption."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from hippoage.data import ranks
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.locks import locked
from hippoage.io.progress import Progress
from hippoage.models.bundle import Member
from hippoage.training.assembly import assemble
from hippoage.training.parts import fold_parts, pretraining_parts
from hippoage.training.recipe import Recipe
from hippoage.training.run import Run
from hippoage.training.stage import (
    CHECKPOINT,
    Stage,
    Trained,
    is_trained,
    load_trained,
    save_trained,
    train_stage,
)
from hippoage.training.study import Study, load_study
from hippoage.training.workspace import check_workspace, claim_plan

OnEpoch = Callable[[str, list[dict[str, float]]], None]
PRETRAIN = "pretrain"
log = logging.getLogger(__name__)


def cross_validate(
    cohort: Study | CohortSource | Path | str,
    recipe: Recipe | None = None,
    *,
    checkpoints: Path | None = None,
) -> Run:
    """Pretrain if the recipe says so, then predict every scan with a model that never saw that family.

    With a `checkpoints` folder, calling it again after an interruption goes on from the last epoch.
    """
    study = cohort if isinstance(cohort, Study) else load_study(cohort, recipe or Recipe())
    return assemble(study, stages_of(study), train_stages(study, checkpoints))


def stages_of(study: Study) -> list[Stage]:
    """Pretraining, if there is a cohort for it, then the folds."""
    recipe, trainer = study.recipe, study.recipe.trainer
    stages = [
        Stage(
            f"fold-{f.index}",
            f.index + 1,
            study.scanned,
            fold_parts(study.scanned, f, recipe),
            trainer.max_epochs,
            trainer.patience,
        )
        for f in study.folds
    ]
    if study.start and (first := study.start.scanned):
        epochs = recipe.pretrain.max_epochs or trainer.max_epochs
        stages.insert(0, Stage(PRETRAIN, 0, first, pretraining_parts(first, recipe), epochs, None))
    return stages


def train_stages(
    study: Study, folder: Path | None, *, folds: Sequence[int] | None = None, on_epoch: OnEpoch | None = None
) -> dict[str, Trained]:
    """Train `folds` (all by default), after pretraining, taking up whatever `folder` already holds.

    `on_epoch(stage, history)` is called on rank 0. Jobs may share `folder` if their folds differ: the first
    pretrains while the others wait.
    """
    if unknown := [fold for fold in folds or () if not 0 <= fold < len(study.folds)]:
        raise InputError(f"fold={unknown[0]}: the folds are numbered 0 to {len(study.folds) - 1}.")
    stages = [s for s in stages_of(study) if folds is None or s.name == PRETRAIN or s.number - 1 in folds]
    progress = Progress("Training", sum(stage.scans_to_see for stage in stages))
    start = study.start.member if study.start else None
    trained: dict[str, Trained] = {}
    with ExitStack() as held:
        held.callback(progress.close)
        if folder is not None:
            ranks.on_first(partial(check_workspace, folder))
            for stage in (stage for stage in stages if stage.name != PRETRAIN):
                _hold(held, folder / f"{stage.name}.lock", wait=False)
            ranks.on_first(partial(claim_plan, folder, study))
        for stage in stages:
            trained[stage.name] = _take_up(stage, study.recipe, start, folder, progress, on_epoch)
            start = trained[stage.name].member if stage.name == PRETRAIN else start
    return trained


def collect(study: Study, folder: Path) -> Run | None:
    """The whole run from the stages in `folder`, or None while some are unfinished."""
    stages = stages_of(study)
    if not all(is_trained(folder / stage.name) for stage in stages):
        return None
    return assemble(study, stages, {stage.name: load_trained(folder / stage.name) for stage in stages})


def _hold(stack: ExitStack, lock: Path, *, wait: bool) -> None:
    ranks.on_first(lambda: stack.enter_context(locked(lock, wait=wait)))


def _take_up(
    stage: Stage,
    recipe: Recipe,
    start: Member | None,
    folder: Path | None,
    progress: Progress,
    on_epoch: OnEpoch | None,
) -> Trained:
    own = folder and folder / stage.name
    with ExitStack() as held:
        if own is not None:
            if stage.name == PRETRAIN:
                _hold(held, own.with_suffix(".lock"), wait=True)
            if ranks.on_first(lambda: is_trained(own)):
                log.info(f"{stage.name} is already trained.")
                progress.skip(stage.scans_to_see)
                return load_trained(own)
            if (own / CHECKPOINT).exists():
                log.info(f"Resuming {stage.name} from its checkpoint.")
        progress.description = f"Training ({stage.name})"
        report = partial(on_epoch or (lambda name, history: None), stage.name)
        trained = train_stage(stage, recipe, start, folder=own, progress=progress, on_epoch=report)
        if own is not None:
            ranks.on_first(lambda: save_trained(trained, stage, own))
    progress.close()
    kept = f"kept epoch {trained.kept_epoch} of {len(trained.history)}"
    log.info(f"{stage.name}: {kept}, validation MAE {trained.validation_mae:.2f} y.")
    return trained
