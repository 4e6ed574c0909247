"""Saliency as a LightningModule's `predict_step`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer

from hippoage.io.progress import Progress
from hippoage.models.devices import placement, quiet_lightning
from hippoage.saliency.explainer import Explainer
from hippoage.saliency.mapper import Maps

Sink = Callable[[np.ndarray, Maps], None]


class SaliencyModule(LightningModule):
    """A batch is one of `explainer.batches`: row numbers, since each fold masks and crops a scan in its own way."""

    def __init__(self, explainer: Explainer, methods: Sequence[str], *, main_only: bool = False) -> None:
        super().__init__()
        self.explainer, self.methods, self.main_only = explainer, methods, main_only

    def predict_step(self, batch: np.ndarray, batch_idx: int = 0) -> Maps:
        return self.explainer.maps(batch, self.methods, main_only=self.main_only)


class _Deliver(Callback):
    def __init__(self, sink: Sink, progress: Progress) -> None:
        self.sink, self.progress = sink, progress

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Maps, batch: Any, *_: Any, **__: Any
    ) -> None:
        self.sink(batch, outputs)
        self.progress.advance(len(batch))


def stream(
    explainer: Explainer, rows: np.ndarray, methods: Sequence[str], sink: Sink, *, main_only: bool
) -> None:
    """Hand each batch's rows and maps to `sink`, and keep none. Ranks exchange nothing here, so each runs alone."""
    if not len(rows):
        return
    device, progress = explainer.device, Progress("Explaining", len(rows))
    with quiet_lightning():
        trainer = Trainer(
            **placement(device, alone=True),
            callbacks=[_Deliver(sink, progress)],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
        )
        module = SaliencyModule(explainer, methods, main_only=main_only)
        try:
            trainer.predict(module, iter(explainer.batches(rows)), return_predictions=False)
        finally:
            progress.close()
