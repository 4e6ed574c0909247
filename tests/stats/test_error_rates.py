"""On null data, how often does each correction find anything? Run with -s to see the rates."""

import numpy as np
import pytest
from scipy import ndimage, stats

from hippoage.stats import Design, infer

CORRECTIONS = ("fdr", "bonferroni", "max_t", "cluster", "tfce")
INSIDE = np.ones((6, 6, 6), dtype=bool)
FAMILY = np.repeat(np.arange(36), [1, 2, 2, 3, 2, 4] * 6)


def noise(rng, n):
    maps = ndimage.gaussian_filter(rng.normal(size=(n, 6, 6, 6)), (0, 0.7, 0.7, 0.7), mode="wrap")
    return maps.reshape(n, -1) / maps.std()


def related(rng, groups):
    """Rows of one group correlate at 0.7."""
    return 0.7**0.5 * noise(rng, groups.max() + 1)[groups] + 0.3**0.5 * noise(rng, len(groups))


def confounded(rng):
    age = rng.normal(size=40)
    return noise(rng, 40) + age[:, None], Design.regression(age + rng.normal(size=40), age)


def families(rng, groups=FAMILY):
    return related(rng, FAMILY), Design.regression(rng.normal(size=36)[FAMILY], rng.normal(size=84), groups)


def families_one_sample(rng):
    return related(rng, FAMILY), Design.one_sample(84, groups=FAMILY)


def patients_scanned_more(rng):
    person = np.repeat(np.arange(40), [3] * 20 + [1] * 20)
    return related(rng, person), Design.regression(person < 20, groups=person)


def skewed(rng):
    return np.exp(noise(rng, 48)), Design.regression(np.arange(48) < 12)


def unequal_spread(rng, size=15, n=30):
    group = np.arange(n) < size
    return noise(rng, n) * np.where(group, 3, 1)[:, None], Design.regression(group, equal_variance=False)


def unequal_spread_and_size(rng):
    return unequal_spread(rng, 12, 48)


def false_alarms(scenario, repeats, corrections=CORRECTIONS):
    rng, found = np.random.default_rng(0), dict.fromkeys(corrections, 0)
    for seed in range(repeats):
        data, design = scenario(rng)
        for name in corrections:
            # With 19 permutations the test is exact at 0.05, and as cheap as it can be.
            result = infer(
                data, design, INSIDE, correction=name, cluster_p=0.02, n_permutations=19, seed=seed
            )
            found[name] += int(result.significant.any())
    print(scenario.__name__, {name: count / repeats for name, count in found.items()})
    return found


def assert_holds(found, repeats):
    assert max(found.values()) <= stats.binom.ppf(0.999, repeats, 0.05)
    assert min(found["max_t"], found["tfce"]) >= stats.binom.ppf(0.001, repeats, 0.05)


def test_every_correction_holds_with_families():
    assert_holds(false_alarms(families, 150), 150)


def test_ignoring_families_does_not():
    def families_ignored(rng):
        return families(rng, groups=None)

    assert min(false_alarms(families_ignored, 50, CORRECTIONS[:4]).values()) > 25


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        confounded,
        families,
        families_one_sample,
        patients_scanned_more,
        unequal_spread,
        unequal_spread_and_size,
    ],
)
def test_every_correction_holds(scenario):
    assert_holds(false_alarms(scenario, 500), 500)


@pytest.mark.slow
def test_only_permutations_hold_on_skewed_maps():
    found = false_alarms(skewed, 500)
    assert_holds({name: found[name] for name in CORRECTIONS[2:]}, 500)
