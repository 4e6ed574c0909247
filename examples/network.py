"""A network of one's own. With this folder on PYTHONPATH:

    hippoage train data.table=participants.tsv model._target_=network.Shallow model.width=16
    hippoage evaluate run=outputs/train trust=network.Shallow

It is given those of `in_channels`, `shape` and `outputs` that its constructor names.
"""

from torch import Tensor, nn


class Shallow(nn.Module):
    # The layers that LayerCAM explains, from shallow to deep. model.layers=[...] names them for any other network.
    saliency_layers = ("first", "second")

    def __init__(self, in_channels: int, width: int = 8) -> None:
        super().__init__()
        self.first, self.second = block(in_channels, width), block(width, 2 * width)
        self.head = nn.Sequential(nn.Flatten(), nn.LazyLinear(1))

    def forward(self, image: Tensor) -> Tensor:
        """From (batch, channels, x, y, z) to a number a scan. hippoage scales the images and the ages."""
        return self.head(self.second(self.first(image)))


def block(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv3d(inputs, outputs, 3, stride=2, padding=1), nn.BatchNorm3d(outputs), nn.ReLU()
    )
