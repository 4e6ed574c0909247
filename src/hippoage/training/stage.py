"""Training one model, of any kind: the pretrained one, or a fold's."""

import json
import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hippoage import components
from hippoage.baselines.estimator import Estimate
from hippoage.data.scans import Scans
from hippoage.data.splits import Roles
from hippoage.errors import InputError, RunError
from hippoage.io.atomic import remove, write_json
from hippoage.models.bundle import Bundle, Member, load_bundle, networks_of, save_bundle
from hippoage.models.calibration import Calibration, calibrate, conformal_half_width
from hippoage.models.classical import LinearModel, Model, StackedModel, VoxelModel
from hippoage.models.devices import choose_device
from hippoage.models.drift import summarise_scans
from hippoage.models.networks import Architecture
from hippoage.training.estimators import fit_estimator, make_estimator, stack_weights
from hippoage.training.local_output import add_local_output, fit_local_output
from hippoage.training.recipe import Recipe

if TYPE_CHECKING:
    from hippoage.data.datamodule import CohortDataModule
    from hippoage.training.engine import Watch

PRETRAIN = "pretrain"
# Ends the name of a fold that is trained again without pretraining.
SCRATCH = "-scratch"
_RESULT = "result.json"
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Stage:
    """`number` is 0 for pretraining and 1 + the index for a fold; it keeps their random draws apart.

    `networks` is the size of its ensemble.
    """

    name: str
    number: int
    scans: Scans
    roles: Roles
    max_epochs: int
    patience: int | None
    networks: int = 1

    @property
    def scans_to_see(self) -> int:
        return self.networks * self.max_epochs * len(self.roles.fit)


@dataclass(frozen=True, eq=False)
class Trained:
    """`predicted` is for `Roles.test`, and `history` has a row an epoch. `details` go into the run's metrics.

    `estimate` has a linear model's scores and map, for `compare`; it is not stored.
    """

    member: Member
    predicted: np.ndarray
    history: list[dict[str, float]] = field(default_factory=list)
    kept_epoch: int = 0
    precision: str | None = None
    details: dict[str, Any] = field(default_factory=dict)
    estimate: Estimate | None = None

    @property
    def validation_mae(self) -> float:
        error = self.details.get(
            "validation_mae", self.history and self.history[self.kept_epoch - 1]["validation_mae"]
        )
        return float(error) if isinstance(error, float) else np.nan


def train_stage(stage: Stage, recipe: Recipe, start: Member | None, watch: "Watch") -> Trained:
    """Fit, calibrate, and predict the held-out rows.

    An estimator that is no network needs nobody to choose an epoch, nor does a network's local output. So once calibrated,
    these are fitted again on the whole training part, and the interval errs on the wide side.
    """
    scans, roles, learnt = stage.scans, stage.roles, dict[str, Any]()
    if not stage.number and recipe.pretrain.lr is not None:
        recipe = replace(recipe, optimizer=replace(recipe.optimizer, lr=recipe.pretrain.lr))
    start = None if stage.name.endswith(SCRATCH) else start
    data, models = _datamodule(stage, recipe), dict[str, Model]()
    for name, part in recipe.parts.items():
        if isinstance(part, Architecture):
            models[name], learnt = _fit_networks(stage, recipe, data, start, watch)
        elif stage.number:
            models[name] = fit_estimator(part, data)
    details, weights = learnt.pop("details", {}), tuple[float, ...]([1.0])
    if len(models) > 1:
        guesses = [model.predict(scans.volumes, roles.validation) for model in models.values()]
        weights = stack_weights(guesses, scans.values[roles.validation])
        details["stack_weights"] = dict(zip(models, weights, strict=True))
    model, calibration = _combined(models, weights), Calibration()
    if len(roles.validation) + len(roles.calibration):
        calibration = _calibrate(model, stage)
    local = [one for one in networks_of(model) if one.local_output]
    refitted = len(roles.fit) < len(roles.train) and (
        local or any(isinstance(part, VoxelModel) for part in models.values())
    )
    if refitted or local or details.get("pretrained_share") or stage.networks > 1:
        details["validation_mae"] = _validation_error(model, stage)
    if refitted:
        whole = _datamodule(replace(stage, roles=replace(roles, fit=scans.in_order(roles.train))), recipe)
        models |= {
            name: fit_estimator(part, whole) for name, part in recipe.parts.items() if isinstance(part, dict)
        }
        for one in local:
            fit_local_output(one, whole)
        model = _combined(models, weights)
    predicted = model.predict(scans.volumes, roles.test)
    if not np.isfinite(predicted).all():
        raise RunError(
            f"{stage.name}: the model gives no number for some scans. Look for extreme values in the images."
        )
    linear = [
        one
        for part in models.values()
        for one in getattr(part, "predictors", ())
        if isinstance(one, LinearModel)
    ]
    details["flags"] = list(dict.fromkeys(flag for one in linear for flag in one.flags))
    estimate = Estimate(predicted, flags=tuple(details["flags"]))
    if isinstance(model, VoxelModel) and len(linear) == 1 and len(roles.test):
        scores = linear[0].scores(model.sample(scans.volumes, roles.test)) if linear[0].scores else {}
        estimate = replace(estimate, scores=scores, map=linear[0].map)
    values = np.sort(scans.values[roles.train])
    member = Member(
        model=_combined({name: _lean(part) for name, part in models.items()}, weights).to("cpu"),
        calibration=calibration,
        summary=summarise_scans(scans.volumes, roles.fit, model.preparation),
        mean_age=float(values.mean()),
        age_range=(float(scans.values[roles.fit].min()), float(scans.values[roles.fit].max())),
        held_out=frozenset(mark for scan in scans.volumes.subset(roles.test).fingerprints for mark in scan),
        median_age=float(np.median(values)),
        n_fit=len(roles.fit),
    )
    return Trained(member, predicted, **learnt, details=details, estimate=estimate)


def _fit_networks(
    stage: Stage, recipe: Recipe, data: "CohortDataModule", start: Member | None, watch: "Watch"
) -> tuple[Model, dict[str, Any]]:
    """One network, or the mean of several that differ in their random draws; and how the first one's training went."""
    # Lightning takes seconds to import, which predicting must not pay.
    from hippoage.training.engine import Watch, fit_network

    networks, told = dict[str, Model](), []
    for number in range(1, stage.networks + 1):
        name, its = f"network-{number}", watch
        if number > 1:
            seed = int(np.random.default_rng([recipe.seed, number]).integers(2**31))
            data, folder = (
                _datamodule(stage, replace(recipe, seed=seed)),
                watch.checkpoints and watch.checkpoints / name,
            )
            its = Watch(watch.progress, checkpoints=folder, logs=watch.logs, loggers=watch.loggers)
        model, learnt = fit_network(recipe, data, start, its, stage.max_epochs, stage.patience)
        details = learnt["details"]
        if (
            stage.number
            and details["structural"]
            and not (model.labels or model.bins or "weights" in details)
        ):
            # What a larger cohort has taught is not to be outweighed by an output fitted to a few people.
            details["local_share"] = add_local_output(model, data, most=1 - details["pretrained_share"])
        networks[name] = model
        told.append(learnt)
    return _combined(networks, (1 / stage.networks,) * stage.networks), told[0]


def try_recipe(recipe: Recipe, scans: Scans) -> None:
    """Build all that the recipe names, so that its faults are told before training starts."""
    from hippoage.training import engine

    for part in recipe.parts.values():
        if not isinstance(part, Architecture):
            make_estimator(part, 0, labels=bool(scans.target.labels))
    if recipe.network:
        rows = np.array([scans.values.argmin(), scans.values.argmax()])
        stage = Stage("trial", 1, scans, Roles(rows, rows, rows, rows), 1, None)
        engine.try_network(recipe, _datamodule(stage, replace(recipe, harmonise="none")))


def save_trained(trained: Trained, stage: Stage, folder: Path) -> None:
    volumes = stage.scans.volumes
    save_bundle(Bundle(volumes.grid, volumes.channels, (trained.member,)), folder / "model")
    fields = ("predicted", "history", "kept_epoch", "precision", "details")
    write_json(folder / _RESULT, {name: getattr(trained, name) for name in fields})
    for checkpoint in list(folder.rglob("*.ckpt")):
        if checkpoint.stem in ("last", "previous"):
            remove(checkpoint)


def load_trained(folder: Path) -> Trained | None:
    """None if the stage is unfinished, or if what it left is damaged."""
    if not (folder / _RESULT).is_file():
        return None
    try:
        result = json.loads((folder / _RESULT).read_bytes())
        result["predicted"] = np.array(result["predicted"], dtype=np.float64)
        return Trained(load_bundle(folder / "model").folds[0], **result)
    except (InputError, ValueError) as error:
        log.info(f"{folder.name} has to be trained again, as its result cannot be read: {error}")
        return None


def _datamodule(stage: Stage, recipe: Recipe) -> "CohortDataModule":
    from hippoage.data.datamodule import CohortDataModule

    trainer, on_gpu = recipe.trainer, choose_device(recipe.trainer.accelerator).type == "cuda"
    return CohortDataModule(
        stage.scans,
        fold=stage.number - 1,
        roles=stage.roles,
        batch_size=trainer.batch_size,
        seed=recipe.seed,
        split_by=recipe.split_by,
        crop=recipe.crop,
        standardise=recipe.standardise,
        scale_scans=recipe.scale_scans,
        smooth_mm=recipe.smooth_mm,
        harmonise=recipe.harmonise if stage.number else "none",
        augment=recipe.augment,
        transforms=components.build_each(recipe.transforms, "transforms"),
        stratify_batches=trainer.stratify_batches,
        workers=4 * on_gpu if trainer.workers is None else trainer.workers,
    )


def _combined(models: dict[str, Model], weights: tuple[float, ...]) -> Model:
    return StackedModel(dict(models), weights) if len(models) > 1 else next(iter(models.values()))


def _lean(model: Model) -> Model:
    """Without what only `compare` wants, which holds on to training scans."""
    if not isinstance(model, VoxelModel):
        return model
    lean = (
        LinearModel(one.weights, one.offset) if type(one) is LinearModel else one for one in model.predictors
    )
    return replace(model, predictors=tuple(lean))


def _validation_error(model: Model, stage: Stage) -> float:
    """As `BrainAgeModule` logs it."""
    if not len(rows := stage.roles.validation):
        return np.nan
    predicted, values = model.predict(stage.scans.volumes, rows), stage.scans.values[rows]
    if predicted.ndim == 1:
        return float(np.abs(predicted - values).mean())
    return float(np.mean([1 - predicted[values == label, int(label)].mean() for label in np.unique(values)]))


def _calibrate(model: Model, stage: Stage) -> Calibration:
    """The interval comes from people who were used neither for fitting nor for early stopping.

    The bias line may use the validation people too. Each gives one scan, as a person's errors are alike.
    """
    scans = stage.scans
    if scans.target.labels:
        return Calibration()
    calibration, validation = map(scans.one_a_person, (stage.roles.calibration, stage.roles.validation))
    rows, count = np.concatenate([calibration, validation]), len(calibration)
    values, predicted = scans.values[rows], model.predict(scans.volumes, rows)
    half_width = conformal_half_width(values[:count], predicted[:count])
    return replace(calibrate(values, predicted, band=False), half_width=half_width)
