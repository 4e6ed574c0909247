import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression

from hippoage.baselines.rann import (
    bootstrap_common_pattern,
    bootstrap_networks,
    derive_common_pattern,
    derive_networks,
    expression_scores,
)
from hippoage.baselines.rann.networks import bootstrap_counts
from hippoage.errors import InputError
from hippoage.stats import label_clusters

DOMAINS = ["MEM", "FLUID", "SPEED", "VOCAB"]
BLOCKS = np.zeros((4, 10, 10, 10))
for _domain, (_x, _y) in enumerate([(0, 0), (0, 6), (6, 0), (6, 6)]):
    BLOCKS[_domain, _x : _x + 4, _y : _y + 4, 3:7] = 1
BLOCKS = BLOCKS.reshape(4, -1)
SHARED = np.random.default_rng(99).normal(size=1000)


def planted(n_people, seed, height=1.0):
    rng = np.random.default_rng(seed)
    person, task = np.divmod(np.arange(n_people * 12), 12)
    own = 0.5 * rng.normal(size=(n_people, 1000))
    maps = height * BLOCKS[task // 3] + SHARED + own[person] + rng.normal(size=(len(task), 1000))
    domain = np.array(DOMAINS)[task // 3]
    return maps, pd.DataFrame({"participant_id": person, "task": task, "domain": domain})


def reference_fit(maps, domains, k):
    pca = PCA(k, svd_solver="full").fit(maps)
    indicators = np.asarray(domains)[:, None] == np.array(DOMAINS)
    return pca, LinearRegression().fit(pca.transform(maps), indicators.astype(float))


@pytest.fixture(params=[150, 30], ids=["voxels", "parcels"])
def small(request):
    maps, table = planted(6, seed=1)
    return maps[:, : request.param] + 100, table


def test_loadings_match_scikit_learn(small):
    maps, table = small
    new = planted(2, seed=2)[0][:, : maps.shape[1]] + 100
    pca, regression = reference_fit(maps, table.domain, 9)
    loadings = derive_networks(maps, table.domain, k=9).loadings(new)
    np.testing.assert_allclose(loadings, regression.predict(pca.transform(new)), atol=1e-8, rtol=0)


def test_k_is_the_smallest_near_the_least_aic_of_statsmodels(small):
    maps, table = small
    networks = derive_networks(maps, table.domain)
    components = PCA(24, svd_solver="full").fit_transform(maps)
    indicators = pd.get_dummies(table.domain, dtype=float).to_numpy().T
    aic = np.array(
        [
            np.mean([sm.OLS(g, sm.add_constant(components[:, :k])).fit().aic for g in indicators])
            for k in range(1, len(maps) // 3 + 1)
        ]
    )
    np.testing.assert_allclose(np.diff(networks.aic), np.diff(aic), atol=1e-8)
    assert networks.k == 1 + np.flatnonzero(aic <= aic.min() + 2)[0]


def test_loadings_sum_to_one_and_networks_to_zero(small):
    maps, table = small
    networks = derive_networks(maps, table.domain)
    np.testing.assert_allclose(networks.loadings(3 * maps).sum(axis=1), 1, atol=1e-9)
    np.testing.assert_allclose(networks.weights.sum(axis=1), 0, atol=1e-12)


@pytest.mark.parametrize("by_person", [False, True])
def test_bootstraps_match_refitting_each_resample(small, by_person):
    maps, table = small
    groups = table.participant_id if by_person else None

    def resamples(classes):
        counts = list(bootstrap_counts(pd.factorize(classes)[0], 6, 3, groups))
        assert all((np.ptp(c.reshape(6, 12), axis=1) == 0).all() == by_person for c in counts)
        return [np.repeat(np.arange(len(maps)), c.astype(int)) for c in counts]

    def network(rows):
        pca, regression = reference_fit(maps[rows], table.domain[rows], 7)
        return (regression.coef_ @ pca.components_).T

    def common(rows):
        means = pd.DataFrame(maps[rows]).groupby(table.task[rows].to_numpy()).mean().to_numpy()
        first = np.linalg.svd(means, full_matrices=False)[2][0]
        return first * np.sign(first @ means.mean(axis=0))

    keys, everyone = {"draws": 6, "seed": 3, "groups": groups}, np.arange(len(maps))
    z = bootstrap_networks(maps, table.domain, derive_networks(maps, table.domain, k=7), **keys)
    sd = np.std([network(rows) for rows in resamples(table.domain)], axis=0, ddof=1)
    np.testing.assert_allclose(z, network(everyone) / sd, rtol=1e-6)
    z = bootstrap_common_pattern(maps, table.task, derive_common_pattern(maps, table.task), **keys)
    sd = np.std([common(rows) for rows in resamples(table.task)], axis=0, ddof=1)
    np.testing.assert_allclose(z, common(everyone) / sd, rtol=1e-6)


def test_a_resample_that_loses_a_domain_is_drawn_again():
    assert all(counts[-1] for counts in bootstrap_counts(np.array([0] * 9 + [1]), 50, 0))


def test_missing_tasks_are_skipped_and_a_missing_domain_is_not_zero(small):
    maps, table = small
    networks = derive_networks(maps, table.domain)
    kept = np.setdiff1d(np.arange(len(maps)), [0, 12, 13, 14])
    scores = expression_scores(maps[kept], table.iloc[kept], networks)
    assert scores.loc[0, "MEM"] == pytest.approx((maps[[1, 2]] @ networks.weights[:, 0]).mean())
    assert scores.loc[1, "FLUID"] == pytest.approx((maps[15:18] @ networks.weights[:, 1]).mean())
    assert np.isnan(scores.loc[1, "MEM"])
    assert scores.isna().sum().sum() == 1


def test_planted_networks_and_the_shared_map_are_recovered():
    maps, table = planted(30, seed=0)
    new, new_table = planted(60, seed=1)
    networks = derive_networks(maps, table.domain)
    z = bootstrap_networks(maps, table.domain, networks, draws=100)
    assert (networks.classify(new) == new_table.domain).mean() > 0.95
    for domain, block in enumerate(BLOCKS):
        assert np.corrcoef(networks.weights[:, domain], block - BLOCKS.mean(axis=0))[0, 1] > 0.85
        assert (z[block > 0, domain] > 3).mean() > 0.95
        assert (np.abs(z[~BLOCKS.any(axis=0), domain]) > 3).mean() < 0.03
    assert np.corrcoef(derive_common_pattern(maps, table.task).weights, SHARED)[0, 1] > 0.95


def test_without_networks_accuracy_is_chance_and_no_cluster_survives():
    maps, table = planted(30, seed=0, height=0)
    new, new_table = planted(60, seed=1, height=0)
    networks = derive_networks(maps, table.domain)
    z = bootstrap_networks(maps, table.domain, networks, draws=50)
    assert (networks.classify(new) == new_table.domain).mean() == pytest.approx(0.25, abs=0.05)
    assert networks.k <= 5
    for volume in z.T.reshape(4, 10, 10, 10):
        assert not label_clusters(np.abs(volume) > 3, connectivity=18, min_size=51).any()


def test_the_common_pattern_points_the_way_of_the_task_means(small):
    maps, table = small
    for sign in (1, -1):
        assert (sign * derive_common_pattern(sign * maps, table.task).weights > 0).all()


def test_a_constant_voxel_has_no_weight_and_no_z():
    maps, table = planted(3, seed=0)
    maps[:, 0] = 0.1
    networks = derive_networks(maps, table.domain)
    assert not bootstrap_networks(maps, table.domain, networks, draws=5)[0].any()


@pytest.mark.slow
def test_derivation_and_bootstrap_make_no_copy_of_the_maps():
    maps = np.random.default_rng(0).standard_normal((120, 250_000), dtype=np.float32)
    domains = np.arange(120) % 2
    tracemalloc.start()
    bootstrap_networks(maps, domains, derive_networks(maps, domains, k=3), draws=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < maps.nbytes


@pytest.mark.parametrize(
    ("maps", "domains", "k", "message"),
    [
        (np.eye(4), "aaaa", None, "tells domains apart"),
        (np.eye(4), "aab", None, "one label a map"),
        (np.full((4, 4), np.nan), "aabb", None, "NaN"),
        (np.ones((4, 4)), "aabb", None, "all the same"),
        (np.eye(4), "aabb", 4, "allow 1 to 3"),
    ],
)
def test_impossible_derivations_are_refused(maps, domains, k, message):
    with pytest.raises(InputError, match=message):
        derive_networks(maps, list(domains), k=k)
