"""How the evaluated run was trained: its learning curves, and its part of the methods."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from hippoage.models.bundle import network_of
from hippoage.phrasing import listed
from hippoage.report.evaluation.content import Evaluation
from hippoage.report.figures import COLOURS, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hippoage.report.page import Page
    from hippoage.training.run import Run

_AUGMENTATIONS = {
    "shift_voxels": "shifts (up to {:g} voxels)",
    "rotate_deg": "rotations (up to {:g}°)",
    "intensity": "intensity scaling (up to {:.0%})",
    "noise": "added noise (SD up to {:g})",
    "flip": "left-right flips",
}
_STAGE_HEADERS = {
    "n_fit": "scans fitted",
    "n_validation": "chose the epoch",
    "n_calibration": "set the interval",
    "n_test": "held out",
    "epochs": "epochs",
    "kept_epoch": "epoch kept",
    "validation_mae": "validation MAE",
    "mae": "held-out MAE",
}


def add_learning(page: Page, evaluation: Evaluation) -> None:
    page.section("Learning curves" if network_of(evaluation.bundle.folds[0].model) else "Folds")
    if evaluation.run is None:
        page.note("A model folder holds no history. Give the whole run folder to see it.")
        return
    unit = "1 less the true label's probability" if evaluation.bundle.target.labels else evaluation.unit
    if len(evaluation.run.history):
        page.figure(
            _draw_curves(evaluation.run.history, unit),
            "learning_curves",
            "Error by epoch: solid for the people who chose the epoch, dashed for those being fitted (with dropout and "
            "any augmentation). A dot marks the weights that were kept.",
        )
    stages = pd.DataFrame.from_dict(evaluation.run.metrics["stages"], orient="index").filter(_STAGE_HEADERS)
    stages = stages if len(evaluation.run.history) else stages.filter(["n_calibration", "n_test", "mae"])
    table = (
        stages.astype(float)
        .dropna(axis=1, how="all")
        .rename(columns=_STAGE_HEADERS)
        .reset_index(names="stage")
    )
    page.table(table, f"The stages of training; errors in {unit}.")


def _draw_curves(history: pd.DataFrame, unit: str) -> Figure:
    from matplotlib.ticker import MaxNLocator

    is_fold = history["stage"] != "pretrain"
    panels = {"Pretraining": history[~is_fold], "Folds": history[is_fold]}
    panels = {title: rows for title, rows in panels.items() if len(rows)}
    fig, axes = new_figure(1, len(panels), width=4.4 + 2 * len(panels), height=2.8, squeeze=False)
    for ax, (title, rows) in zip(axes[0], panels.items(), strict=True):
        for index, (stage, curve) in enumerate(rows.groupby("stage", sort=False)):
            colour, kept = COLOURS[index % len(COLOURS)], curve[curve["kept"]]
            ax.plot(curve["epoch"], curve["train_mae"], "--", color=colour, lw=0.8, alpha=0.7)
            ax.plot(curve["epoch"], curve["validation_mae"], color=colour, lw=1.3, label=stage)
            ax.plot(kept["epoch"], kept["validation_mae"], "o", color=colour, markersize=5)
        # Batch statistics are unsettled in the first epochs, and one wild value would flatten every curve.
        errors = rows[["train_mae", "validation_mae"]]
        top = 1.08 * min(
            errors.max(axis=None), 2 * max(rows["train_mae"].max(), rows["validation_mae"].median())
        )
        ax.set(title=title, xlabel="epoch", ylabel=f"mean absolute error\n({unit[:40]})", ylim=(0, top or 1))
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        if 1 < rows["stage"].nunique() <= len(COLOURS):
            ax.legend(frameon=False, fontsize=7.5, loc="upper left", bbox_to_anchor=(1, 1))
    return fig


def describe_model(evaluation: Evaluation) -> Iterator[str]:
    """Sentences for the methods section, on the model, its training and its predictions."""
    model, run = evaluation.bundle.folds[0].model, evaluation.run
    parts = [
        _network(part) if network_of(part) else part.name.rpartition(".")[2] + " on the brain's voxels"
        for part in getattr(model, "parts", {"": model}).values()
    ]
    subject = "Age" if evaluation.bundle.target.is_age else f"The column {evaluation.target}"
    yield f"{subject} was predicted by {'a weighted mean of ' * (len(parts) > 1)}{listed(parts)}."
    if run is not None:
        yield from _pretraining(run)
        if controls := run.metrics.get("controls"):
            yield f"Only controls ({controls['column']} {controls['value']}) were learnt from; everybody was given a fold."
    if run is None or "optimizer" not in run.config:
        yield "The settings of its training were not stored with it."
    else:
        yield from _training(run, run.config) if len(run.history) else ()
        yield from _validation(run, run.config)
    yield from _prediction(evaluation)


def _network(model: Any) -> str:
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
    return f"a 3D network ({name}; {count:,} parameters in the first fold{detail})"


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
    usual = "balanced cross-entropy" if run.bundle.target.labels else "the mean absolute error"
    loss = config["loss"]["_target_"].rpartition(".")[2] if config.get("loss") else usual
    yield (
        f"Training minimised {loss} with {name} ({rate} {optimizer['lr']:g}, weight decay "
        f"{optimizer['weight_decay']:g}, batches of {trainer['batch_size']}, precision {precision}, seed "
        f"{config['seed']}) for at most {trainer['max_epochs']} epochs{patience}."
    )
    by_scan = run.metrics.get("scaled_by_scan", [])
    steps = {
        f"each scan's {' and '.join(by_scan)} was brought to the usual brightness": by_scan,
        "images were cropped to the brain": config["crop"],
        "channels and the target were scaled": config["standardise"],
    }
    if done := [step for step, used in steps.items() if used]:
        yield f"Using the training scans alone, {', and '.join(done)}."
    if used := [
        text.format(size) for key, text in _AUGMENTATIONS.items() if (size := config["augment"].get(key))
    ]:
        yield f"Training scans were augmented by random {listed(used)}."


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
        " to choose the epoch" if len(run.history) else "; the model was then fitted again on the whole part"
    )
    if config["validation"]:
        yield f"Within each training part, {choosing} scans were set aside{purpose}."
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
    if known := len(evaluation.group.people) - evaluation.n_new:
        who = f"Each of {known} scans of the training cohort's people" if evaluation.n_new else "Each scan"
        yield f"{who} was predicted by the model that held it out."
    if evaluation.n_new:
        yield f"The {evaluation.n_new} new scans were predicted by the mean of the folds' models."


def _span(counts: Iterable[int]) -> str:
    found = sorted(set(counts))
    return f"{found[0]} to {found[-1]}" if len(found) > 1 else str(found[0])
