import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from hippoage.baselines.rann import derive_common_pattern
from hippoage.baselines.rann.ageing import age_interaction, decade_decline, decade_of, decade_patterns
from hippoage.baselines.rann.analysis import pearson_table
from hippoage.baselines.rann.screening import assign_samples, screen
from hippoage.baselines.rann.similarity import delta_z_difference, delta_z_test, task_similarity
from hippoage.errors import InputError

DOMAIN = np.repeat(np.arange(4), 3)
REPEATS = 200


def assert_rejects_at_five_percent(p_values):
    low, high = stats.binom.interval(0.999, len(p_values), 0.05)
    assert low <= (np.array(p_values) <= 0.05).sum() <= high
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.08)


def correlated(rng, n, within, between):
    """Scores whose sample correlations are exactly as asked."""
    target = np.where(DOMAIN[:, None] == DOMAIN, within, between) + (1 - within) * np.eye(12)
    noise = rng.normal(size=(n, 12))
    return np.linalg.qr(noise - noise.mean(axis=0))[0] @ np.linalg.cholesky(target).T


def test_delta_z_has_its_closed_form_and_exact_p():
    test = delta_z_test(task_similarity(correlated(np.random.default_rng(0), 40, 0.6, 0.3)), DOMAIN)
    assert test.delta_z == pytest.approx(0.3836, abs=5e-5)
    assert (test.p, test.draws, test.exact) == (1 / 15_400, 15_400, True)


def test_unequal_domains_are_enumerated_and_large_designs_sampled():
    z = task_similarity(np.random.default_rng(0).normal(size=(30, 16)))
    assert delta_z_test(z[:7, :7], list("aabbccc")).draws == 105
    sampled = delta_z_test(z, np.arange(16) % 4, draws=99)
    assert (sampled.draws, sampled.exact) == (99, False)
    assert np.isnan(delta_z_test(z[:3, :3], list("abc")).p)


def test_task_similarity_uses_pairwise_complete_people():
    rng = np.random.default_rng(0)
    scores = np.where(rng.random((30, 5)) < 0.2, np.nan, rng.normal(1e6, 1, size=(30, 5)))
    expected = np.arctanh(pd.DataFrame(scores).corr().mask(np.eye(5, dtype=bool)))
    np.testing.assert_allclose(task_similarity(scores), expected, atol=1e-8)


def test_samples_differ_by_their_structure_and_not_by_their_means():
    rng = np.random.default_rng(0)
    young, old = correlated(rng, 60, 0.7, 0.1), correlated(rng, 80, 0.3, 0.3)
    test = delta_z_difference(young, old, DOMAIN, draws=199)
    assert test.delta_z == pytest.approx(np.arctanh(0.7) - np.arctanh(0.1))
    assert test.p == 1 / 200
    assert delta_z_difference(young, 3 * young + 50 * DOMAIN, DOMAIN, draws=199).p == 1


def test_similarity_tests_hold_their_level():
    rng, domain = np.random.default_rng(0), DOMAIN[:9]
    samples = [rng.normal(size=(50, 9)) + rng.normal(size=(50, 1)) for _ in range(REPEATS)]
    assert_rejects_at_five_percent([delta_z_test(task_similarity(s), domain).p for s in samples])
    assert_rejects_at_five_percent([delta_z_difference(s[:20], s[20:], domain, draws=99).p for s in samples])


def test_a_planted_interaction_matches_statsmodels_and_declines_by_decade():
    rng = np.random.default_rng(0)
    score, age = rng.normal(size=300), rng.uniform(30, 80, 300)
    outcome = score * (0.5 - 0.03 * (age - 55)) + rng.normal(size=300)
    outcome[:5] = np.nan
    frame = pd.DataFrame({"y": outcome, "s": score, "a": age}).dropna()
    expected = smf.ols("y ~ center(s) * center(a)", frame).fit()
    fit = age_interaction(score, age, outcome)
    np.testing.assert_allclose([fit.score, fit.age, fit.interaction], expected.params.iloc[1:])
    assert fit.interaction_p == pytest.approx(expected.pvalues.iloc[3], rel=1e-6)
    assert (fit.n, fit.interaction) == (295, pytest.approx(-0.03, abs=0.01))
    z = [np.arctanh(part.s.corr(part.y)) for _, part in frame.groupby(frame.a // 10)]
    decline = decade_decline(score, decade_of(age), outcome, draws=500)
    assert decline.decade_slope == pytest.approx(stats.linregress(range(5), z).slope)
    assert decline.decline_p < 0.01


def test_moderation_tests_hold_their_level():
    rng, age = np.random.default_rng(0), np.linspace(31, 80, 200)
    pairs = [(s, 0.3 * s + rng.normal(size=200)) for s in rng.normal(size=(REPEATS, 200))]
    assert_rejects_at_five_percent([age_interaction(s, age, y).interaction_p for s, y in pairs])
    assert_rejects_at_five_percent(
        [decade_decline(s, decade_of(age), y, draws=200).decline_p for s, y in pairs]
    )


def test_pearson_table_counts_complete_pairs():
    people = pd.DataFrame({"a": [1, 2, 3, 5, np.nan], "b": [2, 1, 4, 6, 0], "flat": 1.0})
    table = pearson_table(people, ["a"], ["b", "flat"])
    assert (table.r[0], table.n[0]) == (pytest.approx(people.a.corr(people.b)), 4)
    assert np.isnan(table.r[1])
    assert not table.p_le_05.any()


def test_eighty_joins_the_seventies():
    assert decade_of([20, 29.9, 30, 79, 80]).tolist() == [20, 20, 30, 70, 70]


def test_proportional_task_means_are_wholly_common():
    maps = np.outer([1, 2, 3, 3, 2, 5], np.random.default_rng(0).normal(size=50))
    assert derive_common_pattern(maps, list("abcabc")).vaf_percent == pytest.approx(100)


@pytest.mark.parametrize("n_voxels", [100, 300])
def test_a_shared_map_that_strengthens_and_rotates_with_age(n_voxels):
    rng = np.random.default_rng(0)
    person, task = np.divmod(np.arange(62 * 4), 4)
    age = np.append(np.linspace(20, 80, 60), [np.nan, 12])[person]
    angle, (first, second) = np.nan_to_num(age / 60), rng.normal(size=(2, n_voxels))
    shared = np.outer(np.cos(angle), first) + np.outer(np.sin(angle), second)
    maps = angle[:, None] * shared + 0.2 + rng.normal(size=(len(age), n_voxels))
    result = decade_patterns(maps, task, person, decade_of(age), draws=99)
    assert result.vaf_on_decade.slope > 0 > result.similarity_on_gap.slope
    assert result.vaf_on_decade.p == result.similarity_on_gap.p == 0.01
    alone = [
        derive_common_pattern(maps[rows], task[rows]) for rows in decade_of(age) == result.decades[:, None]
    ]
    np.testing.assert_allclose(result.patterns, [pattern.weights for pattern in alone], atol=1e-10)
    np.testing.assert_allclose(result.vaf_percent, [pattern.vaf_percent for pattern in alone])
    r = np.corrcoef(result.patterns)
    np.testing.assert_allclose(result.similarity, [np.arctanh(np.diag(r, gap)).mean() for gap in range(1, 6)])


def test_decade_tests_hold_their_level_with_unequal_decades():
    rng = np.random.default_rng(0)
    person, task = np.divmod(np.arange(24 * 3), 3)
    decade = np.repeat([20, 30, 40], [12, 8, 4])[person]
    results = []
    for seed in range(REPEATS):
        maps = rng.normal(size=30) + rng.normal(size=(24, 30))[person] + rng.normal(size=(72, 30))
        results.append(decade_patterns(maps, task, person, decade, draws=19, seed=seed))
    assert_rejects_at_five_percent([result.vaf_on_decade.p for result in results])
    assert_rejects_at_five_percent([result.similarity_on_gap.p for result in results])


def test_screening_drops_guessers_keeps_unknowns_and_negates_times():
    table = pd.DataFrame(
        {
            "task": ["words"] * 5 + ["digits"] * 4,
            "domain": ["MEM"] * 5 + ["Speed"] * 4,
            "performance": [0.5, 0.6, 0.7, 0.8, np.nan, 400, 500, 600, 100],
            "accuracy": [np.nan] * 5 + [0.75, 0.9, 1, 0.74],
        }
    )
    screened = screen(table, chance=0.5)
    assert np.flatnonzero(screened.reason.notna()).tolist() == [0, 8]
    np.testing.assert_allclose(
        screened.performance_z, [np.nan, -1, 0, 1, np.nan, 1, 0, -1, np.nan], atol=1e-12
    )
    with pytest.raises(InputError, match="not a proportion"):
        screen(table.assign(performance=100 * table.performance), chance=0.5)


def test_beside_reaction_times_performance_is_the_accuracy(caplog):
    table = pd.DataFrame(
        {"performance": [0.9, 0.8, 1, 0.9, 0.7], "reaction_time": [500, 600, 700, np.nan, 400]}
    )
    table = table.assign(task="digits", domain="SPEED")
    screened = screen(table)
    assert screened.reason.notna().tolist() == [False] * 4 + [True]
    np.testing.assert_allclose(screened.performance_z, [1, 0, -1, np.nan, np.nan])
    assert not caplog.text
    assert screen(table.assign(performance=table.reaction_time / 600)).reason.isna().all()
    assert "is not screened" in caplog.text


def test_people_stay_whole_and_relatives_of_the_young_do_not_validate():
    table = pd.DataFrame(
        {
            "participant_id": list("abccdef"),
            "age": [20, 30, 28, 31, 30.1, 50, np.nan],
            "group": [0, 1, 2, 2, 3, 0, 4],
            "domain": "MEM",
        }
    )
    sample, _ = assign_samples(table)
    assert sample.tolist() == ["derivation"] * 4 + ["validation", "relatives", "validation"]
    with pytest.raises(InputError, match="has 1 people"):
        assign_samples(table, split="age", max_age=25)
