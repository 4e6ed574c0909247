import copy

import numpy as np
import pytest
import torch

from hippoage.data.preparation import Preparation
from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.models import Architecture, BrainAgeCNN
from hippoage.models.age import AgeModel
from hippoage.models.spectral import spectral_conv3d

SHAPE = (37, 33, 35)
DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]


def model(**keys):
    torch.manual_seed(0)
    grid = Grid.from_affine(SHAPE, np.eye(4))
    preparation = Preparation(
        Mask(grid, np.ones(SHAPE, bool)), grid.box, np.ones(2), np.zeros((2, *SHAPE), "f4")
    )
    return AgeModel(Architecture(dropout=0, **keys), preparation, age_offset=50, age_scale=15)


def test_the_published_network_has_231233_parameters():
    network = BrainAgeCNN(2, (91, 109, 91), ceil_mode=False)
    assert sum(parameter.numel() for parameter in network.parameters()) == 231_233


def test_a_grid_that_pooling_would_use_up_is_refused():
    with pytest.raises(InputError, match="too small"):
        BrainAgeCNN(2, (31, 40, 40), ceil_mode=False)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("ceil_mode", [True, False])
def test_the_fast_path_is_the_same_function_with_the_same_gradients(ceil_mode, device):
    fast = model(widths=(3, 3, 4, 4, 5), ceil_mode=ceil_mode).double().to(device)
    for block in fast.network.blocks:
        block.norm.weight.data.normal_()
    plain, x = copy.deepcopy(fast).set_fast(False), torch.randn(4, 2, *SHAPE).double().to(device)
    for each in (fast, plain):
        each(x).square().mean().backward()
    for ours, theirs in zip(fast.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad, atol=1e-3, rtol=1e-5)
    torch.testing.assert_close(fast.state_dict(), plain.state_dict())
    torch.testing.assert_close(fast.eval()(x), plain.eval()(x))
    torch.testing.assert_close(fast.float()(x[:1].float()), plain.float()(x[:1].float()), atol=1e-3, rtol=0)


@pytest.mark.parametrize("device", DEVICES)
def test_bfloat16_predicts_within_a_quarter_year_and_has_finite_gradients(device):
    fast, x = model().to(device), torch.randn(4, 2, *SHAPE).to(device)
    plain = copy.deepcopy(fast).set_fast(False)
    with torch.autocast(device, torch.bfloat16):
        years = fast(x)
    years.sum().backward()
    plain(x)
    assert all(parameter.grad.isfinite().all() for parameter in fast.parameters())
    with torch.no_grad():
        exact = plain.eval()(x)
        with torch.autocast(device, torch.bfloat16):
            rounded = fast.eval()(x)
    assert rounded.dtype == torch.float32
    torch.testing.assert_close(rounded, exact, atol=0.25, rtol=0)


@pytest.mark.parametrize("shape", [(5, 6, 7), (9, 5, 8)])
def test_the_product_of_spectra_is_torchs_convolution(shape):
    x, weight = (torch.randn(*size).double().requires_grad_() for size in ((4, 3, *shape), (2, 3, 5, 5, 5)))
    ours, theirs = spectral_conv3d(x, weight), torch.nn.functional.conv3d(x, weight, padding=2)
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), [x, weight]) for y in (ours, theirs)))


@pytest.mark.parametrize("width", [36, 37])
def test_the_light_network_has_no_side(width):
    network, x = (
        BrainAgeCNN(2, (width, 20, 21), light=True, centred_pooling=True, mirrored_kernels=True),
        torch.randn(4, 2, width, 20, 21),
    )
    network.dropout.p = 0
    assert network(x).std() > 0.003
    torch.testing.assert_close(network(x), network(x.flip(2)), atol=1e-4, rtol=0)


def test_an_input_smaller_than_the_kernel_stays_in_float32():
    block = model().network.blocks[3]
    with torch.autocast("cpu", torch.bfloat16):
        output = block(torch.randn(4, 32, 4, 5, 4))
    output.square().sum().backward()
    assert output.dtype == torch.float32 and block.conv.weight.grad.isfinite().all()


def test_a_hook_sees_the_unpooled_activation():
    fast, seen = model().eval(), []
    fast.saliency_layers["blocks.0.relu"].register_forward_hook(
        lambda _, __, output: seen.append(output.shape)
    )
    fast(torch.zeros(1, 2, *SHAPE))
    assert seen == [(1, 16, *SHAPE)]


@pytest.mark.parametrize(
    ("keys", "alike"),
    [
        ({}, False),
        ({"symmetric": True}, True),
        ({"centred_pooling": True}, True),
        ({"centred_pooling": True, "ceil_mode": False}, True),
    ],
)
@pytest.mark.parametrize("axis", [2, 3, 4])
def test_which_poolings_treat_a_mirror_image_alike(keys, alike, axis):
    """With mirror-symmetric kernels, the pooling grid is all that can tell one side from the other."""
    torch.manual_seed(0)
    shape = (38, 34, 36) if keys.get("symmetric") else SHAPE
    network, x = BrainAgeCNN(1, shape, widths=(4,) * 5, **keys).eval(), torch.randn(1, 1, *shape)
    for block in network.blocks:
        block.conv.weight.data += block.conv.weight.data.flip(axis)
    ours, mirrored = (network.blocks(network.pad(each)) for each in (x, x.flip(axis)))
    assert ours.any() and torch.allclose(ours, mirrored.flip(axis), atol=1e-4) == alike


def test_overlapping_windows_give_the_same_gradients_on_the_fast_path():
    torch.manual_seed(0)
    plain = BrainAgeCNN(1, (13, 10, 11), widths=(3,) * 5, dropout=0, centred_pooling=True).double()
    fast, x = copy.deepcopy(plain), torch.randn(4, 1, 13, 10, 11).double()
    for block in fast.blocks:
        block.fast = True
    for each in (fast, plain):
        each(x).square().mean().backward()
    for ours, theirs in zip(fast.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad)


def test_without_a_momentum_the_fast_path_averages_its_batches_as_batch_norm_does():
    plain = BrainAgeCNN(1, (9, 8, 7), widths=(2,) * 5).double().blocks[0]
    plain.norm.momentum = None
    fast = copy.deepcopy(plain)
    fast.fast = True
    for batch in torch.randn(3, 2, 1, 9, 8, 7).double():
        torch.testing.assert_close(fast(batch), plain(batch))
    torch.testing.assert_close(fast.state_dict(), plain.state_dict())


@pytest.mark.parametrize("fast", [True, False])
def test_mirrored_kernels_stay_mirror_images_in_training_and_the_output_can_learn_a_side(fast):
    torch.manual_seed(0)
    original = BrainAgeCNN(2, (9, 6, 5), widths=(4, 3, 4, 4, 4), centred_pooling=True, mirrored_kernels=True)
    network, x = copy.deepcopy(original).double(), torch.randn(8, 2, 9, 6, 5).double()
    torch.testing.assert_close(network.eval()(x), network(x.flip(2)))
    for block in network.train().blocks:
        block.fast = fast
    optimiser, left = torch.optim.Adam(network.parameters(), 0.02), x[:, 0, :4].mean((1, 2, 3))
    for _ in range(5):
        optimiser.zero_grad()
        (network(x)[:, 0] - left / left.std()).square().mean().backward()
        optimiser.step()
    both = torch.cat([x, x.flip(2)])
    ours, mirrored = network.blocks(both).chunk(2)
    torch.testing.assert_close(ours, mirrored[:, [1, 0, 3, 2]].flip(2))
    assert not torch.allclose(network.blocks[0].conv.weight.float(), original.blocks[0].conv.weight)
    assert (network.head(ours.flatten(1)) - network.head(mirrored.flatten(1))).abs().max() > 0.01
