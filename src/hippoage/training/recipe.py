"""Everything that decides how a model is trained; `configs/training.yaml` explains each field."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from hippoage.data.augmentation import Augmentation
from hippoage.data.source import CohortSource
from hippoage.models.networks import Architecture
from hippoage.models.optimizer import Optimizer

Accelerator = Literal["auto", "cpu", "gpu", "cuda"]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0)]


@dataclass(frozen=True, kw_only=True)
class Hardware:
    accelerator: Accelerator = "auto"
    devices: Count = 1
    num_nodes: Count = 1
    workers: Annotated[int, Field(ge=0)] | None = None


@dataclass(frozen=True, kw_only=True)
class Trainer(Hardware):
    """The `trainer.*` keys."""

    max_epochs: Count = 20
    patience: Count | None = None
    batch_size: Annotated[int, Field(ge=2)] = 8
    stratify_batches: bool = True
    refresh_norms: bool = True
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "auto"


@dataclass(frozen=True, kw_only=True)
class Pretraining(CohortSource):
    """A cohort to train on first (`table` and the other `data.*` keys), or an earlier `run` to begin from."""

    run: Path | None = None
    same_study: bool = False
    max_epochs: Count | None = None
    validation: Annotated[float, Field(gt=0, le=0.5)] = 0.2


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The keys of `hippoage train`, less those of the cohort and the output."""

    model: Architecture = field(default_factory=Architecture)
    trainer: Trainer = field(default_factory=Trainer)
    optimizer: Optimizer = field(default_factory=Optimizer)
    augment: Augmentation = field(default_factory=Augmentation)
    pretrain: Pretraining = field(default_factory=Pretraining)
    folds: Annotated[int, Field(ge=2)] = 5
    split_by: Literal["family", "site"] = "family"
    seed: Seed = 0
    split_seed: Seed | None = None
    early_stopping: Literal["inner", "held_out"] = "inner"
    validation: Annotated[float, Field(gt=0, le=0.4)] = 0.1
    calibration: Annotated[float, Field(ge=0, le=0.3)] = 0.1
    standardise: bool = True
    crop: bool = True
    fast: bool = True

    @property
    def fold_seed(self) -> int:
        return self.seed if self.split_seed is None else self.split_seed
