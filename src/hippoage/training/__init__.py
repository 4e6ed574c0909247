"""Pretraining, cross-validation and prediction."""

from hippoage.data.augmentation import Augmentation
from hippoage.models.optimizer import Optimizer
from hippoage.training.crossval import cross_validate
from hippoage.training.explanation import explain
from hippoage.training.prediction import Prediction, predict
from hippoage.training.recipe import Pretraining, Recipe, Stack, Trainer
from hippoage.training.run import Run, open_run

__all__ = [
    "Augmentation",
    "Optimizer",
    "Prediction",
    "Pretraining",
    "Recipe",
    "Run",
    "Stack",
    "Trainer",
    "cross_validate",
    "explain",
    "open_run",
    "predict",
]
