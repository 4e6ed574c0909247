import copy
from functools import partial

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates
from torch import nn
from torch.nn import functional
from torchcam.methods import GradCAM, LayerCAM

from hippoage.errors import InputError
from hippoage.saliency import SaliencySettings, cams
from hippoage.saliency.mapper import MAIN, Batch, Mapper
from hippoage.saliency.upsampling import locate_cells

SHAPE = (33, 37, 34)


def batch(model, inputs, training=()):
    """`model` itself, and no copy, at work on `inputs`."""
    mapper = Mapper(model, SaliencySettings(), None, (), None, torch.device("cpu"), 0)
    vars(mapper).update(model=model, training_inputs=lambda: training)
    model.preparation.mean = np.zeros(inputs.shape[1:], "f4")
    return Batch(mapper, inputs, [])


def layercam(model, inputs):
    return cams.layercam(batch(model, inputs))[MAIN]


def scans(count, shape=SHAPE, seed=1):
    """Noise inside a border of zeros, whose equal activations make pooling break ties."""
    inner = torch.randn(
        count, 2, *(size - 8 for size in shape), generator=torch.Generator().manual_seed(seed)
    )
    return functional.pad(inner, (4,) * 6)


def assert_same(ours, theirs, tolerance=1e-4):
    assert theirs.abs().max() > 0
    torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance * float(theirs.abs().max()))


def enlarge(cam, level, shape=SHAPE, centred=True):
    if centred:
        # Centred pooling leaves the middle of the cells on the middle of the input.
        places = [
            (np.arange(size) - (size - 1) / 2) / 2**level + (cells - 1) / 2
            for size, cells in zip(shape, cam.shape[1:], strict=True)
        ]
        grid = np.meshgrid(*places, indexing="ij")
        return torch.tensor(
            np.array([map_coordinates(each, grid, order=1, mode="nearest") for each in cam.numpy()])
        )
    large = functional.interpolate(cam[:, None], scale_factor=2**level, mode="trilinear")[:, 0]
    padding = [
        side for want, have in zip(shape[::-1], large.shape[:0:-1], strict=True) for side in (0, want - have)
    ]
    return functional.pad(large, padding)


def by_torchcam(method, model, inputs, layers):
    plain = copy.deepcopy(model).set_fast(False)
    with method(plain, [f"network.{name}" for name in layers]) as extractor:
        return extractor(0, plain(inputs)[:, None], normalized=False)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize(("ceil_mode", "centred"), [(True, True), (True, False), (False, False)])
def test_each_layer_and_their_fusion_equal_torchcam(make_model, ceil_mode, centred, fast):
    model, inputs = make_model(SHAPE, ceil_mode=ceil_mode, centred_pooling=centred).set_fast(fast), scans(2)
    enlarged = partial(enlarge, centred=centred)
    theirs = by_torchcam(LayerCAM, model, inputs, model.saliency_layers)
    assert all((each.where is not None) == fast for each in batch(model, inputs).readings)
    ours = cams.layercam(batch(model, inputs))
    fused = enlarged(theirs[-1], 4)
    for level, cam in enumerate(theirs):
        assert_same(ours[f"layer-{level + 1}"], enlarged(cam, level))
        if level < 4:
            fused = fused + enlarged(torch.tanh(2 * cam / cam.amax((1, 2, 3), keepdim=True)), level)
    assert_same(ours[MAIN], fused / fused.amax((1, 2, 3), keepdim=True))


@pytest.mark.parametrize("fast", [True, False])
def test_gradcam_equals_torchcam(make_model, fast):
    model, inputs = make_model(SHAPE).set_fast(fast), scans(1)
    model.network.head.weight.data.abs_()
    theirs = enlarge(by_torchcam(GradCAM, model, inputs, ["blocks.4.relu"])[0], 4)
    ours = cams.gradcam(batch(model, inputs))
    assert_same(ours[MAIN], theirs / theirs.max())


@pytest.mark.parametrize("fast", [True, False])
def test_centred_layercam_follows_its_formula(make_model, fast):
    shape = (17, 20, 18)
    model, inputs = make_model(shape).set_fast(fast), scans(7, shape)
    x, activations = inputs, []
    for block in model.network.blocks:
        activations.append(block.relu(block.norm(block.conv(x))))
        x = block.pool(activations[-1])
    gradients = torch.autograd.grad(15 * model.network.head(x.flatten(1)).sum(), activations)
    unsigned = signed = 0
    for level, (a, g) in enumerate(zip(activations, gradients, strict=True)):
        evidence = (g * (a - a[:5].mean(0))).sum(1).detach() / 8**level
        unsigned = unsigned + enlarge(evidence[5:].abs(), level, shape)
        signed = signed + enlarge(evidence[5:] - evidence[:5].mean(0), level, shape) / 5

    ours = cams.layercam_centred(batch(model, inputs[5:], inputs[:5].split(2)))
    assert_same(ours[MAIN], unsigned)
    assert_same(ours["signed"], signed)


class Residual(nn.Module):
    """One ReLU called twice, and outputs that are overwritten afterwards."""

    saliency_layers = ("first", "relu")

    def __init__(self, inplace):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second = nn.Conv3d(2, 3, 3, padding=1), nn.Conv3d(3, 3, 3, padding=1)
        self.relu, self.head = nn.ReLU(inplace), nn.Linear(3, 1)
        self.head.weight.data.abs_()

    def forward(self, x):
        x = self.relu(self.first(x))
        return self.head(self.relu(self.second(x).add_(x)).square().mean((2, 3, 4)))


def test_in_place_and_reused_relus_are_read_as_if_they_were_neither(make_model):
    inputs, plain = scans(2, (10, 11, 12)), Residual(inplace=False)
    first = plain.first(inputs)
    last = (plain.second(first.relu()) + first.relu()).relu()
    gradients = torch.autograd.grad(15 * plain.head(last.square().mean((2, 3, 4))).sum(), [first, last])
    model = make_model((10, 11, 12), Residual(inplace=True))
    ours = cams.layercam(batch(model, inputs))
    for kind, a, g in zip(("layer-1", "layer-2"), (first, last), gradients, strict=True):
        assert_same(ours[kind], (g.relu() * a).sum(1).relu().detach())


@pytest.mark.parametrize("fast", [True, False])
def test_the_model_is_left_as_it_was_even_after_a_failure(make_model, fast):
    model, inputs = make_model((12, 12, 12)).set_fast(fast), scans(2, (12, 12, 12))
    expected, weights = layercam(model, inputs), copy.deepcopy(model.state_dict())
    model.train()
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        assert_same(layercam(model, inputs.clone()), expected, 1e-2)
    with pytest.raises(RuntimeError):
        layercam(model, inputs[:, :1])
    for layer in model.modules():
        assert layer.training and not layer._forward_hooks and "forward" not in vars(layer)
    assert all(parameter.grad is None for parameter in model.parameters())
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)


def test_a_layer_that_cannot_be_read_is_refused(make_model):
    model = make_model((12, 12, 12))
    model.network.saliency_layers = ("head",)
    with pytest.raises(InputError, match="head gives no"):
        layercam(model, scans(1, (12, 12, 12)))


class Halve(nn.Module):
    def forward(self, x):
        return functional.avg_pool3d(x, 2)


def convolution(kernel, **options):
    layer = nn.Conv3d(2, 2, kernel, bias=False, **options)
    nn.init.ones_(layer.weight)
    return layer


@pytest.mark.parametrize(
    "layers",
    [
        lambda: [nn.AvgPool3d(2), convolution(3, padding="same"), nn.AvgPool3d(2, ceil_mode=True)],
        lambda: [convolution(3, stride=2, padding=1), convolution(3, stride=2, padding=1)],
        lambda: [convolution(3), nn.AvgPool3d((2, 1, 2)), convolution(3, dilation=2)],
        lambda: [nn.ConstantPad3d((0, 1, 1, 1, 2, 0), 0), convolution(3, stride=2)],
        lambda: [convolution(5, stride=2, padding=2), Halve(), convolution(1)],
        lambda: [Halve(), Halve()],
    ],
    ids=["pooled", "strided", "unpadded", "padded apart", "strided then functional", "functional"],
)
def test_a_cell_is_drawn_on_the_centre_of_its_receptive_field(make_model, layers):
    network = nn.Sequential(nn.Sequential(*layers()), nn.AdaptiveAvgPool3d(1), nn.Flatten(), nn.Linear(2, 1))
    inputs = torch.ones(1, 2, *SHAPE, requires_grad=True)
    (cells,) = locate_cells(make_model(SHAPE, network), inputs, {"0": network[0]})
    output = network[0](inputs)[:, 0]
    cell = torch.zeros_like(output)
    cell[0, 3, 5, 4] = 1
    (field,) = torch.autograd.grad(output, inputs, cell)
    centres = [
        np.average(np.indices(SHAPE).reshape(3, -1), axis=1, weights=values.flatten())
        for values in (field[0, 0], cells.upsample(cell)[0])
    ]
    np.testing.assert_allclose(*centres, atol=1e-4)
    assert float(cells.upsample(cell).sum()) == pytest.approx(cells.voxels)
