import numpy as np
import pytest
from scipy import ndimage, stats

from hippoage.stats import Design, infer, linear, null_maps, scratch
from hippoage.stats.corrections import permutation_p
from hippoage.stats.lattice import Lattice
from hippoage.stats.linear import fit_voxels
from hippoage.stats.permutation import permute
from hippoage.stats.shuffles import Shuffles
from hippoage.stats.tfce import HEIGHTS, enhance

SHAPE = (7, 8, 6)
INSIDE = np.random.default_rng(9).random(SHAPE) < 0.9
NEIGHBOURS = {c: ndimage.generate_binary_structure(3, k) for c, k in [(6, 1), (18, 2), (26, 3)]}


def smooth_maps(rng, n):
    maps = ndimage.gaussian_filter(rng.normal(size=(n, *SHAPE)), (0, 0.8, 0.8, 0.8))[:, INSIDE]
    return maps / maps.std()


def extents(values, threshold, connectivity):
    """Each voxel's cluster size, by scipy."""
    volume, sizes = np.zeros(SHAPE), np.zeros(SHAPE)
    volume[INSIDE] = values
    for sign in (1, -1):
        labels = ndimage.label(sign * volume >= threshold, NEIGHBOURS[connectivity])[0]
        sizes += np.where(labels > 0, np.bincount(labels.ravel())[labels], 0)
    return sizes[INSIDE]


def largest(lattice, maps, thresholds):
    return lattice.largest_clusters(*np.nonzero(maps), maps[maps != 0], thresholds, len(maps))


GROUPINGS = {
    "unrelated": None,
    "siblings": np.repeat(np.arange(18), [1, 2, 3] * 6),
    "large families": np.repeat(np.arange(4), 18),
    "no two alike": np.repeat(np.arange(8), np.arange(1, 9)),
}


@pytest.mark.parametrize("method", ["freedman_lane", "smith", "plain", "one_sample"])
@pytest.mark.parametrize("grouping", GROUPINGS)
def test_the_null_equals_refitting_shuffled_data_one_permutation_at_a_time(method, grouping):
    rng, groups = np.random.default_rng(1), GROUPINGS[grouping]
    n = 30 if groups is None else len(groups)
    covariates = rng.normal(size=(n, 2))
    x = covariates[:, 0] + rng.normal(size=n) + (groups if grouping == "no two alike" else 0)
    data = smooth_maps(rng, n) + covariates[:, :1] + 100
    nuisance = np.column_stack([np.ones(n), covariates])
    design = Design.regression(x, covariates, groups)
    if method == "one_sample":
        design, nuisance = Design.one_sample(n, covariates, groups), covariates - covariates.mean(axis=0)
        method, data = "freedman_lane", data - 100
    null = permute(
        data,
        design,
        INSIDE,
        n_permutations=6,
        seed=3,
        max_t=True,
        cluster_thresholds=(1.5, 2.5),
        method=method,
    )
    assert null.flips == (grouping == "no two alike" or not design.has_intercept)
    residualise = np.eye(n) - nuisance @ np.linalg.pinv(nuisance)
    draws = Shuffles.of(design).draw(range(6), 6, np.random.default_rng(3))
    for i, (order, sign) in enumerate(zip(*draws, strict=True)):
        if method == "freedman_lane" or null.flips:
            t = fit_voxels((sign[:, None] * (residualise @ data))[np.argsort(order)], design).t
        else:
            shuffled = (residualise @ x if method == "smith" else x - x.mean())[order]
            t = fit_voxels(data, Design.regression(shuffled, covariates, groups)).t
        assert null.max_t[i] == pytest.approx(np.abs(t).max(), rel=2e-3 if groups is not None else 1e-5)
        assert [null.max_size[h][i] for h in (1.5, 2.5)] == [extents(t, h, 26).max() for h in (1.5, 2.5)]


@pytest.mark.parametrize("method", ["freedman_lane", "smith"])
def test_the_safe_null_flips_residuals_and_follows_the_larger_of_scipys_two_p(method):
    data, group = smooth_maps(np.random.default_rng(1), 24), np.arange(24) < 9
    data[group] *= 3
    design, height = Design.regression(group, equal_variance=False), stats.norm.isf(0.05 / 2)

    def z(maps):
        welch, student = (
            stats.ttest_ind(maps[group], maps[~group], equal_var=same) for same in (False, True)
        )
        return np.sign(welch.statistic) * stats.norm.isf(np.maximum(welch.pvalue, student.pvalue) / 2)

    signs = Shuffles.of(design).draw(range(19), 19, np.random.default_rng(0))[1]
    null = [z(sign[:, None] * (data - data.mean(axis=0))) for sign in signs]
    for correction, measure in (("max_t", np.abs), ("cluster", lambda z: extents(z, height, 26))):
        found = infer(
            data, design, INSIDE, correction=correction, cluster_p=0.05, n_permutations=19, method=method
        )
        maxima = np.array([measure(each).max() for each in null])
        ours = found.null.max_t if correction == "max_t" else next(iter(found.null.max_size.values()))
        np.testing.assert_allclose(ours, maxima, rtol=1e-4)
        np.testing.assert_allclose(found.p_corrected, permutation_p(measure(found.fit.safe_z), maxima))
        assert (np.abs(found.fit.safe_z) <= np.abs(z(data)) + 1e-9).all()


@pytest.mark.parametrize("grouping", ["unrelated", "siblings"])
def test_welchs_null_with_covariates_equals_refitting(grouping):
    rng = np.random.default_rng(1)
    design = Design.regression(
        rng.random(36) < 0.4, rng.normal(size=36), GROUPINGS[grouping], equal_variance=False
    )
    data = linear.nuisance_residuals(smooth_maps(rng, 36), design)[0]
    draws = zip(*Shuffles.of(design).draw(range(6), 6, np.random.default_rng(0)), strict=True)
    guard = fit_voxels(data, design).guard
    fits = [fit_voxels((sign[:, None] * data)[np.argsort(order)], design) for order, sign in draws]
    expected = [linear.t_to_z(fit.t * guard.slack, guard.degrees(fit.df)) for fit in fits]
    if not design.related:
        expected = linear.weaker(expected, [linear.t_to_z(fit.guard.ordinary, 33) for fit in fits])
    for dense in (False, True):
        null = permute(data, design, INSIDE, n_permutations=6, tfce=dense)
        np.testing.assert_allclose(null.max_t, np.abs(expected).max(axis=1), 2e-3)


def test_shuffles_keep_families_and_people_whole_and_reach_every_like_row():
    family = np.array([0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 4, 5, 5, 6, 6])
    person = np.array([0, 0, 1, 2, 3, 3, 4, 5, 6, 7, 8, 9, 9, 10, 10])
    x = np.array([1, -1, 0, 0, 2, -2, 1, 0, -1, 1, -1, 1, 1, -1, -1])
    design = Design.regression(x, groups=np.column_stack([family, person]))
    orders, _ = Shuffles.of(design).draw(range(200), 200, np.random.default_rng(0))
    for order in orders:
        assert sorted(order) == list(range(15))
        for unit in (family, person):
            assert np.array_equal(unit[order][:, None] == unit[order], unit[:, None] == unit)
    assert [set(orders[:, row]) for row in (0, 2, 6, 9)] == [{0, 1, 4, 5}, {2, 3}, {6, 7, 8}, {9, 10}]


@pytest.mark.parametrize("effect", [1, 1000])
def test_few_people_get_the_exact_sign_flip_p(effect):
    data = np.random.default_rng(2).normal(effect, 1, (8, 1))
    exact = stats.permutation_test((data[:, 0],), np.mean, permutation_type="samples").pvalue
    assert infer(data, Design.one_sample(8), correction="max_t").p_corrected[0] == pytest.approx(exact)


@pytest.mark.parametrize("connectivity", [6, 18, 26])
def test_cluster_sizes_and_tfce_equal_labelling_each_height_with_scipy(connectivity):
    maps = 1.5 * smooth_maps(np.random.default_rng(4), 3)
    maps[2] = np.round(maps[2]) * 1.01  # plateaus
    lattice, heights = Lattice.of(INSIDE, connectivity), HEIGHTS[HEIGHTS < 8]
    sizes = np.array([[extents(one, h, connectivity) for one in maps] for h in heights])
    assert np.array_equal(largest(lattice, maps, heights), sizes.max(axis=2))
    np.testing.assert_allclose(list(enhance(maps, lattice)), np.tensordot(0.1 * heights**2, sizes**0.5, 1))


def test_clusters_do_not_cross_channels():
    lattice, ones = Lattice.of(np.ones((2, 3, 3, 3), dtype=bool), 26), np.ones((2, 54))
    assert largest(lattice, ones, [1]).tolist() == [[27, 27]]


def test_results_do_not_depend_on_batches_or_on_going_through_disk(monkeypatch, tmp_path):
    rng = np.random.default_rng(5)
    data, design = smooth_maps(rng, 2000), Design.regression(rng.normal(size=2000))
    expected = permute(data, design, n_permutations=20).max_t
    monkeypatch.setattr(scratch, "_IN_MEMORY_VALUES", 0)
    monkeypatch.setattr(null_maps, "_PRODUCT_ROWS", 1)
    np.testing.assert_allclose(
        permute(data, design, n_permutations=20, scratch=tmp_path).max_t, expected, 1e-5
    )
    assert not list(tmp_path.iterdir())


def test_p_counts_ties_and_is_never_zero():
    np.testing.assert_allclose(permutation_p([0, 2, 9, np.nan], [1, 2, 3]), [1, 0.75, 0.25, np.nan])


@pytest.mark.parametrize("correction", ["fdr", "bonferroni", "max_t", "cluster", "tfce"])
def test_a_planted_decrease_is_found_in_its_own_tail_only(correction):
    rng = np.random.default_rng(6)
    x, cube = rng.normal(size=60), np.zeros(SHAPE, dtype=bool)
    cube[2:5, 2:5, 1:4] = True
    data, planted = smooth_maps(rng, 60) - np.outer(x, cube[INSIDE]), cube[INSIDE]
    for tail in ("two", "less", "greater"):
        z = infer(data, Design.regression(x), INSIDE, correction=correction, tail=tail, n_permutations=99)
        assert (z.z_thresholded[planted] < 0).all() if tail != "greater" else not z.significant.any()
        assert z.significant[~planted].sum() <= 0.1 * planted.sum()


@pytest.mark.filterwarnings("ignore:Data array used to create a new image")
def test_t_and_both_null_distributions_agree_with_nilearn():
    from nibabel import Nifti1Image
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    rng = np.random.default_rng(7)
    data, x, covariates = smooth_maps(rng, 40), rng.normal(size=(40, 1)), rng.normal(size=(40, 2))
    masker = NiftiMasker(Nifti1Image(INSIDE.astype(np.uint8), np.eye(4))).fit()
    peer = permuted_ols(x, data, covariates, n_perm=400, masker=masker, threshold=0.02, random_state=0)
    design = Design.regression(x, covariates)
    ours = infer(data, design, INSIDE, correction="cluster", cluster_p=0.02, connectivity=6)
    np.testing.assert_allclose(ours.fit.t, peer["t"][0], atol=1e-6)
    assert stats.ks_2samp(permute(data, design).max_t, peer["h0_max_t"][0]).pvalue > 0.01
    assert stats.ks_2samp(*ours.null.max_size.values(), peer["h0_max_size"][0]).pvalue > 0.01


def test_clusters_that_span_chunks_of_voxels_are_whole(monkeypatch):
    rng = np.random.default_rng(8)
    data, design = smooth_maps(rng, 20), Design.regression(rng.normal(size=20))
    options = {"n_permutations": 9, "cluster_thresholds": [1], "tfce": True, "tail": "less"}
    whole = permute(data, design, INSIDE, **options)
    monkeypatch.setattr(linear, "_CHUNK_VALUES", 1)
    split = permute(data, design, INSIDE, **options)
    np.testing.assert_allclose([split.max_size[1], split.max_tfce], [whole.max_size[1], whole.max_tfce], 1e-3)
