"""Signature regions as a predictor of age."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import sparse

from hippoage.baselines.estimator import FoldData, LinearEstimator, mean_model
from hippoage.baselines.signature.regions import ClusterTest, Floats, derive_signature
from hippoage.data.scans import Sample
from hippoage.errors import InputError
from hippoage.models.classical import LinearModel

_PENALTIES = np.logspace(-4, 2, 13)


@dataclass(frozen=True, kw_only=True)
class SignatureAge(LinearEstimator):
    """Regions of both signs with age as the outcome, then regression of age on their means.

    Two signs, several channels and many levels can give nearly as many regions as people, and
    neighbouring levels are collinear, so the regression is a ridge, tuned by leave-one-out.

    Attributes:
        permutations: Shuffles of age for the test of cluster size.
        first_level: The lowest level of the absolute t value.
        step: The width of a level.
    """

    permutations: Annotated[int, Field(ge=19)] = 499
    first_level: Annotated[float, Field(gt=0)] = 3.0
    step: Annotated[float, Field(gt=0)] = 1.0

    def fit(self, data: FoldData) -> LinearModel:
        from sklearn.linear_model import RidgeCV

        train = data.train
        inside = np.broadcast_to(train.mask.inside, (len(train.channels), *train.mask.inside.shape))
        maps = train.matrix().reshape(len(train), -1)
        rule = ClusterTest(
            sign="both", first_level=self.first_level, step=self.step, permutations=self.permutations
        )
        try:
            signature = derive_signature(
                maps, train.target, inside, test=rule, groups=train.groups, seed=data.seed
            )
        except InputError as error:
            return mean_model(train, f"No signature can be derived. {error}")
        if not signature.union.any():
            return mean_model(train, "No cluster of voxels was related to the target beyond chance.")
        level = train.mask.apply(signature.level)
        averaging = _averaging(level)
        means = np.array([averaging @ row for row in maps])
        del maps
        centre, spread = means.mean(axis=0), means.std(axis=0)
        ridge = RidgeCV(alphas=_PENALTIES * len(train)).fit((means - centre) / spread, train.target)
        slopes = ridge.coef_ / spread
        return LinearModel(
            (slopes @ averaging).reshape(level.shape),
            ridge.intercept_ - centre @ slopes,
            map=level,
            scores=lambda sample: _union_means(sample, level),
        )


def _averaging(level: Floats) -> sparse.csr_array:
    """(regions, channels * voxels): a region is one signed level in one channel."""
    channel, voxel = np.nonzero(level)
    region = np.unique(np.array([channel, level[channel, voxel]]), axis=1, return_inverse=True)[1].ravel()
    columns = channel * level.shape[1] + voxel
    return sparse.csr_array(
        (1 / np.bincount(region)[region], (region, columns)), (region.max() + 1, level.size)
    )


def _union_means(sample: Sample, level: Floats) -> dict[str, Floats]:
    """For each channel, the mean over all voxels that rise with age, and over all that fall."""
    sets = {
        f"{trend}_{name}": (channel, voxels)
        for channel, name in enumerate(sample.channels)
        for trend, voxels in (("rising", level[channel] > 0), ("falling", level[channel] < 0))
        if voxels.any()
    }
    blocks = [
        [block[:, channel, voxels].mean(axis=1) for channel, voxels in sets.values()]
        for block in sample.blocks()
    ]
    return dict(zip(sets, np.hstack(blocks), strict=True))
