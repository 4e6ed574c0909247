import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import ndimage, optimize

from hippoage.baselines.signature import ClusterTest, derive_signature, log_jacobian
from hippoage.baselines.signature.longitudinal import fit_trajectories
from hippoage.baselines.signature.transfer import eta_squared, fit_regions, region_means
from hippoage.errors import InputError
from hippoage.stats import dice

INSIDE = np.ones((12, 12, 12), dtype=bool)
CUBE = np.zeros_like(INSIDE)
CUBE[2:7, 2:7, 2:7] = True
QUICK = ClusterTest(permutations=199)


def smooth_noise(rng, n):
    noise = ndimage.gaussian_filter(rng.normal(size=(n, 12, 12, 12)), (0, 1, 1, 1), mode="wrap")
    return (noise / noise.std()).reshape(n, -1).astype(np.float32)


def planted(seed, n=200, shown=1.0):
    rng = np.random.default_rng(seed)
    g, age, e = rng.normal(size=(3, n))
    return smooth_noise(rng, n) + np.outer(shown * g - 0.8 * age, CUBE.ravel()), g - age + e, age


@pytest.fixture(scope="module")
def signature():
    maps, outcome, age = planted(0)
    return derive_signature(maps, outcome, INSIDE, age, test=QUICK)


def test_t_matches_statsmodels_and_nilearn():
    from nilearn.mass_univariate import permuted_ols

    maps, outcome, age = planted(1, n=40)
    covariates = np.column_stack([age, np.arange(40) % 2, np.arange(40) % 7])
    t = derive_signature(maps, outcome, INSIDE, covariates, test=QUICK).t.ravel()
    for voxel in (0, 471, 1000):
        fit = sm.OLS(outcome, sm.add_constant(np.column_stack([maps[:, voxel], covariates]))).fit()
        assert t[voxel] == pytest.approx(fit.tvalues[1], abs=1e-8)
    peer = permuted_ols(outcome[:, None], maps, covariates, n_perm=0, output_type="dict")
    np.testing.assert_allclose(t, peer["t"][0], atol=1e-8)


def test_adjusted_r2_matches_statsmodels_even_with_a_repeated_region(signature):
    maps, outcome, age = planted(1)
    means = region_means(maps, INSIDE, signature.regions.values())
    np.testing.assert_allclose(
        means[:, 0], maps[:, next(iter(signature.regions.values())).ravel()].mean(axis=1)
    )
    full = sm.OLS(outcome, sm.add_constant(np.column_stack([means, age]))).fit()
    base = sm.OLS(outcome, sm.add_constant(age)).fit()
    model = fit_regions(np.column_stack([means, 2 * means[:, 0]]), outcome, age)
    assert model.adjusted_r2 == pytest.approx(full.rsquared_adj, abs=1e-8)
    assert model.covariates_r2 == pytest.approx(base.rsquared_adj, abs=1e-8)
    assert model.p_gain == pytest.approx(full.compare_f_test(base)[1], rel=1e-6, abs=0)


def test_no_regions_leave_the_covariates_and_too_many_leave_nothing():
    maps, outcome, age = planted(1, n=10)
    assert fit_regions(region_means(maps, INSIDE, []), outcome, age).gain == 0
    assert fit_regions(maps[:, :0], outcome).adjusted_r2 == pytest.approx(0)
    assert np.isnan(fit_regions(maps[:, :8], outcome, age).adjusted_r2)


def test_eta_squared_and_dice_have_their_closed_forms():
    a, b = np.random.default_rng(0).normal(1, 2, size=(2, 20_000))
    assert eta_squared(a, a) == 1
    assert eta_squared(a, -a) == pytest.approx(0, abs=1e-12)
    assert eta_squared(a, a + 3) == pytest.approx(4 * a.var() / (4 * a.var() + 9))
    assert eta_squared(a, b) == pytest.approx(0.5, abs=0.01)
    assert eta_squared(a, np.where(b > 0, a, np.nan)) == 1
    assert dice([1, 1, 0], [0, 1, 1]) == 0.5


def test_a_planted_cube_is_found_and_transfers(signature):
    assert dice(signature.union, CUBE) > 0.9
    assert len(signature.regions) > 1
    np.testing.assert_array_equal(sum(signature.regions.values()), signature.union)
    assert (signature.t[signature.union] >= signature.level[signature.union]).all()
    assert signature.levels.voxels.sum() == signature.union.sum()
    maps, outcome, age = planted(1, n=1000)
    model = fit_regions(region_means(maps, INSIDE, signature.regions.values()), outcome, age)
    assert model.covariates_r2 == pytest.approx(0.33, abs=0.06)
    assert model.adjusted_r2 == pytest.approx(0.6, abs=0.06)
    distant = np.zeros_like(CUBE)
    distant[8:11, 8:11, 8:11] = True
    assert abs(fit_regions(region_means(maps, INSIDE, [distant]), outcome, age).gain) < 0.005


def test_the_sign_chooses_the_direction(signature):
    maps, outcome, age = planted(0)

    def level(sign):
        return derive_signature(
            maps, -outcome, INSIDE, age, test=ClusterTest(permutations=199, sign=sign)
        ).level

    np.testing.assert_array_equal(level("negative"), -signature.level)
    assert not level("positive").any()
    assert dice(level("both") < 0, CUBE) > 0.9


@pytest.mark.slow
def test_a_confounded_null_finds_nothing_unless_age_is_left_out():
    at_three, at_any = [], []
    for seed in range(200):
        maps, outcome, age = planted(seed, shown=0)
        found = derive_signature(maps, outcome, INSIDE, age, test=QUICK, seed=seed)
        at_three.append(found.levels.query("level == 3").surviving_clusters.sum() > 0)
        at_any.append(found.union.any())
    assert 0.02 <= np.mean(at_three) <= 0.09
    assert np.mean(at_any) <= 0.12
    assert dice(derive_signature(maps, outcome, INSIDE, test=QUICK).union, CUBE) > 0.9


def test_rescaling_a_target_changes_nothing(signature):
    maps, outcome, age = planted(1)

    def score(maps, outcome):
        return fit_regions(region_means(maps, INSIDE, signature.regions.values()), outcome, age).adjusted_r2

    assert score(7 - 1e-4 * maps, 1e5 * outcome + 3) == pytest.approx(score(maps, outcome), abs=1e-8)


def test_too_few_permutations_to_reach_alpha_are_refused():
    with pytest.raises(InputError, match="at least 19"):
        ClusterTest(permutations=18)


@pytest.mark.parametrize("axes", ["RAS", "LPS"])
def test_uniform_shrinkage_has_its_closed_form_on_an_oblique_grid(axes):
    affine = np.array([[-2, 0.3, 0, 9], [0.2, 1, 0, -4], [0, 0.1, 3, 1], [0, 0, 0, 1]])
    position_mm = np.moveaxis(np.indices((4, 5, 6)), 0, -1) @ affine[:3, :3].T
    field = -0.01 * position_mm * ([-1, -1, 1] if axes == "LPS" else 1)
    np.testing.assert_allclose(log_jacobian(field, affine, 4, axes=axes), -0.01508, atol=5e-6)
    with pytest.raises(InputError, match="folds"):
        log_jacobian(150 * field, affine, 4, axes=axes)


def test_trajectories_match_mixedlm_and_recover_planted_slopes():
    rng = np.random.default_rng(0)
    intercept, slope = rng.normal([[20], [-0.5]], [[3], [0.4]], size=(2, 40))
    person, years = np.divmod(np.arange(200), 5)
    score = intercept[person] + slope[person] * years + rng.normal(0, 0.2, 200)
    fit = fit_trajectories(person, years, score)
    frame = pd.DataFrame({"y": score, "t": years})
    peer = smf.mixedlm("y ~ t", frame, groups=person, re_formula="~t").fit(reml=True)
    expected = pd.DataFrame(peer.random_effects).T.to_numpy() + peer.fe_params.to_numpy()
    np.testing.assert_allclose(fit.people, expected, atol=1e-3)
    assert np.corrcoef(fit.people.slope, slope)[0, 1] > 0.95
    assert fit.converged
    assert not fit.degenerate
    with pytest.raises(InputError, match="two or more times"):
        fit_trajectories(person, np.zeros(200), score)


def test_trajectories_reach_the_reml_optimum_when_slopes_vary_little():
    rng, years = np.random.default_rng(7), np.arange(4.0)
    scores = rng.normal(size=(40, 1)) + rng.normal(-0.1, 0.1, (40, 1)) * years + rng.normal(0, 0.2, (40, 4))
    design = np.column_stack([np.ones(4), years])
    # With the same visits for everyone, the fixed effects are those of least squares.
    fixed = np.linalg.lstsq(design, scores.mean(axis=0))[0]
    left = scores - design @ fixed

    def covariances(p):
        root = np.array([[p[0], 0], p[1:3]])
        return root @ root.T, np.linalg.inv(design @ root @ root.T @ design.T + np.exp(p[3]) * np.eye(4))

    def deviance(p):
        inverse = covariances(p)[1]
        sizes = np.linalg.slogdet(design.T @ inverse @ design)[1] - 40 * np.linalg.slogdet(inverse)[1]
        return sizes + (left @ inverse * left).sum()

    between, inverse = covariances(optimize.minimize(deviance, [1, 0, 0.1, -3]).x)
    fit = fit_trajectories(np.repeat(np.arange(40), 4), np.tile(years, 40), scores.ravel())
    np.testing.assert_allclose(fit.people, fixed + left @ inverse @ design @ between, atol=5e-3)
