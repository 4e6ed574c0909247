import numpy as np
import torch

from hippoage.data.augmentation import Augmentation, augmenter
from hippoage.data.datamodule import draw_batches


def test_each_row_comes_once_an_epoch_in_a_new_order():
    rng, age = np.random.default_rng(0), np.linspace(20, 80, 33)
    for stratify in (False, True):
        first, second = (draw_batches(age, 8, 2, rng, stratify) for _ in range(2))
        assert sorted(np.concatenate(first)) == list(range(33))
        assert min(map(len, first)) == 8 and list(np.concatenate(first)) != list(np.concatenate(second))


def test_stratified_batches_have_nearly_the_same_mean_age():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 400)
    spread = [np.std([age[b].mean() for b in draw_batches(age, 8, 2, rng, by)]) for by in (True, False)]
    assert spread[0] < spread[1] / 3


def test_a_flip_mirrors_and_swaps_the_hemispheres_together():
    volume = torch.arange(72.0).reshape(3, 4, 3, 2)
    results = augmenter(Augmentation(flip=True), ("left", "gm", "right"), seed=0)(torch.stack([volume] * 12))
    flipped = [torch.equal(result, volume.flip(1)[[2, 1, 0]]) for result in results]
    assert 0 < sum(flipped) < 12
    assert all(torch.equal(result, volume) for result, was in zip(results, flipped, strict=True) if not was)


def test_shifts_reach_both_ways_and_no_further():
    batch = torch.zeros(30, 1, 5, 5, 5)
    batch[:, 0, 2, 2, 2] = 1
    assert set(augmenter(Augmentation(shift_voxels=1), ("gm",), seed=0)(batch).nonzero()[:, 2].tolist()) == {
        1,
        2,
        3,
    }
