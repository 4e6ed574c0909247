"""Learning curves as CSV, always, and Weights & Biases on request."""

import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from hippoage.errors import InputError
from hippoage.io.atomic import write_text
from hippoage.training.run import Run

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Logger:
    """`configs/logger/wandb.yaml` explains each field."""

    name: Literal["csv", "wandb"] = "csv"
    mode: Literal["offline", "online"] = "offline"
    project: str = "hippoage"
    entity: str | None = None
    group: str | None = None
    model: bool = True
    participants: bool = False


def check_logs(folder: Path) -> None:
    """Refuse if a learning curve would replace a file that is not one. Other files may share `logs/`."""
    logs = folder / "logs"
    if logs.exists() and not logs.is_dir():
        raise InputError(
            f"{logs}: is a file, where hippoage needs a folder. Move it, or give another output=."
        )
    for path in logs.glob("*.csv"):
        is_needed = re.fullmatch(r"(trial-\d+-)?(pretrain|fold-\d+)", path.stem)
        if is_needed and not (
            path.is_file() and path.read_bytes().startswith(b"epoch,train_mae,validation_mae")
        ):
            raise InputError(
                f"{path}: hippoage did not write this, and would replace it. Move it, or give another output=."
            )


class Tracker:
    """One W&B run for each stage and one for the summary, in one group; under a W&B sweep, the agent's one run.

    If W&B fails, there is one warning, and training goes on without it.
    """

    def __init__(self, settings: Logger, folder: Path, config: dict[str, Any]) -> None:
        self.settings, self.folder, self.config = settings, folder.absolute(), config
        self._enabled = settings.name == "wandb"
        self._in_sweep = "WANDB_SWEEP_ID" in os.environ
        self._run: Any = None
        self._stage = ""

    def epoch(self, stage: str, history: list[dict[str, float]]) -> None:
        write_text(self.folder / "logs" / f"{stage}.csv", pd.DataFrame(history).to_csv(index=False))
        prefix = f"{stage}/" if self._in_sweep else ""
        self._safely(
            lambda: self._open(stage).log({prefix + key: value for key, value in history[-1].items()})
        )

    def summary(self, run: Run, draw: Callable[[Run, Path], list[Path]]) -> None:
        """Log a saved run. `draw` writes its figures into a folder."""
        self._safely(lambda: self._summarise(run, draw))

    def close(self) -> None:
        if self._run is not None:
            import wandb

            self._enabled = True
            self._safely(self._run.finish)
            self._safely(wandb.teardown)
            self._run, self._enabled = None, False

    def _safely(self, action: Callable[[], object]) -> None:
        if not self._enabled:
            return
        try:
            with self._environment():
                action()
        except Exception as error:
            self._enabled = False
            log.warning(f"Tracking with W&B failed ({error}). The run goes on, with its curves in logs/.")

    @contextmanager
    def _environment(self) -> Iterator[None]:
        """W&B takes these from the environment alone, and would otherwise write in the user's home."""
        inside = self.folder / "wandb"
        wanted = {f"WANDB_{name}_DIR": str(inside / name.lower()) for name in ("CACHE", "DATA", "ARTIFACT")}
        wanted |= {"WANDB_DIR": str(self.folder), "WANDB_ERROR_REPORTING": "false"}
        if self.settings.mode == "offline":
            wanted |= {"WANDB_CONFIG_DIR": str(inside / "config"), "WANDB_MODE": "offline"}
        added = {name: value for name, value in wanted.items() if name not in os.environ}
        os.environ.update(added)
        try:
            yield
        finally:
            for name in added:
                os.environ.pop(name, None)

    def _open(self, stage: str) -> Any:
        import wandb

        if self._run is not None and (self._in_sweep or stage == self._stage):
            return self._run
        if self._run is not None:
            self._run.finish()
        group = self.settings.group or self.folder.name
        self._stage = stage
        self._run = wandb.init(
            project=self.settings.project,
            entity=self.settings.entity,
            group=group,
            job_type=None if self._in_sweep else stage,
            name=None if self._in_sweep else f"{group}-{stage}",
            config=self.config,
            dir=self.folder,
            mode=self.settings.mode,
            # The console is not captured, since warnings name participants.
            settings=wandb.Settings(
                console="off",
                silent=True,
                save_code=False,
                disable_git=True,
                x_disable_meta=True,
                init_timeout=60,
                login_timeout=10,
            ),
        )
        return self._run

    def _summarise(self, run: Run, draw: Callable[[Run, Path], list[Path]]) -> None:
        import wandb

        tracked = self._open("summary")
        folds = run.fold_summaries
        numbers = {
            f"held_out/{key}": value for key, value in run.metrics.items() if isinstance(value, int | float)
        }
        figures = {path.stem: wandb.Image(str(path)) for path in draw(run, self.folder / "wandb" / "figures")}
        tracked.log(
            {
                "validation_mae": sum(fold["validation_mae"] for fold in folds) / len(folds),
                **numbers,
                **figures,
            }
        )
        for kind, wanted in (("model", self.settings.model), ("predictions", self.settings.participants)):
            if wanted:
                artifact = wandb.Artifact(f"hippoage-{kind}-{tracked.id}", type=kind)
                if kind == "model":
                    artifact.add_dir(str(self.folder / "model"))
                else:
                    artifact.add_file(str(self.folder / "predictions.tsv"))
                tracked.log_artifact(artifact)
