"""A loss of one's own. With this folder on PYTHONPATH:

hippoage train data.table=participants.tsv loss._target_=loss.Pinball loss.quantile=0.9
"""

import torch
from torch import Tensor, nn


class Pinball(nn.Module):
    """Trains the network to predict a quantile of age. At 0.5 it is half the mean absolute error."""

    def __init__(self, quantile: float = 0.5) -> None:
        super().__init__()
        self.quantile = quantile

    def forward(self, predicted: Tensor, target: Tensor) -> Tensor:
        """Both are (batch,), in years or the target's own units."""
        short = target - predicted
        return torch.maximum(self.quantile * short, (self.quantile - 1) * short).mean()
