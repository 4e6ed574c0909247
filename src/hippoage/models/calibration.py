"""Bias correction and conformal intervals, fitted on people whom the network did not train on."""

import math
from dataclasses import dataclass

import numpy as np

_FEWEST_FOR_BIAS = 8


@dataclass(frozen=True)
class Calibration:
    """`predicted = slope * age + intercept`, and the 90% interval's half width in years. None is unknown."""

    slope: float | None = None
    intercept: float | None = None
    half_width: float | None = None


def fit_bias(age: np.ndarray, predicted: np.ndarray) -> tuple[float, float] | tuple[None, None]:
    """Least-squares slope and intercept, unless the slope cannot be told from 0.

    The correction divides by the slope, so a slope near 0 would turn noise into centuries.
    """
    spread = np.sum((age - np.mean(age)) ** 2) if len(age) >= _FEWEST_FOR_BIAS else 0
    if spread < 1e-9:
        return None, None
    slope = float((age - age.mean()) @ predicted / spread)
    intercept = float(predicted.mean() - slope * age.mean())
    error = math.sqrt(np.sum((predicted - slope * age - intercept) ** 2) / (len(age) - 2) / spread)
    return (slope, intercept) if slope > max(0.05, 2 * error) else (None, None)


def conformal_half_width(age: np.ndarray, predicted: np.ndarray) -> float | None:
    """The `ceil(0.9 (n + 1))`-th smallest absolute error, which needs nine people."""
    order = -(-9 * (len(age) + 1) // 10)
    return float(np.sort(np.abs(predicted - age))[order - 1]) if order <= len(age) else None
