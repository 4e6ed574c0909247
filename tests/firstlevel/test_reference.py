"""Agreement with SPM12 and MACS, at the tolerances that come with the reference values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special

from hippoage.firstlevel import cv_log_evidence, family_evidence, select_models
from hippoage.firstlevel.design import build_design
from hippoage.firstlevel.evidence import (
    NormalGamma,
    likelihood,
    log_evidence,
    out_of_sample_evidence,
    split_run,
    update,
)
from hippoage.firstlevel.fit import fit_glm, whitener
from hippoage.firstlevel.model_files import read_models
from hippoage.firstlevel.modulators import (
    RecognitionCounts,
    empirical_modulator,
    logistic_coefficients,
    theoretical_modulator,
)
from hippoage.firstlevel.participant import mask_run
from hippoage.firstlevel.regressors import drift_basis, haemodynamic_response, high_pass
from hippoage.firstlevel.selection import selected_models
from hippoage.firstlevel.trials import Trials
from hippoage.stats.random_field import count_resels, estimate_fwhm, smoothness_images

RATINGS = np.arange(1.0, 6)


@pytest.fixture
def load(shared):
    return lambda name: dict(np.load(shared / "reference" / f"{name}.npz"))


def close(actual, expected, tolerance):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=tolerance)


def counts_of(old, new):
    return RecognitionCounts(dict(zip(RATINGS, old, strict=True)), dict(zip(RATINGS, new, strict=True)))


def test_all_nineteen_designs(load):
    ref = load("design")
    frame = pd.DataFrame(
        {
            "onset": ref["onset"],
            "trial_type": np.where(ref["is_novel"], "novel", "master"),
            "scene": np.where(ref["is_outdoor"], "outdoor", "indoor"),
            "rating": ref["rating"],
        }
    )
    tr_s, n = float(ref["tr"]), int(ref["n_scans"])
    designs = {
        name.replace("-", "_"): build_design(
            model,
            Trials.from_frame(frame),
            n_volumes=n,
            tr_s=tr_s,
            confounds=ref["motion"],
            counts=counts_of(ref["old_counts"], ref["new_counts"]),
            draws=0.5 * ref["neutral_as_remembered"],
        ).matrix
        for name, model in read_models("fade").models.items()
    }
    assert {f"task_{name}" for name in designs} == {key for key in ref if key.startswith("task_")}
    for name, matrix in designs.items():
        close(matrix[:, :-7], ref[f"task_{name}"], 1e-10)
    close(haemodynamic_response(tr_s), ref["hrf_microtime"], 1e-10)
    close(drift_basis(n, tr_s), ref["dct"], 1e-10)
    close(designs["GLM_1t_a"], ref["X"], 1e-10)
    close(high_pass(designs["GLM_1t_a"], drift_basis(n, tr_s)), ref["X_filtered"], 1e-10)


def test_modulators(load):
    ref = load("modulators")
    for key, transform in {"l": "linear", "a": "arcsine", "s": "sine"}.items():
        close(theoretical_modulator(transform, RATINGS, (1, 5)), ref[f"pm_1t_{key}"], 1e-6)
    people = list(map(counts_of, ref["old_counts"], ref["new_counts"]))
    for key, transform in {"ip": "rating_given_old", "cp": "old_given_rating", "lr": "logistic"}.items():
        close([empirical_modulator(transform, RATINGS, one) for one in people], ref[f"pm_1e_{key}"], 1e-6)
    close([logistic_coefficients(one) for one in people], ref["logistic_coef"], 1e-6)


def test_first_level_fit(load):
    ref, design = load("first_level"), load("design")
    bold, x, drift = np.moveaxis(ref["bold"], -1, 0), design["X"], design["dct"]
    masked = mask_run(bold.reshape(206, -1))
    signal, inside = masked.global_signal, np.isin(np.arange(990), masked.voxels).reshape(11, 10, 9)
    close(signal, ref["global_signal"], 1e-8)
    close(100 / signal.mean(), ref["scale"], 1e-8)
    assert_array_equal(inside, ref["mask"])

    y = masked.values * (100 / signal.mean())
    fit = fit_glm([y], [x], [drift])
    correlation = fit.correlation.matrices[0]
    close(fit.correlation.weights[0], ref["reml_h"], 1e-5)
    close(correlation[0], ref["V_row"], 1e-5)
    close(fit.df, ref["df"], 1e-6)
    close(fit.beta[0][:3], ref["beta"][:3, inside], 1e-4)
    close(fit.beta[0][3:], ref["beta"][3:, inside], 0.02)
    assert_allclose(fit.res_ms, ref["res_ms"][inside], rtol=1e-4)
    assert_allclose(np.diag(fit.beta_cov[0]), np.diag(ref["beta_cov"]), rtol=1e-4)
    for name, weights in {"novelty": [1, 0, -1], "memory": [0, 1, 0]}.items():
        contrast = fit.contrast([np.pad(weights, (0, 7))])
        close(contrast.effect, ref[f"con_{name}"][inside], 1e-4)
        close(contrast.t, ref[f"t_{name}"][inside], 1e-4)

    residuals = high_pass(whitener(correlation) @ (y - x @ fit.beta[0]), drift)
    residuals /= np.sqrt(fit.res_ms * fit.df / 196)
    fwhm = estimate_fwhm(residuals[smoothness_images(206)], inside, n_images=206, df=196)
    close(fwhm, ref["fwhm"], 1e-4)
    close(count_resels(inside, fwhm), ref["resels"], 1e-4)

    precision = np.linalg.inv(correlation)
    evidence = cv_log_evidence(high_pass(y, drift), high_pass(x, drift), precision=precision)
    close(evidence, ref["cvlme"][inside], 1e-3)


@pytest.mark.parametrize("case", ["iid", "P"])
def test_normal_gamma_posterior(load, case):
    ref = load("glm_ng")
    root = linalg.cholesky(ref["L0"])
    prior = NormalGamma(root, root @ ref["m0"], float(ref["a0"]), ref["b0"])
    seen = likelihood(ref["Y"], ref["X"], ref["P"] if case == "P" else None)
    posterior = update(prior, seen)
    mean, precision = (
        linalg.solve_triangular(posterior.root, posterior.rooted_mean),
        posterior.root.T @ posterior.root,
    )
    squares = seen.residual_squares + np.square(seen.explained - seen.root @ mean).sum(axis=0)
    spread = np.trace(np.linalg.solve(precision, seen.root.T @ seen.root))
    log_tau = special.digamma(posterior.shape) - np.log(posterior.rate)
    fit = (
        seen.log_constant
        + (seen.n_volumes * log_tau - posterior.shape / posterior.rate * squares - spread) / 2
    )
    lme = log_evidence(prior, posterior, seen)
    found = {"mn": mean, "Ln": precision, "an": posterior.shape, "bn": posterior.rate}
    for key, value in (found | {"lme": lme, "accuracy": fit, "complexity": fit - lme}).items():
        close(value, ref[f"{key}_{case}"], 1e-9)


@pytest.mark.parametrize("case", ["iid", "P", "filtered", "custom", "gap"])
def test_evidence_of_one_run(load, case):
    ref = load("cvlme")
    y, x = ref["single_Y"], ref["single_X_gap" if case == "gap" else "single_X"]
    precision = None if case == "iid" else ref["single_P"]
    discard = int(ref["custom_discard"]) if case == "custom" else None
    if case == "filtered":
        drift = drift_basis(206, float(ref["tr"]), float(ref["cutoff"]))
        y, x = high_pass(y, drift), high_pass(x, drift)
    close(out_of_sample_evidence([y], [x], [precision], discard=discard), ref[f"single_oos_{case}"], 1e-5)
    close(cv_log_evidence(y, x, precision=precision, discard=discard), ref[f"single_cvlme_{case}"], 1e-5)
    if case in ("iid", "P"):
        strict = cv_log_evidence(y, x, precision=precision, strict=True)
        close(strict, ref[f"single_cvlme_strict_{case}"], 1e-5)


def test_halves(load):
    fold = np.full(206, -1)
    first, second = split_run((206, 5))
    fold[first], fold[second] = 0, 1
    assert_array_equal(fold, load("cvlme")["single_fold"])


@pytest.mark.parametrize("case", ["iid", "P", "filtered"])
def test_evidence_of_several_runs(load, case):
    ref = load("cvlme")
    y, x, runs = ref["multi_Y"], ref["multi_X"], ref["multi_run"]
    precision = np.eye(len(y)) if case == "iid" else ref["multi_P"]
    rows = [runs == run for run in np.unique(runs)]
    for run in rows if case == "filtered" else ():
        drift = drift_basis(run.sum(), float(ref["tr"]), float(ref["cutoff"]))
        y[run], x[run] = high_pass(y[run], drift), high_pass(x[run], drift)
    blocks = [precision[np.ix_(run, run)] for run in rows]
    folds = out_of_sample_evidence([y[run] for run in rows], [x[run] for run in rows], blocks)
    close(folds, ref[f"multi_oos_{case}"], 1e-5)
    close(cv_log_evidence(y, x, precision=precision, runs=runs), ref[f"multi_cvlme_{case}"], 1e-5)


def test_family_evidence(load):
    ref = load("lfe")
    close(family_evidence(ref["lme"]), ref["lfe_uniform"], 1e-9)
    close(family_evidence(ref["lme"], ref["prior"]), ref["lfe_weighted"], 1e-9)


def test_random_effects_selection(load):
    ref = load("rfx_bms")
    families = np.stack([family_evidence(ref["lme"][:, ref["family"] == f]) for f in (0, 1)], axis=1)
    close(families, ref["lfe"], 1e-6)
    for prefix, evidence in {"": ref["lme"], "family_": families}.items():
        selection = select_models(evidence)
        for key in ("alpha", "expected_freq", "likeliest_freq", "exceedance"):
            close(getattr(selection, key), ref[prefix + key], 1e-6)


def test_selected_model_maps(load):
    ref = load("selected_models")
    selected = selected_models(ref["likeliest_freq"], int(ref["extent"]))
    assert_array_equal(selected.index, ref["selected"])
    assert_array_equal(selected.rank, ref["rank"])
