"""A callback of one's own, which is any Lightning callback. With this folder on PYTHONPATH:

    hippoage train data.table=participants.tsv +callbacks.norm._target_=callback.GradientNorm

Each fold gets a fresh one. What it logs goes to logs/ in the run's folder, and to TensorBoard or W&B.
"""

import pytorch_lightning as pl
import torch


class GradientNorm(pl.Callback):
    """Logs each epoch's mean length of the gradient."""

    def on_before_optimizer_step(
        self, trainer: pl.Trainer, module: pl.LightningModule, optimizer: torch.optim.Optimizer
    ) -> None:
        gradients = [weights.grad for weights in module.parameters() if weights.grad is not None]
        module.log(
            "train/gradient_norm", torch.nn.utils.get_total_norm(gradients), on_step=False, on_epoch=True
        )
