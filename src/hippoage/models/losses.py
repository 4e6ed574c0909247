"""The loss that torch does not have. A loss is a module that is called with ``(predicted, target)``."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class SoftBins(nn.Module):
    """The loss of SFCN (Peng et al. 2021): Kullback-Leibler divergence from a Gaussian over bins of age.

    The network gets an output for each bin, and its prediction is the expected value of their softmax.

    Args:
        bins: How many bins span the training range and a margin of three `sigma` at each end.
        sigma: The Gaussian's SD, in bins.

    Raises:
        ValueError: If the margins would leave no bins for the range.
    """

    def __init__(self, bins: int = 40, sigma: float = 1.0) -> None:
        super().__init__()
        if not 0 < 6 * sigma < bins:
            raise ValueError("sigma must be above 0, and under a sixth of bins")
        self.bins, self.sigma, self.low, self.width = bins, sigma, 0.0, 1.0

    def bin_centres(self, low: float, high: float) -> list[float]:
        """Lay the bins over this range of the target. A loss that has this method is given logits."""
        self.width = (high - low) / (self.bins - 6 * self.sigma)
        self.low = low - 3 * self.sigma * self.width
        return [self.low + (index + 0.5) * self.width for index in range(self.bins)]

    def forward(self, predicted: Tensor, target: Tensor) -> Tensor:
        edges = torch.arange(self.bins + 1, device=target.device) - (target[:, None] - self.low) / self.width
        soft = torch.special.ndtr(edges / self.sigma).diff(dim=1).clamp(min=0)
        return functional.kl_div(
            predicted.log_softmax(1), soft / soft.sum(1, keepdim=True), reduction="batchmean"
        )
