"""How the evaluated run was trained: its learning curves and its folds."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from hippoage.models.bundle import network_of
from hippoage.report.evaluation.content import Evaluation
from hippoage.report.figures import COLOURS, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hippoage.report.page import Page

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
    """Add the table of the folds and, for a network, its learning curves."""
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
        stages.astype(float).loc[:, stages.any()].rename(columns=_STAGE_HEADERS).reset_index(names="stage")
    )
    whose = " of the controls" * ("controls" in evaluation.run.metrics)
    page.table(table, f"The stages of training, with the errors{whose} in {unit}.")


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
