import numpy as np
import pandas as pd
import pytest

from hippoage.baselines.fade.people import is_replication, list_people, read_scores
from hippoage.baselines.fade.statistics import analyse, between_anova, choose_covariates, consistency_icc
from hippoage.data.cohort import read_cohort
from hippoage.io.tables import read_table


def tables_of(folder, people_file, scores_file):
    cohort = read_cohort(folder / people_file, need_age=False, need_images=False)
    people, scores = list_people(cohort), read_scores(read_table(folder / scores_file), cohort)
    people = people.drop(columns=scores.columns, errors="ignore").join(scores)
    families = people.get("family_id", pd.Series(range(len(people)), people.index))
    return analyse(people, is_replication(people, "replication"), choose_covariates(people), families).tables


@pytest.fixture(scope="module")
def study(shared):
    folder = shared / "data/fade_study"
    tables = tables_of(folder, "participants.tsv", "scores.tsv")
    tables["reference_stability"] = tables_of(folder, "delcode_scores.tsv", "delcode_scores.tsv")[
        "reference_stability"
    ]
    return folder, tables


@pytest.mark.parametrize(
    "name",
    ["group_means", "anova_between", "anova_mixed", "correlations", "cv_balance", "reference_stability"],
)
def test_statistics_match_the_values_recomputed_from_the_study(study, name):
    folder, tables = study
    expected = pd.read_csv(folder / f"check_{name}.tsv", sep="\t")
    expected = expected.set_index(list(expected.select_dtypes(exclude="number")))
    found = tables[name].set_index(expected.index.names).loc[expected.index, expected.columns]
    np.testing.assert_allclose(
        found.astype(float), expected, rtol=1e-5, atol=1e-30 if name != "group_means" else 1e-11
    )


def test_demographics_match_the_papers_first_table(study):
    folder, tables = study
    expected = pd.read_csv(folder / "check_demographics.tsv", sep="\t", index_col=0)["value"]
    rows = (
        tables["demographics"]
        .query("test != 'Welch t'")
        .fillna({"level": ""})
        .set_index(["variable", "level"])
    )
    variables = {"age": ("age", ""), "mwtb": ("mwtb_hits", ""), "aprime": ("aprime", "")}
    counted = {
        "n": ("age", ""),
        "male": ("sex", "M"),
        "verio": ("scanner", "Verio"),
        "abitur": ("abitur", "yes"),
    }
    found = {"age_t_pooled": rows["statistic"]["age", ""], "mwtb_z": rows["statistic"]["mwtb_hits", ""]}
    found["age_t_welch"] = tables["demographics"].query("test == 'Welch t'")["statistic"].item()
    for name, row in (("sex", ("sex", "M")), ("abitur", ("abitur", "yes"))):
        found |= {f"{name}_chi2": rows["statistic"][row], f"{name}_p": rows["p"][row]}
    for group in ("young", "older"):
        found |= {f"{group}_{name}": rows[f"{group}_n"][row] for name, row in counted.items()}
        found |= {
            f"{group}_{v}_{s}": rows[f"{group}_{s}"][row]
            for v, row in variables.items()
            for s in ("mean", "sd")
        }
    assert found == pytest.approx(expected.to_dict(), rel=1e-5)


def test_type_ii_anova_matches_statsmodels_with_three_unbalanced_sites():
    from statsmodels.formula.api import ols
    from statsmodels.stats.anova import anova_lm

    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {"site": rng.choice(list("abc"), 70), "sex": rng.choice(["F", "M"], 70, p=[0.3, 0.7])}
    )
    people["same"] = rng.normal(size=70) + (people["site"] == "a")
    found = between_anova(people, ["same"], ["site", "sex"]).set_index("effect")
    expected = anova_lm(ols("same ~ site * sex", people).fit(), typ=2).loc[found.index]
    np.testing.assert_allclose(found[["df1", "F", "p"]], expected[["df", "F", "PR(>F)"]])


def test_an_age_group_with_a_scanner_of_its_own_has_no_test():
    people = pd.DataFrame(
        {"age_group": ["young", "older"] * 10, "scanner": ["a", "b"] * 10, "same": np.arange(20.0)}
    )
    assert between_anova(people, ["same"], ["scanner", "age_group"]).empty


def test_icc_matches_shrout_and_fleiss():
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    assert consistency_icc(ratings) == pytest.approx(0.71, abs=0.005)
    assert consistency_icc(np.arange(5)[:, None] + [0, 10]) == pytest.approx(1)


def test_the_safe_p_holds_its_level_among_twins_where_the_published_one_does_not():
    rng, family = np.random.default_rng(0), np.arange(60) // 2
    people = pd.DataFrame({"age_group": np.where(family < 20, "young", "older")})
    nulls = {f"c{i}_same": rng.normal(size=30)[family] * np.where(family < 20, 1, 2) for i in range(200)}
    people = people.join(pd.DataFrame(nulls)).assign(age=np.nan)
    means = analyse(people, people.age.notna(), [], pd.Series(family)).tables["group_means"]
    assert (means.p_safe <= 0.05).mean() < 0.09 and (means.p <= 0.05).mean() > 0.15
