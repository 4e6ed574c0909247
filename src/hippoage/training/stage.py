"""Training one model: the pretrained one, or a fold's."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from hippoage.data import ranks
from hippoage.data.preparation import fit_preparation
from hippoage.errors import InputError
from hippoage.io.atomic import remove, write_json
from hippoage.io.progress import Progress
from hippoage.models.age import AgeModel
from hippoage.models.bundle import Bundle, Member, load_bundle, save_bundle
from hippoage.models.calibration import Calibration, conformal_half_width, fit_bias
from hippoage.models.devices import choose_device
from hippoage.models.likeness import fit_likeness
from hippoage.models.norms import refresh_norms
from hippoage.models.stopping import EpochChoice
from hippoage.training.parts import Parts
from hippoage.training.recipe import Recipe
from hippoage.training.study import Scanned

if TYPE_CHECKING:
    from hippoage.models.module import AgeModule

CHECKPOINT = "last.ckpt"
_FINAL_NORM_BATCHES = 32
_RESULT = "result.json"


@dataclass(frozen=True, eq=False)
class Stage:
    """`number` is 0 for pretraining and 1 + the index for a fold; it keeps their random draws apart."""

    name: str
    number: int
    scanned: Scanned
    parts: Parts
    max_epochs: int
    patience: int | None

    @property
    def scans_to_see(self) -> int:
        return self.max_epochs * len(self.parts.fit)


@dataclass(frozen=True, eq=False)
class Trained:
    """`predicted` is in years, for `Parts.test`. `history` has a row an epoch."""

    member: Member
    predicted: np.ndarray
    history: list[dict[str, float]]
    kept_epoch: int
    precision: str

    @property
    def validation_mae(self) -> float:
        return self.history[self.kept_epoch - 1]["validation_mae"]


def train_stage(
    stage: Stage,
    recipe: Recipe,
    start: Member | None,
    *,
    folder: Path | None,
    progress: Progress,
    on_epoch: Callable[[list[dict[str, float]]], None],
) -> Trained:
    """Fit, keep the best epoch, calibrate, and predict the held-out rows. Checkpoints go to `folder`."""
    # Lightning takes seconds to import, which predicting must not pay.
    from hippoage.training import engine

    volumes, age, parts = stage.scanned.volumes, stage.scanned.age, stage.parts
    if len(parts.fit) < 2 * ranks.world_size():
        raise InputError(
            f"{len(parts.fit)} scans cannot feed {ranks.world_size()} devices. Lower trainer.devices."
        )
    seed = int(np.random.SeedSequence([recipe.seed, stage.number]).generate_state(1)[0])
    device = choose_device(recipe.trainer.accelerator)
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.manual_seed(seed)
        model = _new_model(stage, recipe, start)
        module = _new_module(model, stage, recipe, seed, on_gpu=device.type == "cuda")
        checkpoint = folder and folder / CHECKPOINT
        engine.fit(module, recipe, checkpoint=checkpoint, progress=progress, on_epoch=on_epoch)
    model.load_state_dict(module.kept)
    model.to(device).eval()
    if recipe.trainer.refresh_norms:
        refresh_norms(model, volumes, islice(module.data.batches, _FINAL_NORM_BATCHES))
    calibration, predicted = _calibrate(model, stage), model.predict(volumes, parts.test)
    member = Member(
        model=model.cpu(),
        calibration=calibration,
        likeness=fit_likeness(volumes, parts.fit, model.preparation),
        mean_age=float(np.sort(age[np.setdiff1d(_training_rows(parts), parts.test)]).mean()),
        age_range=(float(age[parts.fit].min()), float(age[parts.fit].max())),
        held_out=frozenset(mark for scan in volumes.subset(parts.test).fingerprints for mark in scan),
    )
    return Trained(
        member, predicted, module.history, module.choice.kept_epoch, engine.precision(recipe, device)
    )


def is_trained(folder: Path) -> bool:
    return (folder / _RESULT).is_file()


def save_trained(trained: Trained, stage: Stage, folder: Path) -> None:
    volumes = stage.scanned.volumes
    save_bundle(Bundle(volumes.grid, volumes.channels, (trained.member,)), folder / "model")
    fields = ("predicted", "history", "kept_epoch", "precision")
    write_json(folder / _RESULT, {name: getattr(trained, name) for name in fields})
    remove(folder / CHECKPOINT)


def load_trained(folder: Path) -> Trained:
    result = json.loads((folder / _RESULT).read_bytes())
    result["predicted"] = np.array(result["predicted"], dtype=np.float64)
    return Trained(load_bundle(folder / "model").folds[0], **result)


def _training_rows(parts: Parts) -> np.ndarray:
    return np.concatenate([parts.fit, parts.validation, parts.calibration])


def _new_model(stage: Stage, recipe: Recipe, start: Member | None) -> AgeModel:
    rows = stage.parts.fit
    box = start.model.preparation.box if start else None
    preparation = fit_preparation(
        stage.scanned.volumes, rows, crop=recipe.crop, scale=recipe.standardise, box=box
    )
    age = stage.scanned.age[rows]
    offset, scale = (float(age.mean()), max(float(age.std()), 1e-3)) if recipe.standardise else (0.0, 1.0)
    model = AgeModel(recipe.model, preparation, offset, scale)
    if start:
        model.load_state_dict(start.model.state_dict())
    return model.set_fast(recipe.fast)


def _new_module(model: AgeModel, stage: Stage, recipe: Recipe, seed: int, *, on_gpu: bool) -> "AgeModule":
    from hippoage.data.datamodule import CohortDataModule
    from hippoage.models.module import AgeModule

    trainer, age = recipe.trainer, stage.scanned.age
    data = CohortDataModule(
        stage.scanned.volumes,
        model.preparation,
        stage.parts.fit,
        batch_size=trainer.batch_size,
        augmentation=recipe.augment,
        stratify_by=age[stage.parts.fit] if trainer.stratify_batches else None,
        seed=seed,
        workers=4 * on_gpu if trainer.workers is None else trainer.workers,
        pin_memory=on_gpu,
    )
    annealed = recipe.optimizer.schedule == "one_cycle"
    return AgeModule(
        model,
        data,
        age,
        stage.parts.validation,
        optimizer=recipe.optimizer,
        max_epochs=stage.max_epochs,
        choice=EpochChoice(leeway=0.5 if annealed else 0.0, patience=stage.patience),
        refresh=trainer.refresh_norms,
    )


def _calibrate(model: AgeModel, stage: Stage) -> Calibration:
    """The interval comes from people who chose nothing; the bias line may use those who chose the epoch too.

    Each gives one scan, as a person's errors are too alike to count as several.
    """
    calibration, validation = map(
        stage.scanned.one_a_person, (stage.parts.calibration, stage.parts.validation)
    )
    rows, count = np.concatenate([calibration, validation]), len(calibration)
    age, predicted = stage.scanned.age[rows], model.predict(stage.scanned.volumes, rows)
    slope, intercept = fit_bias(age, predicted)
    return Calibration(slope, intercept, conformal_half_width(age[:count], predicted[:count]))
