"""ComBat: each site's shift and scale at each voxel, shrunk by parametric empirical Bayes.

Johnson, Li and Rabinovic (2007), Biostatistics 8:118-127.

The model has no age term. Applying one would need each held-out person's age. Fitting one and
applying it at the site's mean age would write that mean into every image, and a model could then
tell age from pure noise. The price is that real age differences between sites go out with the sites.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.errors import InputError, Problems
from hippoage.phrasing import counted, listing

Array = NDArray[np.float64]
Maps = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class ComBat:
    """A scan of ``sites[i]`` becomes ``scan * gain[i] + offset[i]``, each (channels, voxels)."""

    sites: tuple[str, ...]
    gain: Maps
    offset: Maps

    def __call__(self, scans: Maps, sites: Sequence[str | None]) -> Maps:
        """Harmonise (scans, channels, voxels) in place."""
        self.require(sites)
        for scan, site in zip(scans, sites, strict=True):
            scan *= self.gain[self.sites.index(site)]
            scan += self.offset[self.sites.index(site)]
        return scans

    def require(self, sites: Sequence[str | None]) -> None:
        """Refuse scans whose site is unknown, or new."""
        known = f"It knows {listing(list(self.sites))}."
        if not len(sites) or None in sites:
            raise InputError(
                f"The model harmonises sites with ComBat, so every row needs a site. {known} Add a site column."
            )
        if new := sorted({str(site) for site in sites} - set(self.sites)):
            raise InputError(
                f"The model's ComBat was not fitted on the site {listing(new)}, so it cannot correct it. {known} "
                "Leave those rows out, or train without harmonise=combat and adapt to the new site with controls.column."
            )


def check_sites(table: pd.DataFrame, fitted: Sequence[np.ndarray]) -> None:
    """Refuse a cohort in which some fold, fitted to these rows, would meet a site that it could not estimate."""
    if "site" not in table or table["site"].isna().any() or table["site"].nunique() < 2:
        raise InputError(
            "harmonise=combat needs two or more sites, and a site in every row. Add them, or drop the key."
        )
    problems = Problems()
    for site, scans in table["site"].value_counts().items():
        if min((table["site"].iloc[rows] == site).sum() for rows in fitted) < 2:
            problems.add(
                f'The site "{site}" has {counted(scans, "scan", "scans")}, and some fold trains on fewer than '
                "the 2 that ComBat needs. Merge it with a like site, leave it out, or drop harmonise=combat."
            )
    problems.raise_if_any()


def fit_combat(scans: Mapping[str, Iterable[Maps]]) -> ComBat:
    """Fit on each site's blocks of (scans, channels, voxels), in one pass and with priors for each channel."""
    counts, means, variances = map(np.stack, zip(*map(_moments, scans.values()), strict=True))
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
    return ComBat(tuple(scans), gain, offset)


def _moments(blocks: Iterable[Maps]) -> tuple[int, Array, Array]:
    """Count, mean and sample variance, measured from the first scan so that a constant's is exactly 0."""
    n = 0
    for block in blocks:
        if not n:
            first = block[0].copy()
            total, squares = np.zeros((2, *first.shape))
        block -= first
        n += len(block)
        total += block.sum(axis=0, dtype=np.float64)
        squares += np.einsum("ncv,ncv->cv", block, block, dtype=np.float64)
    return n, first + total / n, np.maximum(squares - total**2 / n, 0) / (n - 1)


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
