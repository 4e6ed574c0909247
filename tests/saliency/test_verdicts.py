import numpy as np
import pytest
from scipy import stats

from hippoage.saliency.verdicts import Deletion, Judge

JUDGE = Judge("method", 40)


def errors(rng, *, effect=0.0, guess=14.0, copies=1, people=30):
    """`copies` repeats each person's errors, as identical twins or repeated scans would."""
    intact = rng.uniform(2, 6, people)
    top, random = intact + 0.5 + rng.normal([[effect], [0]], 1, (2, people))
    intact, top, random, family = (
        np.repeat(each, copies) for each in (intact, top, random, np.arange(people))
    )
    return Deletion(intact, {"method": top}, random, np.full(len(top), guess), family)


@pytest.mark.parametrize("copies", [1, 4])
def test_deletion_passes_one_in_twenty_maps_that_are_no_better_than_random(copies):
    rng = np.random.default_rng(0)
    passes = [JUDGE.deletion(errors(rng, copies=copies), 0.1).passed for _ in range(400)]
    assert 0.02 < np.mean(passes) < 0.08


def test_deletion_is_a_paired_t_test_and_needs_a_model_with_skill():
    found = errors(np.random.default_rng(1), effect=0.6)
    check = JUDGE.deletion(found, 0.1)
    p = stats.ttest_rel(found.top["method"], found.random, alternative="greater").pvalue
    assert check.passed and f"p = {p:.3f}" in check.sentence
    assert check.value == pytest.approx((found.top["method"] - found.intact).mean())
    unskilled = JUDGE.deletion(errors(np.random.default_rng(1), effect=3, guess=4), 0.1)
    assert unskilled.passed is False and "no better than a constant guess" in unskilled.sentence


def test_a_copy_of_the_mean_input_fails_and_so_do_folds_that_disagree():
    left, right, other = np.random.default_rng(0).normal(size=(3, 500))
    assert JUDGE.mean_input(np.abs(right), np.stack([left, right])).passed is False
    assert JUDGE.mean_input(np.abs(other), np.stack([left, right])).passed is True
    assert JUDGE.fold_agreement([left, right, other]).passed is False
    assert JUDGE.fold_agreement([left, left + 0.1 * other]).passed is True


@pytest.mark.parametrize("r", [0, 0.6, 1])
def test_noise_in_each_network_does_not_hide_the_likeness_to_untrained_ones(r):
    rng = np.random.default_rng(0)
    inputs, learned = rng.normal(size=(2, 20000))
    trained = r * inputs + np.sqrt(1 - r**2) * learned + rng.normal(size=(3, 20000))
    check = JUDGE.random_network(trained, inputs + 1.5 * rng.normal(size=(3, 4, 20000)))
    assert check.value == pytest.approx(r, abs=0.03) and check.passed is (r < 1)


def test_the_interval_holds_the_likeness_and_only_a_value_at_the_limit_is_undecided():
    rng = np.random.default_rng(0)
    inputs, learned, *own = np.linalg.qr(np.c_[np.ones(100), rng.normal(size=(100, 7))])[0].T[1:] * 10

    def verdicts(r, repeats):
        trained = r * inputs + np.sqrt(1 - r**2) * learned + 0.5 * np.array(own)
        return [
            JUDGE.random_network(trained, inputs + rng.normal(size=(5, 4, 100))).passed
            for _ in range(repeats)
        ]

    assert 0.9 <= verdicts(0.8, 200).count(None) / 200 < 1
    assert set(verdicts(0.7, 20)) == {True} and set(verdicts(0.9, 20)) == {False}


def test_folds_that_disagree_give_the_plain_correlation_and_no_ratio():
    rng = np.random.default_rng(0)
    inputs, other = rng.normal(size=(2, 500))
    trained = [0.5 * inputs + other, 0.5 * inputs - other]
    check = JUDGE.random_network(trained, np.tile(inputs, (2, 4, 1)))
    assert check.passed is None and np.isnan(check.value)
    assert f"correlate at {np.corrcoef([inputs, *trained])[0, 1:].mean():.2f} with" in check.sentence
    assert (
        f"trained networks agree too little among themselves ({np.corrcoef(trained)[0, 1]:.2f})"
        in check.sentence
    )


def test_what_cannot_be_judged_neither_passes_nor_fails():
    rng, flat = np.random.default_rng(0), np.zeros(50)
    checks = [
        JUDGE.random_network([flat, flat], rng.random((2, 4, 50))),
        JUDGE.random_network(rng.random((1, 50)), rng.random((1, 4, 50))),
        JUDGE.mean_input(flat, rng.random((2, 50))),
        JUDGE.fold_agreement([flat, flat]),
        JUDGE.fold_agreement([rng.random(50)]),
        JUDGE.deletion(errors(rng, people=5, copies=4), 0.1),
    ]
    assert all(check.passed is None and "nan" not in check.sentence for check in checks)
