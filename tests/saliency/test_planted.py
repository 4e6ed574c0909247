"""Trained networks against planted truth: the benchmarks' own measures, on coarser voxels."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hippoage.models import Architecture
from hippoage.saliency import Explainer, SaliencySettings, check_saliency, mean_saliency
from hippoage.simulate import simulate_fc
from hippoage.training import Recipe, cross_validate, predict

pytestmark = pytest.mark.slow


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return simulate_fc(tmp_path_factory.mktemp("planted"), n=160, voxel_mm=8, seed=7)


@pytest.fixture(scope="module")
def good(table):
    return predict(cross_validate(table, Recipe(folds=2)), table)


def explain(found, bundle=None):
    settings = SaliencySettings(methods=("layercam_centred",))
    return Explainer(bundle or found.bundle, found.cohort, found.volumes, found.fold, settings)


def failed(explainer):
    return {check.name for check in check_saliency(explainer) if not check.passed}


def test_the_default_networks_age_share_shows_both_regions_and_not_the_decoy(good, table, benchmark):
    share = mean_saliency(explain(good), "layercam_years")
    scores = benchmark("saliency_truth").against_simulated(share, table.parent / "truth")
    assert min(scores["rises"], scores["falls"]) >= 0.95 and scores["decoy"] < 0.1


def test_the_centred_map_of_an_untied_network_shows_both_regions_and_passes(table, benchmark):
    network = Architecture(centred_pooling=False, mirrored_kernels=False)
    good = predict(cross_validate(table, Recipe(model=network, folds=2)), table)
    scores = benchmark("saliency_truth").against_simulated(
        mean_saliency(explain(good)), table.parent / "truth"
    )
    assert min(scores["rises"], scores["falls"]) >= 0.95 and scores["decoy"] <= 0.4
    assert not failed(explain(good))


def test_an_untrained_network_fails(good, benchmark):
    untrained = benchmark("saliency_truth").untrained(good.bundle, seed=0)
    assert failed(explain(good, untrained)) >= {"random_network", "deletion"}


def test_a_network_trained_on_shuffled_ages_fails(table):
    people, shuffled = pd.read_csv(table, sep="\t", nrows=64), table.with_name("shuffled.tsv")
    people.assign(age=np.random.default_rng(0).permutation(people["age"])).to_csv(
        shuffled, sep="\t", index=False
    )
    run = cross_validate(shuffled, Recipe(folds=2))
    people.to_csv(true := table.with_name("true.tsv"), sep="\t", index=False)
    for ages in (shuffled, true):
        assert "deletion" in failed(explain(predict(run, ages)))


@pytest.mark.parametrize("name", ["left", "right", "back", "front", "bottom", "top"])
def test_a_region_at_an_extreme_peaks_where_it_was_planted_for_ras_and_las(name, benchmark, tmp_path):
    extremes = benchmark("saliency_extremes")
    centre_mm = extremes.extreme_mm(8, *extremes.EXTREMES[name])
    assert max(extremes.misses(tmp_path, centre_mm, voxel_mm=8, people=48)) <= 2
