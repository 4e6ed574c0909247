"""Fitting an estimator that is no network: ours, a user's own, or scikit-learn's."""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hippoage import components
from hippoage.components import TARGET, Spec
from hippoage.errors import InputError, RunError
from hippoage.models.classical import Predictor, ScikitModel, VoxelModel
from hippoage.settings import from_config

if TYPE_CHECKING:
    from hippoage.data.datamodule import CohortDataModule

# A stack's weights are equal ones and fitted ones, mixed as if the equal ones were backed by so many scans.
_PRIOR_SCANS = 30


def make_estimator(spec: Spec, seed: int, *, labels: bool) -> Any:
    """A fresh estimator. One of scikit-learn's that has no ``random_state`` yet gets `seed`."""
    kind = components.target_of(spec, "model")
    if isinstance(kind, type) and is_dataclass(kind) and kind.__module__.startswith("hippoage."):
        return from_config(kind, {key: spec[key] for key in spec if key != TARGET}, prefix="model.")
    estimator = components.build(spec, "model")
    if hasattr(estimator, "get_params"):
        from sklearn.base import is_classifier

        unseeded = (key for key, value in estimator.get_params().items() if value is None)
        estimator.set_params(**{key: seed for key in unseeded if key.endswith("random_state")})
        if len(inspect.signature(estimator.fit).parameters) > 1 and not hasattr(estimator, "predict"):
            raise InputError(
                f"model: {components.plain_name(spec[TARGET])} has no predict method. Put it in a Pipeline "
                "that ends with a regressor."
            )
        if is_classifier(estimator) and not labels:
            raise InputError(
                f"model: {components.plain_name(spec[TARGET])} is a classifier, and the target is a number. "
                "Give a regressor."
            )
    return estimator


def fit_estimator(spec: Spec, data: "CohortDataModule") -> VoxelModel:
    """For labels, an estimator of numbers is fitted to each label but the first, as 0 or 1."""
    count, values = len(data.scans.target.labels), data.train.target
    estimator, name = make_estimator(spec, data.seed, labels=bool(count)), spec[TARGET]
    classifies = any(hasattr(estimator, method) for method in ("predict_proba", "decision_function"))
    targets = [values] if classifies or not count else [1.0 * (values == label) for label in range(1, count)]
    try:
        predictors = tuple(_fit(copy.deepcopy(estimator), data, target) for target in targets)
    except (InputError, OSError):
        raise
    except Exception as error:
        raise RunError(
            f"model: {components.plain_name(name)} could not be fitted ({components.reason_of(error)})."
        ) from error
    shares = tuple((np.bincount(values.astype(int), minlength=count) / len(values)).tolist()) if count else ()
    return VoxelModel(data.preparation, components.plain_name(name), predictors, shares)


def stack_weights(predictions: Sequence[np.ndarray], values: np.ndarray) -> tuple[float, ...]:
    """Non-negative weights that sum to 1, by least squares on people whom no model was fitted to (Breiman 1996)."""
    from scipy.optimize import nnls

    if not len(values):
        return (1 / len(predictions),) * len(predictions)
    wanted = values if predictions[0].ndim == 1 else np.eye(predictions[0].shape[1])[values.astype(int)]
    errors = np.column_stack([(each - wanted).ravel() for each in predictions])
    rows = np.vstack([errors / (np.linalg.norm(errors) or 1), np.ones(len(predictions))])
    # The solution's direction is that of the constrained problem, whatever its length.
    fitted = nnls(rows, np.eye(1, len(rows), len(rows) - 1)[0])[0]
    share = len(values) / (len(values) + _PRIOR_SCANS)
    return tuple((share * fitted / fitted.sum() + (1 - share) / len(fitted)).tolist())


def _fit(estimator: Any, data: "CohortDataModule", target: np.ndarray) -> Predictor:
    train = replace(data.train, values=target)
    if len(inspect.signature(estimator.fit).parameters) > 1:
        estimator.fit(train.matrix().reshape(len(train), -1), target)
        return ScikitModel(estimator)
    view = copy.copy(data)
    view.train = train
    predictor: Predictor = estimator.fit(view)
    if not hasattr(predictor, "predict"):
        raise InputError(
            f"model: {components.name_of(estimator)}.fit must return something with a predict method."
        )
    return predictor
