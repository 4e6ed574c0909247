"""The architectures that the CNN is compared with. Every one halves its input rounding up, so takes any grid."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional

from hippoage.models.cnn import Block

# The study gives only the depths of ResNet12 and ResNet26; these layouts have them.
RESNETS = {
    "resnet10": ("basic", [1, 1, 1, 1]),
    "resnet12": ("basic", [1, 1, 2, 1]),
    "resnet18": ("basic", [2, 2, 2, 2]),
    "resnet26": ("bottleneck", [2, 2, 2, 2]),
    "resnet34": ("basic", [3, 4, 6, 3]),
    "resnet50": ("bottleneck", [3, 4, 6, 3]),
}


class _Averaged(nn.Module):
    """`features`, their mean over space, dropout and one linear output."""

    def __init__(self, features: nn.Module, width: int, dropout: float, layers: Sequence[str]) -> None:
        super().__init__()
        self.features, self.dropout, self.head = features, nn.Dropout(dropout), nn.Linear(width, 1)
        self.saliency_layers = tuple(f"features.{layer}" for layer in layers)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.dropout(self.features(x).mean(dim=(2, 3, 4))))


def sfcn(in_channels: int, widths: Sequence[int], dropout: float) -> nn.Module:
    """The simple fully convolutional network of Peng et al. (2021), with one output in place of age bins."""
    *pooled, last = widths
    blocks = [Block(a, b, 3, ceil_mode=True) for a, b in zip((in_channels, *pooled), pooled, strict=False)]
    features = nn.Sequential(*blocks, *_convolution(pooled[-1], last, 1))
    return _Averaged(features, last, dropout, [f"{index}.relu" for index in range(len(blocks))])


def vgg(in_channels: int, widths: Sequence[int], dropout: float) -> nn.Module:
    """VGG13's ten convolutions in 3D with batch norm; a mean over space stands for its three dense layers."""
    stages = [
        nn.Sequential(*_convolution(a, b, 3), Block(b, b, 3, ceil_mode=True))
        for a, b in zip((in_channels, *widths), widths, strict=False)
    ]
    return _Averaged(nn.Sequential(*stages), widths[-1], dropout, [f"{i}.3.relu" for i in range(len(stages))])


def resnet(name: str, in_channels: int, widths: Sequence[int], dropout: float) -> nn.Module:
    from monai.networks.nets import ResNet

    block, depths = RESNETS[name]
    network = ResNet(
        block, depths, list(widths), n_input_channels=in_channels, conv1_t_stride=2, num_classes=1
    )
    network.fc = nn.Sequential(nn.Dropout(dropout), network.fc)
    network.saliency_layers = ("layer1", "layer2", "layer3", "layer4")
    return network


def densenet(in_channels: int, widths: Sequence[int], dropout: float) -> nn.Module:
    """DenseNet-121; `widths` are its first layer's channels and its growth rate."""
    from monai.networks.nets import DenseNet121

    network = DenseNet121(3, in_channels, 1, init_features=widths[0], growth_rate=widths[1])
    for name, stage in network.features.named_children():
        if name.startswith("transition"):
            stage.pool = _HalvingMean()
    network.class_layers.out = nn.Sequential(nn.Dropout(dropout), network.class_layers.out)
    network.saliency_layers = (
        *(f"features.transition{index}.relu" for index in (1, 2, 3)),
        "class_layers.relu",
    )
    return network


def efficientnet(in_channels: int, dropout: float) -> nn.Module:
    """EfficientNet-B0, from random weights."""
    from monai.networks.nets import EfficientNetBN

    network = EfficientNetBN(
        "efficientnet-b0", pretrained=False, spatial_dims=3, in_channels=in_channels, num_classes=1
    )
    for layer in network.modules():
        # MONAI fixes its padding for an input of 224 voxels, and its batch norm expects very long runs.
        for name, convolution in list(layer.named_children()):
            if isinstance(convolution, nn.Conv3d) and hasattr(layer, f"{name}_padding"):
                setattr(layer, f"{name}_padding", nn.Identity())
                convolution.padding = tuple(size // 2 for size in convolution.kernel_size)
        if isinstance(layer, nn.BatchNorm3d):
            layer.momentum = 0.1
        if isinstance(layer, nn.Dropout):
            layer.p = dropout
    stages = next(name for name, part in network.named_children() if isinstance(part, nn.Sequential))
    network.saliency_layers = tuple(f"{stages}.{stage}" for stage in (0, 1, 2, 4, 6))
    return network


def _convolution(before: int, after: int, kernel: int) -> list[nn.Module]:
    return [nn.Conv3d(before, after, kernel, padding=kernel // 2), nn.BatchNorm3d(after), nn.ReLU()]


class _HalvingMean(nn.Module):
    """Average pooling that keeps an odd last slice, even if it is the only one."""

    def forward(self, x: Tensor) -> Tensor:
        padding = [side for size in reversed(x.shape[2:]) for side in (0, size % 2)]
        return functional.avg_pool3d(functional.pad(x.float(), padding, mode="replicate"), 2)
