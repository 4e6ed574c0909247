"""Ridge regression on local texture, which sees the thinning and widening of folds that do not line up between people.

The filters are random, as in Saxe et al. (2011), and the features are weighted by their correlation with the target, as in
the adaptive ridge. Nothing is trained by gradient descent, so its errors differ from a network's, and the two stack well.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from hippoage.baselines.estimator import FoldData, inner_tests, mean_model
from hippoage.data.scans import Sample
from hippoage.models.classical import Floats, Predictor
from hippoage.models.texture import Texture, TextureModel, in_box

# In units of the mean squared length of a centred scan's weighted features.
_PENALTIES = np.logspace(-1.5, 3, 10)
_INNER_FOLDS = 5
_SCANS_FOR_FILTERS, _PATCHES_A_SCAN = 40, 1000
_BINS = 8
Mirror = Callable[[Floats], Floats] | None


@dataclass(frozen=True, kw_only=True)
class TextureRidge:
    """Ridge regression on the local histograms of a scan's intensities, and on the local responses of random filters.

    It is meant for structural images. The penalty is chosen in folds inside the training part, each of which weighs the
    features anew.

    Attributes:
        filters: Random filters of 3x3x3 voxels.
        cell_mm: The spacing of the cells in which histograms and responses are averaged.
    """

    filters: Annotated[int, Field(ge=1, le=512)] = 32
    cell_mm: Annotated[float, Field(gt=0, le=100)] = 9.0

    def fit(self, data: FoldData) -> Predictor:
        train, target = data.train, data.train.target
        texture = self._texture(train, np.random.default_rng(data.seed))
        cells = texture.of(train)
        floors = 0.05 * cells.mean(axis=(0, 2, 3, 4), keepdims=True)[0]
        np.sqrt(np.add(cells, floors, out=cells), out=cells)
        if not np.ptp(target) or not np.ptp(cells, axis=0).any():
            return mean_model(train, "nothing varies in the training part: predicts the mean")
        weights, offset = fit_cells(cells, data)
        return TextureModel(**vars(texture), floors=floors, weights=weights, offset=offset)

    def _texture(self, train: Sample, rng: np.random.Generator) -> Texture:
        """Filters that are random among whitened patches of the training scans, and respond to a third of them."""
        some, found = train.subset(slice(None, None, -(-len(train) // _SCANS_FOR_FILTERS))), []
        voxels = np.argwhere(in_box(np.ones((1, train.mask.n_voxels)), train.mask)[0])
        for scan in (scan for block in some.blocks() for scan in block):
            padded = np.pad(in_box(scan, train.mask), [(0, 0), *[(1, 1)] * 3])
            x, y, z = rng.choice(voxels, _PATCHES_A_SCAN).T
            found.append(sliding_window_view(padded, (3, 3, 3), axis=(1, 2, 3))[:, x, y, z])
        patches = np.concatenate(found, axis=1, dtype=np.float64).swapaxes(0, 1)
        scale = _or_one(np.sqrt(np.square(patches).mean(axis=(0, 2, 3, 4), keepdims=True)))
        scaled = (patches / scale).reshape(len(patches), -1)
        values, vectors = np.linalg.eigh(np.cov(scaled.T))
        whitening = vectors / np.sqrt(np.abs(values) + 0.01 * values.mean() + 1e-12) @ vectors.T
        kernels = rng.standard_normal((self.filters, len(values))) @ whitening
        kernels /= _or_one((scaled @ kernels.T).std(axis=0))[:, None]
        low, high = np.quantile(patches[:, :, 1, 1, 1], [0.001, 0.999], axis=0)
        return Texture(
            kernels.reshape(-1, *patches.shape[1:]) / scale,
            -kernels @ scaled.mean(axis=0) - 0.5,
            np.linspace(low, low + _or_one(high - low), _BINS, axis=1),
            np.maximum(1, np.round(self.cell_mm / train.mask.grid.voxel_mm)).astype(int),
        )


def fit_cells(cells: Floats, data: FoldData, mirror: Mirror = None) -> tuple[Floats, float]:
    """As `fit_weighted` for the scans of ``data.train``, at the penalty with the least error in the inner folds."""
    target, errors = data.train.target, np.zeros(len(_PENALTIES))
    for rows in inner_tests(data.train, _INNER_FOLDS, data.split_by == "site", data.seed):
        used = ~np.isin(np.arange(len(target)), rows)
        weights, offsets = fit_weighted(cells[used], target[used], _PENALTIES, mirror)
        predicted = np.tensordot(cells[rows], weights, ((1, 2, 3, 4),) * 2) + offsets
        errors += ((predicted - target[rows, None]) ** 2).sum(axis=0)
    weights, offsets = fit_weighted(cells, target, _PENALTIES[[errors.argmin()]], mirror)
    return weights[0], float(offsets[0])


def fit_weighted(
    cells: Floats, target: Floats, penalties: Floats, mirror: Mirror = None
) -> tuple[Floats, Floats]:
    """The weights and the offset at each penalty, for (scans, measures, x, y, z) `cells`, which are overwritten.

    Before the penalty applies, each feature is scaled by its squared correlation with the target, smoothed over
    neighbouring cells. A feature that tells nothing then hardly disturbs the fit. With `mirror`, a function that swaps the
    sides of one scan's cells, a feature and its mirror image get the same scale.
    """
    from scipy.ndimage import gaussian_filter
    from sklearn.linear_model import Ridge

    centre, wanted = cells.mean(axis=0), ((target - target.mean()) / (target.std() or 1)).astype(np.float32)
    cells -= centre
    spread = np.sqrt(np.einsum("n...,n...->...", cells, cells) / len(cells))
    usual = _or_one(np.sqrt(np.square(spread).mean(axis=(1, 2, 3), keepdims=True)))
    r = np.tensordot(wanted, cells, 1) / len(cells) / np.maximum(spread, 0.01 * usual)
    scale = gaussian_filter(r**2, (0, 1, 1, 1), mode="constant") / (spread + 0.2 * usual)
    scale += mirror(scale) if mirror else 0
    scale /= np.linalg.norm(scale * spread) or 1
    cells *= scale
    ridge = Ridge(penalties, fit_intercept=False, copy_X=False)
    ridge.fit(cells.reshape(len(cells), -1), np.tile(wanted[:, None], len(penalties)))
    weights = ridge.coef_.reshape(-1, *scale.shape) * scale * np.float32(target.std())
    return weights, target.mean() - np.sum(weights * centre, axis=(1, 2, 3, 4), dtype=np.float64)


def _or_one(values: Floats) -> Floats:
    return np.where(values > 0, values, 1)
