"""Fitting a network: `BrainAgeModule` and `CohortDataModule` in Lightning's `Trainer`, set up for the hardware at hand."""

import copy
import logging
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Callback, Checkpoint
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from hippoage import components
from hippoage.data import ranks
from hippoage.data.augmentation import augmenter
from hippoage.data.datamodule import CohortDataModule, draw_batches
from hippoage.errors import InputError
from hippoage.io.progress import Progress
from hippoage.models.age import AgeModel
from hippoage.models.bundle import Member
from hippoage.models.callbacks import (
    BlendWeights,
    ChooseEpoch,
    RefreshNorms,
    SaveEpochs,
    SeedEpochs,
    WholeCheckpoints,
)
from hippoage.models.devices import choose_device, placement, quiet_lightning
from hippoage.models.module import BrainAgeModule
from hippoage.models.precision import fast_dtype
from hippoage.models.transfer import fit_output, freeze_layers, share_to_keep, shrink_kernels
from hippoage.phrasing import counted, listing
from hippoage.training.recipe import Pretraining, Recipe

History = list[dict[str, float]]
_FINAL_NORM_BATCHES = 32
# Structural training improves to its end, and among 20 epochs one is often two standard errors ahead by luck.
_STRUCTURAL_LEEWAY = 3.0
# Loading, validation and checkpoints, as a multiple of the training steps alone.
_BESIDE_STEPS = 1.3
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Watch:
    """Where one stage reports. `on_epoch` is called on rank 0, and `logs` is Lightning's own folder.

    With `estimate`, the time for all that is left of `progress` is told first.
    """

    progress: Progress
    on_epoch: Callable[[History], None] = lambda history: None
    checkpoints: Path | None = None
    logs: Path | None = None
    loggers: Callable[[], list[Any]] = field(default=list)
    estimate: bool = False


def fit_network(
    recipe: Recipe,
    data: CohortDataModule,
    start: Member | None,
    watch: Watch,
    epochs: int,
    patience: int | None,
) -> tuple[AgeModel, dict[str, Any]]:
    """The trained network, on its device, and the fields of `Trained` that tell how it went."""
    if len(data.roles.fit) < 2 * ranks.world_size():
        raise InputError(
            f"{len(data.roles.fit)} scans cannot feed {ranks.world_size()} devices. Lower trainer.devices."
        )
    device = choose_device(recipe.trainer.accelerator)
    annealed = recipe.optimizer.schedule == "one_cycle" and "constant" not in str(recipe.scheduler)
    choice = ChooseEpoch(patience=patience)
    callbacks: list[Callback] = [_KeepSignals(), SeedEpochs(), choice, _Report(watch, choice)]
    callbacks += [RefreshNorms(_FINAL_NORM_BATCHES)] * recipe.trainer.refresh_norms
    resume = None
    if watch.checkpoints:
        callbacks.append(saver := SaveEpochs(watch.checkpoints))
        if resume := ranks.on_first(saver.newest):
            log.info(f"Resuming {watch.checkpoints.name} from its checkpoint.")
    with torch.random.fork_rng(devices=[device] * (device.type == "cuda")), quiet_lightning():
        torch.manual_seed(data.fold_seed)
        module = _module(recipe, data, start)
        choice.leeway = annealed * (_STRUCTURAL_LEEWAY if module.is_structural else choice.leeway)
        learning = [weights for weights in module.parameters() if weights.requires_grad]
        if kept := _adapt(module.model, start, recipe.pretrain, data) if start else 0.0:
            callbacks.insert(callbacks.index(choice) + 1, BlendWeights(module.model, kept))
        with tempfile.TemporaryDirectory() as scratch:
            trainer = _trainer(recipe, callbacks, epochs, watch.loggers(), watch.logs or scratch)
            if not len(data.roles.validation):
                trainer.limit_val_batches = 0
            if watch.estimate and not ranks.rank():
                _tell_time(module.model, data, trainer, watch.progress.total or 0)
            try:
                trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
            except MisconfigurationException as error:
                raise InputError(f"Lightning refused the settings: {components.reason_of(error)}.") from None
    for weights in learning:
        weights.requires_grad_()
    learnt = {"history": choice.history, "kept_epoch": choice.kept_epoch, "precision": trainer.precision}
    details = {"structural": module.is_structural, "pretrained_share": kept} | (
        {"weights": asdict(module.matches)} if module.matches else {}
    )
    return module.model.to(device).eval(), learnt | {"details": details}


def try_network(recipe: Recipe, data: CohortDataModule) -> None:
    """Build every part, and take one training step if any of it is the user's own code."""
    with torch.random.fork_rng(devices=[]), quiet_lightning(), ranks.alone(), torch.enable_grad():
        module = _module(recipe, data, None)
        optimizer = recipe.optimizer.build(module.parameters())
        if recipe.pretrain.freeze:
            freeze_layers(copy.deepcopy(module.model.network), recipe.pretrain.freeze)
        if spec := {key: value for key, value in (recipe.scheduler or {}).items() if key != "interval"}:
            components.build(spec, "scheduler", optimizer, total_steps=100, T_max=100)
        if recipe.callbacks or recipe.trainer.options:
            _trainer(
                recipe,
                [_Report(Watch(Progress("", 0)), ChooseEpoch())],
                1,
                [],
                tempfile.gettempdir(),
                trial=True,
            )
        if not (module.model.architecture.own or recipe.loss or recipe.transforms):
            return
        batch, augment = (
            next(iter(data.val_dataloader())),
            augmenter(data.augment, data.scans.volumes.channels, 0, data.transforms),
        )
        try:
            module.loss(module.model.outputs(augment(batch["image"])), batch["target"]).mean().backward()
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"A training step on a batch of shape {tuple(batch['image'].shape)} failed: "
                f"{components.reason_of(error)}. Correct the network, the loss or the transforms."
            ) from None
    unused = [
        key
        for key, value in module.model.network.named_parameters()
        if value.requires_grad and value.grad is None
    ]
    several = max(ranks.world_size(), recipe.trainer.devices * recipe.trainer.num_nodes) > 1
    if unused and several and "strategy" not in recipe.trainer.options:
        raise InputError(
            f"The network's output does not depend on {listing(unused, 5)}, so several devices cannot train it. "
            "Remove these parameters, or give +trainer.strategy=ddp_find_unused_parameters_true."
        )


def _tell_time(model: AgeModel, data: CohortDataModule, trainer: pl.Trainer, scans: float) -> None:
    """Time a training step on a copy of the network, and say how long `scans` will take."""
    device, seconds = trainer.strategy.root_device, []
    rows = data.roles.fit[: max(2, data.batch_size // ranks.world_size())]
    # Whatever fails here fails in training too, and is better told there.
    with suppress(Exception), torch.random.fork_rng(devices=[device] * (device.type == "cuda")):
        twin = copy.deepcopy(model, {id(model.preparation): model.preparation}).to(device).train()
        inputs = twin.inputs(data.scans.volumes, rows)
        augment = augmenter(data.augment, data.scans.volumes.channels, 0)
        for _ in range(3):
            started = time.perf_counter()
            with trainer.precision_plugin.forward_context():
                outputs = twin.outputs(augment(inputs))
            outputs.sum().backward()
            float(outputs.detach().sum())  # Waits for a GPU.
            seconds.append(time.perf_counter() - started)
    if len(seconds) < 3:
        return
    minutes = _BESIDE_STEPS * sum(seconds[1:]) / 2 * scans / len(rows) / ranks.world_size() / 60
    span = f"{minutes / 60:.1f} hours" if minutes > 100 else counted(round(minutes), "minute", "minutes")
    patient = any(getattr(one, "patience", None) for one in trainer.callbacks)  # type: ignore[attr-defined]
    lighter = minutes > 20 and device.type == "cpu" and model.architecture.name == "cnn"
    log.info(
        f"Training will take {f'about {span}' if minutes >= 1 else 'under a minute'} on this machine"
        f"{', or less if it stops early' * patient}.{' model=light is several times quicker.' * lighter}"
    )


def _module(recipe: Recipe, data: CohortDataModule, start: Member | None) -> BrainAgeModule:
    if start:
        data.box, recipe = start.model.preparation.box, recipe.with_network(weights=None)
        vars(data).pop("preparation", None)
    parts = recipe.network, recipe.loss, recipe.optimizer, recipe.scheduler
    module = BrainAgeModule(
        *parts, refresh_norms=recipe.trainer.refresh_norms, fast=recipe.fast, structural=recipe.structural
    ).build(data)
    if start:
        # The last layer stays random if the pretrained one has another number of outputs.
        own, theirs = module.model.state_dict(), start.model.state_dict()
        module.model.load_state_dict(
            {key: theirs[key] if theirs[key].shape == own[key].shape else own[key] for key in own}
        )
    return module


def _adapt(model: AgeModel, start: Member, settings: Pretraining, data: CohortDataModule) -> float:
    """Ready pretrained weights by this fold's fitted scans alone, on every rank, and say how much of them to keep."""
    freeze_layers(model.network, settings.freeze)
    shrink_kernels(model.network, settings.shrink)
    skill = None
    if settings.fit_output:
        rows, rng = data.roles.fit, np.random.default_rng(data.fold_seed)
        batches = [rows[each] for each in draw_batches(data.scans.values[rows], 16, 2, rng, True)[:8]]
        inputs = (model.inputs(data.scans.volumes, each) for each in batches)
        skill = fit_output(model, inputs, data.scans.values[np.concatenate(batches)])
    if settings.keep is not None:
        return settings.keep
    # Weights that never saw these ages can rank them, which is no reason to hold on to them.
    values, (low, high) = data.scans.values[data.roles.fit], start.age_range
    seen = float(np.mean((low <= values) & (values <= high)))
    return seen * share_to_keep(start.calibration.skill, skill, n_before=start.n_fit, n_now=len(values))


def _trainer(
    recipe: Recipe,
    callbacks: list[Callback],
    epochs: int,
    loggers: list[Any],
    folder: Path | str,
    trial: bool = False,
) -> pl.Trainer:
    device, precision = choose_device(recipe.trainer.accelerator), recipe.trainer.precision
    names = {None: "32-true", torch.bfloat16: "bf16-mixed", torch.float16: "16-mixed"}
    own = components.build_each(recipe.callbacks, "callbacks")
    if odd := [type(one).__name__ for one in own if not isinstance(one, Callback)]:
        raise InputError(
            f"callbacks: {odd[0]} is not a pytorch_lightning.Callback. Derive it from that class."
        )
    arguments: dict[str, Any] = placement(device, [WholeCheckpoints()]) | {
        "precision": names[fast_dtype(device) if recipe.fast else None] if precision == "auto" else precision,
        "sync_batchnorm": device.type == "cuda" and ranks.world_size() > 1,
        "max_epochs": epochs,
        "callbacks": [*callbacks, *own],
        "logger": loggers or False,
        "default_root_dir": folder,
        "num_sanity_val_steps": 0,
        "enable_progress_bar": any(isinstance(one, pl.callbacks.ProgressBar) for one in own),
        "enable_model_summary": False,
    }
    if any(isinstance(one, pl.callbacks.LearningRateMonitor) for one in own):
        arguments["log_every_n_steps"] = 1
    for key, value in recipe.trainer.options.items():
        if key != "strategy" or not trial:
            arguments[key] = components.build(value, f"trainer.{key}") if components.is_spec(value) else value
    try:
        return pl.Trainer(**arguments)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: Lightning refused the settings: {components.reason_of(error)}.") from None


class _KeepSignals(Callback):
    """Lightning would turn SIGTERM into exit code 0, and cut short submitit's requeue on pre-emption."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


class _Report(Checkpoint):
    """Progress and the learning curve. As a `Checkpoint`, it comes after other callbacks, and Lightning adds none."""

    def __init__(self, watch: Watch, choice: ChooseEpoch) -> None:
        self.watch, self.choice = watch, choice

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self.scans, self.epochs = len(trainer.datamodule.roles.fit), trainer.max_epochs
        self.watch.progress.skip(len(self.choice.history) * self.scans)
        if not self.watch.progress.done:
            self.watch.progress.restart_clock()

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        status = f"epoch {trainer.current_epoch + 1}/{self.epochs}"
        if self.choice.history and len(trainer.datamodule.roles.validation):
            status += f", validation MAE {self.choice.history[-1]['validation_mae']:.2f}"
        if trainer.is_global_zero:
            self.watch.progress.advance(self.scans / trainer.num_training_batches, f"({status})")

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        ranks.on_first(lambda: self.watch.on_epoch(self.choice.history))

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self.watch.progress.skip((self.epochs - len(self.choice.history)) * self.scans)
