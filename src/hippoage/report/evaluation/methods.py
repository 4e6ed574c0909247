"""A methods section, from the settings and the counts that a run recorded."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from importlib import metadata
from typing import TYPE_CHECKING, Any

from hippoage import __version__
from hippoage.data.cohort import is_simulated
from hippoage.phrasing import counted, listed
from hippoage.report.evaluation.content import Evaluation

if TYPE_CHECKING:
    from hippoage.training.run import Run

_AUGMENTATIONS = {
    "shift_voxels": "shifts (up to {:g} voxels)",
    "rotate_deg": "rotations (up to {:g}°)",
    "intensity": "intensity scaling (up to {:.0%})",
    "noise": "added noise (SD up to {:g})",
    "flip": "left-right flips",
}


def describe_methods(evaluation: Evaluation) -> list[str]:
    """Paragraphs on the data and the model, on saliency, and on the statistics."""
    paragraphs = (
        [*_cohort(evaluation), *_model(evaluation), *_prediction(evaluation)],
        _saliency(evaluation),
        _statistics(evaluation),
    )
    return [text for sentences in paragraphs if (text := " ".join(sentences))]


def _cohort(evaluation: Evaluation) -> Iterator[str]:
    people, grid = evaluation.group.people, evaluation.bundle.grid
    age, table = people.numbers("age"), people.table
    facts = [f"ages {age.min():.1f} to {age.max():.1f} years, mean {age.mean():.1f}"]
    if "sex" in table:
        counts = {sex: people.subset(table["sex"].isin([sex]).to_numpy()).n_people for sex in "FM"}
        facts.append(f"{counts['F']} female, {counts['M']} male")
    if "site" in table and table["site"].nunique() > 1:
        facts.append(f"{table['site'].nunique()} sites")
    kind = "simulated " * is_simulated(table)
    who = counted(people.n_people, f"{kind}person", f"{kind}people")
    yield f"We evaluated {counted(len(people), 'scan', 'scans')} of {who} ({'; '.join(facts)})."
    shape, size = "×".join(map(str, grid.shape)), "×".join(f"{mm:.3g}" for mm in grid.voxel_mm)
    yield f"The inputs ({', '.join(evaluation.bundle.channels)}) had {shape} voxels of {size} mm."


def _model(evaluation: Evaluation) -> Iterator[str]:
    model = evaluation.bundle.folds[0].model
    design, count = model.architecture, sum(weights.numel() for weights in model.parameters())
    detail = ""
    if design.name == "cnn":
        rounding = "up" if design.ceil_mode else "down"
        widths = [weights.shape[0] for weights in model.parameters() if weights.ndim == 5]
        detail = (
            f"; blocks of {listed(widths)} channels, pooling rounded {rounding}, dropout {design.dropout:g}"
        )
        detail += ", the input padded evenly to a multiple of 32" * design.symmetric
    name = design.target or design.name
    yield f"Age was predicted by a 3D network ({name}; {count:,} parameters in the first fold{detail})."
    run = evaluation.run
    if run is not None:
        yield from _pretraining(run)
    if run is None or "optimizer" not in run.config:
        yield "The settings of its training were not stored with it."
    else:
        yield from _training(run, run.config)
        yield from _validation(run, run.config)


def _pretraining(run: Run) -> Iterator[str]:
    if stage := run.metrics["stages"].get("pretrain"):
        yield (
            f"It was pretrained on {stage['n_fit']} other scans for {stage['epochs']} epochs, of which "
            f"{stage['n_validation']} further scans chose epoch {stage['kept_epoch']}."
        )
    elif run.bundle.pretrained is not None:
        yield "It began from the weights of an earlier run."


def _training(run: Run, config: dict[str, Any]) -> Iterator[str]:
    trainer, optimizer = config["trainer"], config["optimizer"]
    name = {"adam": "Adam", "adamw": "AdamW"}.get(optimizer["name"], optimizer["name"])
    rate = (
        "a one-cycle learning rate peaking at"
        if optimizer["schedule"] == "one_cycle"
        else "a learning rate of"
    )
    patience = f", with a patience of {trainer['patience']}" if trainer["patience"] else ""
    precision = listed(dict.fromkeys(stage["precision"] for stage in run.fold_summaries))
    yield (
        f"Training minimised the mean absolute error with {name} ({rate} {optimizer['lr']:g}, weight decay "
        f"{optimizer['weight_decay']:g}, batches of {trainer['batch_size']}, precision {precision}, seed "
        f"{config['seed']}) for at most {trainer['max_epochs']} epochs{patience}."
    )
    steps = {
        "images were cropped to the brain": config["crop"],
        "age and channels were scaled": config["standardise"],
    }
    if done := [step for step, used in steps.items() if used]:
        yield f"Using the training scans alone, {', and '.join(done)}."
    if used := [
        text.format(size) for key, text in _AUGMENTATIONS.items() if (size := config["augment"].get(key))
    ]:
        yield f"Training scans were augmented by random {listed(used)}."


def _validation(run: Run, config: dict[str, Any]) -> Iterator[str]:
    folds = run.fold_summaries
    how = "that held out whole sites" if config["split_by"] == "site" else "stratified by age"
    together = " and their family" if "family_id" in run.cohort else ""
    yield (
        f"The {len(run.predictions)} scans of the training cohort were split into {len(folds)} folds {how}, "
        f"keeping each person's scans{together} together."
    )
    if run.metrics["optimistic"]:
        yield "The held-out fold itself chose the epoch and fitted the bias correction, so its error is optimistic."
        return
    choosing = _span(fold["n_validation"] for fold in folds)
    yield f"Within each training part, {choosing} scans were set aside to choose the epoch."
    if any(member.calibration.half_width is not None for member in run.bundle.folds):
        yield f"Another {_span(fold['n_calibration'] for fold in folds)} set a 90% split-conformal interval."
    if any(member.calibration.slope is not None for member in run.bundle.folds):
        yield (
            "The line predicted = a × age + b was fitted on the scans set aside; corrected age is (predicted − b) / a, "
            "and the corrected gap is that less the true age."
        )


def _prediction(evaluation: Evaluation) -> Iterator[str]:
    if known := len(evaluation.group.people) - evaluation.n_new:
        who = f"Each of {known} scans of the training cohort's people" if evaluation.n_new else "Each scan"
        yield f"{who} was predicted by the model that held it out."
    if evaluation.n_new:
        yield f"The {evaluation.n_new} new scans were predicted by the mean of the folds' models."


def _saliency(evaluation: Evaluation) -> Iterator[str]:
    if evaluation.descriptions:
        yield f"Each scan was explained by {listed(evaluation.descriptions)}."
    yield from evaluation.descriptions.values()
    settings = evaluation.saliency
    if settings is None:
        return
    if "layercam_centred" in evaluation.descriptions and settings.centring_scans:
        yield f"The mean activations came from up to {settings.centring_scans} scans a fold."
    if sampled := [
        name for name in ("integrated_gradients", "gradient_shap") if name in evaluation.descriptions
    ]:
        yield f"For {listed(sampled)}, {settings.steps} gradients were taken a scan."
    if "occlusion" in evaluation.descriptions:
        yield f"Windows were about {settings.window_mm:g} mm wide and {settings.stride_mm or settings.window_mm:g} mm apart."
    if evaluation.checks:
        yield (
            f"On up to {max(check.n_scans for check in evaluation.checks)} scans, each method's mean map was compared "
            "with those of re-initialised networks, with the mean input and between folds, and its top "
            f"{settings.deleted_share:.0%} of voxels were replaced by the training mean, against random regions."
        )
    if evaluation.group.saliency:
        yield "In mean maps each person counted once."


def _statistics(evaluation: Evaluation) -> Iterator[str]:
    group = evaluation.group
    if tested := [measure.name for measure in group.inputs if measure.age_test is not None]:
        averaged = " (+ marks an average of channels)" if any("+" in name for name in tested) else ""
        yield (
            f"At each voxel, {listed(tested)}{averaged} was regressed on age, with no covariate (two-sided, "
            "Bonferroni p ≤ 0.05)."
        )
    if group.overlaps:
        yield "The top 20% of mean saliency was compared with other sets of voxels by Dice's coefficient."
    if any(method.sex_tests for method in group.saliency):
        yield (
            "Saliency was compared between the sexes by two one-sided voxelwise tests, adjusted for "
            f"{evaluation.sex_adjusted_for}, each at a Benjamini-Hochberg false discovery rate of 0.05; a voxel's p "
            "was the larger of that from its values and that from their ranks."
        )
    if (fits := group.tables.get("regional_fits")) is not None:
        yield (
            f"Mean inputs in {fits['region'].nunique()} regions of {evaluation.atlas_name} were fitted with "
            f"polynomials of age up to order {fits['order'].max()}."
        )
    if (gap := group.tables.get("gap_associations")) is not None:
        yield (
            f"The corrected gap was regressed on {listed(gap['covariate'].unique())}, one at a time, adjusting for "
            f"{listed(['age', 'age squared', *evaluation.adjust_for])}, with the false discovery rate over all "
            f"{gap['p'].count()} tests."
        )
    if group.people.n_unrelated < len(group.people):
        yield (
            f"As the scans came from {group.people.n_unrelated} unrelated people or families, tests and confidence "
            "intervals used cluster-robust (CR2) standard errors with Satterthwaite degrees of freedom."
        )
    libraries = {"PyTorch": "torch", "Lightning": "pytorch-lightning", "nilearn": "nilearn"}
    versions = [f"{name} {metadata.version(package)}" for name, package in libraries.items()]
    yield f"The evaluation used {listed([f'hippoage {__version__}', *versions])}."


def _span(counts: Iterable[int]) -> str:
    found = sorted(set(counts))
    return f"{found[0]} to {found[-1]}" if len(found) > 1 else str(found[0])
