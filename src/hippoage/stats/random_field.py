"""Family-wise thresholds from random field theory, computed as SPM12 computes them.

Worsley et al. (1996), Human Brain Mapping 4:58-73; Kiebel et al. (1999), NeuroImage 10:756-766.

Smoothness comes from forward differences, so it changes a little when an axis is flipped. To
agree with SPM, pass arrays in the orientation in which their files are stored.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike, NDArray

_ROUGHNESS = 4 * math.log(2)
_MAX_IMAGES = 64
_SMALLEST_DENSITY = 2.2e-16


@dataclass(frozen=True)
class FweThreshold:
    """Two valid family-wise thresholds; ``random_field`` is infinite where there is none."""

    random_field: float
    bonferroni: float

    @property
    def value(self) -> float:
        """The smaller of the two, on the statistic's own scale."""
        return min(self.random_field, self.bonferroni)


def smoothness_images(n_images: int) -> NDArray[np.intp]:
    """Which of a model's residual images SPM reads: all, or 64 spread evenly."""
    spread = np.linspace(1, n_images, min(n_images, _MAX_IMAGES))
    return np.floor(spread + 0.5).astype(np.intp) - 1


def estimate_fwhm(
    residuals: NDArray[np.floating], inside: NDArray[np.bool_], *, n_images: int, df: float
) -> NDArray[np.float64]:
    """Smoothness along each axis, as a full width at half maximum in voxels.

    ``residuals`` is (images, voxels), the voxels in the order of ``volume[inside]``: the rows
    `smoothness_images` of the model's ``n_images`` residual images, each voxel divided by
    ``sqrt(RSS / df)``. The answer is NaN where the mask or the data cannot give one.
    """
    here, onward = _forward_neighbours(inside)
    products = np.zeros((3, 3, len(here)))
    for image in residuals:
        values = image.astype(np.float64)
        steps = values[onward] - values[here]
        for a, b in combinations_with_replacement(range(3), 2):
            products[a, b] += steps[a] * steps[b]
    if not len(here):
        return np.full(3, np.nan)
    products *= n_images / df / len(residuals) / _ROUGHNESS
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = products
    determinant = xx * yy * zz + 2 * xy * yz * xz - xx * yz**2 - yy * xz**2 - zz * xy**2
    resels_per_voxel = np.sqrt(np.maximum(determinant, 0)).mean()
    per_axis = np.sqrt([xx, yy, zz]).mean(axis=1)
    if not (resels_per_voxel > 0 and per_axis.all()):
        return np.full(3, np.nan)
    return np.asarray(np.cbrt(per_axis.prod() / resels_per_voxel) / per_axis)


def _forward_neighbours(inside: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Numbers of the voxels whose 2x2x2 block is in the mask, and of their next along each axis."""
    number = np.full(inside.shape, -1, dtype=np.intp)
    number[inside] = np.arange(np.count_nonzero(inside))
    usable = _blocks(np.pad(inside, (0, 1), mode="edge"), (0, 1, 2))
    padded = np.pad(number, (0, 1), mode="edge")
    onward = (padded[1:, :-1, :-1], padded[:-1, 1:, :-1], padded[:-1, :-1, 1:])
    return number[usable], np.stack([following[usable] for following in onward])


def _blocks(inside: NDArray[np.bool_], axes: tuple[int, ...]) -> NDArray[np.bool_]:
    """Where a block two voxels wide along ``axes`` lies wholly inside."""
    for axis in axes:
        along = np.moveaxis(inside, axis, 0)
        inside = np.moveaxis(along[1:] & along[:-1], 0, axis)
    return inside


def count_resels(inside: NDArray[np.bool_], fwhm_voxels: ArrayLike) -> NDArray[np.float64]:
    """Resel counts R0 (the mask's Euler characteristic) to R3 (its volume in resels)."""
    rx, ry, rz = 1 / np.asarray(fwhm_voxels, dtype=np.float64)
    shapes = ((), (0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2))
    p, ex, ey, ez, fxy, fxz, fyz, c = (np.count_nonzero(_blocks(inside, s)) for s in shapes)
    return np.array(
        [
            p - (ex + ey + ez) + (fxy + fxz + fyz) - c,
            (ex - fxy - fxz + c) * rx + (ey - fxy - fyz + c) * ry + (ez - fxz - fyz + c) * rz,
            (fxy - c) * rx * ry + (fxz - c) * rx * rz + (fyz - c) * ry * rz,
            c * rx * ry * rz,
        ]
    )


def fwe_threshold(
    df: float | tuple[float, float], resels: ArrayLike, n_voxels: int, alpha: float = 0.05
) -> FweThreshold:
    """The threshold that a null field exceeds anywhere with probability ``alpha``.

    ``df`` is one number for a t field (one-sided), and a pair for an F field.
    """
    from scipy import optimize, special

    counts = np.asarray(resels, dtype=np.float64)
    if isinstance(df, tuple):
        k, nu = df
        share = special.betaincinv(nu / 2, k / 2, alpha / n_voxels)
        bonferroni = nu * (1 - share) / (k * share)
        if nu + k <= 3:  # Such a field has no density in three dimensions.
            return FweThreshold(math.inf, float(bonferroni))
    else:
        bonferroni = -special.stdtrit(df, alpha / n_voxels)

    def excess(u: NDArray[np.float64]) -> NDArray[np.float64]:
        densities = _f_densities(u, *df) if isinstance(df, tuple) else _t_densities(u, df)
        return np.asarray(counts @ np.maximum(densities, _SMALLEST_DENSITY) + math.log1p(-alpha))

    # The expected Euler characteristic is not monotone, so find its last crossing.
    heights = np.geomspace(1e-2, 1e4 * max(bonferroni, 1), 2000)
    above = np.flatnonzero(excess(heights) > 0)
    if not len(above) or above[-1] == len(heights) - 1:
        return FweThreshold(math.inf, float(bonferroni))
    root = optimize.brentq(excess, heights[above[-1]], heights[above[-1] + 1])
    return FweThreshold(float(root), float(bonferroni))


def _t_densities(u: NDArray[np.float64], nu: float) -> NDArray[np.float64]:
    from scipy.special import stdtr

    w = (1 + u**2 / nu) ** ((1 - nu) / 2)
    gamma = math.exp(math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2)) / math.sqrt(nu / 2)
    return np.array(
        [
            stdtr(nu, -u),
            _ROUGHNESS**0.5 / (2 * math.pi) * w,
            _ROUGHNESS / (2 * math.pi) ** 1.5 * gamma * u * w,
            _ROUGHNESS**1.5 / (2 * math.pi) ** 2 * ((nu - 1) / nu * u**2 - 1) * w,
        ]
    )


def _f_densities(u: NDArray[np.float64], k: float, nu: float) -> NDArray[np.float64]:
    from scipy.special import fdtrc, gammaln

    x = k * u / nu
    shared = -gammaln(nu / 2) - gammaln(k / 2) - (nu + k - 2) / 2 * np.log1p(x)
    b1, b2, b3 = (
        (_ROUGHNESS / (2 * math.pi)) ** (d / 2)
        * np.exp(shared + gammaln((nu + k - d) / 2) + (k - d) / 2 * np.log(x))
        for d in (1, 2, 3)
    )
    quadratic = (nu - 1) * (nu - 2) * x**2 - (2 * nu * k - nu - k - 1) * x + (k - 1) * (k - 2)
    return np.array(
        [
            fdtrc(k, nu, u),
            math.sqrt(2) * b1,
            b2 * ((nu - 1) * x - (k - 1)),
            b3 / math.sqrt(2) * quadratic,
        ]
    )
