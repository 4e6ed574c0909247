"""An Optuna study in a folder, which workers share and which outlives any of them."""

import json
import os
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

_LOST = "its worker was killed; the values were queued again"


class _Journal(JournalFileBackend):
    """Before each entry, drops the half of a line that a killed worker or a full disk may have left."""

    def __init__(self, path: Path) -> None:
        # Optuna's own lock is a link that a killed worker leaves behind.
        self.path, self.lock = path, FileLock(path.with_suffix(".lock"))
        lock: Any = self.lock
        super().__init__(str(path), lock_obj=lock)

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        with self.lock:
            with self.path.open("rb+") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
                if file.read(1) not in (b"", b"\n"):
                    file.truncate(self.path.read_bytes().rfind(b"\n") + 1)
            super().append_logs(logs)


class Trials:
    """A worker holds a file lock for its trial, so a running trial whose lock is free has lost its worker."""

    def __init__(self, folder: Path, search: Search, recipe: Recipe) -> None:
        self.folder, self.search, self.recipe = folder, search, recipe
        self._held = ExitStack()
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        warm_up = recipe.trainer.max_epochs // 3
        median = optuna.pruners.MedianPruner(n_startup_trials=4, n_warmup_steps=warm_up)
        with self.exclusive():
            self.study = optuna.create_study(
                storage=JournalStorage(_Journal(folder / "journal.log")),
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
            # Lost trials do not count, so a search that was interrupted draws what an undisturbed one does.
            if (
                begun := sum(t.state != TrialState.WAITING and not self._is_lost(t) for t in trials)
            ) >= total:
                return None
            seed = int(np.random.SeedSequence([self.recipe.seed, begun]).generate_state(1)[0])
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
                "state": "lost" if self._is_lost(trial) else trial.state.name.lower(),
                "validation_mae": trial.value if trial.state == TrialState.COMPLETE else np.nan,
                **{key: trial.params.get(key) for key in self.search.space},
                "epochs": len(trial.intermediate_values),
                "reason": _LOST if self._is_lost(trial) else trial.user_attrs.get("reason"),
            }
            for trial in self.study.trials
            if trial.state != TrialState.WAITING
        )

    def best(self) -> dict[str, Any] | None:
        complete = self.study.get_trials(states=[TrialState.COMPLETE])
        return dict(self.study.best_trial.user_attrs["values"]) if complete else None

    def _is_lost(self, trial: Any) -> bool:
        """Whether a trial's worker was killed. Release 0.1 noted that on the trial, and later ones on the study."""
        return bool(trial.user_attrs.get("lost")) or f"lost-{trial.number}" in self.study.user_attrs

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
                self.study.set_user_attr(f"lost-{trial.number}", True)
                self.study.tell(trial.number, state=TrialState.FAIL)
                if trial.params.keys() >= self.search.space.keys():
                    self.study.enqueue_trial(trial.params)
