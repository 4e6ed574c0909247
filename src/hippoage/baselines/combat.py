"""ComBat: each site's shift and scale at each voxel, shrunk by parametric empirical Bayes.

Johnson, Li and Rabinovic (2007), Biostatistics 8:118-127.

The model has no age term. Applying one would need each held-out person's age. Fitting one and
applying it at the site's mean age would write that mean into every image, and a model could then
tell age from pure noise. The price is that real age differences between sites go out with the sites.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.baselines.estimator import Sample
from hippoage.data.cache import Rows, Volumes
from hippoage.data.splits import Fold
from hippoage.errors import InputError, Problems
from hippoage.io.grid import Box
from hippoage.phrasing import counted

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class ComBat:
    """A scan of ``sites[i]`` becomes ``scan * gain[i] + offset[i]``, each (channels, voxels)."""

    sites: tuple[str, ...]
    gain: NDArray[np.float32]
    offset: NDArray[np.float32]

    def __call__(self, scans: NDArray[np.float32], table: pd.DataFrame) -> NDArray[np.float32]:
        """Harmonise (scans, channels, voxels) in place; ``table`` gives each scan's ``site``."""
        for scan, site in zip(scans, table["site"].astype(str), strict=True):
            if site not in self.sites:
                raise InputError(f'ComBat was not fitted on the site "{site}", so it cannot correct it.')
            scan *= self.gain[self.sites.index(site)]
            scan += self.offset[self.sites.index(site)]
        return scans


@dataclass(frozen=True, eq=False, kw_only=True)
class HarmonisedVolumes(Volumes):
    """Volumes whose scans come out corrected. ``gain`` and ``offset`` are (sites, channels, x, y, z)."""

    site: NDArray[np.intp]
    gain: NDArray[np.float32]
    offset: NDArray[np.float32]

    def subset(self, rows: Rows) -> Volumes:
        return replace(self, entries=super().subset(rows).entries, site=self.site[np.asarray(rows)])

    def scan(self, row: int, box: Box | None = None) -> np.ndarray:
        part = (self.site[row], slice(None), *(box or self.grid.box))
        return super().scan(row, box) * self.gain[part] + self.offset[part]


def harmonise_volumes(train: Sample, table: pd.DataFrame) -> HarmonisedVolumes:
    """The whole cohort (``table``) as ComBat fitted on ``train`` corrects it, and 0 outside its mask."""
    combat = fit_combat(train)
    return HarmonisedVolumes(
        **vars(train.volumes),
        site=np.array([combat.sites.index(site) for site in table["site"].astype(str)]),
        gain=train.mask.unmask(combat.gain),
        offset=train.mask.unmask(combat.offset),
    )


def check_sites(table: pd.DataFrame, folds: Sequence[Fold]) -> None:
    """Refuse a cohort in which some fold would meet a site that it could not estimate."""
    if "site" not in table or table["site"].isna().any() or table["site"].nunique() < 2:
        raise InputError(
            "harmonise=combat needs two or more sites, and a site in every row. Add them, or drop the key."
        )
    problems = Problems()
    for site, scans in table["site"].value_counts().items():
        if min((table["site"].iloc[fold.train] == site).sum() for fold in folds) < 2:
            problems.add(
                f'The site "{site}" has {counted(scans, "scan", "scans")}, and some fold trains on fewer than '
                "the 2 that ComBat needs. Merge it with a like site, leave it out, or drop harmonise=combat."
            )
    problems.raise_if_any()


def fit_combat(train: Sample) -> ComBat:
    """Fit on a training sample, in one pass over it and with priors of its own for each channel."""
    site, names = pd.factorize(train.table["site"].astype(str))
    counts = np.bincount(site)
    means, variances = map(
        np.stack, zip(*(_moments(train.subset(site == i)) for i in range(len(names))), strict=True)
    )
    grand = np.tensordot(counts, means, 1) / counts.sum()
    pooled_sd = np.sqrt(np.tensordot(counts - 1, variances, 1) / counts.sum())
    gain, offset = np.ones(means.shape, np.float32), np.zeros(means.shape, np.float32)
    for i, channel in np.ndindex(means.shape[:2]):
        varies = pooled_sd[channel] > 0
        centre, sd = grand[channel, varies], pooled_sd[channel, varies]
        shift, scale = _shrink(
            (means[i, channel, varies] - centre) / sd, variances[i, channel, varies] / sd**2, int(counts[i])
        )
        gain[i, channel, varies] = 1 / scale
        offset[i, channel, varies] = centre - (centre + shift * sd) / scale
        offset[i, channel, ~varies] = (grand - means[i])[channel, ~varies]
    return ComBat(tuple(names), gain, offset)


def _moments(sample: Sample) -> tuple[Array, Array]:
    """Mean and sample variance, measured from the first scan so that a constant's is exactly 0."""
    first = next(sample.subset(slice(0, 1)).blocks())[0]
    total, squares = np.zeros((2, *first.shape))
    for block in sample.blocks():
        block -= first
        total += block.sum(axis=0, dtype=np.float64)
        squares += np.einsum("ncv,ncv->cv", block, block, dtype=np.float64)
    n = len(sample)
    return first + total / n, np.maximum(squares - total**2 / n, 0) / (n - 1)


def _shrink(shift: Array, variance: Array, n: int) -> tuple[Array, Array]:
    """Posterior shift and standard deviation of one site's standardised voxels.

    The priors, normal and inverse gamma, are fitted to all the voxels by their moments.
    """
    if len(shift) < 2 or not np.ptp(variance):
        return shift, np.sqrt(np.where(variance > 0, variance, 1))
    prior_mean, prior_variance = shift.mean(), shift.var(ddof=1)
    shape = 2 + variance.mean() ** 2 / variance.var(ddof=1)
    rate = variance.mean() * (shape - 1)
    posterior = np.maximum(variance, 1e-12)
    for _ in range(200):
        shrunk = (n * prior_variance * shift + posterior * prior_mean) / (n * prior_variance + posterior)
        squares = (n - 1) * variance + n * (shift - shrunk) ** 2
        previous, posterior = posterior, (squares / 2 + rate) / (n / 2 + shape - 1)
        if np.abs(previous / posterior - 1).max() < 1e-6:
            break
    return shrunk, np.sqrt(posterior)
