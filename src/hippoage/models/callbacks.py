"""The Lightning callbacks that `hippoage train` adds. Keep, drop or copy them in a `Trainer` of your own."""

import io
import logging
import math
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback, Checkpoint, StochasticWeightAveraging, WeightAveraging
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.trainer.states import TrainerFn

from hippoage.errors import RunError
from hippoage.io.atomic import write_bytes

log = logging.getLogger(__name__)


class RefreshNorms(Callback):
    """Recompute batch-norm statistics on training scans before each validation. `BrainAgeModule` adds it by default.

    The running averages trail the weights by about ten steps. Brains differ little from one another, so that lag
    shifts every prediction by many years while the learning rate is high, and validation errors mean nothing.
    A layer that is held in evaluation mode during training keeps its statistics.

    Args:
        final_batches: Also refresh them from this many batches, in float32, when training ends.
    """

    def __init__(self, final_batches: int = 0) -> None:
        self.final_batches = final_batches
        self._frozen: set[str] = set()

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._frozen = {name for name, layer in module.model.named_modules() if not layer.training}

    def on_validation_start(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.state.fn == TrainerFn.FITTING and not trainer.sanity_checking:
            with trainer.precision_plugin.forward_context():
                self._refresh(
                    trainer, module.model, min(8, max(2, math.ceil(trainer.num_training_batches / 5)))
                )

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        if self.final_batches:
            self._refresh(trainer, module.model, self.final_batches)

    @torch.no_grad()
    def _refresh(self, trainer: pl.Trainer, model: Any, batches: int) -> None:
        # Not by class: SyncBatchNorm, and what Lightning turns it back into, share no public one with the rest.
        norms = {
            layer: layer.momentum
            for name, layer in model.named_modules()
            if getattr(layer, "track_running_stats", False) and name not in self._frozen
        }
        if not norms or trainer.train_dataloader is None:
            return
        modes = {layer: layer.training for layer in model.modules()}
        model.eval()
        for count, batch in enumerate(islice(trainer.train_dataloader, batches), start=1):
            for layer in norms:
                layer.train().momentum = 1 / count
            model(trainer.precision_plugin.convert_input(batch["image"]).to(model.device))
        for layer, momentum in norms.items():
            layer.momentum = momentum
            for buffer in (layer.running_mean, layer.running_var):
                buffer.copy_(trainer.strategy.reduce(buffer, reduce_op="mean"))
        for layer, training in modes.items():
            layer.training = training


class ChooseEpoch(Callback):
    """End with the latest weights whose validation error was within `leeway` standard errors of the best.

    A few people's errors are noisy, and under a falling learning rate later weights are usually the better ones, so
    an earlier epoch has to be clearly ahead. Where another callback averages weights, the average is left in place.

    Args:
        leeway: In standard errors of the paired difference; 0 keeps the best epoch.
        patience: Stop after so many epochs without a better error.

    Attributes:
        history: A row an epoch, of ``epoch``, ``train_mae`` and ``validation_mae``.
        kept_epoch: The chosen epoch, from 1.
    """

    def __init__(self, leeway: float = 0.5, patience: int | None = None) -> None:
        self.leeway, self.patience = leeway, patience
        self.history: list[dict[str, float]] = []
        self.kept: dict[str, torch.Tensor] = {}
        self.best_errors: list[float] = []
        self.best_epoch = self.kept_epoch = 0
        self._latest = math.nan

    def keeps(self, epoch: int, errors: np.ndarray) -> bool:
        """Take in an epoch's absolute error for each validation scan, and say whether to keep its weights."""
        loss = errors - np.array(self.best_errors or np.inf)
        if loss.mean() < 0:
            self.best_errors, self.best_epoch = errors.tolist(), epoch
        elif loss.mean() >= self.leeway * loss.std() / np.sqrt(len(loss)):
            return False
        self.kept_epoch = epoch
        return True

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.state.fn != TrainerFn.FITTING or trainer.sanity_checking:
            return
        epoch, self._latest = trainer.current_epoch + 1, float(module.errors.mean())
        _require_finite(self._latest, epoch)
        if self.keeps(epoch, module.errors):
            self.kept = {
                name: value.detach().cpu().clone() for name, value in module.model.state_dict().items()
            }
        if self.patience is not None and epoch - self.best_epoch >= self.patience:
            trainer.should_stop = True

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        # Read once an epoch, since reading makes a GPU wait.
        epoch, error = trainer.current_epoch + 1, float(trainer.callback_metrics["train/mae"])
        _require_finite(error + float(trainer.callback_metrics["train/loss"]), epoch)
        self.history.append({"epoch": epoch, "train_mae": error, "validation_mae": self._latest})
        self._latest = math.nan

    def on_train_end(self, trainer: Any, module: Any) -> None:
        averaged = any(
            isinstance(one, StochasticWeightAveraging | WeightAveraging) for one in trainer.callbacks
        )
        if averaged or not self.kept:
            self.kept_epoch = len(self.history)
        else:
            module.model.load_state_dict(self.kept)

    def state_dict(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("history", "kept", "best_errors", "best_epoch", "kept_epoch")
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({name: state_dict[name] for name in self.state_dict()})


class BlendWeights(Callback):
    """End with a weighted mean of the weights that training began and ended with (Wortsman et al. 2022).

    Args:
        model: The module's ``model``, as it is before training.
        share: The share of its present weights.
    """

    def __init__(self, model: torch.nn.Module, share: float) -> None:
        self.first, self.share = {name: value.clone() for name, value in model.state_dict().items()}, share

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        for name, value in module.model.state_dict().items():
            if value.is_floating_point():
                value.lerp_(self.first[name].to(value), self.share)


class SeedEpochs(Callback):
    """Seed torch from the datamodule at the start of each epoch, so that a resumed run draws the same dropout."""

    def on_train_epoch_start(self, trainer: Any, module: pl.LightningModule) -> None:
        torch.manual_seed(trainer.datamodule.epoch_seed)


class SaveEpochs(Checkpoint):
    """Save ``last.ckpt`` after each epoch that leaves work to do, and keep the one before as ``previous.ckpt``.

    Args:
        folder: Where they go.
    """

    NAMES = ("last.ckpt", "previous.ckpt")

    def __init__(self, folder: Path | str) -> None:
        self.last, self.previous = (Path(folder, name) for name in self.NAMES)

    def newest(self) -> Path | None:
        """The latest checkpoint that can be read, to give to ``Trainer.fit`` as ``ckpt_path``."""
        for path in filter(Path.is_file, (self.last, self.previous)):
            try:
                torch.load(path, "cpu", weights_only=True)
            except Exception:
                log.info(f"{path} is damaged, so training goes on from an earlier epoch.")
                path.unlink()
            else:
                return path
        return None

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not trainer.should_stop and trainer.current_epoch + 1 != trainer.max_epochs:
            if trainer.is_global_zero and self.last.exists():
                self.last.replace(self.previous)
            trainer.save_checkpoint(self.last, weights_only=False)


class WholeCheckpoints(TorchCheckpointIO):
    """A plugin that writes each checkpoint whole or not at all, and reads those of the first release.

    Lightning's own writer moves its file in from the system's temporary folder, which is not atomic.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_bytes(Path(path), content.getbuffer())

    def load_checkpoint(self, *args: Any, **keys: Any) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(*args, **keys)
        if (state := checkpoint.get("hippoage", {})).get("format_version") == 1:
            checkpoint["callbacks"] = {ChooseEpoch.__name__: state | state["choice"]}
            checkpoint["CohortDataModule"] = {"epoch": len(state["history"])}
        return checkpoint


def _require_finite(error: float, epoch: int) -> None:
    if not math.isfinite(error):
        raise RunError(
            f"The loss turned NaN in epoch {epoch}, so training stopped. "
            "Lower optimizer.lr, or try fast=false, and look for extreme values in the images."
        )
