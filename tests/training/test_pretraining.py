"""Readying pretrained weights, and the comparison with training from scratch."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

from hippoage.data.preparation import Preparation
from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.models import Architecture
from hippoage.models.age import AgeModel
from hippoage.models.calibration import Skill
from hippoage.models.transfer import fit_output, freeze_layers, share_to_keep, shrink_kernels
from hippoage.training import open_run


@pytest.fixture
def model():
    torch.manual_seed(0)
    grid = Grid.from_affine((9, 9, 9), np.eye(4))
    steps = Preparation(Mask(grid, np.ones(grid.shape, bool)), grid.box, np.ones(1), np.zeros((1, 9, 9, 9)))
    return AgeModel(Architecture(name="light", dropout=0), steps, age_offset=50, age_scale=15)


def test_shrunken_kernels_compute_the_same(model):
    x = torch.randn(16, 1, 9, 9, 9)
    model(x)
    shrink_kernels((shrunk := copy.deepcopy(model)).network, 0.3)
    torch.testing.assert_close(
        shrunk.network.blocks[2].conv.weight, 0.3 * model.network.blocks[2].conv.weight
    )
    torch.testing.assert_close(shrunk.eval()(x), model.eval()(x), atol=0.01, rtol=0)


@pytest.mark.parametrize("slope", [0.5, -1])
def test_an_output_that_carries_over_is_rescaled_and_one_that_misleads_is_dropped(model, slope):
    x = torch.randn(16, 1, 9, 9, 9)
    ages = 70 + slope * (model(x).detach().numpy() - 50)
    fit_output(model, [x], ages)
    np.testing.assert_allclose(model(x).detach(), ages if slope > 0 else ages.mean(), atol=0.01)


def test_freezing_everything_leaves_the_output_and_more_is_refused(model):
    freeze_layers(model.network, 4)
    assert [name for name, one in model.network.named_parameters() if one.requires_grad] == [
        "head.weight",
        "head.bias",
    ]
    with pytest.raises(InputError, match="has 4 convolutions"):
        freeze_layers(model.network, 5)


@pytest.mark.slow
def test_the_comparison_is_with_the_run_that_has_no_pretraining(cli, ageing, young, tmp_path):
    keys = "train", f"data.table={ageing}", "model=light", "folds=2", "trainer.max_epochs=1"
    tuned = f"pretrain.table={young}", "pretrain.freeze=1", "pretrain.compare=true"
    result = cli(*keys, *tuned, f"output={tmp_path / 'a'}")
    assert cli(*keys, f"output={tmp_path / 'b'}").code == result.code == 0
    run, scratch = open_run(tmp_path / "a"), open_run(tmp_path / "b")
    gain = run.metrics["pretraining"]
    assert (gain["mae"], gain["scratch_mae"]) == pytest.approx((run.metrics["mae"], scratch.metrics["mae"]))
    assert gain["summary"] in result.text and not (tmp_path / "a" / "checkpoints").exists()
    before, after = (one.model.network.blocks for one in (run.bundle.pretrained, run.bundle.folds[0]))
    assert [torch.equal(before[k].conv.weight, after[k].conv.weight) for k in (0, 1)] == [True, False]
    assert "need pretrain.table" in cli(*keys, tuned[2], f"output={tmp_path / 'c'}").text


@pytest.mark.parametrize(
    ("before", "now", "share"),
    [
        (Skill(0.9, 7), Skill(0.87, 8), 100 / 140),
        (Skill(0.7, 3), Skill(0.7, 10), 0),  # From young adults to all ages.
        (Skill(0.9, 7), Skill(0.3, 3), 0),  # From all ages to children.
        (None, Skill(0.1, 7), 0),  # It had learnt nothing.
    ],
)
def test_pretrained_weights_are_kept_only_if_the_network_carries_over(before, now, share):
    assert share_to_keep(before, now, n_before=200, n_now=40) == pytest.approx(share)


@pytest.mark.slow
def test_no_weights_are_kept_for_ages_that_pretraining_never_saw(
    cli, ageing, small_cohort, quick, tmp_path, monkeypatch
):
    monkeypatch.setattr("hippoage.training.engine.share_to_keep", lambda *_, **__: 0.5)
    table = small_cohort(tmp_path / "first", 41, seed=1, prefix="first-")
    people = pd.read_csv(table, sep="\t")
    for name, ages, least, most in [("younger", people.age / 5, 0, 0), ("alike", people.age, 0.35, 0.5)]:
        people.assign(age=ages).to_csv(table, sep="\t", index=False)
        keys = f"data.table={ageing}", f"pretrain.table={table}", *quick, "trainer.max_epochs=1"
        assert cli("train", *keys, f"output={tmp_path / name}").code == 0
        assert least <= open_run(tmp_path / name).fold_summaries[0]["pretrained_share"] <= most


@pytest.mark.slow
def test_the_final_weights_lie_between_the_pretrained_and_the_fine_tuned(cli, ageing, young, tmp_path):
    keys = (
        "train",
        f"data.table={ageing}",
        "model=light",
        "folds=2",
        "trainer.max_epochs=1",
        "pretrain.shrink=1",
    )
    assert cli(*keys, f"pretrain.table={young}", "pretrain.keep=0", f"output={tmp_path / 'a'}").code == 0
    assert (
        cli(*keys, f"pretrain.run={tmp_path / 'a'}", "pretrain.keep=0.75", f"output={tmp_path / 'b'}").code
        == 0
    )
    tuned, blended = open_run(tmp_path / "a"), open_run(tmp_path / "b")
    first, last, final = (
        one.model.network.blocks[1].conv.weight
        for one in (tuned.bundle.pretrained, tuned.bundle.folds[0], blended.bundle.folds[0])
    )
    assert (first - last).abs().max() > 1e-4 and blended.fold_summaries[0]["pretrained_share"] == 0.75
    torch.testing.assert_close(final, 0.75 * first + 0.25 * last, atol=1e-6, rtol=0)
    assert (tuned.bundle.pretrained.n_fit, blended.bundle.folds[0].n_fit) == (
        tuned.metrics["stages"]["pretrain"]["n_fit"],
        blended.fold_summaries[0]["n_fit"],
    )
