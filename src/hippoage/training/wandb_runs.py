"""Tracking with Weights & Biases, from a thread of its own, so that its trouble never stops or stalls training."""

import logging
import os
import queue
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import Logger

from hippoage.components import reason_of
from hippoage.training.run import Run

# How long a finished command waits for the service. Offline there is only the disk to wait for.
_WAIT_S = {"online": 30, "offline": 300}
log = logging.getLogger(__name__)


class WandbRuns:
    """One W&B run for each stage and one for the summary, in one group; under a W&B sweep, the agent's one run.

    `settings` are the ``logger.*`` keys. If W&B fails, there is one warning, and nothing more is sent.
    """

    def __init__(self, settings: Mapping[str, Any], folder: Path, config: dict[str, Any]) -> None:
        self.settings, self.folder, self.config = settings, folder, config
        self._in_sweep = "WANDB_SWEEP_ID" in os.environ
        self._waiting: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._added: dict[str, str] = {}
        self._run: Any = None
        self._stage, self._given_up = "", False

    def logger(self, stage: str) -> Logger:
        return _Forward(self, stage)

    def log(self, stage: str, metrics: Mapping[str, float]) -> None:
        named = {f"{stage}/" * self._in_sweep + key: value for key, value in metrics.items()}
        self._send(lambda: self._open(stage).log(named))

    def summarise(self, run: Run, figures: list[Path]) -> None:
        self._send(lambda: self._summarise(run, figures))

    def close(self) -> None:
        if self._thread.ident is not None:
            self._waiting.put(None)
            self._thread.join(_WAIT_S[self.settings["mode"]])
            if self._thread.is_alive():
                self._give_up(
                    "W&B did not answer in time, so its record is incomplete. The curves are in logs/."
                )
        for name in self._added:
            os.environ.pop(name, None)

    def _send(self, action: Callable[[], object]) -> None:
        if self._thread.ident is None:
            # W&B takes these from the environment alone, and would otherwise write in the user's home.
            inside = self.folder / "wandb"
            wanted = {
                f"WANDB_{name}_DIR": str(inside / name.lower()) for name in ("CACHE", "DATA", "ARTIFACT")
            }
            wanted |= {"WANDB_DIR": str(self.folder), "WANDB_ERROR_REPORTING": "false"}
            if self.settings["mode"] == "offline":
                wanted |= {"WANDB_CONFIG_DIR": str(inside / "config"), "WANDB_MODE": "offline"}
            self._added = {name: value for name, value in wanted.items() if name not in os.environ}
            os.environ.update(self._added)
            self._thread.start()
        self._waiting.put(action)

    def _work(self) -> None:
        try:
            import wandb

            try:
                while (action := self._waiting.get()) and not self._given_up:
                    action()
            finally:
                if self._run is not None:
                    self._run.finish()
                wandb.teardown()
        except Exception as error:
            self._give_up(
                f"Tracking with W&B failed ({reason_of(error)}). The run goes on, with its curves in logs/."
            )

    def _give_up(self, warning: str) -> None:
        if not self._given_up:
            self._given_up = True
            log.warning(warning)

    def _open(self, stage: str) -> Any:
        import wandb

        if self._run is not None and (self._in_sweep or stage == self._stage):
            return self._run
        if self._run is not None:
            self._run.finish()
        group, self._stage, self._run = self.settings["group"] or self.folder.name, stage, None
        patience = {
            "init_timeout": 20,
            "login_timeout": 10,
            "finish_timeout": 20 * (self.settings["mode"] == "online"),
        }
        patience |= {f"x_{client}_retry_max": 2 for client in ("graphql", "file_stream", "file_transfer")}
        self._run = wandb.init(
            **{key: self.settings[key] for key in ("project", "entity", "mode")},
            group=group,
            job_type=None if self._in_sweep else stage,
            name=None if self._in_sweep else f"{group}-{stage}",
            config=self.config,
            dir=self.folder,
            # The console is not captured, since warnings name participants.
            settings=wandb.Settings(
                console="off",
                silent=True,
                save_code=False,
                disable_git=True,
                x_disable_meta=True,
                **{key: value for key, value in patience.items() if key in wandb.Settings.model_fields},
            ),
        )
        return self._run

    def _summarise(self, run: Run, figures: list[Path]) -> None:
        import wandb

        tracked, folds = self._open("summary"), run.fold_summaries
        tracked.log(
            {"validation_mae": sum(fold["validation_mae"] for fold in folds) / len(folds)}
            | {
                f"held_out/{key}": value
                for key, value in run.metrics.items()
                if isinstance(value, int | float)
            }
            | {path.stem: wandb.Image(str(path)) for path in figures}
        )
        for kind, wanted in (
            ("model", self.settings["model"]),
            ("predictions", self.settings["participants"]),
        ):
            if wanted:
                artifact = wandb.Artifact(f"hippoage-{kind}-{tracked.id}", type=kind)
                if kind == "model":
                    artifact.add_dir(str(self.folder / "model"))
                else:
                    artifact.add_file(str(self.folder / "predictions.tsv"))
                tracked.log_artifact(artifact)


class _Forward(Logger):
    """Hands what Lightning logs in one stage to that thread."""

    name, version = "wandb", None

    def __init__(self, runs: WandbRuns, stage: str) -> None:
        super().__init__()
        self.runs, self.stage = runs, stage

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        # Lightning counts epochs from 0, and the learning curve from 1.
        self.runs.log(self.stage, {key: value for key, value in metrics.items() if key != "epoch"})

    def log_hyperparams(self, *args: Any, **keys: Any) -> None:
        """The run's whole config is sent when it opens."""
