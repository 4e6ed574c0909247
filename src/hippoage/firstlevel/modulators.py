"""Parametric modulators: theoretical shapes, and shapes from a person's own recognition test."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from hippoage.firstlevel.regressors import Floats

Transform = Literal[
    "identity", "linear", "arcsine", "sine", "rating_given_old", "old_given_rating", "logistic"
]
THEORETICAL = ("linear", "arcsine", "sine")
EMPIRICAL = ("rating_given_old", "old_given_rating", "logistic")


@dataclass(frozen=True)
class RecognitionCounts:
    """How many old and new items a person gave each rating."""

    old: Mapping[float, float]
    new: Mapping[float, float]

    @classmethod
    def total(cls, tests: Sequence[RecognitionCounts]) -> RecognitionCounts | None:
        old, new = Counter[float](), Counter[float]()
        for test in tests:
            old.update(test.old)
            new.update(test.new)
        return cls(old, new) if tests else None

    def arrays(self) -> tuple[Floats, Floats, Floats]:
        """The ratings that were used, ascending, and their old and new counts."""
        used = sorted({x for counts in (self.old, self.new) for x, n in counts.items() if n})
        old, new = ([counts.get(x, 0) for x in used] for counts in (self.old, self.new))
        return np.array(used, float), np.array(old, float), np.array(new, float)


def theoretical_modulator(transform: str, values: Floats, scale: tuple[float, float]) -> Floats:
    """Map a rating scale onto -1..1: straight, steep at the ends (arcsine) or flat there (sine)."""
    low, high = scale
    linear = 2 * (values - low) / (high - low) - 1
    if transform == "arcsine":
        return np.asarray(2 / np.pi * np.arcsin(linear))
    return np.asarray(np.sin(np.pi / 2 * linear)) if transform == "sine" else linear


def empirical_modulator(transform: str, values: Floats, counts: RecognitionCounts) -> Floats:
    """``2 p - 1`` for a probability taken from the counts; NaN where it is undefined."""
    ratings, old, new = counts.arrays()
    matches = values[:, None] == ratings
    with np.errstate(invalid="ignore"):
        if transform == "rating_given_old":
            probability = matches @ old / old.sum()
        elif transform == "logistic" and _overlap(ratings[old > 0], ratings[new > 0]):
            intercept, slope = logistic_coefficients(counts)
            probability = special.expit(intercept + slope * values)
        else:  # also the limit of a logistic fit that diverges
            probability = matches @ old / (matches @ (old + new))
    return np.asarray(2 * probability - 1)


def logistic_coefficients(counts: RecognitionCounts) -> Floats:
    """Maximum-likelihood intercept and slope of old against new on the rating."""
    ratings, old, new = counts.arrays()
    design = np.column_stack([np.ones_like(ratings), ratings])

    def deviance(coefficients: Floats) -> float:
        logit = design @ coefficients
        return float(old @ np.logaddexp(0, -logit) + new @ np.logaddexp(0, logit))

    coefficients = np.zeros(2)
    for _ in range(100):
        p = special.expit(design @ coefficients)
        information = design.T * ((old + new) * p * (1 - p)) @ design
        step = np.linalg.solve(information, design.T @ (old - (old + new) * p))
        while deviance(coefficients + step) > deviance(coefficients) + 1e-9:
            step /= 2
        coefficients += step
        if np.abs(step).max() < 1e-10:
            break
    return coefficients


def _overlap(old: Floats, new: Floats) -> bool:
    """Whether no cut on the scale separates old from new, even with ties on the cut."""
    return bool(old.size and new.size and old.min() < new.max() and new.min() < old.max())
