import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hippoage.errors import InputError
from hippoage.training.norms import adapt, add_norms


def cohort(n, seed=0, sites=(0, 6, -4)):
    """Errors that bend with age, widen with it, and differ by sex and site. `true_z` is the planted noise."""
    rng = np.random.default_rng(seed)
    age, site, male = rng.uniform(20, 80, n), rng.integers(len(sites), size=n), rng.random(n) < 0.5
    noise = rng.standard_normal(n)
    mean = 15 + 0.7 * age + 0.004 * (age - 50) ** 2 + np.array(sites)[site] + 2 * male
    columns = {"sex": np.where(male, "M", "F"), "site": [f"s{each}" for each in site], "true_z": noise}
    return pd.DataFrame({"age": age, "predicted_age": mean + noise * (1.5 + age / 15), **columns})


def test_z_recovers_the_planted_noise_in_each_decade_and_site():
    table = add_norms(cohort(900), np.arange(900), np.arange(900) < 700)
    assert np.corrcoef(table["z"], table["true_z"])[0, 1] > 0.985
    for by in (table["age"] // 10, table["site"], table["sex"]):
        controls = table[:700].groupby(by)["z"]
        assert controls.mean().abs().max() < 0.15 and (controls.std() - 1).abs().max() < 0.15
    np.testing.assert_allclose(table["centile"], 100 * stats.norm.cdf(table["z"]))


def test_no_one_moves_their_own_familys_norm_and_no_patient_moves_anyones():
    table, families, is_control = cohort(120), np.arange(120) // 2, np.arange(120) < 100
    moved = table.assign(predicted_age=table["predicted_age"] + 9 * np.isin(np.arange(120), [0]))
    ill = table.assign(predicted_age=table["predicted_age"] + 9 * ~is_control)
    before, after, patients = (adapt(each, families, is_control).predictions for each in (table, moved, ill))
    for column in ("z", "adapted_age", "corrected_age", "upper"):
        assert after[column][1] == before[column][1] and after[column][0] > before[column][0]
        assert (after[column][2:] != before[column][2:]).any()
        np.testing.assert_array_equal(patients[column][:100], before[column][:100])


def test_adaptation_undoes_each_sites_line_and_needs_no_patients_age():
    rng = np.random.default_rng(0)
    age, far = rng.uniform(20, 80, 200), np.arange(200) % 2 == 1
    predicted = np.where(far, 60 + 0.5 * age, 0.9 * age - 5) + rng.normal(0, 0.5, 200)
    is_control = np.arange(200) < 160
    table = pd.DataFrame({"age": np.where(is_control, age, np.nan), "predicted_age": predicted, "site": far})
    adapted = adapt(table, np.arange(200), is_control)
    assert np.abs(adapted.predictions["adapted_age"] - age)[~is_control].mean() < 1
    assert adapted.sites["slope"].tolist() == pytest.approx([1 / 0.9, 2], rel=0.02)
    # The line's variance at a typical scan is 2 s^2 / n.
    expected = 1.96 * np.array([0.5 / 0.9, 1]) * np.sqrt(2 / 80)
    np.testing.assert_allclose(adapted.sites["uncertainty"], expected, rtol=0.25)


def test_adapted_intervals_cover_and_the_corrected_gap_is_free_of_age():
    table = adapt(cohort(600), np.arange(600), np.ones(600, dtype=bool)).predictions
    assert table["age"].between(table["lower"], table["upper"]).mean() == pytest.approx(0.9, abs=0.03)
    slopes = np.polyfit(table["age"], table[["gap", "corrected_gap"]], 1)[0]
    assert slopes[0] < -0.1 and abs(slopes[1]) < 0.01


def test_too_few_controls_are_refused_or_named(caplog):
    table = cohort(120)
    adapt(table, np.arange(120), np.ones(120, dtype=bool))
    assert not caplog.text
    with pytest.raises(InputError, match="but there are 4"):
        adapt(table, np.arange(120) // 2, np.arange(120) < 8)
    result = add_norms(table, np.arange(120), table["site"] != "s1")
    assert result["z"].isna().equals(table["site"] == "s1") and 'are n/a, at "s1"' in caplog.text


def test_a_controls_own_age_does_not_move_their_adapted_age():
    table, everybody = cohort(60), np.ones(60, dtype=bool)
    older = table.assign(age=table["age"] + 25 * (np.arange(60) == 0))
    before, after = (
        adapt(each, np.arange(60), everybody).predictions["adapted_age"] for each in (table, older)
    )
    assert after[0] == before[0] and after[1] != before[1]
