"""The t maps of a batch of permutations, from matrix products alone.

Shuffling the maps' residuals gives the same t as shuffling the design the opposite way, so the
residuals are computed once and stay put, and each permutation is a few rows of weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hippoage.stats.design import Design
from hippoage.stats.linear import (
    Guard,
    Tail,
    nuisance_residuals,
    oriented,
    quick_z,
    sum_squares,
    t_values,
    voxel_chunks,
    weaker,
)
from hippoage.stats.sandwich import family_sums, rows_by_size, welch_df
from hippoage.stats.scratch import spooled
from hippoage.stats.shuffles import Shuffles

Shuffled = Literal["freedman_lane", "smith", "plain"]
Floats = NDArray[np.float32]

_PRODUCT_ROWS = 1024
_KEPT_VALUES = 2**23
_WEIGHT_VALUES = 2**21
_REFITTED_VALUES = 2**16
_PAIRS_PER_ROW = 8  # beyond this, summing each family directly beats one product over pairs


@contextmanager
def unit_residuals(data: NDArray[Any], design: Design, scratch: Path | None) -> Iterator[list[Floats]]:
    """Chunks (rows, voxels) of residuals of length 1, or 0 if untestable; on disk when large."""
    n, ranges = len(data), list(voxel_chunks(data.shape))
    with spooled((_unit_length(data[:, columns], design) for columns in ranges), data.size, scratch) as flat:
        yield [flat[n * columns.start : n * columns.stop].reshape(n, -1) for columns in ranges]


def _unit_length(chunk: NDArray[Any], design: Design) -> Floats:
    residuals, total = nuisance_residuals(chunk, design)
    residuals *= np.nan_to_num(total**-0.5)
    return residuals.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Block:
    """Some voxels of a batch of null maps, as (permutations, voxels).

    `spread` is the variance of `score`; or, when `df` is given, the sum of squares that the
    covariates leave, of which `score` takes its own square.
    """

    score: Floats
    spread: Floats
    df: float | None

    def t(self) -> Floats:
        """t at every voxel."""
        return self._t(...)

    def beyond(self, threshold: Any) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
        """The permutation, voxel and t wherever |t| may reach `threshold`; t is computed only there."""
        found = np.flatnonzero(np.square(self.score) >= self._least_square(threshold))
        at = np.divmod(found, self.score.shape[1])
        return at[0], at[1], self._t(at)

    def largest(self, tail: Tail, so_far: NDArray[np.float64]) -> NDArray[np.float64]:
        """Each permutation's largest t in the direction of `tail`, here or `so_far`."""
        return np.asarray(np.maximum(so_far, oriented(self.t(), tail).max(axis=1)))

    def _least_square(self, threshold: Any) -> Any:
        factor = threshold**2 / (1 if self.df is None else self.df + threshold**2)
        return self.spread * np.float32(0.999 * factor)

    def _t(self, at: Any) -> Floats:
        score, spread = self.score[at], np.broadcast_to(self.spread, self.score.shape)[at]
        variance = spread if self.df is None else (spread - np.square(score)) / np.float32(self.df)
        return np.asarray(score / np.sqrt(np.maximum(variance, np.float32(1e-12))))


@dataclass(frozen=True, eq=False)
class Screened(Block):
    """The safe test's z, fitted only where it can matter: it is never above the ordinary test's.

    So a permutation costs one product, however many covariates there are. `spread` is a lower bound.
    """

    residuals: Floats
    signs: Floats
    design: Design
    guard: Guard

    def largest(self, tail: Tail, so_far: NDArray[np.float64]) -> NDArray[np.float64]:
        largest = so_far.copy()
        if np.isinf(largest).any():
            likeliest = np.arange(len(largest)), oriented(self.score, tail).argmax(axis=1)
            largest[:] = oriented(self._t(likeliest), tail)
        which, _, z = self.beyond(np.maximum(largest, 0)[:, None])
        np.maximum.at(largest, which, oriented(z, tail))
        return largest

    def _least_square(self, threshold: Any) -> Any:
        return np.float32(1e-20 - self.spread * np.expm1(-(threshold**2) / self.design.residual_df))

    def _t(self, at: Any) -> Floats:
        design, z = self.design, np.empty(len(at[0]), dtype=np.float32)
        step = max(1, _REFITTED_VALUES // len(design))
        for part in (slice(start, start + step) for start in range(0, len(z), step)):
            values = np.multiply(
                self.residuals[:, at[1][part]], self.signs[at[0][part]].T, dtype=float, order="C"
            )
            values -= design.nuisance @ (design.nuisance.T @ values)
            _, t, df, ordinary = t_values(values, sum_squares(values) + 1e-12, design)
            z[part] = weaker(self.guard.quick_z(t, df), quick_z(ordinary, design.residual_df))
        return z


@dataclass(frozen=True, eq=False)
class NullMaps:
    """Turns row orders and signs into t maps. Signs flip only under "freedman_lane"."""

    residuals: list[Floats]
    design: Design
    shuffles: Shuffles
    method: Shuffled
    dense: bool
    guard: Guard | None

    @property
    def screened(self) -> bool:
        """Whether only the highest voxels of each map are needed, and the ordinary test can find them."""
        return self.guard is not None and not (self.dense or self.design.related)

    def batch_size(self, kept_values: float) -> int:
        """As many permutations as fit in a fixed amount of memory, if each keeps `kept_values`."""
        terms = len(self._weights(self.design))
        weights = terms * len(self.design) * (1 if self.design.sandwich is None else 2)
        return int(max(4, min(_PRODUCT_ROWS / terms, _WEIGHT_VALUES / weights, _KEPT_VALUES / kept_values)))

    def blocks(self, orders: NDArray[np.intp], signs: NDArray[np.float64]) -> Iterator[Block]:
        """The batch's maps, a chunk of voxels at a time, so that each is used while it is in cache."""
        weights = np.ascontiguousarray(self._rearranged(orders, signs), dtype=np.float32)
        if self.screened:
            return self._screened(weights[0], signs.astype(np.float32))
        return self._ordinary(weights) if self.design.sandwich is None else self._robust(weights)

    def _weights(self, design: Design) -> NDArray[np.float64]:
        """(terms, rows): the design's basis, then what each part of its robust variance needs."""
        if self.screened:
            return design.basis[:, :1].T
        # A term is left out where its product with the residuals is zero in every permutation.
        terms = np.arange(design.basis.shape[1])
        if self.method != "freedman_lane":
            terms = terms[:1]
        elif not self.shuffles.flips:
            terms = np.delete(terms, 1)
        basis = design.basis
        rows = [basis[:, terms].T]
        for part in design.parts:
            # With b = Q'r and C = scores Q, the variance |scores r - C b|^2 is |scores r|^2 - b'D'r.
            overlap = part.scores @ basis
            cross = 2 * (part.scores.T @ overlap) - basis @ (overlap.T @ overlap)
            rows.append(cross[:, terms].T)
        return np.vstack([*rows, *(part.weights for part in design.parts)])

    def _rearranged(self, orders: NDArray[np.intp], signs: NDArray[np.float64]) -> NDArray[Any]:
        """(terms, permutations, rows)."""
        design, weights = self.design, self._weights(self.design)
        if self.method == "freedman_lane":
            return weights.astype(np.float32)[:, orders] * signs.astype(np.float32)
        tested = design.residual if self.method == "smith" else design.tested - design.tested.mean()
        designs = (replace(design, tested=shuffled) for shuffled in tested[orders])
        return np.stack([self._weights(one) if one.tolerance > 1e-10 else 0 * weights for one in designs], 1)

    def _ordinary(self, weights: Floats) -> Iterator[Block]:
        for chunk in self.residuals:
            products = _multiply(weights, chunk)
            left = np.ones(1, dtype=np.float32)
            if len(products) > 1:
                left = np.einsum("kbv,kbv->bv", products[1:], products[1:])
                np.subtract(1, left, out=left)
            yield Block(products[0], left, self.design.df)

    def _screened(self, weights: Floats, signs: Floats) -> Iterator[Block]:
        # The covariates take more than this of flipped residuals once in 10,000 times.
        terms = self.design.nuisance.shape[1]
        taken = special.betaincinv(terms / 2, (len(self.design) - terms) / 2, 1 - 1e-4) if terms else 0
        left = np.full(1, 1 - taken, dtype=np.float32)
        assert self.guard is not None
        for chunk in self.residuals:
            yield Screened(weights @ chunk, left, None, chunk, signs, self.design, self.guard)

    def _robust(self, weights: Floats) -> Iterator[Block]:
        dfs = [part.df for part in self.design.parts]
        linear, squared = weights[: -len(dfs)], weights[-len(dfs) :]
        for chunk, *squares in zip(self.residuals, *map(self._family_squares, squared), strict=True):
            along, *crosses = np.split(_multiply(linear, chunk), 1 + len(dfs))
            # The floor keeps untestable voxels, whose variance is zero, from passing a threshold.
            variances = [
                np.maximum(square - np.einsum("kbv,kbv->bv", along, cross), np.float32(1e-12))
                for square, cross in zip(squares, crosses, strict=True)
            ]
            block = Block(along[0], sum(variances[1:], variances[0]), None)
            yield self._as_z(block.t(), variances, along, self.guard) if self.guard else block

    def _as_z(self, t: Floats, variances: list[Floats], along: Floats, guard: Guard) -> Block:
        """The safe test's z at every voxel."""
        design, one = self.design, np.ones(1, dtype=np.float32)
        z = guard.quick_z(t, welch_df(np.array(variances), [part.df for part in design.parts]))
        if not design.related:
            left = 1 - np.einsum("kbv,kbv->bv", along[1:], along[1:])
            z = weaker(z, quick_z(Block(along[0], left, design.residual_df).t(), design.residual_df))
        return Block(z, one, None)

    def _family_squares(self, weights: Floats) -> Iterator[Floats]:
        """For each chunk, (permutations, voxels): the sum over families of (a_g' r_g)^2."""
        families = self.shuffles.units[0]
        if self.shuffles.flips:
            weights = weights[:1]  # the square forgets the sign
        sizes = np.bincount(families)
        if len(weights) == 1 or (sizes * (sizes + 1)).sum() / 2 > _PAIRS_PER_ROW * len(families):
            sums = [family_sums(one, families) for one in weights]
            for chunk in self.residuals:
                yield np.array([np.square(one @ chunk).sum(axis=0) for one in sums])
            return
        first, second = _related_pairs(families)
        paired = weights[:, first] * weights[:, second] * (1 + (first != second)).astype(np.float32)
        for chunk in self.residuals:
            products = chunk[first]
            products *= chunk[second]
            yield paired @ products


def _multiply(weights: Floats, chunk: Floats) -> Floats:
    return (weights.reshape(-1, len(chunk)) @ chunk).reshape(*weights.shape[:2], -1)


def _related_pairs(families: NDArray[np.intp]) -> NDArray[np.intp]:
    """(2, pairs): every two rows of a family once, and each row with itself."""
    pairs = [
        np.array([rows[:, side].ravel() for side in np.triu_indices(rows.shape[1])])
        for rows in rows_by_size(families)
    ]
    return np.hstack(pairs)
