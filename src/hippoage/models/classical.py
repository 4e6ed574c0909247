"""Models that are not networks: linear ones, any other predictor of voxels, and stacks of several models."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.data.cache import Volumes
from hippoage.data.preparation import Preparation
from hippoage.data.scans import Sample
from hippoage.errors import InputError

Floats = NDArray[np.floating]


class Model(Protocol):
    """Steps and weights: a network, a `VoxelModel` or a `StackedModel`."""

    @property
    def preparation(self) -> Preparation: ...

    def predict(self, volumes: Volumes, rows: np.ndarray) -> np.ndarray:
        """(rows,) in the target's units, or (rows, labels) of probabilities."""
        ...

    def to(self, device: Any) -> "Model": ...


class Predictor(Protocol):
    """What an estimator's ``fit`` returns."""

    def predict(self, sample: Sample) -> Floats:
        """One number for each scan of `sample`, from that scan's voxels alone."""
        ...


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A weighted sum of a scan's voxels. Ridge, FADE, RANN and signature regions all come down to one.

    Attributes:
        weights: (channels, voxels of the training mask), in the target's units for each unit of the image.
        offset: The prediction for an image of zeros.
        map: What `compare` shows of the model, shaped like `weights`: signed, and 0 where a voxel is not used.
        scores: A function that gives the method's own named scores of a sample, for `compare`. It is not saved.
        flags: Sentences that the user must see, such as why a method fell back on the mean.
    """

    weights: Floats
    offset: float
    map: Floats | None = None
    scores: Callable[[Sample], Mapping[str, Floats]] | None = None
    flags: tuple[str, ...] = ()

    def predict(self, sample: Sample) -> Floats:
        """One number for each scan of `sample`, in the target's units."""
        weights = np.asarray(self.weights, dtype=np.float64).ravel()
        products = [np.einsum("nv,v->n", block.reshape(len(block), -1), weights) for block in sample.blocks()]
        return np.concatenate(products) + self.offset


@dataclass(frozen=True, eq=False)
class KernelModel:
    """``offset + sum(weights * exp(-|axes (scan - centre) - points|^2 / 2))``, with a row of `points` a training scan."""

    axes: Floats
    centre: Floats
    points: Floats
    weights: Floats
    offset: float

    def predict(self, sample: Sample) -> Floats:
        from scipy.spatial.distance import cdist

        # A scan at a time, so that rounding does not depend on its companions.
        scores = [self.axes @ (scan.ravel() - self.centre) for block in sample.blocks() for scan in block]
        return np.asarray(np.exp(-cdist(scores, self.points, "sqeuclidean") / 2) @ self.weights + self.offset)


@dataclass(frozen=True, eq=False)
class ScikitModel:
    """A fitted scikit-learn estimator, which sees a scan as one row of all its channels' voxels."""

    fitted: Any

    def predict(self, sample: Sample) -> Floats:
        return np.concatenate([self._predict(block.reshape(len(block), -1)) for block in sample.blocks()])

    def _predict(self, rows: Floats) -> Floats:
        if not hasattr(self.fitted, "classes_"):
            return np.ravel(self.fitted.predict(rows))
        if hasattr(self.fitted, "predict_proba"):
            return np.asarray(self.fitted.predict_proba(rows))
        margins = self.fitted.decision_function(rows)
        margins = np.column_stack([0 * margins, margins]) if margins.ndim == 1 else margins
        odds = np.exp(margins - margins.max(axis=1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Unsaved:
    """Stands for a predictor that could only have been saved with pickle."""

    reason: str

    def predict(self, sample: Sample) -> Floats:
        raise InputError(f"This run cannot predict new scans, since its model was not saved: {self.reason}")


@dataclass(frozen=True, eq=False)
class VoxelModel:
    """Steps, and the predictor that the estimator called `name` fitted.

    For labels, `shares` has each label's share of the training scans. The predictors are then one classifier, or a
    regression on each label after the first; the probabilities are those of a cohort with equally common labels.
    """

    preparation: Preparation
    name: str
    predictors: tuple[Predictor, ...]
    shares: tuple[float, ...] = ()

    def sample(self, volumes: Volumes, rows: np.ndarray) -> Sample:
        """These scans as the predictors see them, with nothing but their voxels."""
        steps, blank = self.preparation, pd.DataFrame(index=range(len(rows)))
        return Sample(steps.corrected(volumes), np.asarray(rows), blank, np.arange(len(rows)), steps.mask)

    def predict(self, volumes: Volumes, rows: np.ndarray) -> np.ndarray:
        if not len(rows):
            return np.zeros((0, len(self.shares)) if self.shares else 0)
        found = np.column_stack([one.predict(self.sample(volumes, rows)) for one in self.predictors]).astype(
            float
        )
        if not self.shares:
            return found.reshape(len(rows))
        if found.shape[1] < len(self.shares):
            # Near 0 and 1 the line is bent, so that extreme scans keep their order.
            found = np.logaddexp(0, 50 * np.column_stack([1 - found.sum(axis=1), found]))
        found = found / np.array(self.shares)
        return np.asarray(found / found.sum(axis=1, keepdims=True))

    def to(self, device: object) -> "VoxelModel":
        return self


@dataclass(frozen=True, eq=False)
class StackedModel:
    """A weighted mean of the predictions of several models."""

    parts: dict[str, Model]
    weights: tuple[float, ...]

    @property
    def preparation(self) -> Preparation:
        return next(iter(self.parts.values())).preparation

    def predict(self, volumes: Volumes, rows: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights, [part.predict(volumes, rows) for part in self.parts.values()], 1)

    def to(self, device: Any) -> "StackedModel":
        for part in self.parts.values():
            part.to(device)
        return self
