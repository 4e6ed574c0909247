"""The short table that ends `train`, `evaluate` and `predict`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hippoage.io.progress import show_table

_COLUMNS = {
    "n": "scans",
    "mae": "MAE",
    "median_mae": "MAE of the median",
    "rmse": "RMSE",
    "pearson": "r",
    "coverage": "90% interval covers",
    "auc": "AUC",
    "balanced_accuracy": "balanced accuracy",
}


def show_metrics(title: str, metrics: Mapping[str, Any]) -> None:
    row = {label: metrics[key] for key, label in _COLUMNS.items() if key in metrics}
    # Two decimals would show the error of a target on a small scale as 0.
    table = pd.DataFrame([row])
    show_table(title, table if metrics.get("mae", 1) < 0.5 else table.round(2))
