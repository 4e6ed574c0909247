"""The short table that ends `train`, `evaluate` and `predict`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hippoage.io.progress import show_table

_COLUMNS = {
    "n": "scans",
    "mae": "MAE (y)",
    "baseline_mae": "MAE of the mean (y)",
    "rmse": "RMSE (y)",
    "pearson": "r",
    "coverage": "90% interval covers",
}


def show_metrics(title: str, metrics: Mapping[str, Any]) -> None:
    show_table(title, pd.DataFrame([{label: metrics[key] for key, label in _COLUMNS.items()}]).round(2))
