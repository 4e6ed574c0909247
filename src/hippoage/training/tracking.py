"""Where training is logged: CSV always, and TensorBoard, Weights & Biases or any Lightning logger on request."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from hippoage import components
from hippoage.components import TARGET
from hippoage.data import ranks
from hippoage.errors import InputError
from hippoage.io.atomic import write_text
from hippoage.training.run import Run

_HEADER = b"epoch,train_mae,validation_mae"


@dataclass(frozen=True, kw_only=True)
class Logger:
    """`configs/logger/wandb.yaml` explains each field. With a ``_target_`` in `options`, that logger is added."""

    name: Literal["csv", "tensorboard", "wandb"] = "csv"
    mode: Literal["offline", "online"] = "offline"
    project: str = "hippoage"
    entity: str | None = None
    group: str | None = None
    model: bool = True
    participants: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.name != "wandb" and not self.options and (keys := self.of_wandb):
            raise InputError(f"logger.{next(iter(keys))}: applies to logger=wandb only. Drop the key.")

    @property
    def of_wandb(self) -> dict[str, Any]:
        """The W&B keys that differ from their defaults."""
        return {
            key: one for key, one in vars(self).items() if key != "name" and one != getattr(Logger, key, one)
        }

    @staticmethod
    def takes_option(name: str, node: Mapping[str, Any]) -> bool:
        return TARGET in node


def check_logs(folder: Path) -> None:
    """Refuse if a learning curve would replace a file that is not one. Other files may share `logs/`."""
    logs = folder / "logs"
    if logs.exists() and not logs.is_dir():
        raise InputError(
            f"{logs}: is a file, where hippoage needs a folder. Move it, or give another output=."
        )
    for path in logs.glob("*.csv"):
        is_needed = re.fullmatch(r"(trial-\d+-)?(pretrain|fold-\d+(-scratch)?)", path.stem)
        if is_needed and not (path.is_file() and _HEADER.startswith(path.read_bytes()[: len(_HEADER)])):
            raise InputError(
                f"{path}: hippoage did not write this, and would replace it. Move it, or give another output=."
            )


class Tracker:
    """Logs each stage under ``folder/logs``. Without a folder, it logs nothing."""

    def __init__(
        self, settings: Logger | None = None, folder: Path | None = None, config: dict[str, Any] | None = None
    ) -> None:
        self.settings, self.folder, self._wandb = settings or Logger(), folder and folder.absolute(), None
        if self.folder and self.settings.name == "wandb":
            from hippoage.training.wandb_runs import WandbRuns

            self._wandb = WandbRuns(vars(self.settings), self.folder, config or {})

    def logs(self, stage: str) -> Path | None:
        return self.folder and self.folder / "logs" / stage

    def loggers(self, stage: str) -> list[Any]:
        """Lightning's loggers for one stage, which get all that goes through ``self.log``."""
        from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger

        if self.folder is None:
            return []
        settings, place = self.settings, {"save_dir": str(self.folder / "logs"), "name": stage}
        found: list[Any] = [CSVLogger(self.folder / "logs", stage)]
        if settings.name == "tensorboard":
            found.append(
                TensorBoardLogger(self.folder / "logs", stage, found[0].version, default_hp_metric=False)
            )
        if settings.options:
            found.append(components.build(settings.of_wandb | settings.options, "logger", **place))
        return found + ([self._wandb.logger(stage)] if self._wandb and not ranks.rank() else [])

    def epoch(self, stage: str, history: list[dict[str, float]]) -> None:
        if self.folder:
            write_text(self.folder / "logs" / f"{stage}.csv", pd.DataFrame(history).to_csv(index=False))
        if self._wandb:
            self._wandb.log(stage, history[-1])

    def summary(self, run: Run, draw: Callable[[Run, Path], list[Path]]) -> None:
        """Log a saved run. `draw` writes its figures into a folder."""
        if self._wandb:
            self._wandb.summarise(run, draw(run, self._wandb.folder / "wandb" / "figures"))

    def close(self) -> None:
        if self._wandb:
            self._wandb.close()
