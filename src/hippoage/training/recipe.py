"""Everything that decides how a model is trained: the keys that `train`, `compare` and `sweep` share."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from hippoage import components
from hippoage.components import TARGET, Spec
from hippoage.data.augmentation import Augmentation
from hippoage.data.controls import Controls
from hippoage.data.source import CohortSource
from hippoage.data.target import Kind
from hippoage.errors import InputError
from hippoage.models.networks import SIDELESS, Architecture, read_architecture
from hippoage.models.optimizer import Optimizer
from hippoage.settings import as_config, changed_keys, from_config

Accelerator = Literal["auto", "cpu", "gpu", "cuda"]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0)]
# Lightning's arguments that other keys decide.
OWNED = (
    "callbacks",
    "logger",
    "plugins",
    "use_distributed_sampler",
    "enable_checkpointing",
    "default_root_dir",
)
_OF_NETWORKS = (
    *("trainer", "optimizer", "loss", "scheduler", "callbacks", "transforms", "augment", "pretrain"),
    *("early_stopping", "standardise", "crop", "fast", "structural", "ensemble"),
)


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """Where work runs.

    Attributes:
        accelerator: ``auto`` takes a GPU if there is one.
        devices: Processes on each node, one a GPU.
        num_nodes: Nodes, under torchrun or SLURM.
        workers: Loader processes for each device; None is 4 on a GPU and 0 on the CPU.
    """

    accelerator: Accelerator = "auto"
    devices: Count = 1
    num_nodes: Count = 1
    workers: Annotated[int, Field(ge=0)] | None = None


@dataclass(frozen=True, kw_only=True)
class Trainer(Hardware):
    """The ``trainer.*`` keys.

    Attributes:
        max_epochs: For each fold.
        patience: Stop after so many epochs without a better validation error.
        batch_size: Scans a step, over all devices together.
        stratify_batches: Make every batch span the target's range.
        refresh_norms: Recompute batch-norm statistics on training scans before the model is scored.
        precision: Of training; predictions are always made in float32.
        options: Further arguments of Lightning's ``Trainer``, such as ``gradient_clip_val``.
    """

    max_epochs: Count = 20
    patience: Count | None = None
    batch_size: Annotated[int, Field(ge=2)] = 8
    stratify_batches: bool = True
    refresh_norms: bool = True
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "auto"
    options: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def option_names() -> list[str]:
        import pytorch_lightning as pl

        return list(inspect.signature(pl.Trainer).parameters)

    @classmethod
    def takes_option(cls, name: str, node: Mapping[str, Any]) -> bool:
        return name in cls.option_names()


@dataclass(frozen=True, kw_only=True)
class Pretraining(CohortSource):
    """A cohort to train on first, given by `table` and the other ``data.*`` keys, or an earlier run to begin from.

    Attributes:
        run: That run's folder. Its pretrained model is used, or else that of its first fold.
        same_study: The two tables share their ids, so a person or family in both is refused.
        max_epochs: None is the trainer's.
        validation: The share of the families that chooses the epoch.
        lr: The learning rate of pretraining; None is the optimiser's, which fine-tuning always takes.
        fit_output: Before fine-tuning, scale and shift the output to fit the new cohort.
        shrink: Before fine-tuning, multiply kernels by this. Batch norm undoes it, so they only learn faster.
        freeze: How many of the first convolutions fine-tuning leaves as they are.
        keep: The share of the pretrained weights in the final ones. None goes by the cohorts' sizes if the pretrained
            network does about as well on the new cohort as on its own and has seen its ages, and is otherwise 0.
        compare: Also train each fold from scratch, and report whether pretraining helped.
    """

    run: Path | None = None
    same_study: bool = False
    max_epochs: Count | None = None
    validation: Annotated[float, Field(gt=0, le=0.5)] = 0.2
    lr: Annotated[float, Field(ge=0)] | None = None
    fit_output: bool = True
    shrink: Annotated[float, Field(ge=0.05, le=1)] = 0.3
    freeze: Annotated[int, Field(ge=0)] = 0
    keep: Annotated[float, Field(ge=0, le=1)] | None = None
    compare: bool = False


# Fine-tuning as the first release did it.
PLAIN_FINE_TUNING: dict[str, Any] = {"fit_output": False, "shrink": 1.0, "keep": 0.0}


def read_model(given: Any) -> Any:
    """A ``model`` as an `Architecture`, a `Stack`, or the spec of any other estimator."""
    if isinstance(given, Architecture | Stack):
        return given
    node = components.spec_of(given)
    if not isinstance(node, dict):
        raise InputError(f"model={given}: is neither a preset nor a model. See hippoage train --help.")
    if node.get("name") == "stack":
        return from_config(Stack, node, prefix="model.")
    if TARGET not in node or not hasattr(components.target_of(node, "model"), "fit"):
        return read_architecture(node)
    if node.get("name") == "custom":
        node = {key: value for key, value in node.items() if key != "name" and (key, value) not in _UNSET}
    return node


_UNSET: list[tuple[str, Any]] = [
    ("options", {}),
    *((key, None) for key in ("target", "layers", "weights", "ceil_mode")),
]
ModelSettings = Annotated[Architecture | Spec, PlainValidator(read_model)]


@dataclass(frozen=True, kw_only=True)
class Stack:
    """A weighted mean of several models. The validation people set the weights, which lean towards equal ones.

    Attributes:
        parts: Each model's settings, by a name of your choice. At most one is a network.
        name: Always ``stack``.
    """

    parts: dict[str, ModelSettings]
    name: Literal["stack"] = "stack"

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", {name: read_model(part) for name, part in self.parts.items()})


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The keys of ``hippoage train``, less those of the cohort and the output.

    Wherever a dict with a ``_target_`` is taken, so is the object itself. Each fold gets its own copy.

    Attributes:
        model: An `Architecture` or any torch module; a `Stack`; or another estimator, scikit-learn's included.
        trainer: Epochs, batches, hardware, and Lightning's own arguments.
        optimizer: The optimiser.
        loss: None is the mean absolute error, or balanced cross-entropy for labels.
        scheduler: None follows ``optimizer.schedule``.
        callbacks: Lightning callbacks, by names of your choice.
        augment: Random changes to training scans.
        transforms: Further MONAI transforms of training scans, by name and in order.
        pretrain: What to train on first.
        target: The column to predict; None is age.
        target_kind: Whether it holds numbers or labels; ``auto`` takes text, or two values, for labels.
        controls: Who is learnt from, if not everybody.
        folds: The number of cross-validation folds.
        split_by: ``family`` stratifies by the target, and ``site`` holds out whole sites.
        seed: For the weights, the batches and, unless `split_seed` is given, the folds.
        split_seed: For the folds alone.
        early_stopping: Who chooses the epoch: people inside the training part, or the reported fold.
        validation: The share of the training part that chooses the epoch; 0 fits them too, and keeps the last.
        calibration: None takes the 90% interval and the bias line from the other folds' held-out errors. A share
            of the training part is set aside for them instead; with 0 there is no interval.
        scale_scans: Scale each scan by its own brightness. ``auto`` does so for channels in arbitrary units.
        smooth_mm: The full width at half maximum of Gaussian smoothing.
        harmonise: ``combat`` removes site effects.
        standardise: Scale the target and each channel for a network.
        crop: Crop a network's input to the brain.
        fast: Use fused layers, channels-last memory and 16-bit training where the hardware has it.
        structural: Train ``cnn`` or ``light`` as suits structural images. ``auto`` does so if they have no negative values.
        ensemble: Train so many networks in each fold, from different random draws, and predict with their mean.
    """

    model: ModelSettings = field(default_factory=Architecture)
    trainer: Trainer = field(default_factory=Trainer)
    optimizer: Optimizer = field(default_factory=Optimizer)
    loss: Spec | None = None
    scheduler: Spec | None = None
    callbacks: dict[str, Spec | None] = field(default_factory=dict)
    augment: Augmentation = field(default_factory=Augmentation)
    transforms: dict[str, Spec | None] = field(default_factory=dict)
    pretrain: Pretraining = field(default_factory=Pretraining)
    target: str | None = None
    target_kind: Kind = "auto"
    controls: Controls = field(default_factory=Controls)
    folds: Annotated[int, Field(ge=2)] = 5
    split_by: Literal["family", "site"] = "family"
    seed: Seed = 0
    split_seed: Seed | None = None
    early_stopping: Literal["inner", "held_out"] = "inner"
    validation: Annotated[float, Field(ge=0, le=0.4)] = 0.1
    calibration: Annotated[float, Field(ge=0, le=0.3)] | None = None
    scale_scans: bool | Literal["auto"] = "auto"
    smooth_mm: Annotated[float, Field(ge=0, le=100)] = 0.0
    harmonise: Literal["none", "combat"] = "none"
    standardise: bool = True
    crop: bool = True
    fast: bool = True
    structural: bool | Literal["auto"] = "auto"
    ensemble: Count = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", read_model(self.model))
        for key in ("loss", "scheduler", "callbacks", "transforms"):
            object.__setattr__(self, key, components.spec_of(getattr(self, key)))

    @property
    def fold_seed(self) -> int:
        return self.seed if self.split_seed is None else self.split_seed

    @property
    def parts(self) -> dict[str, Architecture | Spec]:
        """The model's settings, or those of each model in a stack."""
        return self.model.parts if isinstance(self.model, Stack) else {"model": self.model}

    @property
    def network(self) -> Architecture | None:
        return next((part for part in self.parts.values() if isinstance(part, Architecture)), None)

    def with_model(self, model: Any) -> Any:
        """A copy that trains `model`, which is anything that `read_model` takes."""
        return replace(self, model=model)

    def with_network(self, **keys: Any) -> Any:
        """A copy in which these keys of the network are changed."""
        parts = {
            name: replace(one, **keys) if isinstance(one, Architecture) else one
            for name, one in self.parts.items()
        }
        return self.with_model(Stack(parts=parts) if isinstance(self.model, Stack) else parts["model"])

    def following(self, other: "Recipe") -> Any:
        """A copy with `other`'s values of the keys that earlier work may have settled."""
        keys = "model", "calibration", "scale_scans", "structural", "pretrain"
        return replace(self, **{key: getattr(other, key) for key in keys})

    def as_first_released(self, calibration: float | None) -> "Recipe":
        """With the choices that are left open made as the first release made them, and its `calibration`."""
        recipe = self.with_network(**vars(self.network.following({}))) if self.network else self
        return replace(
            recipe,
            calibration=calibration if self.calibration is None else self.calibration,
            scale_scans=self.scale_scans is True,
            structural=self.structural is True,
            pretrain=replace(self.pretrain, **PLAIN_FINE_TUNING),
        )

    def config(self) -> dict[str, Any]:
        """The recipe's own keys, as plain values."""
        return {key.name: as_config(getattr(self, key.name)) for key in fields(Recipe)}

    def network_keys(self) -> list[str]:
        """The keys that were set, and that only a network has a use for."""
        changed = changed_keys(Recipe(**{key: getattr(self, key) for key in _OF_NETWORKS}))
        return [key for key in changed if key not in {f"trainer.{one.name}" for one in fields(Hardware)}]

    def without_network(self) -> "Recipe":
        """With the keys that only a network uses back at their defaults."""
        return replace(self, **{key: getattr(Recipe(), key) for key in _OF_NETWORKS})

    def check(self) -> None:
        """Refuse keys that do not apply, or that contradict each other."""
        networks, keys = (
            [part for part in self.parts.values() if isinstance(part, Architecture)],
            self.network_keys(),
        )
        for network in networks:
            network.check()
        owned = [f"trainer.{key}" for key in self.trainer.options if key in OWNED]
        watched = [str(spec.get("monitor")) for spec in self.callbacks.values() if spec]
        faults = {
            f"{', '.join(keys)}: applies to networks only, and this model is none. Drop the key.": keys
            and not networks,
            "model.parts: a stack takes two or more models, at most one of them a network, and no other stack.": (
                isinstance(self.model, Stack)
                and (
                    len(self.parts) < 2
                    or len(networks) > 1
                    or any(isinstance(one, Stack) for one in self.parts.values())
                )
            ),
            f"{', '.join(owned)}: hippoage sets this. Use the keys callbacks, logger and output.": owned,
            "scheduler replaces optimizer.schedule=constant. Give one of them; optimizer.schedule=one_cycle undoes an "
            "experiment's choice.": self.scheduler and self.optimizer.schedule == "constant",
            "harmonise=combat cannot be used with split_by=site: ComBat knows nothing of a site that it was not fitted "
            "on. Drop one of the two.": self.harmonise == "combat" and self.split_by == "site",
            "validation=0 leaves nobody for trainer.patience, scheduler=plateau or a callback's monitor to watch. "
            "Drop one of them.": (
                not self.validation
                and self.early_stopping == "inner"
                and (
                    self.trainer.patience
                    or "Plateau" in str(self.scheduler)
                    or any(name.startswith("val/") for name in watched)
                )
            ),
            "pretrain.compare, pretrain.freeze and pretrain.keep need pretrain.table or pretrain.run. Give one.": (
                (self.pretrain.compare or self.pretrain.freeze or self.pretrain.keep)
                and not (self.pretrain.table or self.pretrain.run)
            ),
            "pretrain.lr needs pretrain.table. Give it, or drop the key.": (
                self.pretrain.lr is not None and not self.pretrain.table
            ),
            "pretrain.table and pretrain.run are both given. Drop one of them.": self.pretrain.table
            and self.pretrain.run,
            "model.weights and pretrain.run both give the first weights. Drop one of them.": (
                self.pretrain.run and networks and networks[0].weights
            ),
        }
        if found := [fault for fault, is_there in faults.items() if is_there]:
            raise InputError(*found)


def first_release_model(node: Mapping[str, Any]) -> dict[str, Any]:
    """The ``model.*`` keys that the first release stored, less those that it ignored, and with its pooling."""
    ignored = read_architecture(node).inapplicable
    return {key: value for key, value in node.items() if key not in ignored} | (
        dict.fromkeys(SIDELESS, False) if node.get("name") == "cnn" and not node.get("target") else {}
    )
