"""Gaussian process regression on principal components, after brainageR (Cole, github.com/james-cole/brainageR)."""

import warnings
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from hippoage.baselines.estimator import FoldData, centred_maps, mean_model
from hippoage.models.classical import KernelModel, Predictor

_MOST_COMPONENTS = 500
_MOST_TO_TUNE_ON = 600


@dataclass(frozen=True, kw_only=True)
class GaussianProcess:
    """A Gaussian process with a radial kernel, on the leading principal components of the smoothed scans.

    The kernel's length and height and the noise maximise the marginal likelihood of one scan a family. Time grows
    with the cube of the number of scans. The model holds its training scans' components, so share it as you would them.

    Attributes:
        variance: The share of the variance that the components keep; there are at most 500.
        fwhm_mm: Gaussian smoothing.
    """

    variance: Annotated[float, Field(gt=0, le=1)] = 0.8
    fwhm_mm: Annotated[float, Field(ge=0, le=100)] = 4.0

    def fit(self, data: FoldData) -> Predictor:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.gaussian_process import GaussianProcessRegressor
        from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

        train = data.train
        maps, centre, on_voxels = centred_maps(train, self.fwhm_mm)
        if not maps.any() or not np.ptp(train.target):
            return mean_model(train, "nothing varies in the training part: predicts the mean")
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh((maps @ maps.T).astype(np.float64)))
        enough = np.searchsorted(values.cumsum(), self.variance * values.sum()) + 1
        count = min(enough, _MOST_COMPONENTS, (values > 1e-5 * values[0]).sum())
        lengths, unit = np.sqrt(values[:count]), np.sqrt(values[:count].sum() / len(maps))
        scores, standard = (
            vectors[:, :count] * lengths / unit,
            (train.target - train.target.mean()) / train.target.std(),
        )
        # Relatives look alike and are of an age, which would pass for a kernel that is short and free of noise.
        unrelated = np.unique(train.groups, return_index=True)[1]
        unrelated = np.random.default_rng(data.seed).permutation(unrelated)[:_MOST_TO_TUNE_ON]
        kernel = ConstantKernel(3, (1e-3, 1e3)) * RBF(3, (0.5, 30)) + WhiteKernel(0.3, (1e-3, 10))
        with warnings.catch_warnings():
            # A length at its bound is a kernel that is nearly linear, which is no fault.
            warnings.simplefilter("ignore", ConvergenceWarning)
            kernel = GaussianProcessRegressor(kernel).fit(scores[unrelated], standard[unrelated]).kernel_
        dual = GaussianProcessRegressor(kernel, optimizer=None).fit(scores, standard).alpha_
        height, length = kernel.k1.k1.constant_value, kernel.k1.k2.length_scale
        axes = (vectors[:, :count] / (lengths * unit * length)).T.astype(np.float32) @ maps
        for axis in axes:
            axis[:] = on_voxels(axis).ravel()
        return KernelModel(
            axes, centre.ravel(), scores / length, dual * height * train.target.std(), train.target.mean()
        )
