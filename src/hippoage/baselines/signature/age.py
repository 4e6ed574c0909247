"""Signature regions as a predictor of age."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import sparse

from hippoage.baselines.estimator import Estimate, Sample, predict_mean
from hippoage.baselines.signature.regions import ClusterTest, Floats, derive_signature
from hippoage.errors import InputError

_PENALTIES = np.logspace(-4, 2, 13)


@dataclass(frozen=True, kw_only=True)
class SignatureAge:
    """Regions of both signs with age as the outcome, then regression of age on their means.

    Two signs, several channels and many levels can give nearly as many regions as people, and
    neighbouring levels are collinear, so the regression is a ridge, tuned by leave-one-out.
    """

    permutations: Annotated[int, Field(ge=19)] = 499
    first_level: Annotated[float, Field(gt=0)] = 3.0
    step: Annotated[float, Field(gt=0)] = 1.0

    def estimate(self, train: Sample, test: Sample, *, seed: int) -> Estimate:
        from sklearn.linear_model import RidgeCV

        inside = np.broadcast_to(train.mask.inside, (len(train.channels), *train.mask.inside.shape))
        maps = train.matrix().reshape(len(train), -1)
        rule = ClusterTest(
            sign="both", first_level=self.first_level, step=self.step, permutations=self.permutations
        )
        try:
            signature = derive_signature(maps, train.age, inside, test=rule, groups=train.groups, seed=seed)
        except InputError as error:
            return predict_mean(train, test, f"No signature can be derived. {error}")
        if not signature.union.any():
            return predict_mean(train, test, "No cluster of voxels was related to age beyond chance.")
        level = train.mask.apply(signature.level)
        averaging = _averaging(level)
        means = np.array([averaging @ row for row in maps])
        del maps
        held_out = np.array([averaging @ row.ravel() for block in test.blocks() for row in block])
        centre, spread = means.mean(axis=0), means.std(axis=0)
        ridge = RidgeCV(alphas=_PENALTIES * len(train)).fit((means - centre) / spread, train.age)
        return Estimate(
            ridge.predict((held_out - centre) / spread),
            scores=_union_means(test, level),
            map=level,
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
