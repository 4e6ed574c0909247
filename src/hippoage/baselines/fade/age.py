"""FADE and SAME as an age baseline: our adaptation to maps that are not task contrasts.

Connectivity and tissue maps are mostly positive and come with no t map, so the published
formulas would find no deactivation and nothing outside the positive set. Here each map loses
its own mean and stands in for t, and SAME's two terms are separate features.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from hippoage.baselines.estimator import FoldData, LinearEstimator, fit_scores, mean_model, youngest
from hippoage.baselines.fade.reference import Reference, build_reference
from hippoage.data.scans import Sample
from hippoage.errors import InputError
from hippoage.io.mask import Mask
from hippoage.models.classical import LinearModel

_FEATURES = ("fade", "same_activation", "same_deactivation")
_CROSS_FITS = 5
_FEWEST_FAMILIES = 4


@dataclass(frozen=True)
class _Scorer:
    """The features are linear in a map: for each channel, ``map @ weights + offsets``.

    ``weights`` is (channels, voxels, features), and ``offsets`` is NaN for a feature whose set is empty.
    ``t`` (channels, voxels) is the reference's, and 0 outside its sets.
    """

    weights: NDArray[np.float64]
    offsets: NDArray[np.float64]
    t: NDArray[np.float64]

    def features(self, sample: Sample) -> NDArray[np.float64]:
        """(scans, channels x features)."""
        products = [
            np.hstack(list(_centred(block).swapaxes(0, 1) @ self.weights)) for block in sample.blocks()
        ]
        return np.vstack(products) + self.offsets.ravel()


@dataclass(frozen=True, kw_only=True)
class FadeAge(LinearEstimator):
    """Age from each channel's FADE and SAME terms, against the youngest training people.

    Five references are built, each without a fifth of the young. The young and their relatives are
    scored against the one that left their family out, and everybody else gets the mean of the five
    scores. A reference of all the young would not do for them: being larger, it has larger voxel
    sets, and the regression would take that difference for age.

    Attributes:
        young_share: The youngest share of the training people, who make the reference.
        min_young: The fewest people in it, if the training part has that many.
        alpha: The family-wise error rate of its voxel sets.
        extent: The smallest cluster in those sets, in voxels.
    """

    young_share: Annotated[float, Field(gt=0, le=1)] = 0.25
    min_young: Annotated[int, Field(ge=_FEWEST_FAMILIES)] = 20
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05
    extent: Annotated[int, Field(ge=1)] = 10

    def fit(self, data: FoldData) -> LinearModel:
        train = data.train
        young = train.subset(youngest(train, self.young_share, self.min_young))
        families = np.random.default_rng(data.seed).permutation(np.unique(young.groups))
        if len(families) < _FEWEST_FAMILIES:
            return mean_model(train, "too few people for a reference: predicts the mean")
        parts, maps = np.array_split(families, min(_CROSS_FITS, len(families))), _centred(young.matrix())
        scorers = [
            self._fit(maps, np.flatnonzero(~np.isin(young.groups, part)), train.mask) for part in parts
        ]
        average = _Scorer(
            **{name: np.mean([vars(s)[name] for s in scorers], axis=0) for name in vars(scorers[0])}
        )
        usable = np.isfinite(average.offsets.ravel())
        if not usable.any():
            return mean_model(train, "found no voxels: predicts the mean")
        known = average.features(train)
        for part, scorer in zip(parts, scorers, strict=True):
            members = np.isin(train.groups, part)
            known[members] = scorer.features(train.subset(members))
        names = np.array([f"{channel}_{feature}" for channel in train.channels for feature in _FEATURES])
        centres, slopes = fit_scores(np.where(usable, known, np.nan), train.target)
        weights = np.einsum("cvf,cf->cv", average.weights, slopes.reshape(average.offsets.shape))
        return LinearModel(
            weights - weights.mean(axis=1, keepdims=True),
            train.target.mean() + np.nan_to_num(average.offsets.ravel() - centres) @ slopes,
            map=average.t,
            scores=lambda sample: dict(
                zip(names[usable].tolist(), average.features(sample).T[usable], strict=True)
            ),
        )

    def _fit(self, maps: NDArray[np.float32], rows: NDArray[np.intp], mask: Mask) -> _Scorer:
        channels, voxels = maps.shape[1:]
        weights, t = np.zeros((channels, voxels, len(_FEATURES))), np.zeros((channels, voxels))
        offsets = np.full((channels, len(_FEATURES)), np.nan)
        for channel in range(channels):
            chosen = (maps[row, channel] for row in rows)
            with suppress(InputError):  # A channel that is the same in everybody has no reference.
                reference = build_reference(chosen, len(rows), mask, alpha=self.alpha, extent=self.extent)
                weights[channel], offsets[channel] = _linear_form(reference, mask)
                t[channel] = mask.apply(np.where(reference.positive | reference.two_sided, reference.t, 0))
        return _Scorer(weights, offsets, t)


def _centred(maps: NDArray[np.float32]) -> NDArray[np.float32]:
    maps -= maps.mean(axis=-1, keepdims=True, dtype=np.float64).astype(np.float32)
    return maps


def _linear_form(reference: Reference, mask: Mask) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """`scores.score` as weights (voxels, features) and offsets, for maps that cover all of ``mask``."""
    weights, offsets = np.zeros((mask.n_voxels, len(_FEATURES))), np.full(len(_FEATURES), np.nan)
    mean, sd, positive = map(mask.apply, (reference.mean, np.sqrt(reference.variance), reference.positive))
    if positive.any() and not positive.all():
        weights[:, 0], offsets[0] = np.where(positive, -1 / positive.sum(), 1 / (~positive).sum()), 0
    for i, sign, volume in ((1, 1, reference.activated), (2, -1, reference.deactivated)):
        if (voxels := mask.apply(volume)).any():
            weights[voxels, i] = sign / sd[voxels] / voxels.sum()
            offsets[i] = -mean[voxels] @ weights[voxels, i]
    return weights, offsets
