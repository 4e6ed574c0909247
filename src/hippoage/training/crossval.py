"""The one loop over folds: in one go or a fold a job, for any estimator, and after any interruption."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from hippoage.data import ranks
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.locks import locked
from hippoage.io.progress import Progress
from hippoage.models.bundle import Member
from hippoage.training.plan import Plan, load_plan
from hippoage.training.recipe import Recipe
from hippoage.training.results import assemble
from hippoage.training.run import Run
from hippoage.training.stage import PRETRAIN, Stage, Trained, load_trained, save_trained, train_stage
from hippoage.training.tracking import Tracker
from hippoage.training.workspace import check_workspace, claim_plan, continued

log = logging.getLogger(__name__)


def cross_validate(
    cohort: Plan | CohortSource | Path | str,
    recipe: Recipe | None = None,
    *,
    checkpoints: Path | None = None,
) -> Run:
    """Pretrain if the recipe says so, then predict every scan with a model that never saw that family.

    Args:
        cohort: A table's path, or a `CohortSource`.
        recipe: The model and how to train it; None is the defaults.
        checkpoints: A folder for unfinished work. Calling again after an interruption goes on from the last epoch.

    Returns:
        The run, in memory. `Run.save` writes it.

    Raises:
        InputError: With everything that is wrong with the table, the images or the recipe.
        RunError: If the loss turns NaN.

    Example:
        >>> from hippoage.baselines import Ridge
        >>> from hippoage.simulate import simulate_fc
        >>> run = cross_validate(simulate_fc("cohort", n=60, voxel_mm=12), Recipe(model=Ridge(), folds=3))
        >>> run.metrics["mae"] < run.metrics["median_mae"]
        True
    """
    plan = cohort if isinstance(cohort, Plan) else load_plan(cohort, recipe or Recipe())
    plan = continued(Path(checkpoints), plan) if checkpoints else plan
    return assemble(plan, train_stages(plan, checkpoints and Path(checkpoints)))


def train_stages(
    plan: Plan,
    folder: Path | None = None,
    *,
    folds: Sequence[int] | None = None,
    tracker: Tracker | None = None,
) -> dict[str, Trained]:
    """Train `folds` (all by default), after pretraining, taking up whatever `folder` already holds.

    Jobs may share `folder` if their folds differ: the first pretrains while the others wait. Several ranks train each
    network together, and deal out the folds of any other estimator.
    """
    if unknown := [fold for fold in folds or () if not 0 <= fold < len(plan.folds)]:
        raise InputError(f"fold={unknown[0]}: the folds are numbered 0 to {len(plan.folds) - 1}.")
    stages = [
        s
        for s in (*plan.stages(), *plan.scratch_stages())
        if folds is None or s.name == PRETRAIN or s.number - 1 in folds
    ]
    progress = Progress("Training", sum(stage.scans_to_see for stage in stages))
    start = plan.start.member if plan.start else None
    trained: dict[str, Trained] = {}
    with ExitStack() as held:
        held.callback(progress.close)
        if folder is not None:
            ranks.on_first(partial(check_workspace, folder))
            for stage in (stage for stage in stages if stage.name != PRETRAIN):
                _hold(held, folder / f"{stage.name}.lock", wait=False)
            ranks.on_first(partial(claim_plan, folder, plan))
        with ExitStack() as sharing:
            if not plan.recipe.network:
                stages = stages[ranks.rank() :: ranks.world_size()]
                sharing.enter_context(ranks.alone())
            for stage in stages:
                trained[stage.name] = _take_up(
                    stage, plan.recipe, start, folder, progress, tracker or Tracker()
                )
                start = trained[stage.name].member if stage.name == PRETRAIN else start
        return (
            trained
            if plan.recipe.network
            else {name: one for its in ranks.gather(trained) for name, one in its.items()}
        )


def collect(plan: Plan, folder: Path, at_hand: dict[str, Trained]) -> Run | None:
    """The whole run from the stages `at_hand` and those in `folder`, or None while some are unfinished."""
    trained = {}
    for stage in (*plan.stages(), *plan.scratch_stages()):
        if (found := at_hand.get(stage.name) or load_trained(folder / stage.name)) is None:
            return None
        trained[stage.name] = found
    return assemble(plan, trained)


def _hold(stack: ExitStack, lock: Path, *, wait: bool) -> None:
    ranks.on_first(lambda: stack.enter_context(locked(lock, wait=wait)))


def _take_up(
    stage: Stage,
    recipe: Recipe,
    start: Member | None,
    folder: Path | None,
    progress: Progress,
    tracker: Tracker,
) -> Trained:
    from hippoage.training.engine import Watch

    own = folder and folder / stage.name
    with ExitStack() as held:
        if own is not None:
            if stage.name == PRETRAIN:
                _hold(held, own.with_suffix(".lock"), wait=True)
            if all(ranks.gather((trained := load_trained(own)) is not None)) and trained:
                log.info(f"{stage.name} is already trained.")
                progress.skip(stage.scans_to_see)
                return trained
        progress.description = f"Training ({stage.name})"
        report, loggers = partial(tracker.epoch, stage.name), partial(tracker.loggers, stage.name)
        trained = train_stage(
            stage,
            recipe,
            start,
            Watch(progress, report, own, tracker.logs(stage.name), loggers, not progress.done),
        )
        if own is not None:
            ranks.on_first(lambda: save_trained(trained, stage, own))
    if not trained.history:
        progress.advance(stage.scans_to_see)
        return trained
    progress.close()
    kept = f"kept epoch {trained.kept_epoch} of {len(trained.history)}"
    error = f", validation MAE {trained.validation_mae:.2f}{' y' * stage.scans.target.is_age}"
    log.info(f"{stage.name}: {kept}{error * bool(len(stage.roles.validation))}.")
    return trained
