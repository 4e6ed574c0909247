import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hippoage.group.patients import Groups, compare_with_controls
from hippoage.group.people import People
from hippoage.group.visits import analyse_visits, intraclass_correlation
from hippoage.stats.linear import estimate


def clinic(n=240, seed=0, excess=0.0, faster=0.0, unlike=0.0, visits=1, bend=0.0):
    """A model of slope 0.6, with a trait of SD 3 a person and noise of SD 1.5 a scan. `bend` levels off its ends."""
    rng = np.random.default_rng(seed)
    age, site = rng.uniform(20, 80, n), rng.integers(3, size=n)
    ill = rng.logistic(size=n) < unlike * ((age - 50) / 17 + site - 1) - 0.5
    trait, severity = rng.normal(0, 3, n), rng.normal(size=n)
    person, visit = np.divmod(np.arange(n * visits), visits)
    age, site, ill = age[person] + 2 * visit, site[person], ill[person]
    brain = age + ill * (excess * (1 + severity[person] / 2) + faster * 2 * visit)
    predicted = 20 + 0.6 * brain + bend * np.tanh((age - 45) / 8) + 3 * site + trait[person]
    predicted += rng.normal(0, 1.5, len(age))
    table = pd.DataFrame(
        {"participant_id": [f"p{i}" for i in person], "age": age, "predicted_age": predicted}
    )
    table = table.assign(gap=predicted - age, corrected_gap=(predicted - 20) / 0.6 - age, z=0.0, centile=50.0)
    table = table.assign(
        site=site, dx=np.where(ill, "AD", "HC"), severity=np.where(ill, severity[person], np.nan)
    )
    return Groups(People(table, person), "dx", ~ill)


def effects(groups, skipped=None):
    return compare_with_controls(groups, None, {} if skipped is None else skipped).tables


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_the_effect_equals_statsmodels_and_is_the_planted_one_times_the_slope():
    groups = clinic(1200, excess=5, unlike=1)
    tables = effects(groups)
    gap, corrected = (
        tables["group_effects"].set_index("measure").loc[name] for name in ("gap", "corrected_gap")
    )
    knots = np.quantile(groups.people.table["age"], np.linspace(0.05, 0.95, 6)).tolist()
    spline = f"cr(age, knots={knots[1:-1]}, lower_bound={knots[0]}, upper_bound={knots[-1]})"
    table = groups.people.table.assign(ill=1.0 * ~groups.is_control)
    peer = smf.ols(f"gap ~ ill + {spline} + C(site) * age", table).fit()
    assert gap["effect"] == pytest.approx(peer.params["ill"], rel=1e-6)
    assert gap["d"] == pytest.approx(peer.params["ill"] / peer.scale**0.5, rel=1e-6)
    assert gap["lower"] < 3 < gap["upper"] and corrected["lower"] < 5 < corrected["upper"]
    assert (
        gap["slope"] == pytest.approx(0.6, abs=0.04)
        and gap["ageing_lower"] < 5 < gap["ageing_upper"] < gap["ageing_lower"] + 2
    )
    means = tables["adjusted_gaps"].groupby("group")["adjusted_gap"].mean()
    assert means.tolist() == pytest.approx([gap["effect"], 0], abs=1e-6)
    score = tables["clinical_scores"].set_index("score").loc["severity"]
    peer = smf.ols("gap ~ severity + cr(age, 6) + C(site) * age", table).fit()
    assert score["effect"] == pytest.approx(peer.params["severity"], rel=0.02) and score["p"] < 1e-6


@pytest.mark.slow
def test_groups_unlike_in_age_and_site_give_no_false_effect(caplog):
    found = [effects(clinic(seed=seed, unlike=1.5, bend=8))["group_effects"].iloc[0] for seed in range(30)]
    assert sum(row["p"] < 0.05 for row in found) <= 4 and abs(np.mean([row["effect"] for row in found])) < 0.2
    assert caplog.text.count("differ in age") == caplog.text.count("differ in site") == 30


def test_years_of_ageing_use_the_slope_at_the_patients_ages():
    groups = clinic(3000, unlike=3)
    table = groups.people.table
    table["predicted_age"] += (table["age"] + 5 * ~groups.is_control - 20) ** 2 / 60 + 3 * ~groups.is_control
    table["gap"] = table["predicted_age"] - table["age"]
    gap = effects(groups)["group_effects"].iloc[0]
    assert gap["ageing_years"] == pytest.approx(5, abs=0.3) and gap["effect"] > 7.5


def test_groups_that_are_alike_draw_no_warning(caplog):
    effects(clinic(excess=5))
    assert not caplog.text


def test_patients_from_a_site_of_their_own_are_not_compared(caplog):
    groups, skipped = clinic(), {}
    groups.people.table["site"] = np.where(groups.is_control, "A", "B")
    assert effects(groups, skipped)["group_effects"].empty
    assert (
        "site cannot be told from group" in skipped["comparison of AD"] and "was not compared" in caplog.text
    )


def test_the_icc_is_that_of_shrout_and_fleiss():
    ratings = np.array([[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]])
    found = intraclass_correlation(ratings.ravel().astype(float), np.repeat(np.arange(6), 4))
    assert found == pytest.approx((0.17, -0.13, 0.72, 6.26**0.5), abs=0.005)


@pytest.mark.parametrize("faster", [0, 1])
def test_visits_give_the_planted_change_and_reliability(faster):
    groups = clinic(600, faster=faster, unlike=1, visits=3)
    tables = analyse_visits(groups.people, groups, {})
    change = tables["gap_change"].set_index(["group", "measure"])["per_year"]
    assert change["HC"].tolist() == pytest.approx([-0.4, 0, 0], abs=0.08)
    difference = tables["gap_change_effects"].iloc[0]
    assert difference["lower"] < 0.6 * faster < difference["upper"] < difference["lower"] + 0.3
    icc = tables["reliability"].set_index(["group", "measure"]).loc["HC"]
    assert icc.loc["adjusted_gap", "lower"] < 9 / (9 + 1.5**2) < icc.loc["adjusted_gap", "upper"]
    assert icc.loc["gap", "icc"] > 0.9


def test_scans_of_one_day_give_reliability_but_no_change():
    people, skipped = clinic(40, visits=2).people, {}
    people.table["age"] = people.table.groupby("participant_id")["age"].transform("first")
    assert set(analyse_visits(people, None, skipped)) == {"visits", "reliability"}
    assert "differ in age" in skipped["change in the gap of everybody"]
    assert analyse_visits(clinic(40).people, None, skipped) == {}


def test_a_label_is_tested_within_patients_like_a_score():
    groups = clinic(600, excess=10)
    table = groups.people.table
    table["stage"] = table["severity"].gt(0).map({True: "late", False: "early"}).mask(groups.is_control)
    found = compare_with_controls(groups, ["stage"], {}).tables["clinical_scores"].iloc[0]
    # The halves of a normal lie 1.6 SDs apart, and an SD of severity is 0.6 * 5 years of gap.
    assert found["contrast"] == "early minus late" and found["lower"] < -4.8 < found["upper"] < -3


def test_a_scanner_under_any_name_is_named_and_can_confound_a_group():
    groups, skipped = clinic(), {}
    groups.people.table["MRI_Centre"] = np.where(groups.is_control, "north", "south")
    assert (
        effects(groups, skipped)["group_effects"].empty
        and "No MRI_Centre has both" in skipped["comparison of AD"]
    )
    assert groups.adjusted_for == "age, site and MRI_Centre"


def test_in_a_small_cohort_predictions_that_level_off_are_no_group_effect():
    age, ill = np.r_[np.linspace(50, 80, 30), np.linspace(20, 80, 30)], np.arange(60) < 30
    people = People(pd.DataFrame({"age": age}), np.arange(60))
    gap = 50 + 18 * np.tanh((age - 50) / 12) - age
    assert abs(estimate(gap, people.design(ill, people.nuisance())).effect) < 0.2
