"""Tests of several log Bayes factors a person: do they differ, and do they fall in order?"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from hippoage.errors import InputError
from hippoage.firstlevel.regressors import Floats
from hippoage.io.mask import Mask
from hippoage.stats import Design
from hippoage.stats.linear import fit_voxels
from hippoage.stats.random_field import count_resels, estimate_fwhm, fwe_threshold, smoothness_images


@dataclass(frozen=True)
class BayesFactorTests:
    """The last axis is the mask's voxels. Thresholds are family-wise."""

    mean: Floats
    """(sides, voxels)"""
    f: Floats
    """The repeated-measures test that the sides' means differ."""
    f_df: tuple[float, float]
    f_threshold: float
    t: Floats
    """(tests, voxels): each of the ``above`` sides against 0, then the linear decrease."""
    t_thresholds: Floats

    @property
    def conjunction(self) -> NDArray[np.bool_]:
        """Where every t test passes."""
        return np.asarray((self.t > self.t_thresholds[:, None]).all(axis=0))


def bayes_factor_tests(
    chunks: Iterable[Floats], design: Design, mask: Mask, above: Sequence[int], alpha: float = 0.05
) -> BayesFactorTests:
    """Test log Bayes factors, given as chunks of (people, sides, voxels), under a one-sample design.

    The ANOVA takes its multivariate form (Hotelling's T squared). Bayes factors of larger models
    vary far more than those of small ones, so the univariate F, which assumes sphericity, would
    pass too many voxels.
    """
    means, fs, ts, kept = [], [], [], []
    for chunk in chunks:
        n_sides = chunk.shape[1]
        if design.df < n_sides:
            raise InputError(f"{len(design)} people are too few to test {n_sides} Bayes factors")
        decrease = (n_sides - 1) / 2 - np.arange(n_sides)
        tested = np.vstack([np.eye(n_sides)[list(above)], decrease]) @ chunk
        differences = linalg.helmert(n_sides) @ chunk
        means.append(chunk.mean(axis=0))
        fs.append(_hotelling_f(differences, design))
        ts.append([fit_voxels(values, design).t for values in tested.swapaxes(0, 1)])
        kept.append(_smoothness_residuals(np.hstack([tested, differences]), design))
    t, residuals = np.concatenate(ts, axis=-1), np.concatenate(kept, axis=-1)
    f_df = (n_sides - 1.0, design.df - n_sides + 2)
    return BayesFactorTests(
        mean=np.concatenate(means, axis=-1),
        f=np.concatenate(fs),
        f_df=f_df,
        f_threshold=max(_threshold(part, f_df, design, mask, alpha) for part in residuals[len(t) :]),
        t=t,
        t_thresholds=np.array(
            [_threshold(part, design.df, design, mask, alpha) for part in residuals[: len(t)]]
        ),
    )


def _residuals(values: Floats, design: Design) -> Floats:
    return values - np.tensordot(design.basis, np.tensordot(design.basis.T, values, 1), 1)


def _hotelling_f(differences: Floats, design: Design) -> Floats:
    """The F that all of (people, differences, voxels) have mean 0."""
    n_differences = differences.shape[1]
    score = np.tensordot(design.basis[:, 0], differences, 1)
    residuals = _residuals(differences, design)
    inverse = np.linalg.pinv(np.einsum("piv,pjv->vij", residuals, residuals), hermitian=True)
    ratio = np.einsum("iv,vij,jv->v", score, inverse, score)
    return np.asarray(ratio * (design.df - n_differences + 1) / n_differences)


def _smoothness_residuals(values: Floats, design: Design) -> NDArray[np.float32]:
    """(variables, at most 64 people, voxels), standardised."""
    residuals = _residuals(values, design)
    spread = np.sqrt(np.square(residuals).sum(axis=0) / design.df)
    standardised = residuals[smoothness_images(len(design))] / np.where(spread > 0, spread, np.inf)
    return np.asarray(standardised.swapaxes(0, 1), dtype=np.float32)


def _threshold(
    residuals: NDArray[np.float32], df: float | tuple[float, float], design: Design, mask: Mask, alpha: float
) -> float:
    fwhm = estimate_fwhm(residuals, mask.inside, n_images=len(design), df=design.df)
    return fwe_threshold(df, count_resels(mask.inside, fwhm), mask.n_voxels, alpha).value
