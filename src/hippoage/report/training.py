"""The figures of a training run that go to an experiment tracker. They name nobody."""

from pathlib import Path

import pandas as pd

from hippoage.report.figures import new_figure, save_figure


def save_training_figures(predictions: pd.DataFrame, history: pd.DataFrame, folder: Path) -> list[Path]:
    """Draw the held-out predictions and the validation errors, and return the PNG files."""
    fig, (accuracy, curves) = new_figure(1, 2)
    accuracy.scatter(predictions["age"], predictions["predicted_age"], s=10)
    accuracy.axline((predictions["age"].min(),) * 2, slope=1, color="grey", linewidth=0.8)
    accuracy.set(xlabel="Age (years)", ylabel="Predicted age, held out (years)")
    for stage, rows in history.groupby("stage", sort=False):
        curves.plot(rows["epoch"], rows["validation_mae"], label=stage)
    curves.set(xlabel="Epoch", ylabel="Validation MAE (years)")
    curves.legend(frameon=False, fontsize=8)
    save_figure(fig, folder, "training")
    return [folder / "training.png"]
