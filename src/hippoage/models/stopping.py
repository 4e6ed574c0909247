"""Which epoch to keep, and when to stop."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class EpochChoice:
    """Keeps the latest epoch whose validation error is within `leeway` standard errors of the best.

    A few people's errors are noisy, and under a falling learning rate later weights are usually the better
    ones, so an earlier epoch has to be clearly ahead. With no leeway, the best epoch is kept.
    """

    leeway: float
    patience: int | None
    best_errors: list[float] = field(default_factory=list)
    best_epoch: int = 0
    kept_epoch: int = 0

    def keeps(self, epoch: int, errors: np.ndarray) -> bool:
        """Take in an epoch's absolute error for each validation scan, and say whether to keep its weights."""
        loss = errors - np.array(self.best_errors or np.inf)
        if loss.mean() < 0:
            self.best_errors, self.best_epoch = errors.tolist(), epoch
        elif loss.mean() >= self.leeway * loss.std() / np.sqrt(len(loss)):
            return False
        self.kept_epoch = epoch
        return True

    def stops(self, epoch: int) -> bool:
        return self.patience is not None and epoch - self.best_epoch >= self.patience
