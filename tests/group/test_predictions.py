import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hippoage.errors import InputError
from hippoage.group.accuracy import age_bias, compare_errors_by_sex, errors_by
from hippoage.group.gap import check_covariates, gap_associations
from hippoage.group.inputs import fit_polynomials
from hippoage.group.people import People, Skipped


def make_people(n=120, seed=0, safe=False, **columns):
    rng = np.random.default_rng(seed)
    age = rng.uniform(30, 80, n)
    predicted = 0.7 * age + 16 + rng.normal(0, 4, n)
    table = pd.DataFrame(
        {
            "participant_id": [f"s{i}" for i in range(n)],
            "age": age,
            "predicted_age": predicted,
            "gap": predicted - age,
            "corrected_gap": (predicted - 10) / 0.8 - age,
            "lower": predicted - 8,
            "upper": predicted + 8,
            "sex": rng.choice(["F", "M"], n),
            "site": rng.choice(["a", "b", "c"], n),
            "score": rng.normal(size=n),
        }
    )
    return People(table.assign(**columns), np.arange(n), safe)


def thrice(people):
    rows = np.repeat(np.arange(len(people)), 3)
    return People(people.table.iloc[rows].reset_index(drop=True), rows, people.safe)


def test_age_bands_hold_completed_years():
    bands = make_people(4, age=[29.99, 30, 34.99, 100]).age_bands(5)
    assert {name: rows.nonzero()[0].tolist() for name, rows in bands.items()} == {
        "25-29": [0],
        "30-34": [1, 2],
        "100-104": [3],
    }


def test_errors_by_site_equal_pandas_and_scipy():
    people = make_people()
    found = errors_by(people, "site", people.levels("site")).set_index("site")
    for site, part in people.table.groupby("site"):
        errors = part.gap.abs()
        expected = [errors.mean(), *stats.ttest_1samp(errors, 0).confidence_interval(), (errors <= 8).mean()]
        assert found.loc[site, ["mae", "mae_lower", "mae_upper", "coverage"]].tolist() == pytest.approx(
            expected
        )


def test_sex_difference_in_error_is_students_t_test():
    people = make_people()
    errors, female = people.table.gap.abs(), people.table.sex == "F"
    expected = stats.ttest_ind(errors[female], errors[~female])
    found = compare_errors_by_sex(people).iloc[0]
    assert [found.t, found.p] == pytest.approx([expected.statistic, expected.pvalue])


def test_age_bias_is_the_least_squares_line():
    people = make_people()
    expected = stats.linregress(people.table.age, people.table.predicted_age)
    found = age_bias(people).iloc[0]
    assert [found.slope, found.intercept] == pytest.approx([expected.slope, expected.intercept])


def test_gap_associations_equal_statsmodels():
    people = make_people()
    people.table.loc[:9, "score"] = np.nan
    found = gap_associations(people, ["score", "sex"], ["site"], {})
    for row, term in zip(found.itertuples(), ["score", "I(1 * (sex == 'F'))"], strict=True):
        fit = smf.ols(f"corrected_gap ~ age + I(age ** 2) + C(site) + {term}", people.table).fit()
        expected = [fit.params.iloc[-1], *fit.conf_int().iloc[-1], fit.pvalues.iloc[-1], fit.nobs]
        assert [row.effect, row.lower, row.upper, row.p, row.n_people] == pytest.approx(expected)
    assert found.p_fdr.tolist() == pytest.approx(multipletests(found.p, method="fdr_bh")[1])


def test_safe_gap_associations_adjust_for_site_and_fold_with_robust_errors():
    people = make_people(safe=True, fold=np.arange(120) % 4)
    (found,) = gap_associations(people, ["score"], [], {}).itertuples()
    low, *knots, high = np.quantile(people.table.age, np.linspace(0.05, 0.95, 6))
    spline = f"cr(age, knots={list(map(float, knots))}, lower_bound={low}, upper_bound={high}, constraints='center')"
    table = people.table.assign(
        at_b=people.table.age * (people.table.site == "b"), at_c=people.table.age * (people.table.site == "c")
    )
    model = smf.ols(f"corrected_gap ~ {spline} + C(site) + at_b + at_c + C(fold) + score", table)
    robust = model.fit(cov_type="HC2", use_t=True)
    assert [found.effect, found.t] == pytest.approx([robust.params.score, robust.tvalues.score])
    assert found.p >= max(robust.pvalues.score, model.fit().pvalues.score) - 1e-12


def test_sites_that_each_had_their_own_model_are_not_compared():
    people, skipped = make_people(safe=True), {}
    people.table["fold"] = people.table.site.map({"a": 0, "b": 1, "c": 1})
    assert set(gap_associations(people, None, [], skipped).covariate) == {"sex", "score"}
    assert "one fold's model" in skipped["gap against site"]


def test_a_covariate_that_only_tracks_age_is_not_tied_to_the_gap():
    people = make_people(600, safe=True)
    table, noise = people.table, np.random.default_rng(1).normal(size=(2, 600))
    table["grey_hair"] = table.age + 5 * noise[0]
    table["illness"] = table.corrected_gap + 10 * noise[1]
    assert stats.pearsonr(table.grey_hair, table.corrected_gap).pvalue < 1e-6
    found = gap_associations(people, None, [], {}).set_index("covariate").p_fdr
    assert found["grey_hair"] > 0.05
    assert found["illness"] < 1e-6


def test_copies_of_a_scan_add_no_evidence():
    people = make_people(300)
    once, repeated = (gap_associations(p, ["sex"], [], {}).iloc[0] for p in (people, thrice(people)))
    assert repeated.upper - repeated.lower == pytest.approx(once.upper - once.lower, rel=0.05)
    once, repeated = (errors_by(p, "sex", p.levels("sex")) for p in (people, thrice(people)))
    assert repeated.mae_upper.tolist() == pytest.approx(once.mae_upper.tolist())
    assert repeated.n_people.tolist() == once.n_scans.tolist()


def test_a_level_with_two_people_is_named_and_left_out():
    people, skipped = make_people(), {}
    people.table.loc[:1, "site"] = "tiny"
    found = gap_associations(people, ["site"], [], skipped)
    assert found.contrast.tolist() == [f"{site} minus the rest" for site in "abc"]
    assert "tiny" in " ".join(skipped.values())


@pytest.mark.parametrize(
    ("people", "analysis", "reason"),
    [
        (make_people(sex="F"), compare_errors_by_sex, "120 female and 0 male"),
        (make_people(sex=None), compare_errors_by_sex, "has no sex"),
        (thrice(make_people(6)), age_bias, "10 unrelated people; there are 6"),
        (make_people(predicted_age=50.0), age_bias, "same age for everyone"),
        (make_people(corrected_gap=np.nan), lambda p: gap_associations(p, None, [], {}), "no corrected gap"),
    ],
)
def test_what_cannot_be_estimated_says_why(people, analysis, reason):
    with pytest.raises(Skipped, match=reason):
        analysis(people)


def test_an_unknown_covariate_is_refused_with_the_choices():
    with pytest.raises(InputError, match="no covariate 'iq'. Choose from: sex, site, score"):
        check_covariates(make_people().table, "covariates", ["iq"])


def test_polynomials_equal_statsmodels():
    people = make_people()
    table = people.table.assign(x=people.table.age - people.table.age.mean())
    table["y"] = table.score + 0.01 * table.x**2
    found = fit_polynomials(pd.DataFrame({"bends": table.y, "flat": 1.0}), people)
    for row in found[found.region == "bends"].itertuples():
        fit = smf.ols("y ~ " + " + ".join(f"I(x ** {k + 1})" for k in range(row.order)), table).fit()
        assert [row.r2, row.r2_adjusted, row.p] == pytest.approx(
            [fit.rsquared, fit.rsquared_adj, fit.pvalues.iloc[-1]]
        )
        assert [row.b0, row.b1, row.b2, row.b3][: row.order + 1] == pytest.approx(fit.params.tolist())
    assert found.order.tolist() == [1, 2, 3, 1, 2, 3]
    assert found[found.region == "flat"][["r2", "p"]].isna().all(axis=None)
