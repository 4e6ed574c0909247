import numpy as np
import torch

from hippoage.data.augmentation import Augmentation, augmenter
from hippoage.data.datamodule import EpochBatches


def test_each_row_comes_once_an_epoch_in_a_new_order():
    for age in (None, np.linspace(20, 80, 33)):
        batches = EpochBatches(np.arange(33), 8, seed=0, age=age)
        first = list(batches)
        batches.set_epoch(1)
        assert sorted(row for batch in first for row in batch) == list(range(33))
        assert min(map(len, first)) == 8 and list(batches) != first


def test_stratified_batches_have_nearly_the_same_mean_age():
    age = np.random.default_rng(0).uniform(20, 80, 400)
    spread = [np.std([age[b].mean() for b in EpochBatches(np.arange(400), 8, 0, by)]) for by in (age, None)]
    assert spread[0] < spread[1] / 3


def test_a_flip_mirrors_and_swaps_the_hemispheres_together():
    volume = torch.arange(72.0).reshape(3, 4, 3, 2)
    augment = augmenter(Augmentation(flip=True), (4, 3, 2), ("left", "gm", "right"), seed=0)
    results = [augment(volume) for _ in range(12)]
    flipped = [torch.equal(result, volume.flip(1)[[2, 1, 0]]) for result in results]
    assert 0 < sum(flipped) < 12
    assert all(torch.equal(result, volume) for result, was in zip(results, flipped, strict=True) if not was)


def test_shifts_reach_both_ways_and_no_further():
    padded = torch.zeros(1, 7, 7, 7)
    padded[0, 3, 3, 3] = 1
    augment = augmenter(Augmentation(shift_voxels=1), (5, 5, 5), ("gm",), seed=0)
    assert {int(augment(padded).nonzero()[0, 1]) for _ in range(30)} == {1, 2, 3}
