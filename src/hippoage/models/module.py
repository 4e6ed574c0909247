"""The LightningModule that trains any network on any target."""

import inspect
import logging
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
import torch.distributed as dist
from pydantic import TypeAdapter
from pytorch_lightning import Callback, LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hippoage import components
from hippoage.components import TARGET
from hippoage.data.datamodule import Batch, CohortDataModule
from hippoage.errors import InputError
from hippoage.models.age import AgeModel
from hippoage.models.callbacks import RefreshNorms
from hippoage.models.cnn import BrainAgeCNN
from hippoage.models.networks import SIDELESS, Architecture, read_architecture
from hippoage.models.optimizer import Optimizer
from hippoage.models.storage import GridRecord, ModelRecord, empty_network, restore_preparation, store_model
from hippoage.models.structural import LocalLoss, looks_structural, recording, shifted
from hippoage.models.weights import Matches, load_weights, scans_behind
from hippoage.phrasing import listing
from hippoage.records import check_version, read_record
from hippoage.settings import as_config, from_config
from hippoage.shipped import CONFIGS

CHECKPOINT_VERSION = 2
log = logging.getLogger(__name__)


class BrainAgeModule(LightningModule):
    """A network, a loss and an optimiser, for a stock ``Trainer`` and a `CohortDataModule`.

    It logs ``train/loss``, ``train/mae``, ``val/loss``, ``val/mae`` and ``test/mae`` once an epoch. The last two count
    each scan once on any number of devices. Errors are in the target's units; for labels, they are 1 less the true
    label's probability, with each label weighing the same. The network is built when the module first meets a
    datamodule, since its size depends on the images. From then on it keeps that fold's steps, as do its checkpoints.

    Each of the first four arguments may also be the name of a preset, such as ``"sfcn"`` or ``"huber"``, or a dict
    with a ``_target_``.

    Args:
        network: Any module that maps (batch, channels, x, y, z) to a number a scan, a class that makes one, or an
            `Architecture`. None is the default CNN.
        loss: A module called with ``(predicted, target)`` in the target's units, or with logits and label numbers.
            None is the mean absolute error, or for labels cross-entropy with each label weighing the same.
        optimizer: A function of the parameters, such as ``partial(torch.optim.SGD, lr=0.01)``. None is AdamW.
        scheduler: A function of the optimiser. If it names an argument ``total_steps``, it is given that and steps
            after every batch; otherwise it steps after every epoch. None is one cycle.
        lr: A learning rate in place of the optimiser's own. ``Tuner.lr_find`` sets it.
        refresh_norms: Add the `RefreshNorms` callback, unless the trainer has one.
        fast: Use fused layers and channels-last memory, which compute the same function.
        structural: Train the default or the light network as suits structural images: shift them by up to a voxel,
            start from small weights, and ask each part of the brain for the target on its own. ``"auto"`` does so
            if the images have no negative values, unless the target has three labels or more.

    Attributes:
        model: The network with its steps and its target's scale.
        is_structural: Whether it is trained as for structural images.
        errors: The absolute error of each scan in the latest validation or test.

    Raises:
        InputError: If an argument cannot be built, a checkpoint names code that `hippoage.trust` has not, or a
            datamodule has another grid, other channels or another target than the module was trained on.

    Example:
        >>> import pytorch_lightning as pl
        >>> from hippoage.simulate import simulate_fc
        >>> data = CohortDataModule(simulate_fc("cohort", n=20, voxel_mm=16), folds=2, fold=0)
        >>> trainer = pl.Trainer(max_epochs=1, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(BrainAgeModule(loss="huber"), datamodule=data)
        >>> "val/mae" in trainer.callback_metrics
        True
    """

    model: AgeModel

    def __init__(
        self,
        network: Any = None,
        loss: Any = None,
        optimizer: Any = None,
        scheduler: Any = None,
        *,
        lr: float | None = None,
        refresh_norms: bool = True,
        fast: bool = True,
        structural: bool | Literal["auto"] = "auto",
    ) -> None:
        super().__init__()
        given = {"network": network, "loss": loss, "optimizer": optimizer, "scheduler": scheduler}
        specs = {key: _describe(key, value) for key, value in given.items()}
        plain = {"lr": lr, "refresh_norms": refresh_norms, "fast": fast, "structural": structural}
        self.save_hyperparameters(specs | plain)
        self.is_structural = False
        self._local_loss: LocalLoss | None = None
        self._objects = {key: value for key, value in given.items() if isinstance(value, nn.Module)}
        self.matches: Matches | None = None
        self.errors = np.zeros(0)
        self._errors: list[tuple[Tensor, Tensor, Tensor]] = []
        # Only what a checkpoint says is doubted: these may be the user's, or come from one.
        self._stored = False
        self._shares: list[float] = []
        self._range = (0.0, 1.0)
        self._takes: dict[str, list[str]] = {}
        self._fitted_on: set[str] = set()

    @property
    def is_built(self) -> bool:
        return hasattr(self, "model")

    def build(self, data: CohortDataModule) -> "BrainAgeModule":
        """Fit the steps and the target's scale to a fold's training scans, and build the network.

        A ``Trainer`` does this for you. Call it yourself to hand over loaders, or to use ``strategy="ddp_spawn"``.
        """
        for target in components.targets_in(dict(self.hparams)):
            components.trust(target)
        architecture, values = self._architecture(), data.scans.values[data.roles.fit]
        architecture.check()
        components.trust(architecture.target or "")
        labels = len(data.scans.target.labels)
        self._shares = (
            (np.bincount(values.astype(int), minlength=labels) / len(values)).tolist() if labels else []
        )
        self._range = float(values.min()), float(values.max())
        scaled = data.standardise and not labels
        scaling = (float(values.mean()), float(values.std()) or 1.0) if scaled else (0.0, 1.0)
        bins, network = self._build_loss(), self._objects.pop("network", None)
        self.model = AgeModel(
            architecture, data.preparation, *scaling, labels=labels, bins=bins, network=network
        )
        self._choose_structural(data)
        if architecture.weights:
            self.matches = load_weights(self.model.network, architecture.weights)
            log.info(f"model.weights: {self.matches}.")
            self._fitted_on = scans_behind(architecture.weights)
            if self._seen_among_held_out(data):
                raise InputError(
                    f"model.weights={architecture.weights}: was trained on scans that are held out here, so the "
                    "error would be too good. Give weights that were trained on other people."
                )
        self.model.set_fast(self.hparams["fast"])
        self._takes = _kind_of(data)
        self._prepare(data)
        return self

    def configure_callbacks(self) -> list[Callback]:
        # The first hook that sees the datamodule. Callbacks that average weights copy the module before `setup`.
        trainer: Any = self.trainer
        if data := self._datamodule():
            if not self.is_built:
                self.build(data)
            self._prepare(data)
        elif not self.is_built:
            raise InputError(
                "Give the trainer datamodule=CohortDataModule(...), or call module.build(data) first."
            )
        present = any(isinstance(callback, RefreshNorms) for callback in trainer.callbacks)
        return [RefreshNorms()] if self.hparams["refresh_norms"] and not present else []

    def configure_optimizers(self) -> Any:
        keys = self.hparams["optimizer"] or {}
        if self._stored:
            components.require_trusted([keys, self.hparams["scheduler"]], "The checkpoint")
        settings = from_config(Optimizer, components.with_own_rates(keys), prefix="optimizer.")
        spec = dict(self.hparams["scheduler"] or _preset("scheduler", settings.schedule))
        optimizer = settings.build([weights for weights in self.parameters() if weights.requires_grad])
        for group in optimizer.param_groups if self.hparams["lr"] is not None else ():
            group["lr"] = self.hparams["lr"]
        named = inspect.signature(components.target_of(spec, "scheduler")).parameters
        interval = spec.pop("interval", "step" if "total_steps" in named else "epoch")
        lengths = {"total_steps": self.trainer.estimated_stepping_batches, "T_max": self.trainer.max_epochs}
        scheduler = components.build(spec, "scheduler", optimizer, **lengths)
        watched = {"monitor": "val/mae", "strict": False} if isinstance(scheduler, ReduceLROnPlateau) else {}
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": interval, **watched},
        }

    def forward(self, image: Tensor) -> Tensor:
        """Predictions for prepared images: (batch,) in the target's units, or (batch, labels) of probabilities."""
        if not self.is_built:
            raise InputError(
                "The network is not built yet. Fit the module, or call module.build(data) first."
            )
        return self.model.read_out(self.model.outputs(image))

    def on_train_start(self) -> None:
        if data := self._datamodule():
            if self.is_structural and not self._local_loss:
                self._local_loss = LocalLoss.fit(data)
            self._fitted_on.update(*data.scans.volumes.subset(data.roles.fit).fingerprints)

    def on_test_start(self) -> None:
        if (data := self._datamodule()) and (seen := self._seen_among_held_out(data)):
            log.warning(
                f"The module was trained on {seen} of these {len(data.roles.test)} test scans, so test/mae is too "
                "good. Make a new module for each fold, and test it with that fold's datamodule."
            )

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if not hasattr(self, "loss"):
            self._build_loss()
        image, target, local = batch["image"], batch["target"], self._local_loss
        with recording(self.model.network if local else None) as cells:
            outputs = self.model.outputs(shifted(image) if local else image)
        loss = self.loss(outputs, target).mean()
        errors, weights = self._errors_of(self.model.read_out(outputs.detach()), target)
        logged = {"train/loss": loss.detach(), "train/mae": (errors * weights).mean()}
        self.log_dict(logged, on_step=False, on_epoch=True, batch_size=len(target), sync_dist=True)
        return loss / self._loss_unit() + (local(cells, target) if local else 0)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        outputs, target = self.model.outputs(batch["image"]), batch["target"]
        self._errors.append((batch["row"], *self._errors_of(self.model.read_out(outputs), target)))
        if hasattr(self, "loss"):
            self.log("val/loss", self.loss(outputs, target).mean(), batch_size=len(target), sync_dist=True)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._errors.append((batch["row"], *self._errors_of(self(batch["image"]), batch["target"])))

    def predict_step(self, batch: Batch, batch_idx: int) -> Batch:
        return {"row": batch["row"], "predicted": self(batch["image"])}

    def on_validation_epoch_end(self) -> None:
        self._log_errors("val/mae")

    def on_test_epoch_end(self) -> None:
        self._log_errors("test/mae")

    def on_train_epoch_end(self) -> None:
        # Lightning would step it after the epoch's checkpoint, and a resumed run would miss that step.
        if isinstance(scheduler := self.lr_schedulers(), ReduceLROnPlateau) and len(self.errors):
            scheduler.step(float(self.errors.mean()))

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record, steps = store_model(self.model, weights=False)
        checkpoint["hippoage"] = {
            "format_version": CHECKPOINT_VERSION,
            "model": as_config(record),
            "grid": as_config(GridRecord.of(self.model.preparation.mask.grid)),
            "settled": {key: getattr(self.model.architecture, key) for key in SIDELESS},
            "steps": steps,
            "target": {"shares": self._shares, "range": self._range},
            "takes": self._takes,
            "structural": self.is_structural,
            "fitted_on": sorted(self._fitted_on),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint.get("hippoage", {})
        check_version(Path("The checkpoint"), state, CHECKPOINT_VERSION)
        if state["format_version"] == 1:
            if not self.is_built:
                raise InputError(
                    "This checkpoint holds weights alone. Repeat its `hippoage train` command to resume."
                )
            return
        record, grid = (
            TypeAdapter(ModelRecord).validate_python(state["model"]),
            GridRecord(**state["grid"]).grid(),
        )
        architecture = self._architecture().following(state["settled"])
        self.is_structural = state.get("structural", False)
        self._local_loss = self._local_loss if self.is_structural else None
        self._shares, self._range = state["target"]["shares"], state["target"]["range"]
        self._takes, self._fitted_on = state.get("takes", self._takes), set(state.get("fitted_on", ()))
        if not self.is_built:
            self._stored = True
            self.model = empty_network(
                record, state["steps"], grid, architecture, self._objects.pop("network", None)
            )
            self.model.set_fast(self.hparams["fast"])
            if any(name.startswith("loss.") for name in checkpoint["state_dict"]):
                self._build_loss()
        else:
            # The checkpoint may be of another fold than the datamodule, and its weights fit only its own steps.
            self.model.preparation = restore_preparation(record, state["steps"], grid)
            self.model.age_offset, self.model.age_scale = record.age_offset, record.age_scale
            self.model.bins = record.bins
            if data := self._datamodule():
                self._prepare(data)

    def _seen_among_held_out(self, data: CohortDataModule) -> int:
        scans = data.scans.volumes.subset(data.roles.test).fingerprints
        return sum(not self._fitted_on.isdisjoint(marks) for marks in scans)

    def _datamodule(self) -> CohortDataModule | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, CohortDataModule) else None

    def _prepare(self, data: CohortDataModule) -> None:
        """Have `data` prepare its scans with this model's steps, if they are of the kind that the model takes."""
        if not data.scans.volumes.grid.matches(self.model.preparation.mask.grid):
            raise InputError("The datamodule's images are on another grid than the module was trained on.")
        for what, theirs in _kind_of(data).items():
            if theirs != (ours := self._takes.get(what, theirs)):
                raise InputError(
                    f"The datamodule has the {what} {listing(theirs)}, where the module was trained on "
                    f"{listing(ours)}. Give a table with just these, in this order."
                )
        data.trained_preparation = self.model.preparation

    def _choose_structural(self, data: CohortDataModule) -> None:
        choice, network = self.hparams["structural"], self.model.network
        if choice not in (True, False, "auto"):
            raise InputError(f'structural={choice}: give true, false or "auto".')
        if self.model.architecture.own or not isinstance(network, BrainAgeCNN) or self.model.labels > 2:
            if choice is True:
                raise InputError(
                    "structural=true applies to model=cnn and model=light, with a number or two labels as the target. "
                    "Drop the key."
                )
        elif choice is True or (choice == "auto" and looks_structural(data)):
            self.is_structural, self._local_loss = True, LocalLoss.fit(data)
            network.start_small()

    def _architecture(self) -> Architecture:
        return read_architecture(self.hparams["network"] or {})

    def _build_loss(self) -> list[float]:
        """Returns the centres of the bins that the loss wants outputs for, if it does."""
        spec = self.hparams["loss"]
        if self._stored:
            components.require_trusted(spec, "The checkpoint")
        self.loss: Any
        if "loss" in self._objects:
            self.loss = self._objects["loss"]
        elif spec is None:
            self.loss = self._balanced_cross_entropy if self._shares else nn.L1Loss()
        elif inspect.isroutine(function := components.target_of(spec, "loss")) and _takes_two(function):
            self.loss = components.maker(spec, "loss")
        else:
            self.loss = components.build(spec, "loss")
        for_numbers = isinstance(self.loss, nn.L1Loss | nn.MSELoss | nn.HuberLoss) or hasattr(
            self.loss, "bin_centres"
        )
        if self._shares and for_numbers:
            raise InputError(
                f"loss: {spec[TARGET]} is for numbers, and the target holds labels. Drop the key."
            )
        return list(self.loss.bin_centres(*self._range)) if hasattr(self.loss, "bin_centres") else []

    def _balanced_cross_entropy(self, logits: Tensor, target: Tensor) -> Tensor:
        return nn.functional.cross_entropy(logits, target, reduction="none") * self._label_weights(target)

    def _label_weights(self, target: Tensor) -> Tensor:
        shares = torch.tensor(self._shares, device=target.device).clamp(min=1e-3)
        return 1 / (len(shares) * shares[target])

    def _loss_unit(self) -> float:
        """The loss is divided by this, so that a learning rate means the same whatever the target's units."""
        scale = 1.0 if self.model.bins else self.model.age_scale
        if isinstance(self.loss, nn.HuberLoss):
            return scale * min(scale, self.loss.delta)
        return scale**2 if isinstance(self.loss, nn.MSELoss) else scale

    def _errors_of(self, predicted: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Each scan's error, and its weight."""
        if self.model.labels:
            return 1 - predicted.gather(1, target[:, None])[:, 0], self._label_weights(target)
        return (predicted - target).abs(), torch.ones_like(predicted)

    def _log_errors(self, name: str) -> None:
        """Lightning repeats scans to divide them evenly among devices, so each is counted once by its row."""
        mine = [torch.cat(column).cpu().numpy() for column in zip(*self._errors, strict=True)]
        everyone: list[Any] = [mine] * self.trainer.world_size
        if len(everyone) > 1:
            dist.all_gather_object(everyone, mine)
        rows, errors, weights = map(np.concatenate, zip(*everyone, strict=True))
        once = np.unique(rows, return_index=True)[1]
        self.errors, self._errors = errors[once].astype(np.float64) * weights[once] / weights[once].mean(), []
        self.log(name, float(self.errors.mean()), prog_bar=True, sync_dist=True)


def _kind_of(data: CohortDataModule) -> dict[str, list[str]]:
    target, channels = data.scans.target, data.scans.volumes.channels
    return {"channels": list(channels), "target": [target.column or "age"], "labels": list(target.labels)}


def _describe(key: str, value: Any) -> Any:
    """An argument as plain values, which a checkpoint can hold and read back without pickle."""
    if isinstance(value, str):
        return _preset("model" if key == "network" else key, value)
    if isinstance(value, Architecture | Optimizer):
        return as_config(value)
    if isinstance(value, torch.optim.Optimizer | torch.optim.lr_scheduler.LRScheduler):
        raise InputError(
            f"{key}: give a function that makes it, such as functools.partial({type(value).__name__}, ...), "
            "since it is made when training starts."
        )
    return as_config(components.spec_of(value))


def _takes_two(function: Any) -> bool:
    """Whether a function is itself a loss, and does not make one."""
    return sum(one.default is one.empty for one in inspect.signature(function).parameters.values()) == 2


def _preset(group: str, name: str) -> dict[str, Any]:
    names = sorted(file.stem for file in (CONFIGS / group).glob("*.yaml"))
    if name not in names:
        raise InputError(f"{group}={name}: there is no such {group}. Choose from {', '.join(names)}.")
    return read_record(CONFIGS / group / f"{name}.yaml")
