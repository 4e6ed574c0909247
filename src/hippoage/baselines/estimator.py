"""What an estimator is, and the steps that the classical ones share."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from hippoage.connectivity.smoothing import Smoother
from hippoage.data.scans import Sample
from hippoage.data.splits import split
from hippoage.data.visits import first_scans
from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.models.classical import Floats, LinearModel, Predictor

Rows = NDArray[np.integer]
_MIN_INNER_SITES = 3


class FoldData(Protocol):
    """What estimators read of the `CohortDataModule` that they are given."""

    @property
    def train(self) -> Sample:
        """The scans to fit."""

    @property
    def seed(self) -> int:
        """For any random draws."""

    @property
    def split_by(self) -> str:
        """``site`` if the held-out scans are of other sites, else ``family``."""


class Estimator(Protocol):
    """Settings that can be fitted to scans. ``model._target_`` may name any such class."""

    def fit(self, data: FoldData) -> Predictor:
        """Learn ``data.train.target`` from ``data.train.matrix()``, with ``data.seed`` for any random draws."""
        ...


@dataclass(frozen=True)
class Estimate:
    """A baseline's answer for one fold.

    Attributes:
        predicted_age: In years, for each held-out scan.
        scores: The method's own named scores of those scans.
        map: (channels, voxels of the training mask): signed, larger where the method relies on a voxel more.
        flags: Sentences that the user must see.
    """

    predicted_age: Floats
    scores: Mapping[str, Floats] = field(default_factory=dict)
    map: Floats | None = None
    flags: tuple[str, ...] = ()


class Baseline(Protocol):
    """What `cross_validate` takes: it fits and predicts in one call, and so leaves no model to save."""

    def estimate(self, train: Sample, test: Sample, *, seed: int) -> Estimate:
        """Fit on ``train`` alone, and predict each scan of ``test`` without regard to the rest."""
        ...


class LinearEstimator:
    """An estimator whose model is a weighted sum of voxels. It is a `Baseline` too."""

    def fit(self, data: FoldData) -> LinearModel:
        raise NotImplementedError

    def estimate(self, train: Sample, test: Sample, *, seed: int) -> Estimate:
        new_sites = "site" in train.table and not test.table["site"].isin(train.table["site"].dropna()).any()
        model = self.fit(SimpleNamespace(train=train, seed=seed, split_by="site" if new_sites else "family"))
        return Estimate(
            model.predict(test), model.scores(test) if model.scores else {}, model.map, model.flags
        )


def mean_model(train: Sample, flag: str | None = None) -> LinearModel:
    """The training mean for everybody; ``flag`` says why a method had to fall back on it."""
    weights = np.zeros((len(train.channels), train.mask.n_voxels))
    return LinearModel(weights, train.target.mean(), flags=(flag,) if flag else ())


def inner_tests(train: Sample, most: int, new_sites: bool, seed: int) -> list[NDArray[np.intp]]:
    """The held-out positions of at `most` so many folds inside a training part; none if it has too few families.

    They are of whole sites if the held-out sites are new: mixed ones reward knowing the site.
    """
    counts: dict[Literal["site", "family"], int] = {}
    sites = train.table["site"].dropna().unique() if "site" in train.table else []
    if len(sites) >= _MIN_INNER_SITES and new_sites:
        counts["site"] = len(sites)
    counts["family"] = len(np.unique(train.groups))
    table = train.table.assign(age=train.target)
    for by, count in counts.items():
        with suppress(InputError):
            folds = split(table, train.groups, folds=min(most, count), seed=seed, by=by)
            # Relatives at other sites are held out too.
            return [np.setdiff1d(np.arange(len(train)), fold.train) for fold in folds]
    return []


def centred_maps(
    train: Sample, fwhm_mm: float
) -> tuple[NDArray[np.float32], Floats, Callable[[Floats], Floats]]:
    """The scans as (scans, features): centred, smoothed inside the mask, and each channel of unit variance.

    With them come their (channels, voxels) mean, and a function that turns weights of these features into weights of
    a scan's own voxels less that mean. Smoothing is its own transpose, so a linear model needs no step for it.
    """
    maps, inside, smooth = train.matrix(), train.mask.inside, None
    centre = maps.mean(axis=0, dtype=np.float64).astype(np.float32)
    maps -= centre
    if fwhm_mm:
        # `Smoother` counts voxels along the first axis first, and a mask along the last.
        frame = Grid.from_affine(inside.shape[::-1], np.diag([*train.mask.grid.voxel_mm[::-1], 1]))
        smooth = Smoother(frame, fwhm_mm, np.flatnonzero(inside), np.flatnonzero(inside))
        for image in maps.reshape(-1, maps.shape[2]):
            image[:] = smooth(image)
    scale = np.sqrt(
        np.einsum("ncv,ncv->cv", maps, maps, dtype=np.float64).mean(axis=1, keepdims=True) / len(maps)
    )
    scale[scale == 0] = np.inf
    maps /= scale.astype(np.float32)

    def on_voxels(weights: Floats) -> Floats:
        weights = weights.reshape(centre.shape) / scale
        return np.array([smooth(channel) for channel in weights], dtype=np.float64) if smooth else weights

    return maps.reshape(len(maps), -1), centre, on_voxels


def youngest(train: Sample, share: float, minimum: int) -> Rows:
    """Positions of the youngest ``share`` of the people (at least ``minimum``), a scan each."""
    if np.isnan(train.age).any():
        raise InputError(
            "FADE and RANN compare with the youngest people, so every row needs an age. Add them."
        )
    first = first_scans(train.table)
    first = first[np.argsort(train.age[first], kind="stable")]
    return np.sort(first[: max(minimum, round(share * len(first)))])


def fit_scores(scores: Floats, target: Floats) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Least squares on (scans, scores): a prediction is ``target.mean() + (scores - centres) @ slopes``.

    Scores that are constant or collinear add nothing, and a missing one counts as its mean.
    """
    known = np.where(np.isfinite(scores).any(axis=0), scores, 0).astype(np.float64)
    centres, spread = np.nanmean(known, axis=0), np.nanstd(known, axis=0)
    spread[spread <= 1e-7 * np.abs(centres)] = np.inf
    standard = np.nan_to_num((known - centres) / spread)
    return centres, np.linalg.lstsq(standard, target - target.mean(), rcond=1e-5)[0] / spread
