import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from statsmodels.stats.anova import AnovaRM

from hippoage.stats.repeated import compare_arms, paired_difference, repeated_measures_anova


def test_anova_equals_statsmodels_and_epsilon_its_eigenvalue_form():
    errors = np.random.default_rng(0).normal([5, 5.4, 6, 5], [0.3, 1, 3, 1], (25, 4))
    long = pd.DataFrame(errors).reset_index().melt(id_vars="index")
    expected = AnovaRM(long, "value", "index", ["variable"]).fit().anova_table.iloc[0]
    roots = np.linalg.eigvalsh(np.cov(linalg.helmert(4) @ errors.T))
    epsilon = roots.sum() ** 2 / (3 * (roots**2).sum())
    found = repeated_measures_anova(errors)
    assert [found.f, found.p_uncorrected] == pytest.approx([expected["F Value"], expected["Pr > F"]])
    assert found.epsilon == pytest.approx(epsilon) and epsilon < 0.7
    assert found.p == pytest.approx(stats.f.sf(found.f, 3 * epsilon, 72 * epsilon))


def test_two_arms_give_the_paired_t_test_and_a_twin_adds_nothing():
    a, b = np.random.default_rng(1).normal(size=(2, 20))
    expected, twice = stats.ttest_rel(a, b), np.repeat(np.arange(20), 2)
    for found in (paired_difference(a, b), paired_difference(a[twice], b[twice], twice)):
        assert [found.p, *found.interval] == pytest.approx([expected.pvalue, *expected.confidence_interval()])
    assert repeated_measures_anova(np.c_[a, b][twice], twice).p == pytest.approx(expected.pvalue)


def test_identical_arms_do_not_differ():
    same = np.random.default_rng(2).uniform(size=10)
    assert repeated_measures_anova(np.c_[same, same, same]).p == paired_difference(same, same).p == 1


def test_only_the_retrained_p_holds_when_equal_arms_differ_by_training_luck():
    rng = np.random.default_rng(3)

    def arm(shift=0):
        return pd.DataFrame(shift + rng.normal(0, 0.4, 3) + rng.normal(size=(200, 3)))

    null = pd.concat([compare_arms({"a": arm(), "b": arm()}) for _ in range(200)])
    assert (null.p <= 0.05).mean() > 0.6 and 0.01 <= (null.p_retrained <= 0.05).mean() <= 0.09
    assert compare_arms({"a": arm(3), "b": arm()}).p_retrained[0] < 0.01
    assert np.isnan(compare_arms({"a": arm()[[0]], "b": arm()[[0]]}).p_retrained[0])
