from dataclasses import replace

import numpy as np
import pytest

from hippoage.baselines.crossvalidation import Mean, cross_validate, fold_samples
from hippoage.baselines.rann.age import RannAge
from hippoage.baselines.signature.age import SignatureAge
from hippoage.data.cache import cache_volumes
from hippoage.data.cohort import read_cohort
from hippoage.data.source import CohortSource
from hippoage.data.splits import split
from hippoage.simulate import simulate_fc

METHODS = {"rann": RannAge(), "signature": SignatureAge(permutations=99)}


def load(table, channels=None):
    cohort = read_cohort(CohortSource(table=table, channels=channels))
    return cache_volumes(cohort), cohort.table, cohort.groups, split(cohort.table, cohort.groups, folds=3)


def errors(volumes, table, groups, folds):
    results = cross_validate({"mean": Mean(), **METHODS}, volumes, table, groups, folds)
    return {name: np.abs(one.predicted_age - table.age).mean() for name, one in results.items()}, results


@pytest.fixture(scope="module")
def ageing(tmp_path_factory):
    return simulate_fc(tmp_path_factory.mktemp("ageing"), n=90, voxel_mm=10)


@pytest.mark.parametrize("channels", [None, ("left",)])
def test_both_beat_the_mean_when_connections_weaken_with_age(ageing, channels):
    mae, results = errors(*load(ageing, channels))
    assert max(mae["rann"], mae["signature"]) < 0.8 * mae["mean"]
    assert "common_left" in results["rann"].scores
    assert ("network_left" in results["rann"].scores) == (channels is None)


@pytest.mark.slow
def test_neither_beats_the_mean_on_null_cohorts(tmp_path):
    """Several cohorts, since the maps of any one may follow age by chance."""
    tables = [simulate_fc(tmp_path / str(seed), n=90, voxel_mm=16, effect=0, seed=seed) for seed in range(4)]
    maes, results = zip(*(errors(*load(table)) for table in tables), strict=True)
    for name in METHODS:
        assert np.mean([mae[name] / mae["mean"] for mae in maes]) > 0.98
    assert "No cluster" in results[0]["signature"].flags[0]


@pytest.mark.parametrize("name", METHODS)
def test_a_held_out_scan_is_predicted_without_regard_to_the_others(ageing, name):
    volumes, table, groups, folds = load(ageing)
    train, test = fold_samples(volumes, table, groups, folds[0])
    together = METHODS[name].estimate(train, test, seed=0)
    alone = METHODS[name].estimate(train, test.subset(slice(3, 4)), seed=0)
    assert alone.predicted_age[0] == pytest.approx(together.predicted_age[3])
    np.testing.assert_array_equal(alone.map, together.map)


def test_the_rann_map_is_its_prediction_per_unit_of_each_voxel(ageing):
    volumes, table, groups, folds = load(ageing)
    train, test = fold_samples(volumes, table, groups, folds[0])
    estimate = RannAge().estimate(train, test, seed=0)
    assert np.ptp(estimate.predicted_age - np.einsum("ncv,cv->n", test.matrix(), estimate.map)) < 1e-4


def test_making_the_patterns_is_not_mistaken_for_youth(ageing):
    """On pure noise, the young would express their own average and nobody else would."""
    volumes, table, groups, folds = load(ageing)
    noise = np.random.default_rng(0).standard_normal((len(table), 2, volumes.brain(folds[0].train).n_voxels))
    train, test = (
        replace(sample, harmonise=lambda _, rows: noise[rows["number"]].astype(np.float32))
        for sample in fold_samples(volumes, table.assign(number=range(len(table))), groups, folds[0])
    )
    predicted = RannAge().estimate(train, test, seed=0).predicted_age
    assert predicted.mean() == pytest.approx(train.age.mean(), abs=3)
