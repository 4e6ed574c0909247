"""Ridge regression of age on every voxel, in time and memory that grow linearly with people.

The dual system ``(K + penalty) a = age`` is solved by Lanczos iteration. Its basis does not depend
on the penalty, so one run serves them all, and the inner folds share each pass over the data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from hippoage.baselines.estimator import FoldData, LinearEstimator, centred_maps, inner_tests, mean_model
from hippoage.models.classical import LinearModel

Array = NDArray[np.float64]

# Penalties are in units of the mean squared length of a centred scan, so that no unit matters.
PENALTIES = np.logspace(-4, 6, 41)
WIDTHS_MM = (0.0, 6.0, 12.0, 20.0)
# A width with 7% more squared error in the inner folds gets half the weight. To pick just one is to follow noise.
_SHARPNESS = 10
# Up to here it is quicker to form the (people, people) products once than to pass over the data each step.
_MAX_GRAM_ROWS = 3000


@dataclass(frozen=True)
class RidgeFit:
    """``weights`` (features,) apply to centred data. ``penalty`` is in the units of `PENALTIES`.

    ``error`` is the sum of squared errors in the inner folds.
    """

    weights: Array
    penalty: float
    converged: bool
    error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Ridge(LinearEstimator):
    """Ridge regression on every voxel. Voxels keep their own variances, and each channel is scaled to unit variance.

    Attributes:
        inner_folds: Folds inside the training part that choose the penalty and the smoothing.
        penalty: A fixed one instead, in units of a centred scan's mean squared length.
        fwhm_mm: Gaussian smoothing. None averages the models of 0, 6, 12 and 20 mm, weighted by their errors in the
            inner folds; with a fixed penalty it is 0.
    """

    inner_folds: Annotated[int, Field(ge=2)] = 5
    penalty: Annotated[float, Field(gt=0)] | None = None
    fwhm_mm: Annotated[float, Field(ge=0, le=100)] | None = None

    def fit(self, data: FoldData) -> LinearModel:
        train, unit = data.train, data.train.target.std()
        inner = (
            [] if self.penalty else inner_tests(train, self.inner_folds, data.split_by == "site", data.seed)
        )
        penalties = PENALTIES if inner else np.array([self.penalty or 1.0])
        # Narrower than a voxel, smoothing changes next to nothing.
        useful = [width for width in WIDTHS_MM if not 0 < width < train.mask.grid.voxel_mm.min()]
        fits = []
        for width in useful if inner and self.fwhm_mm is None else [self.fwhm_mm or 0.0]:
            maps, centre, on_voxels = centred_maps(train, width)
            if not maps.any() or not np.ptp(train.target):
                return mean_model(train, "nothing varies in the training part: predicts the mean")
            fit = fit_ridge(maps, train.target / unit, inner, penalties)
            fits.append((fit, unit * on_voxels(fit.weights)))
            del maps
        errors = np.array([fit.error for fit, _ in fits]) + 1e-12
        shares = (errors.min() / errors) ** _SHARPNESS
        weights = np.tensordot(shares / shares.sum(), [its for _, its in fits], 1)
        fit = fits[errors.argmin()][0]
        spread = np.sqrt(sum(np.square(block - centre).sum(axis=0) for block in train.blocks()) / len(train))
        flags = {
            "too few families to choose a penalty: used 1": not inner and not self.penalty,
            "the solver stopped early, which acts as a larger penalty": not fit.converged,
        }
        return LinearModel(
            weights,
            train.target.mean() - np.vdot(centre, weights),
            map=weights * spread,
            flags=tuple(flag for flag, raised in flags.items() if raised),
        )


def fit_ridge(
    data: NDArray[np.float32],
    age: Array,
    held_out: Sequence[NDArray[np.intp]],
    penalties: Array = PENALTIES,
) -> RidgeFit:
    """Fit centred (scans, features) data, at the penalty with the least squared error in the inner folds."""
    unit = float(np.einsum("nv,nv->n", data, data).mean(dtype=np.float64))
    member = np.ones((len(held_out) + 1, len(age)), bool)
    for used, rows in zip(member[1:], held_out, strict=True):
        used[rows] = False
    small = len(age) <= _MAX_GRAM_ROWS
    tolerance, most_steps = (1e-4, 600) if small else (1e-2, 120)
    for systems in _lanczos(_kernel(data, unit, small), age, member, most_steps):
        solved = [system.solve(penalties) for system in systems]
        errors = np.zeros(len(penalties))
        for system, (coordinates, _), used in zip(systems[1:], solved[1:], member[1:], strict=True):
            fitted = coordinates @ system.images
            fitted += age[used].mean() - fitted[:, used].mean(axis=1, keepdims=True)
            errors += ((fitted - age)[:, ~used] ** 2).sum(axis=1)
        best = int(errors.argmin())
        # A smaller penalty converges later, and must have had its chance to win.
        converged = all(residual[max(best - 1, 0)] < tolerance for _, residual in solved)
        if converged:
            break
    dual = solved[0][0][best] @ systems[0].basis / unit
    # In double precision, with no copy: at a small penalty the dual weights are large and nearly cancel.
    weights = np.einsum("n,nv->v", dual, data)
    return RidgeFit(weights, float(penalties[best]), converged, float(errors[best]))


def _kernel(data: NDArray[np.float32], unit: float, small: bool) -> Callable[[Array], Array]:
    """The product of (systems, scans) vectors with ``K = data data' / unit``."""
    if small:
        gram = (data @ data.T).astype(np.float64) / unit
        return lambda vectors: vectors @ gram
    return lambda vectors: (vectors.astype(np.float32) @ data @ data.T).astype(np.float64) / unit


@dataclass(frozen=True)
class _System:
    """One training set's problem in its Lanczos ``basis`` (steps, scans); ``images`` is ``basis K``."""

    basis: Array
    images: Array
    length: float
    remainder: float

    def solve(self, penalties: Array) -> tuple[Array, Array]:
        """Each penalty's solution in the basis, and the relative size of its residual."""
        values, vectors = np.linalg.eigh(self.basis @ self.images.T)
        coordinates = vectors[0] / (np.maximum(values, 0) + penalties[:, None]) @ vectors.T
        return self.length * coordinates, self.remainder * np.abs(coordinates[:, -1])


def _lanczos(
    kernel: Callable[[Array], Array], age: Array, member: NDArray[np.bool_], most_steps: int
) -> Iterator[list[_System]]:
    """Ever longer bases for the training sets that the rows of ``member`` mark, each centred on itself."""

    def centred(vectors: Array) -> Array:
        return (vectors - vectors.mean(axis=1, where=member, keepdims=True)) * member

    steps = min(most_steps, len(age))
    basis, images = np.zeros((2, len(member), steps, len(age)))
    following = centred(np.tile(age, (len(member), 1)))
    lengths = remainders = np.linalg.norm(following, axis=1)
    for step in range(1, steps + 1):
        # A basis that has run out of directions goes on with zeros.
        basis[:, step - 1] = following / np.where(remainders > 1e-7, remainders, np.inf)[:, None]
        following = images[:, step - 1] = kernel(basis[:, step - 1])
        for _ in range(2):
            following = centred(following)
            overlaps = basis[:, :step] @ following[:, :, None]
            following = following - (overlaps.transpose(0, 2, 1) @ basis[:, :step])[:, 0]
        remainders = np.linalg.norm(following, axis=1)
        if step == steps or step % (4 * (1 + step // 32)) == 0:
            parts = zip(basis[:, :step], images[:, :step], lengths, remainders, strict=True)
            yield [_System(*part) for part in parts]
