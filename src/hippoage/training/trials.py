"""An Optuna study in a folder, which workers share and which outlives any of them."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import pandas as pd
from filelock import FileLock
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.trial import TrialState

from hippoage.errors import InputError
from hippoage.io.atomic import plain, remove
from hippoage.io.locks import is_locked, locked
from hippoage.training.recipe import Recipe
from hippoage.training.space import Search, suggest


class Trials:
    """A worker holds a file lock for its trial, so a running trial whose lock is free has lost its worker."""

    def __init__(self, folder: Path, search: Search, recipe: Recipe) -> None:
        self.folder, self.search, self.recipe = folder, search, recipe
        self._held = ExitStack()
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        # Optuna's own lock is a link that a killed worker leaves behind.
        lock: Any = FileLock(folder / "journal.lock")
        warm_up = recipe.trainer.max_epochs // 3
        median = optuna.pruners.MedianPruner(n_startup_trials=4, n_warmup_steps=warm_up)
        with self.exclusive():
            self.study = optuna.create_study(
                storage=JournalStorage(JournalFileBackend(str(folder / "journal.log"), lock_obj=lock)),
                study_name="hippoage",
                direction="minimize",
                pruner=median if search.pruner == "median" else optuna.pruners.NopPruner(),
                load_if_exists=True,
            )
            self._claim(json.loads(json.dumps(plain(asdict(search)))))

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        with locked(self.folder / "study.lock", wait=True):
            yield

    def begin(self, total: int) -> tuple[int, dict[str, Any]] | None:
        """The next trial's number and values, or None once `total` trials are done or under way."""
        with self.exclusive():
            self._requeue_lost()
            trials = self.study.get_trials(deepcopy=False)
            if sum(t.state != TrialState.WAITING and not t.user_attrs.get("lost") for t in trials) >= total:
                return None
            seed = int(np.random.SeedSequence([self.recipe.seed, len(trials)]).generate_state(1)[0])
            kind = (
                optuna.samplers.TPESampler if self.search.sampler == "tpe" else optuna.samplers.RandomSampler
            )
            self.study.sampler = kind(seed=seed)
            self._trial = self.study.ask()
            self._held.enter_context(locked(self._lock(self._trial.number), wait=True))
            values = suggest(self._trial, self.search.space, self.recipe)
            self._trial.set_user_attr("values", plain(values))
            return self._trial.number, values

    def report(self, error: float, step: int) -> None:
        """Raise `optuna.TrialPruned` if the trial is doing worse than most did at this step."""
        self._trial.report(error, step)
        if self._trial.should_prune():
            raise optuna.TrialPruned

    def end(self, state: TrialState, error: float | None = None, reason: str | None = None) -> None:
        with self.exclusive():
            if reason:
                self._trial.set_user_attr("reason", reason)
            self.study.tell(self._trial, error, state=state)
            self._held.close()
            remove(self._lock(self._trial.number))

    def table(self) -> pd.DataFrame:
        """A row a trial: its state, its error, its values, and why it failed if it did."""
        self._requeue_lost()
        return pd.DataFrame(
            {
                "trial": trial.number,
                "state": "lost" if trial.user_attrs.get("lost") else trial.state.name.lower(),
                "validation_mae": trial.value if trial.state == TrialState.COMPLETE else np.nan,
                **{key: trial.params.get(key) for key in self.search.space},
                "epochs": len(trial.intermediate_values),
                "reason": trial.user_attrs.get("reason"),
            }
            for trial in self.study.trials
            if trial.state != TrialState.WAITING
        )

    def best(self) -> dict[str, Any] | None:
        complete = self.study.get_trials(states=[TrialState.COMPLETE])
        return dict(self.study.best_trial.user_attrs["values"]) if complete else None

    def _lock(self, number: int) -> Path:
        return self.folder / f"trial-{number}.lock"

    def _claim(self, search: dict[str, Any]) -> None:
        before = self.study.user_attrs.get("search")
        if before is None:
            self.study.set_user_attr("search", search)
        elif changes := [
            f"sweep.{k}: was {v}, is now {search.get(k)}" for k, v in before.items() if v != search.get(k)
        ]:
            raise InputError(
                f"{self.folder.parent}: holds a different search. Give another output=, or overwrite=true.",
                *changes,
            )

    def _requeue_lost(self) -> None:
        for trial in self.study.get_trials(states=[TrialState.RUNNING]):
            if not is_locked(self._lock(trial.number)):
                lost = optuna.Trial(self.study, trial._trial_id)
                lost.set_user_attr("lost", True)
                lost.set_user_attr("reason", "its worker was killed; the values were queued again")
                self.study.tell(trial.number, state=TrialState.FAIL)
                self.study.enqueue_trial(trial.params)
