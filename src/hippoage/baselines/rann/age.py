"""RANN as a predictor of age: channels stand for the domains."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from hippoage.baselines.estimator import FoldData, LinearEstimator, fit_scores, mean_model, youngest
from hippoage.baselines.rann.gram import Floats, MapProducts
from hippoage.baselines.rann.networks import derive_common_pattern, derive_networks
from hippoage.data.scans import Sample
from hippoage.data.visits import first_scans
from hippoage.models.classical import LinearModel

_PARTS = 5
_MIN_PEOPLE = 10


@dataclass(frozen=True)
class _Patterns:
    """Scores are ``maps · weights + offsets``, with weights (kinds, channels, voxels)."""

    weights: Floats
    offsets: Floats

    def score(self, maps: Floats) -> Floats:
        products = np.einsum("ncv,kcv->nkc", maps, self.weights, optimize=False)
        return np.asarray((products + self.offsets).reshape(len(maps), -1))


@dataclass(frozen=True, kw_only=True)
class RannAge(LinearEstimator):
    """Expression of patterns derived in the youngest training people, then regression on age.

    A map expresses a pattern more strongly if it helped to make it, which the regression would
    mistake for youth. So the patterns are derived five times, each without a fifth of the young.
    The young and their relatives are scored on the patterns that left their family out, and
    everyone else on the average of the five.

    Attributes:
        young_share: The youngest share of the training people, in whom the patterns are derived (10 at least).
        max_young: The most people to derive them in, which keeps the cost linear in the cohort's size.
    """

    young_share: Annotated[float, Field(gt=0, le=1)] = 0.25
    max_young: Annotated[int, Field(ge=_MIN_PEOPLE)] = 300

    def fit(self, data: FoldData) -> LinearModel:
        train = data.train
        share = min(self.young_share, self.max_young / len(first_scans(train.table)))
        young = train.subset(youngest(train, share, _MIN_PEOPLE))
        families = np.random.default_rng(data.seed).permutation(np.unique(young.groups))
        parts = np.array_split(families, min(_PARTS, len(families)))
        if len(parts) < 3:
            return mean_model(train, "The youngest people are under three families.")
        fits = _derive_without_each(young, parts)
        average = _Patterns(
            np.mean([fit.weights for fit in fits], axis=0),
            np.mean([fit.offsets for fit in fits], axis=0),
        )
        scores = _score(train, average)
        for part, fit in zip(parts, fits, strict=True):
            left_out = np.isin(train.groups, part)
            scores[left_out] = _score(train.subset(left_out), fit)
        if not np.ptp(scores, axis=0).any():
            return mean_model(train, "The patterns' expression does not vary.")
        centres, slopes = fit_scores(scores, train.target)
        weights = np.einsum("kc,kcv->cv", slopes.reshape(average.offsets.shape), average.weights)
        names = [
            f"{kind}_{name}"
            for kind in ("common", "network")[: len(average.offsets)]
            for name in train.channels
        ]
        return LinearModel(
            weights,
            train.target.mean() + (average.offsets.ravel() - centres) @ slopes,
            map=weights,
            scores=lambda sample: dict(zip(names, _score(sample, average).T, strict=True)),
        )


def _derive_without_each(young: Sample, parts: list[np.ndarray]) -> list[_Patterns]:
    maps = young.matrix()
    return [_derive(maps[~np.isin(young.groups, part)]) for part in parts]


def _derive(maps: Floats) -> _Patterns:
    """The common pattern for every channel and, given two or more, each channel's network."""
    n_people, n_channels, n_voxels = maps.shape
    channel = np.tile(np.arange(n_channels), n_people)
    products = MapProducts(maps.reshape(-1, n_voxels))
    weights = [np.tile(derive_common_pattern(products, channel).weights, (n_channels, 1))]
    offsets = [np.zeros(n_channels)]
    if n_channels > 1:
        weights.append(np.zeros((n_channels, n_voxels)))
        offsets.append(np.zeros(n_channels))
        if np.ptp(products.maps, axis=0).any():
            networks = derive_networks(products, channel)
            weights[1] = networks.weights.T
            offsets[1] = networks.intercept - networks.mean @ networks.weights
    return _Patterns(np.array(weights), np.array(offsets))


def _score(sample: Sample, patterns: _Patterns) -> Floats:
    return np.concatenate([patterns.score(block) for block in sample.blocks()])
