"""`hippoage sweep`: search for training settings, with workers that share one study."""

import logging
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import yaml
from pydantic import Field

from hippoage.data import ranks
from hippoage.data.source import CohortSource
from hippoage.errors import InputError, Problems, RunError
from hippoage.io.atomic import write_text
from hippoage.io.locks import is_locked
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.models.devices import tune_for_training
from hippoage.training.launcher import Launcher
from hippoage.training.plan import Plan, load_plan, make_plan
from hippoage.training.recipe import Recipe
from hippoage.training.space import Search, check_space, with_values
from hippoage.training.sweep import lock_away, search_settings
from hippoage.training.tracking import Logger, Tracker, check_logs
from hippoage.training.trials import Trials
from hippoage.training.workspace import check_workspace, claim_plan, continued, remove_workspace
from hippoage.workflows.output import OutputSettings, check_output, config_of, open_output

_WRITES = ("trials.tsv", "best.yaml", "development.tsv", "locked_test.tsv")
SHARED_AMONG_RANKS = True
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, Recipe):
    """The keys of ``hippoage sweep``, beside those of `Recipe`, which hold wherever they are not searched.

    Attributes:
        data: The cohort.
        sweep: The settings to search, and how.
        trials: The number of trials in the whole study, over all workers.
        logger: Where the learning curves go.
        launcher: Whether the workers run here or as cluster jobs.
    """

    data: CohortSource
    sweep: Search
    trials: Annotated[int, Field(ge=1)] = 30
    logger: Logger = field(default_factory=Logger)
    launcher: Launcher = field(default_factory=Launcher)


def preflight(settings: Settings) -> Plan:
    """Read the cohort, and raise all that is wrong with it or with the keys before any trial starts."""
    problems = Problems()
    if settings.early_stopping != "inner":
        problems.add("early_stopping=held_out would tune on the held-out folds. Give early_stopping=inner.")
    with problems.collect():
        check_space(settings.sweep.space, settings)
    with problems.collect():
        check_workspace(settings.output / "study")
    with problems.collect():
        check_logs(settings.output)
    with problems.collect():
        begun = (settings.output / "study" / "plan.json").exists()
        resumed = replace(settings, overwrite=settings.overwrite or begun)
        check_output(resumed, writes=_WRITES, inputs=[settings.data.table])
    if not settings.validation:
        problems.add("validation=0 leaves nobody to score the trials on. Drop the key.")
    with problems.collect():
        plan = load_plan(settings.data, settings)
    problems.raise_if_any()
    return plan


@dataclass(frozen=True, eq=False)
class Result:
    """What `sweep` wrote.

    Attributes:
        output: The output folder.
        trials: One row for each trial, as in ``trials.tsv``.
        best: The searched keys' values in the best trial; None if none has finished.
    """

    output: Path
    trials: pd.DataFrame
    best: dict[str, Any] | None


def jobs(settings: Settings) -> list[Settings]:
    """The settings of each worker. An earlier study is removed here, so that no worker removes another's trials."""
    preflight(settings)
    _start_anew(settings)
    return [replace(settings, overwrite=False)] * (settings.launcher.jobs or 4)


def run(settings: Settings) -> Result | None:
    """Run trials until the study is full, and write its tables. Ranks other than the first return None."""
    whole, folder = ranks.first_then_all(lambda: preflight(settings)), settings.output / "study"
    ranks.on_first(lambda: _start_anew(settings))
    whole = continued(folder, whole)
    settings = settings.following(whole.recipe)
    developed, held = lock_away(whole.scans, settings.sweep.locked_test, settings.fold_seed)
    plan = make_plan(whole.scans.subset(developed), settings, settings.data) if len(held) else whole
    ranks.on_first(lambda: claim_plan(folder, whole))
    if settings.fast:
        tune_for_training()
    with closing(Tracker(settings.logger, settings.output, config_of(settings))) as tracker:
        trials = search_settings(plan, settings.sweep, folder, settings.trials, tracker)
    if ranks.rank():
        return None
    with trials.exclusive():
        return _write(settings, whole, trials, developed, held)


def _start_anew(settings: Settings) -> None:
    folder = settings.output / "study"
    if settings.overwrite and (folder / "plan.json").exists():
        if any(map(is_locked, folder.glob("trial-*.lock"))):
            raise InputError(
                f"{settings.output}: a worker is running this study. Drop overwrite=true to join it."
            )
        remove_workspace(folder)


def _write(settings: Settings, plan: Plan, trials: Trials, developed: np.ndarray, held: np.ndarray) -> Result:
    table, best, data = trials.table(), trials.best(), settings.data
    with open_output(settings, writes=_WRITES, inputs=[data.table, data.mask], rerun=True) as output:
        write_table(output.path / "trials.tsv", table)
        if len(held):
            for name, rows in (("development", developed), ("locked_test", held)):
                write_table(output.path / f"{name}.tsv", plan.scans.cohort.subset(rows).with_images())
            data = CohortSource(
                table=output.path / "development.tsv",
                mask=data.mask,
                resample=data.resample,
                cache=data.cache,
            )
            advice = "For an unbiased error, train with best.yaml, then evaluate once on locked_test.tsv."
            log.info(advice)
        else:
            advice = (
                "These settings were chosen on people whom `train` holds out in other folds, so its error on this "
                "cohort will be somewhat optimistic. sweep.locked_test=0.2 keeps people apart for an unbiased one."
            )
            log.warning(advice)
        if best is not None:
            config = {"data": config_of(data), **config_of(with_values(settings, best))}
            header = f"# Use as: hippoage train config=best.yaml output=...\n# {advice}\n"
            write_text(
                output.path / "best.yaml",
                header + yaml.safe_dump(config, sort_keys=False, allow_unicode=True),
            )
    shown = table.sort_values("validation_mae").head(5).drop(columns="reason")
    show_table(f"The best of {len(table)} trials, in {settings.output}", shown)
    if best is None and "running" not in set(table["state"]):
        raise RunError(f"No trial finished. The reasons are in {settings.output / 'trials.tsv'}.")
    return Result(settings.output, table, best)
