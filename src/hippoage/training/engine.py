"""Lightning's `Trainer`, set up for the hardware at hand, with checkpoints that survive a kill."""

import io
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback, Checkpoint
from pytorch_lightning.plugins import TorchCheckpointIO

from hippoage.data import ranks
from hippoage.io.atomic import write_bytes
from hippoage.io.progress import Progress
from hippoage.models.devices import choose_device, placement, quiet_lightning
from hippoage.models.module import AgeModule
from hippoage.models.precision import fast_dtype
from hippoage.training.recipe import Recipe


def fit(
    module: AgeModule,
    recipe: Recipe,
    *,
    checkpoint: Path | None,
    progress: Progress,
    on_epoch: Callable[[list[dict[str, float]]], None],
) -> None:
    """Train `module`, from `checkpoint` if that file is there, and save to it after each epoch."""
    resume = ranks.on_first(lambda: checkpoint is not None and checkpoint.is_file())
    device = choose_device(recipe.trainer.accelerator)
    with quiet_lightning():
        trainer = pl.Trainer(
            **placement(device, [_WholeCheckpoints()]),
            precision=precision(recipe, device),
            sync_batchnorm=device.type == "cuda" and ranks.world_size() > 1,
            max_epochs=module.max_epochs,
            callbacks=[_KeepSignals(), _Watch(progress), _EndOfEpoch(checkpoint, on_epoch)],
            use_distributed_sampler=False,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(
            module, datamodule=module.data, ckpt_path=checkpoint if resume else None, weights_only=True
        )


def precision(recipe: Recipe, device: torch.device) -> Any:
    """Lightning's name for the precision that training uses."""
    if recipe.trainer.precision != "auto":
        return recipe.trainer.precision
    dtype = fast_dtype(device) if recipe.fast else None
    return {None: "32-true", torch.bfloat16: "bf16-mixed", torch.float16: "16-mixed"}[dtype]


class _KeepSignals(Callback):
    """Lightning would turn SIGTERM into exit code 0, and cut short submitit's requeue on pre-emption."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


class _Watch(Callback):
    def __init__(self, progress: Progress) -> None:
        self.progress = progress

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self.progress.skip(len(module.history) * len(module.data.rows))
        if not self.progress.done:
            self.progress.restart_clock()

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        status = f"epoch {trainer.current_epoch + 1}/{module.max_epochs}"
        if module.history:
            status += f", validation MAE {module.history[-1]['validation_mae']:.2f} y"
        if trainer.is_global_zero:
            self.progress.advance(len(module.data.rows) / len(module.data.batches), f"({status})")

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self.progress.skip((module.max_epochs - len(module.history)) * len(module.data.rows))


class _EndOfEpoch(Checkpoint):
    """Lightning calls a `Checkpoint` after the module's own hook, which has scored the epoch by then."""

    def __init__(self, path: Path | None, on_epoch: Callable[[list[dict[str, float]]], None]) -> None:
        self.path, self.on_epoch = path, on_epoch

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        ranks.on_first(lambda: self.on_epoch(module.history))
        # The last epoch is not saved: a checkpoint always has work left, and never has to remember a stop.
        if self.path is not None and not trainer.should_stop and len(module.history) < module.max_epochs:
            trainer.save_checkpoint(self.path, weights_only=False)


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own writer moves its file in from the system's temporary folder, which is not atomic."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_bytes(Path(path), content.getbuffer())
