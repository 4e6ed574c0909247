"""The design of a voxelwise linear model: one tested variable, its covariates, and who is related."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hippoage.errors import InputError
from hippoage.stats.sandwich import Sandwich, build_sandwich, split_sandwich

Covariates: TypeAlias = pd.DataFrame | ArrayLike | None

_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Design:
    """What is tested at every voxel. Build one with `regression` or `one_sample`.

    Attributes:
        tested: (rows,) the variable whose coefficient is tested.
        nuisance: (rows, q) an orthonormal basis of the covariates.
        has_intercept: Whether the first column of `nuisance` is the constant.
        nesting: (rows, levels) codes of related rows, outermost first (family, then person).
            With it, standard errors are cluster-robust. None means independent rows.
        equal_variance: True gives the textbook test, which takes errors to be normal and alike in spread.
            False gives the safe test, which allows for unequal spreads and for skew.
        welch: (rows,) marks one of two groups that each have a variance of their own.
        min_coverage: A voxel with NaN is tested on the other rows if they are at least this share of all.
            Only the safe test allows less than 1.

    Example:
        >>> Design.regression([20, 35, 50, 65, 80], covariates=[1, 0, 1, 0, 0]).df
        2.0
    """

    tested: NDArray[np.float64]
    nuisance: NDArray[np.float64]
    has_intercept: bool
    nesting: NDArray[np.intp] | None = None
    equal_variance: bool = True
    welch: NDArray[np.bool_] | None = None
    min_coverage: float = 1.0

    def __post_init__(self) -> None:
        if self.equal_variance and self.min_coverage < 1:
            raise InputError("min_coverage below 1 needs the safe test. Leave out equal_variance=true.")

    @classmethod
    def regression(
        cls,
        variable: ArrayLike,
        covariates: Covariates = None,
        groups: ArrayLike | None = None,
        *,
        equal_variance: bool = True,
    ) -> Design:
        """``map ~ 1 + variable + covariates``. A 0/1 variable gives the two-sample test.

        Args:
            variable: (rows,) numbers or booleans.
            covariates: (rows, k) numbers, or a table, whose text columns become indicators.
            groups: (rows,) labels shared by related rows; a second column names the person within the family.
            equal_variance: False gives the safe test, which `hippoage stats` uses; its t for two groups is Welch's.

        Raises:
            InputError: If values are missing, rows are too few, or the covariates determine the variable.
        """
        tested = np.asarray(variable, dtype=np.float64).ravel()
        n = len(tested)
        if not np.isfinite(tested).all():
            raise InputError("The tested variable has missing values. Leave those rows out.")
        _require_rows(n, 2)
        nuisance = np.column_stack([np.full(n, n**-0.5), _basis(encode(covariates, n))])
        welch = tested == tested.max() if not equal_variance and len(np.unique(tested)) == 2 else None
        nesting = nest(groups, n, keep=not equal_variance)
        return cls(tested, nuisance, True, nesting, equal_variance, welch)._checked()

    @classmethod
    def one_sample(
        cls,
        n: int,
        covariates: Covariates = None,
        groups: ArrayLike | None = None,
        *,
        changes: Covariates = None,
        equal_variance: bool = True,
    ) -> Design:
        """The mean of `n` maps against zero, at the sample's average of each covariate.

        For a paired test the maps are differences, and `changes` holds the differences of
        covariates within each pair: the mean is then tested where they do not change.
        The other arguments and the errors are those of `regression`.
        """
        _require_rows(n, 1)
        fixed = encode(covariates, n)
        columns = np.column_stack([_basis(fixed), encode(changes, n)])
        nesting = nest(groups, n, keep=not equal_variance)
        return cls(np.ones(n), _basis(columns, centre=False), False, nesting, equal_variance)._checked()

    def __len__(self) -> int:
        return len(self.tested)

    @cached_property
    def residual(self) -> NDArray[np.float64]:
        """(rows,) the part of the tested variable that the covariates do not explain."""
        tested = self.tested - self.tested.mean() if self.has_intercept else self.tested
        return tested - self.nuisance @ (self.nuisance.T @ tested)

    @cached_property
    def tolerance(self) -> float:
        """The share of the tested variable's variation that the covariates leave, 1 / VIF."""
        if self.has_intercept and np.ptp(self.tested) == 0:
            return 0.0
        total = self.tested.var() * len(self) if self.has_intercept else len(self)
        return float(self.residual @ self.residual / total)

    @cached_property
    def basis(self) -> NDArray[np.float64]:
        """(rows, 1 + q) an orthonormal basis of the whole design, the tested direction first."""
        return np.column_stack([self.residual / np.linalg.norm(self.residual), self.nuisance])

    @cached_property
    def sandwich(self) -> Sandwich | None:
        """The weights of the cluster-robust variance, when rows are related."""
        return None if self.nesting is None else build_sandwich(self.basis, self.nesting[:, 0])

    @cached_property
    def parts(self) -> list[Sandwich]:
        """The terms of the robust variance: one, or in Welch's test one for each group."""
        if self.sandwich is None or self.nesting is None:
            return []
        if self.welch is None:
            return [self.sandwich]
        return split_sandwich(self.sandwich, self.basis, self.nesting[:, 0], self.welch)

    @property
    def df(self) -> float:
        """Degrees of freedom of t; in Welch's test, of a voxel where the groups are equally spread."""
        return self.residual_df if self.sandwich is None else self.sandwich.df

    @property
    def residual_df(self) -> float:
        """Rows less terms."""
        return float(len(self) - 1 - self.nuisance.shape[1])

    @cached_property
    def n_families(self) -> int:
        """The number of independent people or families."""
        return len(self) if self.nesting is None else int(self.nesting[:, 0].max()) + 1

    @property
    def related(self) -> bool:
        """Whether any two rows are of one person or family."""
        return self.n_families < len(self)

    def _checked(self) -> Design:
        if self.has_intercept and np.ptp(self.tested) == 0:
            raise InputError("The tested variable has the same value in every row. Test one that varies.")
        _require_rows(len(self), 1 + self.nuisance.shape[1])
        if self.tolerance < 1e-10:
            raise InputError(
                "The tested effect is collinear with the covariates, so it cannot be told from "
                "them. Leave out the covariate that determines it."
            )
        if self.sandwich is not None and not self.sandwich.estimable:
            raise InputError(
                "The tested effect rests on a single person or family, so its error cannot be "
                "estimated. Each group needs at least two unrelated people."
            )
        return self


def encode(covariates: Covariates, n: int) -> NDArray[np.float64]:
    """(rows, k) numbers: numeric columns as they are, others as one indicator a further level."""
    if covariates is None:
        return np.empty((n, 0))
    if isinstance(covariates, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(covariates)
    else:
        frame = pd.DataFrame(np.asarray(covariates, dtype=np.float64))
    if frame.shape[1] == 0:
        return np.empty((n, 0))
    if len(frame) != n:
        raise ValueError(f"The covariates have {len(frame)} rows, but the design has {n}.")
    numbers = pd.get_dummies(frame.infer_objects(), drop_first=True)
    matrix = numbers.to_numpy(dtype=np.float64, na_value=np.nan)
    if frame.isna().to_numpy().any() or not np.isfinite(matrix).all():
        raise InputError("The covariates have missing or infinite values. Leave those rows out.")
    return matrix


def nest(groups: ArrayLike | None, n: int, *, keep: bool = False) -> NDArray[np.intp] | None:
    """(rows, levels) codes from 0; None when nobody is related, unless `keep`."""
    labels = np.arange(n) if groups is None else np.asarray(groups)
    if len(labels) != n:
        raise ValueError(f"groups has {len(labels)} rows, but the design has {n}.")
    codes = np.column_stack([pd.factorize(level)[0] for level in labels.reshape(n, -1).T])
    if (codes < 0).any():
        raise ValueError("groups has missing values; give unrelated rows a value of their own.")
    return codes if keep or codes[:, 0].max() < n - 1 else None


def _basis(columns: NDArray[np.float64], *, centre: bool = True) -> NDArray[np.float64]:
    """An orthonormal basis that does not depend on the columns' units; redundant ones vanish."""
    size = np.linalg.norm(columns, axis=0)
    if centre:
        columns = columns - columns.mean(axis=0)
    spread = np.linalg.norm(columns, axis=0)
    varies = spread > 1e-13 * size
    if not varies.any():
        return columns[:, :0]
    vectors, values, _ = np.linalg.svd(columns[:, varies] / spread[varies], full_matrices=False)
    return vectors[:, values > _RANK_TOLERANCE * values[0]]


def _require_rows(n: int, terms: int) -> None:
    if n <= terms:
        raise InputError(
            f"{n} rows are too few for a model of {terms} terms: at least {terms + 1} are needed. "
            "Add people, or use fewer covariates."
        )
