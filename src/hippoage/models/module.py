"""The LightningModule that trains an `AgeModel` and keeps its best epoch."""

import math
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from pytorch_lightning import LightningModule
from torch import Tensor
from torchmetrics import MeanMetric

from hippoage.data import ranks
from hippoage.data.datamodule import CohortDataModule
from hippoage.errors import RunError
from hippoage.models.age import AgeModel
from hippoage.models.norms import refresh_norms
from hippoage.models.optimizer import Optimizer, build_optimizer
from hippoage.models.stopping import EpochChoice
from hippoage.records import check_version

CHECKPOINT_VERSION = 1


class AgeModule(LightningModule):
    """Minimises the mean absolute error, and after each epoch scores the `validation` rows.

    `history` has a row an epoch, and `kept` the weights that `choice` picked. All three are in checkpoints.
    """

    def __init__(
        self,
        model: AgeModel,
        data: CohortDataModule,
        age: np.ndarray,
        validation: np.ndarray,
        *,
        optimizer: Optimizer,
        max_epochs: int,
        choice: EpochChoice,
        refresh: bool,
    ) -> None:
        super().__init__()
        self.model, self.data, self.validation = model, data, validation
        self.settings, self.max_epochs, self.choice, self.refresh = optimizer, max_epochs, choice, refresh
        self.validation_age = age[validation]
        self.age: Tensor
        self.register_buffer("age", torch.tensor(age, dtype=torch.float32), persistent=False)
        self.train_error = MeanMetric(nan_strategy="disable")
        self.history: list[dict[str, float]] = []
        self.kept: dict[str, Tensor] = {}

    def configure_optimizers(self) -> Any:
        optimizer, schedule = build_optimizer(
            self.settings, self.model, self.max_epochs * len(self.data.batches)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(self.data.start_epoch(self.current_epoch))

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        inputs, rows = batch
        errors = (self.model(self.data.augment(inputs)) - self.age[rows]).abs()
        self.train_error.update(errors.detach())
        return errors.mean() / self.model.age_scale

    def on_train_epoch_end(self) -> None:
        # The loss is read once an epoch, since reading it makes a GPU wait.
        epoch, train_mae = self.current_epoch + 1, float(self.train_error.compute())
        self.train_error.reset()
        errors = self._validation_errors()
        if not math.isfinite(train_mae + errors.sum()):
            raise RunError(
                f"The loss turned NaN in epoch {epoch}, so training stopped. "
                "Lower optimizer.lr, or try fast=false, and look for extreme values in the images."
            )
        self.history.append({"epoch": epoch, "train_mae": train_mae, "validation_mae": float(errors.mean())})
        if self.choice.keeps(epoch, errors):
            self.kept = {
                name: value.detach().cpu().clone() for name, value in self.model.state_dict().items()
            }
        self.trainer.should_stop = self.choice.stops(epoch)

    def _validation_errors(self) -> np.ndarray:
        """Outside Lightning's validation loop, which pads the rows to divide them evenly among ranks."""
        with self.trainer.precision_plugin.forward_context():
            if self.refresh:
                count = min(8, max(2, math.ceil(len(self.data.batches) / 5)))
                refresh_norms(self.model, self.data.volumes, islice(self.data.batches, count))
            elif ranks.world_size() > 1:
                for buffer in self.model.buffers():
                    dist.broadcast(buffer, src=0)
            return np.abs(self.model.predict(self.data.volumes, self.validation) - self.validation_age)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {"history": self.history, "kept": self.kept, "choice": asdict(self.choice)}
        checkpoint["hippoage"] = {"format_version": CHECKPOINT_VERSION, **state}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint["hippoage"]
        check_version(Path(str(self.trainer.ckpt_path)), state, CHECKPOINT_VERSION)
        self.history, self.kept, self.choice = state["history"], state["kept"], EpochChoice(**state["choice"])
        # Lightning starts the loader before it announces the epoch.
        self.data.start_epoch(len(self.history))
