"""FADE and SAME as an age baseline: our adaptation to maps that are not task contrasts.

Connectivity and tissue maps are mostly positive and come with no t map, so the published
formulas would find no deactivation and nothing outside the positive set. Here each map loses
its own mean and stands in for t, and SAME's two terms are separate features.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from hippoage.baselines.estimator import Estimate, Sample, predict_mean, regress_age, youngest
from hippoage.baselines.fade.reference import Reference, build_reference
from hippoage.errors import InputError
from hippoage.io.mask import Mask

_FEATURES = ("fade", "same_activation", "same_deactivation")
_CROSS_FITS = 5
_FEWEST_FAMILIES = 4


@dataclass(frozen=True)
class _Scorer:
    """The features of one channel, which are linear in a map: ``map @ weights + offsets``."""

    weights: NDArray[np.float64]
    offsets: NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class FadeAge:
    """Age from each channel's FADE and SAME terms, against the youngest training people."""

    young_share: Annotated[float, Field(gt=0, le=1)] = 0.25
    min_young: Annotated[int, Field(ge=_FEWEST_FAMILIES)] = 20
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05
    extent: Annotated[int, Field(ge=1)] = 10

    def estimate(self, train: Sample, test: Sample, *, seed: int) -> Estimate:
        young = train.subset(youngest(train, self.young_share, self.min_young))
        families = np.random.default_rng(seed).permutation(np.unique(young.groups))
        if len(families) < _FEWEST_FAMILIES:
            return predict_mean(train, test, "too few people for a reference: predicts the mean")
        maps = _centred(young.matrix())
        references = self._references(maps, np.arange(len(young)), train.mask)
        if not any(r and (r.positive | r.two_sided).any() for r in references):
            return predict_mean(train, test, "found no voxels: predicts the mean")
        scorers = [_scorer(r, r, train.mask) for r in references]
        known, unknown = _features(train, scorers), _features(test, scorers)
        for left_out in np.array_split(families, min(_CROSS_FITS, len(families))):
            others = self._references(maps, np.flatnonzero(~np.isin(young.groups, left_out)), train.mask)
            scorers = [_scorer(o, r, train.mask) for o, r in zip(others, references, strict=True)]
            members = np.isin(train.groups, left_out)
            known[members] = _features(train.subset(members), scorers)
        names = [f"{channel}_{feature}" for channel in train.channels for feature in _FEATURES]
        return Estimate(
            regress_age(known, train.age, unknown),
            scores={n: s for n, s in zip(names, unknown.T, strict=True) if np.isfinite(s).any()},
            map=np.stack([_thresholded_t(r, train.mask) for r in references]),
        )

    def _references(
        self, maps: NDArray[np.float32], rows: NDArray[np.intp], mask: Mask
    ) -> list[Reference | None]:
        """A reference a channel, or None for a channel that is the same in everybody."""
        references: list[Reference | None] = []
        for channel in range(maps.shape[1]):
            chosen = (maps[row, channel] for row in rows)
            try:
                references.append(
                    build_reference(chosen, len(rows), mask, alpha=self.alpha, extent=self.extent)
                )
            except InputError:
                references.append(None)
        return references


def _centred(maps: NDArray[np.float32]) -> NDArray[np.float32]:
    maps -= maps.mean(axis=-1, keepdims=True, dtype=np.float64).astype(np.float32)
    return maps


def _sets(reference: Reference, mask: Mask) -> NDArray[np.bool_]:
    return np.stack([reference.positive, reference.activated, reference.deactivated])[:, mask.inside]


def _scorer(reference: Reference | None, whole: Reference | None, mask: Mask) -> _Scorer:
    """Weights from ``reference``, for the features that the ``whole`` young group supports.

    A cross-fitted reference is smaller and can lose a set; it then borrows the whole group's.
    """
    weights, offsets = np.zeros((mask.n_voxels, len(_FEATURES))), np.full(len(_FEATURES), np.nan)
    if reference is None or whole is None:
        return _Scorer(weights, offsets)
    mean, sd = reference.mean[mask.inside], np.sqrt(reference.variance[mask.inside])
    for i, (own, full) in enumerate(zip(_sets(reference, mask), _sets(whole, mask), strict=True)):
        voxels = own if own.any() else full & np.isfinite(mean)
        if not full.any() or not voxels.any() or voxels.all():
            continue
        if _FEATURES[i] == "fade":
            weights[:, i], offsets[i] = np.where(voxels, -1 / voxels.sum(), 1 / (~voxels).sum()), 0
        else:
            sign = 1 if _FEATURES[i] == "same_activation" else -1
            weights[voxels, i] = sign / sd[voxels] / voxels.sum()
            offsets[i] = -mean[voxels] @ weights[voxels, i]
    return _Scorer(weights, offsets)


def _features(sample: Sample, scorers: Sequence[_Scorer]) -> NDArray[np.float64]:
    """(scans, channels x features), NaN for a feature whose set is empty."""
    return np.vstack(
        [
            np.hstack([block[:, i] @ s.weights + s.offsets for i, s in enumerate(scorers)])
            for block in map(_centred, sample.blocks())
        ]
    )


def _thresholded_t(reference: Reference | None, mask: Mask) -> NDArray[np.float64]:
    if reference is None:
        return np.zeros(mask.n_voxels)
    return np.where(reference.positive | reference.two_sided, reference.t, 0)[mask.inside]
