"""A normative model: the mean, the spread and the shape of one measure among controls.

The mean and the log variance are each linear in blocks of columns, such as one for the sites. A block's
effects are drawn from one normal distribution, whose width is learnt (MacKay 1992), so a small site borrows
from the others and a large one stands alone. Skewed or heavy-tailed errors are then made normal by the
sinh-arcsinh transform (Jones and Pewsey 2009), where the controls clearly call for it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_OUTLIER_SD = 4.0
_MOST_STEPS = 60
_SETTLED = 1e-3
_FREE = 1e6
_SKEWS, _TAILS = np.meshgrid(np.linspace(-1.5, 1.5, 31), np.geomspace(0.25, 2, 16))


@dataclass(frozen=True, eq=False)
class Block:
    """Columns whose effects are shrunk together.

    Attributes:
        columns: Shape (scans, effects), of about unit size.
        guess: How large the effects are thought to be before any is seen: in residual SDs for the mean, in log
            units for the variance. It weighs as much as one effect. Infinity leaves them unshrunk.
    """

    columns: np.ndarray
    guess: float = math.inf


@dataclass(frozen=True, eq=False)
class Expectation:
    """What the controls say of each scan, in the measure's units.

    Attributes:
        mean: The expected value.
        error: The standard error of `mean`.
        sd: The controls' spread about `mean`.
        z: The scan's place on a standard normal scale. It allows for `error`, and for the doubt in `sd`.
    """

    mean: np.ndarray
    error: np.ndarray
    sd: np.ndarray
    z: np.ndarray


def expect(
    values: np.ndarray, weights: np.ndarray, mean: Sequence[Block], spread: Sequence[Block]
) -> Expectation:
    """Learn from the scans that have a weight, and judge every scan.

    Args:
        values: The measure, shape (scans,). It may be NaN where the weight is 0.
        weights: 1 for an independent control, a share of 1 for related scans, 0 for a scan not to learn from.
        mean: What the mean depends on. The first block holds the constant.
        spread: What the log variance depends on. The first block holds the constant.

    Returns:
        The expectation for every scan. It is out of sample only where the weight is 0.
    """
    from scipy import special

    rows = np.flatnonzero(weights)
    origin, unit = values[rows].mean(), values[rows].std() or 1.0
    scaled, weight = (values - origin) / unit, weights[rows]
    centre, width = _Shrunk(mean, rows), _Shrunk(spread, rows)
    log_variance, trust = np.zeros(len(rows)), np.ones(len(rows))
    for _ in range(_MOST_STEPS):
        variance = np.exp(log_variance)
        fitted, doubt = centre.step(scaled[rows], trust * weight / variance, np.exp(log_variance.mean()))
        residual = (scaled[rows] - fitted) / np.sqrt(variance)
        free = np.clip(1 - doubt / variance, 0.01, 1)
        trust = 1 / np.maximum(1, (residual / _OUTLIER_SD) ** 2)
        # A step of Fisher scoring on the restricted likelihood, in which a wild scan counts as a far one.
        working = log_variance + trust * residual**2 / free - 1
        change = np.clip(width.step(working, weight * free / 2, 1)[0] - log_variance, -1, 1)
        log_variance = np.maximum(log_variance + change, -20)
        if np.abs(change).max() < _SETTLED:
            break
    (fitted, doubt), (logs, log_doubt) = centre.everywhere(), width.everywhere()
    variance = np.exp(np.maximum(logs, -20))
    t = _made_normal((scaled - fitted) / np.sqrt(variance + doubt), residual / np.sqrt(free), weight.sum())
    # The log of a variance with f degrees of freedom itself has a variance of about 2 / f.
    tail = special.stdtr(2 / log_doubt, -np.abs(t))
    z = -np.sign(t) * special.ndtri(np.maximum(tail, 1e-300))
    return Expectation(origin + unit * fitted, unit * np.sqrt(doubt), unit * np.sqrt(variance), z)


class _Shrunk:
    """A weighted ridge regression that learns each block's penalty as it is refitted."""

    def __init__(self, blocks: Sequence[Block], rows: np.ndarray) -> None:
        self.columns = np.hstack([block.columns for block in blocks])
        self.known = self.columns[rows]
        self.block = np.repeat(np.arange(len(blocks)), [block.columns.shape[1] for block in blocks])
        self.guess = np.array([block.guess for block in blocks])
        self.prior = np.minimum(self.guess**2, _FREE)

    def step(self, values: np.ndarray, precision: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """Refit, and give the fitted values and their variances. `unit` is the variance that scales the guesses."""
        prior, weighted = self.prior[self.block], self.known.T * precision
        self.covariance = np.linalg.inv(weighted @ self.known + np.diag(1 / prior))
        self.effects = self.covariance @ (weighted @ values)
        squares, learnt = (
            np.bincount(self.block, each, len(self.guess))
            for each in (self.effects**2, 1 - np.diag(self.covariance) / prior)
        )
        self.prior = np.minimum((squares + unit * self.guess**2) / (learnt + 1), _FREE)
        return self._at(self.known)

    def everywhere(self) -> tuple[np.ndarray, np.ndarray]:
        return self._at(self.columns)

    def _at(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return columns @ self.effects, np.abs(np.einsum("ij,ij->i", columns @ self.covariance, columns))


def _made_normal(scores: np.ndarray, controls: np.ndarray, people: float) -> np.ndarray:
    """`scores` under the transform that makes `controls` most normal; as they are unless its BIC is better."""
    count = min(len(controls), 400)
    sample = np.quantile(controls, (np.arange(count) + 0.5) / count, method="hazen")
    if sample.std() < 1e-3:
        return scores
    skews, tails = _SKEWS.reshape(-1, 1), _TAILS.reshape(-1, 1)
    angles = tails * np.arcsinh(sample) - skews
    warped = np.sinh(angles)
    slopes = tails * np.cosh(angles) / np.hypot(1, sample)
    gains = np.log(slopes).mean(axis=1) - np.log(warped.std(axis=1) / sample.std())
    best = gains.argmax()
    if people < 30 or people * gains[best] < math.log(people):
        return scores
    return (np.sinh(tails[best] * np.arcsinh(scores) - skews[best]) - warped[best].mean()) / warped[
        best
    ].std()
