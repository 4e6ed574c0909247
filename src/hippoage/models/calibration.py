"""Bias correction and conformal intervals, fitted on the errors of people whom their model did not train on."""

import math
from dataclasses import dataclass

import numpy as np

from hippoage.stats.metrics import pearson
from hippoage.stats.normative import Block, expect

_FEWEST_FOR_BIAS = 8
_FEWEST_FOR_BAND = 19
_KNOTS = 25
# How many are nearest in age: a share of the people, and at least a number.
_NEIGHBOURS, _FEWEST_NEIGHBOURS = 0.2, 29
# So few may all be lucky, so the band keeps at least this share of the width that everybody's errors give.
_NARROWEST = 0.9
# A band reaches this share of the known ages' range beyond each end.
_MARGIN = 0.1


@dataclass(frozen=True)
class Band:
    """At each of the rising `ages`, 90% of people are predicted between `low` and `high`, which never fall."""

    ages: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]


@dataclass(frozen=True)
class Skill:
    """Pearson's `r` of predictions with the target, and the standard deviation that the best line leaves unexplained."""

    r: float
    residual: float

    @classmethod
    def of(cls, values: np.ndarray, predicted: np.ndarray) -> "Skill":
        r = float(np.nan_to_num(pearson(values, predicted)))
        return cls(r, float(values.std() * math.sqrt(max(0.0, 1 - r**2))))


@dataclass(frozen=True)
class Calibration:
    """`predicted = slope * age + intercept`, and the 90% interval: a `band`, else a half width. None is unknown.

    Like the line, `skill` is known only if the predictions clearly rise with age.
    """

    slope: float | None = None
    intercept: float | None = None
    half_width: float | None = None
    band: Band | None = None
    skill: Skill | None = None

    def interval(self, predicted: np.ndarray) -> np.ndarray:
        """(2, scans): the lowest and highest age at which each prediction would be usual, or NaN.

        Read off a band, it covers the young and the old alike, although their predictions lean to the middle.
        It always holds the prediction itself.
        """
        if band := self.band:
            lower, upper = (np.interp(predicted, edge, band.ages) for edge in (band.high, band.low))
            return np.array([np.minimum(lower, predicted), np.maximum(upper, predicted)])
        return predicted + np.array([[-1], [1]]) * (np.nan if self.half_width is None else self.half_width)


def calibrate(age: np.ndarray, predicted: np.ndarray, *, band: bool = True) -> Calibration:
    """From held-out predictions, one a person. There is a `band` only where they clearly rise with age."""
    slope, intercept = fit_bias(age, predicted)
    edges = _fit_band(age, predicted) if band and slope and len(age) >= _FEWEST_FOR_BAND else None
    skill = Skill.of(age, predicted) if slope else None
    return Calibration(slope, intercept, conformal_half_width(age, predicted), edges, skill)


def _fit_band(age: np.ndarray, predicted: np.ndarray) -> Band:
    """A curve of mean and spread over age, and at each age the conformal multiple of that spread."""
    count, margin = len(age), _MARGIN * np.ptp(age)
    start = max(0.0, age.min() - margin) if age.min() >= 0 else age.min() - margin
    knots = np.linspace(start, age.max() + margin, _KNOTS)
    x = (np.r_[age, knots][:, None] - age.mean()) / age.std()
    one, within = np.ones_like(x), np.clip(x, x[:count].min(), x[:count].max())
    bends = np.abs(within - np.quantile(x[:count], [0.2, 0.5, 0.8]))
    found = expect(
        np.r_[predicted, np.full(_KNOTS, np.nan)],
        np.r_[np.ones(count), np.zeros(_KNOTS)],
        [Block(np.hstack([one, x])), Block(bends, 0.2)],
        [Block(one), Block(within, 0.3), Block(bends, 0.1)],
    )
    mean, sd = found.mean, found.sd
    # Each error as it would be had the curve been fitted without it.
    kept = np.clip(1 - (found.error / sd)[:count] ** 2, 0.1, 1)
    multiple = _multiples(age, np.abs(predicted - mean[:count]) / (sd[:count] * kept), knots)
    low, high = mean[count:] - multiple * sd[count:], mean[count:] + multiple * sd[count:]
    edges = knots, np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)
    return Band(*(tuple(edge.tolist()) for edge in edges))


def _multiples(age: np.ndarray, errors: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """At each knot, the size that holds 90% of the `errors` of the people nearest in age.

    The curve of the spread is smooth, and would alone be too narrow where errors swell over a decade or so.
    """
    count = max(_FEWEST_NEIGHBOURS, round(_NEIGHBOURS * len(age)))
    nearest = np.argsort(np.abs(age - knots[:, None]), axis=1, kind="stable")[:, :count]
    overall, *local = (conformal_half_width(0 * each, each) or 0.0 for each in (errors, *errors[nearest]))
    return np.maximum(_NARROWEST * overall, local)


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
