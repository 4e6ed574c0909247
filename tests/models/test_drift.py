import numpy as np
import pytest

from hippoage.data import cache_volumes, read_cohort
from hippoage.data.preparation import fit_preparation
from hippoage.models.drift import summarise_scans, unlike


class Scaled:
    """Volumes whose channels are multiplied by `factors`."""

    def __init__(self, volumes, factors):
        self.volumes, self.channels = volumes, volumes.channels
        self.factors = np.reshape(factors, (-1, 1, 1, 1))

    def __len__(self):
        return len(self.volumes)

    def scan(self, row, box):
        return self.volumes.scan(row, box) * self.factors


def judge(volumes, fitted):
    preparation = fit_preparation(volumes, range(fitted), crop=True, scale=True)
    likeness = [summarise_scans(volumes, range(fitted), preparation)]
    return lambda rows, factors: unlike(Scaled(volumes.subset(rows), factors), likeness, preparation)


def test_the_limits_of_scale_follow_the_training_spread(small_cohort, tmp_path):
    """The left channel's scale varies with age, by about 8% either way, and the right's by about 1%."""
    faults = judge(cache_volumes(read_cohort(small_cohort(tmp_path, 80))), 50)
    assert not faults(range(50, 80), [1, 1]) and not faults(range(50, 80), [1.02, 1])
    ((text, rows),) = faults([50], [1, 0.93]).items()
    assert "right values on another scale" in text and rows.tolist() == [0]
    assert not faults([50], [1, 1.02]) and len(*faults(range(50, 80), [1, 1.02]).values()) == 30


@pytest.mark.slow
def test_real_scans_pass_until_their_t1_is_a_tenth_darker(shared):
    faults = judge(cache_volumes(read_cohort(shared / "data/ixi/participants.tsv")), 120)
    assert not any("scale" in text for text in faults(range(120, 181), [1, 1]))
    assert [len(rows) for text, rows in faults(range(120, 181), [1, 0.9]).items() if "t1" in text] == [61]


def test_a_real_scan_that_lacks_its_top_is_named_and_whole_ones_are_not(shared):
    volumes = cache_volumes(read_cohort(shared / "data/ixi/participants.tsv").subset(np.arange(40)))
    steps = fit_preparation(volumes, range(20), crop=True, scale=True)
    likeness, new = [summarise_scans(volumes, range(20), steps)], volumes.subset(range(20, 40))
    assert not any("field of view" in text for text in unlike(new, likeness, steps))
    cut = Scaled(new, [1, 1])
    cut.factors = np.arange(steps.box[2].start, steps.box[2].stop) < 48
    assert [len(rows) for text, rows in unlike(cut, likeness, steps).items() if "field of view" in text] == [
        20
    ]
