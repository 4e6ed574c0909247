import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, linalg, stats
from statsmodels.stats.multitest import multipletests

from hippoage.errors import InputError
from hippoage.stats import Design
from hippoage.stats.corrections import bonferroni, fdr
from hippoage.stats.linear import fit_voxels, quick_z, t_to_z

N = 30


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data(rng):
    return rng.normal(0.3, 1, (N, 40))


@pytest.mark.parametrize(("tail", "side"), [("two", "two-sided"), ("greater", "greater"), ("less", "less")])
def test_t_tests_equal_scipy(data, tail, side):
    group = np.arange(N) < 12
    for design, expected in [
        (Design.one_sample(N), stats.ttest_1samp(data, 0, alternative=side)),
        (Design.regression(group), stats.ttest_ind(data[group], data[~group], alternative=side)),
    ]:
        fit = fit_voxels(data, design, tail)
        np.testing.assert_allclose([fit.t, fit.p], [expected.statistic, expected.pvalue], rtol=1e-9)
        np.testing.assert_allclose(fit.z, stats.norm.ppf(stats.t.cdf(fit.t, fit.df)), rtol=1e-8)


@pytest.mark.parametrize("size", [8, 15])
def test_unequal_variances_give_welchs_test(data, size):
    group = np.arange(N) < size
    data[group] *= np.geomspace(0.1, 10, 40)
    expected = stats.ttest_ind(data[group], data[~group], equal_var=False)
    z = np.sign(expected.statistic) * stats.norm.isf(expected.pvalue / 2)
    person = np.repeat(np.arange(N), 2)
    for fit in (
        fit_voxels(data, Design.regression(group, equal_variance=False)),
        fit_voxels(data[person], Design.regression(group[person], groups=person, equal_variance=False)),
    ):
        np.testing.assert_allclose([fit.t, fit.p, fit.df, fit.z], [*expected, expected.df, z])


@pytest.mark.parametrize(("size", "ratio"), [(15, 1), (15, 4), (8, 4), (22, 4)])
def test_welchs_test_holds_its_rate_with_covariates(rng, size, ratio):
    group, covariates = np.arange(N) < size, rng.normal(size=(N, 3))
    data = rng.normal(size=(N, 40000)) * np.where(group, ratio, 1)[:, None] + covariates[:, :1]
    p = fit_voxels(data, Design.regression(group, covariates, equal_variance=False)).p
    assert 0.002 < (p < 0.01).mean() < 0.013


@pytest.mark.parametrize(("df", "error"), [(3, 0.01), (10, 0.001), (300, 1e-5)])
def test_the_quick_z_of_permutations_is_the_exact_one(df, error):
    t = np.linspace(-60, 60, 501)
    np.testing.assert_allclose(
        quick_z(t, df), np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), df)), atol=error
    )


def test_regression_equals_statsmodels_whatever_the_units_or_redundancy(data, rng):
    x, volume, site = rng.normal(size=N), rng.normal(size=N), rng.choice(list("abc"), N)
    covariates = pd.DataFrame({"volume": 1e9 + 1e6 * volume, "tiny": 1e-9 * volume, "site": site, "one": 0.1})
    fit = fit_voxels(data + 1e4, Design.regression(x, covariates))
    matrix = np.column_stack([x, np.ones(N), volume, site == "b", site == "c"])
    for voxel in range(3):
        ols = sm.OLS(data[:, voxel], matrix).fit()
        found = [fit.effect[voxel], fit.t[voxel], fit.p[voxel], fit.df]
        np.testing.assert_allclose(found, [ols.params[0], ols.tvalues[0], ols.pvalues[0], ols.df_resid], 1e-8)


def test_one_sample_tests_the_mean_at_average_covariates_and_no_change(data, rng):
    age, change = rng.uniform(20, 80, N), rng.normal(1, 1, N)
    ols = sm.OLS(data[:, 0], np.column_stack([np.ones(N), age - age.mean(), change])).fit()
    assert fit_voxels(data, Design.one_sample(N, age, changes=change)).t[0] == pytest.approx(ols.tvalues[0])


def test_families_get_the_textbook_cr2_error_and_degrees_of_freedom(data, rng):
    families = rng.integers(0, 11, N)
    matrix = np.column_stack([rng.normal(size=N), np.ones(N), rng.normal(size=N)])
    contrast = np.linalg.pinv(matrix)[0]
    residualise = np.eye(N) - matrix @ np.linalg.pinv(matrix)
    rows = np.array(
        [
            contrast[g] @ linalg.fractional_matrix_power(residualise[np.ix_(g, g)], -0.5) @ residualise[g]
            for g in (families == family for family in np.unique(families))
        ]
    )
    alike = 0.5 * np.eye(N) + 0.5 * (families[:, None] == families)
    roots = np.linalg.eigvalsh([rows @ rows.T, rows @ alike @ rows.T])
    fit = fit_voxels(data, Design.regression(matrix[:, 0], matrix[:, 2], families))
    np.testing.assert_allclose(fit.t, contrast @ data / np.linalg.norm(rows @ data, axis=0))
    assert fit.df == pytest.approx(min(roots.sum(axis=1) ** 2 / (roots**2).sum(axis=1)))


def test_repeated_scans_count_as_one_person(data):
    group, person = np.arange(N) < N // 2, np.repeat(np.arange(N), 3)
    fit = fit_voxels(data[person], Design.regression(group[person], groups=person))
    np.testing.assert_allclose(fit.p, stats.ttest_ind(data[group], data[~group]).pvalue)


@pytest.mark.parametrize("df", [3, 250, 7000, 1e6])
def test_z_stays_finite_and_right_where_p_underflows(df):
    for t in (5.0, 37.0, 45.0, 300.0, 1e6):
        scale = (df + t**2) / (df * t)
        shape = integrate.quad(
            lambda u, t=t, s=scale: np.exp(stats.t.logpdf(t + u * s, df) - stats.t.logpdf(t, df)), 0, np.inf
        )[0]
        expected = stats.t.logpdf(t, df) + np.log(shape * scale)
        assert stats.norm.logsf(-t_to_z(-t, df)) == pytest.approx(expected, rel=1e-7)
    assert np.isfinite(t_to_z([np.inf, 0], df)).all()


def test_untestable_voxels_are_nan_and_a_perfect_fit_is_finite(data):
    x = np.arange(N, dtype=float)
    data[:, 0], data[:, 1], data[3, 2], data[3, 3], data[:, 4] = 0, 0.1, np.nan, np.inf, -2 * x
    assert np.isnan(fit_voxels(data, Design.one_sample(N)).z[:4]).all()
    fit = fit_voxels(data, Design.regression(x))
    assert np.isnan(fit.z[:4]).all() and np.isfinite(fit.z[4:]).all() and fit.z[4] < -20


def test_a_memory_map_in_many_chunks_gives_the_same(tmp_path, rng):
    np.save(tmp_path / "m.npy", rng.normal(size=(600, 2000)).astype(np.float32))
    data = np.load(tmp_path / "m.npy", mmap_mode="r")
    expected = stats.ttest_1samp(data.astype(float), 0).statistic
    np.testing.assert_allclose(fit_voxels(data, Design.one_sample(600)).t, expected)


def test_corrections_equal_statsmodels_and_skip_nan(rng):
    p = rng.uniform(size=200) ** 3
    for ours, name in [(fdr, "fdr_bh"), (bonferroni, "bonferroni")]:
        np.testing.assert_allclose(ours([*p, np.nan]), [*multipletests(p, method=name)[1], np.nan])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 1, 1, 1],), "same value"),
        (([1, 2, 3, 4], [2, 4, 6, 8]), "collinear"),
        (([1, 2, 4], [0, 1, 0]), "too few"),
        (([1, 2, 3, 5], pd.DataFrame({"site": ["a", "b", None, "a"]})), "missing"),
        (([0, 0, 0, 1, 1], None, [0, 1, 2, 3, 3]), "single person or family"),
    ],
)
def test_designs_that_cannot_be_tested_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Design.regression(*arguments)
