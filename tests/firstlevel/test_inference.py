"""Evidence, selection and fits against closed forms, other libraries and null data."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, ndimage, signal, stats

from hippoage.errors import InputError
from hippoage.firstlevel import cv_log_evidence, family_evidence, select_models, selection, serial
from hippoage.firstlevel.bayes_factors import bayes_factor_tests
from hippoage.firstlevel.comparisons import comparison_tasks
from hippoage.firstlevel.fit import fit_glm
from hippoage.firstlevel.model_evidence import EvidenceOptions, compare_models
from hippoage.firstlevel.models import ModelSpace
from hippoage.firstlevel.regressors import drift_basis
from hippoage.firstlevel.serial import FilteredRun
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.stats import Design


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def smooth_design(rng, n, columns):
    return np.column_stack(
        [ndimage.gaussian_filter1d(rng.normal(size=(n, columns)), 1.5, axis=0), np.ones(n)]
    )


def correlated_noise(rng, n, voxels, lag_one=0.25):
    return signal.lfilter([np.sqrt(1 - lag_one**2)], [1, -lag_one], rng.normal(size=(n, voxels)), axis=0)


def test_evidence_of_interleaved_runs_is_the_predictive_t_density(rng):
    x, y, runs = smooth_design(rng, 45, 2), rng.normal(size=45), np.tile(["b", "a", "c"], 15)
    expected = 0
    for test in (runs == run for run in "abc"):
        beta, rss = np.linalg.lstsq(x[~test], y[~test])[:2]
        spread = np.eye(15) + x[test] @ np.linalg.solve(x[~test].T @ x[~test], x[test].T)
        expected += stats.multivariate_t(x[test] @ beta, rss / 30 * spread, df=30).logpdf(y[test])
    assert_allclose(cv_log_evidence(y, x, runs=runs), [expected], atol=1e-6)


def test_unusable_voxels_are_nan_and_spoil_no_others(rng):
    x, y = smooth_design(rng, 60, 2), rng.normal(size=(60, 5))
    clean = cv_log_evidence(y, x)
    y[:, 0], y[30, 1], y[3, 2] = 7, np.nan, np.inf
    assert_allclose(cv_log_evidence(y, x), [np.nan] * 3 + list(clean[3:]))
    assert np.isnan(cv_log_evidence(y[:, :3], x)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": np.ones((59, 1))}, "60 rows and design has 59"),
        ({"design": np.ones((60, 25))}, "too few for 25 columns"),
        ({"precision": -np.eye(60)}, "positive definite"),
        ({"precision": np.eye(60) + 0.1, "runs": np.arange(60) // 30}, "links different runs"),
        ({"runs": [0, 1]}, "all 60 volumes"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(rng, arguments, message):
    with pytest.raises(InputError, match=message):
        cv_log_evidence(rng.normal(size=(60, 2)), **{"design": np.ones((60, 1))} | arguments)


@pytest.mark.parametrize(
    "alpha",
    [[1, 1, 2], [1.3, 1.4, 1.3], [130, 129, 3], [1, 1, 260], [14.6] * 18 + [15], [1.05] * 19, [3e3, 2950, 1]],
)
def test_exceedance_equals_adaptive_quadrature(alpha):
    alpha = np.array(alpha, dtype=float)

    def integrand(x, m):
        return stats.gamma.pdf(x, alpha[m]) * stats.gamma.cdf(x, np.delete(alpha, m)).prod()

    found = selection.exceedance_probability(alpha[:, None])[:, 0]
    for m in (0, len(alpha) - 1):
        expected = integrate.quad(integrand, 0, 2 * alpha.max() + 40, args=(m,), points=[alpha[m]])[0]
        assert found[m] == pytest.approx(expected, abs=1e-7)


def test_selection_counts_decisive_people_whatever_the_chunks(rng, monkeypatch):
    evidence = rng.normal(size=(10, 3, 40))
    evidence[:, :, 0] = -1e6 + 5000 * np.eye(3)[[0] * 7 + [1] * 3]
    evidence[4, 1, 10:20] = np.nan
    whole = select_models(evidence)
    assert_allclose(whole.likeliest_freq[:, 0], [0.7, 0.3, 0])
    assert np.isnan(whole.exceedance).all(axis=0).tolist() == [10 <= voxel < 20 for voxel in range(40)]
    monkeypatch.setattr(selection, "_CHUNK_VALUES", 500)
    assert_allclose(select_models(evidence).alpha, whole.alpha, rtol=1e-12)


def test_a_family_gains_nothing_from_its_size():
    assert_allclose(family_evidence(np.full((6, 2), -5000.0)), -5000)


def test_several_runs_equal_one_generalised_least_squares_fit(rng):
    import statsmodels.api as sm

    designs, drifts = [smooth_design(rng, n, 2) for n in (70, 90)], [np.empty((n, 0)) for n in (70, 90)]
    series = [
        x[:, :1] * 4 + sd * correlated_noise(rng, len(x), 300) for x, sd in zip(designs, (1, 2), strict=True)
    ]
    fit = fit_glm(series, designs, drifts)
    first, second = fit.correlation.matrices
    assert second[0, 0] / first[0, 0] == pytest.approx(4, rel=0.1)
    peer = sm.GLS(
        np.vstack(series)[:, 0], linalg.block_diag(*designs), linalg.block_diag(first, second)
    ).fit()
    contrast, expected = fit.contrast([np.array([0.5, -0.5, 0])] * 2), peer.t_test([0.5, -0.5, 0] * 2)
    assert_allclose([contrast.effect[0], contrast.t[0]], [expected.effect.item(), expected.tvalue.item()])
    assert fit.df == peer.df_resid


def test_t_maps_hold_their_error_rate_in_correlated_noise(rng):
    x, y, drift = smooth_design(rng, 200, 2), 100 + correlated_noise(rng, 200, 6000), drift_basis(200, 2.0)
    y[:, :1000] += 3 * x[:, 1:2]

    def false_positives(**options):
        fit = fit_glm([y], [x], [drift], **options)
        return (np.abs(fit.contrast([np.eye(3)[0]]).t) > stats.t.isf(0.025, fit.df)).mean()

    assert 0.04 < false_positives() < 0.06
    assert false_positives(serial_correlation=False) > 0.08


def test_a_noise_model_that_is_not_positive_definite_gives_way_to_white_noise(rng, monkeypatch):
    monkeypatch.setattr(serial, "_reml", lambda *_: np.array([2.0, -1.5]))
    x = np.column_stack([rng.normal(size=100), np.ones(100)])
    fit = fit_glm([correlated_noise(rng, 100, 200)], [x], [np.empty((100, 0))])
    assert_allclose(fit.correlation.matrices[0], np.eye(100))
    assert "taken as white" in fit.correlation.warnings[-1]


def test_shared_noise_keeps_a_strong_response_from_deciding_the_silent_voxels(rng):
    x, y = smooth_design(rng, 206, 2), 100 + correlated_noise(rng, 206, 2000)
    y[:, :500] += 4 * x[:, :1] + 1.5 * x[:, 1:2]
    runs, models = [FilteredRun.of(y, drift_basis(206, 2.58))], {"small": [x[:, [0, 2]]], "large": [x]}

    def gain_of_large(**options):
        small, large = compare_models(runs, models, EvidenceOptions(**options)).log_evidence
        return np.median((large - small)[500:])

    assert gain_of_large() > 0 > gain_of_large(shared_noise=True)


def bayes_factors(rng, people, shape):
    """Smooth, and far from spherical: the last side varies most."""
    fields = ndimage.gaussian_filter(rng.normal(size=(people, 4, *shape)), (0, 0, 1.3, 1.3, 1.3), mode="wrap")
    values = np.cumsum(fields / fields.std() * np.reshape([1, 0.3, 0.5, 4], (4, 1, 1, 1)), axis=1)
    return values.reshape(people, 4, -1), Mask(Grid.from_affine(shape, np.eye(4)), np.ones(shape, bool))


def test_bayes_factor_tests_equal_statsmodels_and_find_a_planted_decrease(rng):
    from statsmodels.multivariate.manova import MANOVA

    values, mask = bayes_factors(rng, 30, (6, 6, 6))
    values[:, :, :20] += np.array([[9], [6], [0], [-9]])
    values[:, :, 20:40] += np.array([[-1], [-6], [-12], [-20]])
    sex = pd.DataFrame({"sex": ["F"] * 10 + ["M"] * 20})
    tests = bayes_factor_tests(np.array_split(values, 3, axis=2), Design.one_sample(30, sex), mask, [0, 1])
    assert np.flatnonzero(tests.conjunction).tolist() == list(range(20))
    assert (tests.f[:40] > tests.f_threshold).all()
    predictors = np.column_stack([np.ones(30), (sex["sex"] == "F") - 1 / 3])
    peer = MANOVA(np.diff(values[:, :, 50]), predictors).mv_test()["x0"]["stat"].iloc[0]
    assert_allclose([tests.f[50], *tests.f_df], peer[["F Value", "Num DF", "Den DF"]].astype(float))


def test_bayes_factor_anova_holds_its_family_wise_rate_without_sphericity(rng):
    alarms = 0
    for _ in range(60):
        values, mask = bayes_factors(rng, 20, (6, 6, 6))
        tests = bayes_factor_tests([values], Design.one_sample(20), mask, [0, 1])
        alarms += (tests.f > tests.f_threshold).any()
        assert not tests.conjunction.any()
    assert alarms <= stats.binom.isf(0.01, 60, 0.05)


@pytest.mark.parametrize(("name", "terms"), [("ScannerID", 3), ("v17", 1)])
def test_a_coded_covariate_of_bayes_factors_is_categories_or_is_warned_of(name, terms, caplog):
    models = {model: {"regressors": {}} for model in "abc"}
    space = ModelSpace(
        models=models, comparisons={"x": {"between": ["a", "b"], "against": "c", "covariates": name}}
    )
    people = pd.DataFrame({"participant_id": list("abcdefghijklmnop"), name: [1, 2, 3, 4] * 4})
    plans, stored = [SimpleNamespace(designs=models)] * 16, dict.fromkeys(range(16))
    (task,) = comparison_tasks(space, people, pd.Series(["all"] * 16), plans, stored)
    assert Design.one_sample(16, task.covariates).df == 15 - terms
    assert ("enters as a slope" in caplog.text) == (terms == 1)
