"""The sentences of the methods section on the model, its training and its predictions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from hippoage.components import GIVEN, TARGET
from hippoage.models.bundle import network_of
from hippoage.models.optimizer import Optimizer
from hippoage.phrasing import listed
from hippoage.report.evaluation.content import Evaluation
from hippoage.settings import field_types
from hippoage.training.recipe import Trainer

if TYPE_CHECKING:
    from hippoage.training.run import Run

_AUGMENTATIONS = {
    "shift_voxels": "shifts (up to {:g} voxels)",
    "rotate_deg": "rotations (up to {:g}°)",
    "intensity": "intensity scaling (up to {:.0%})",
    "noise": "added noise (SD up to {:g})",
    "flip": "left-right flips",
}


def describe_model(evaluation: Evaluation) -> Iterator[str]:
    """Sentences for the methods section, on the model, its training and its predictions."""
    model, run = evaluation.bundle.folds[0].model, evaluation.run
    subject = "Age" if evaluation.bundle.target.is_age else f"The column {evaluation.target}"
    yield f"{subject} was predicted by {_model(model)}."
    if run is not None:
        yield from _pretraining(run)
        if controls := run.metrics.get("controls"):
            yield f"Only controls ({controls['column']} {controls['value']}) were learnt from; everybody was given a fold."
    if run is None or "optimizer" not in run.config:
        yield "The settings of its training were not stored with it."
    else:
        yield from _steps(run, run.config)
        yield from _training(run, run.config) if len(run.history) else ()
        yield from _validation(run, run.config)
    yield from _prediction(evaluation)


def _model(model: Any) -> str:
    if not (parts := list(getattr(model, "parts", {}).values())):
        return _network(model) if network_of(model) else f"{_last_name(model.name)} on the brain's voxels"
    if all(map(network_of, parts)):
        return f"the mean of {len(parts)} trainings of {_network(parts[0])}"
    return f"a weighted mean of {listed(map(_model, parts))}"


def _network(model: Any) -> str:
    design, count = model.architecture, sum(weights.numel() for weights in model.parameters())
    detail = ""
    if design.name == "cnn":
        rounding = "up" if design.ceil_mode else "down"
        widths = [layer.out_channels for layer in model.modules() if hasattr(layer, "out_channels")]
        detail = (
            f"; blocks of {listed(widths)} channels, pooling rounded {rounding}, dropout {design.dropout:g}"
        )
        detail += ", the input padded evenly to a multiple of 32" * design.symmetric
        detail += ", pooling centred on the brain" * bool(design.centred_pooling)
        detail += ", kernels in left-right mirror pairs" * bool(design.mirrored_kernels)
    name = _last_name(design.own) if design.own else design.name
    return f"a 3D network ({name}; {count:,} parameters in the first fold{detail})"


def _pretraining(run: Run) -> Iterator[str]:
    if stage := run.metrics["stages"].get("pretrain"):
        yield (
            f"It was pretrained on {stage['n_fit']} other scans for {stage['epochs']} epochs, of which "
            f"{stage['n_validation']} further scans chose epoch {stage['kept_epoch']}."
        )
    elif run.bundle.pretrained is not None:
        yield "It began from the weights of an earlier run."
    keys = run.config.get("pretrain", {}) if run.bundle.pretrained is not None else {}
    done = {
        "its output was fitted to the new cohort": keys.get("fit_output"),
        f"its kernels were scaled by {keys.get('shrink')}": keys.get("shrink", 1) != 1,
        f"its first {keys.get('freeze')} convolutions were frozen": keys.get("freeze"),
    }
    if any(done.values()):
        yield f"Before fine-tuning, {listed(step for step in done if done[step])}."
    if any(shares := [stage.get("pretrained_share", 0) for stage in run.fold_summaries]):
        yield (
            "The final weights were a weighted mean of the fine-tuned and the pretrained ones, whose share in the "
            f"folds was {listed(f'{share:.2f}' for share in shares)}."
        )
    if gain := run.metrics.get("pretraining"):
        yield gain["summary"]
    if found := next(iter(run.metrics["stages"].values())).get("weights"):
        matched, missing = len(found["matched"]), len(found["missing"])
        yield f"Of its {matched + missing} tensors, {matched} began from given weights."


def _steps(run: Run, config: dict[str, Any]) -> Iterator[str]:
    if run.bundle.resamples:
        yield "Images were resampled onto that grid."
    if config.get("smooth_mm"):
        yield f"They were smoothed by a Gaussian of {config['smooth_mm']:g} mm FWHM."
    by_scan, is_network = run.metrics.get("scaled_by_scan", []), len(run.history)
    steps = {
        f"each scan's {' and '.join(by_scan)} was brought to the usual brightness": by_scan,
        "site effects were estimated by ComBat, with no covariate": config.get("harmonise") == "combat",
        "images were cropped to the brain": is_network and config["crop"],
        "channels and the target were scaled": is_network and config["standardise"],
    }
    if done := [step for step, used in steps.items() if used]:
        yield f"Using the training scans alone, {', and '.join(done)}."


def _training(run: Run, config: dict[str, Any]) -> Iterator[str]:
    trainer, optimizer = config["trainer"], config["optimizer"]
    name = {"adam": "Adam", "adamw": "AdamW", "sgd": "SGD"}[optimizer["name"]]
    if scheduler := config.get("scheduler"):
        rate = f"the schedule {_component(scheduler)} with a learning rate of"
    else:
        rate = (
            "a one-cycle learning rate peaking at"
            if optimizer["schedule"] == "one_cycle"
            else "a learning rate of"
        )
    patience = f", with a patience of {trainer['patience']}" if trainer["patience"] else ""
    precision = listed(dict.fromkeys(stage["precision"] for stage in run.fold_summaries))
    usual = "balanced cross-entropy" if run.bundle.target.labels else "the mean absolute error"
    # A function of the user's need not take the config's rates.
    own = optimizer.get(TARGET, "").startswith(GIVEN)
    rates = "" if own else f"{rate} {optimizer['lr']:g}, weight decay {optimizer['weight_decay']:g}, "
    yield (
        f"Training minimised {_component(config['loss']) if config.get('loss') else usual} with "
        f"{_last_name(optimizer.get(TARGET, name))} ({rates}batches of {trainer['batch_size']}, precision {precision}, seed "
        f"{config['seed']}) for at most {trainer['max_epochs']} epochs{patience}."
    )
    options = {
        key: value
        for kind, node in ((Optimizer, optimizer), (Trainer, trainer))
        for key, value in node.items()
        if key not in field_types(kind)
    }
    if further := _numbers(options):
        yield f"Further settings were {listed(further)}."
    transforms, callbacks = (
        [_component(spec) for spec in config.get(group, {}).values() if spec]
        for group in ("transforms", "callbacks")
    )
    used = [text.format(size) for key, text in _AUGMENTATIONS.items() if (size := config["augment"].get(key))]
    if used or transforms:
        yield f"Training scans were augmented by {'random ' * bool(used)}{listed([*used, *transforms])}."
    if any(stage.get("structural") for stage in run.fold_summaries):
        yield (
            "As the images are structural, each cell of the blocks after the first was also trained to predict the "
            "target alone (deep supervision), and scans of 32 voxels across or more were shifted by up to one voxel."
        )
    if any(shares := [stage.get("local_share", 0) for stage in run.fold_summaries]):
        yield (
            "A second output was then fitted to the first block's cells by ridge regression, on the whole training part. "
            f"Its share in the folds' predictions was {listed(f'{share:.2f}' for share in shares)}."
        )
    if callbacks:
        yield f"Lightning also ran {listed(callbacks)}."


def _component(spec: dict[str, Any]) -> str:
    return _last_name(spec[TARGET]) + (f" ({', '.join(numbers)})" if (numbers := _numbers(spec)) else "")


def _numbers(arguments: dict[str, Any]) -> list[str]:
    """Text is left out, as it may be a path."""
    return [f"{key}={value}" for key, value in arguments.items() if isinstance(value, int | float | list)]


def _last_name(target: str) -> str:
    return target.rpartition(".")[2].partition("-")[0]


def _validation(run: Run, config: dict[str, Any]) -> Iterator[str]:
    folds, target = run.fold_summaries, run.bundle.target
    how = (
        "that held out whole sites"
        if config["split_by"] == "site"
        else f"stratified by {target.column or 'age'}"
    )
    together = " and their family" if "family_id" in run.cohort else ""
    yield (
        f"The {len(run.predictions)} scans of the training cohort were split into {len(folds)} folds {how}, "
        f"keeping each person's scans{together} together."
    )
    if run.metrics["optimistic"]:
        yield "The held-out fold itself chose the epoch and fitted the bias correction, so its error is optimistic."
        return
    choosing = _span(fold["n_validation"] for fold in folds)
    purpose = (
        "choose the epoch" if len(run.history) else "check the fit, which was then repeated on the whole part"
    )
    if config["validation"]:
        yield f"Within each training part, {choosing} scans were set aside to {purpose}."
    crossed = config["calibration"] is None
    if any(member.calibration.half_width is not None for member in run.bundle.folds):
        yield (
            "Each fold's 90% cross-conformal intervals came from the held-out errors of the other folds."
            if crossed
            else f"Another {_span(fold['n_calibration'] for fold in folds)} set a 90% split-conformal interval."
        )
    if target.is_age and any(member.calibration.slope is not None for member in run.bundle.folds):
        yield (
            f"The line predicted = a × age + b was fitted on the {'other folds' if crossed else 'scans set aside'}; "
            "corrected age is (predicted − b) / a, "
            "and the corrected gap is that less the true age."
        )


def _prediction(evaluation: Evaluation) -> Iterator[str]:
    patients = evaluation.group.patients
    folds = (patients.groups.people if patients else evaluation.group.people).table["fold"]
    known, new = folds.count(), folds.isna().sum()
    if known:
        who = f"Each of {known} scans of the training cohort's people" if new else "Each scan"
        yield f"{who} was predicted by the model that held it out."
    if new:
        yield f"The {new} new scans were predicted by the mean of the folds' models."


def _span(counts: Iterable[int]) -> str:
    found = sorted(set(counts))
    return f"{found[0]} to {found[-1]}" if len(found) > 1 else str(found[0])
