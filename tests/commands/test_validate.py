from dataclasses import replace

import numpy as np
import pytest

import hippoage
from hippoage import InputError
from hippoage.baselines import Ridge
from hippoage.training import Recipe, validation
from hippoage.training.plan import load_plan

KEYS = {"model": {"_target_": "hippoage.baselines.Ridge", "penalty": 0.1}, "folds": 2}


@pytest.fixture(scope="module")
def table(small_cohort, tmp_path_factory):
    return small_cohort(tmp_path_factory.mktemp("validate"), 96, twins=True, shape=(10, 12, 10))


def test_the_curve_falls_over_nested_parts_and_the_same_held_out_people(table, tmp_path):
    curve = hippoage.validate(table, "learning_curve", tmp_path, repeats=2, **KEYS).summary["curve"]
    assert [row["size"] for row in curve] == [12, 24, 48]
    assert curve[0]["mae"] > curve[1]["mae"] > curve[2]["mae"]
    assert (tmp_path / "figures" / "learning_curve.pdf").is_file()
    plan = load_plan(table, Recipe(model=Ridge(), folds=2))
    small, larger, whole = (one.change(plan).folds[0] for one in validation.learning_curve(plan, 1))
    assert set(small.train) < set(larger.train) < set(whole.train) and list(small.test) == list(whole.test)


@pytest.mark.slow
def test_no_shuffle_does_as_well_as_a_real_effect(table, tmp_path):
    result = hippoage.validate(table, "permutation", tmp_path, repeats=19, **KEYS)
    assert result.summary["p"] == pytest.approx(1 / 20)
    assert result.summary["null_mean"] > 0.95 * result.repeats["median_mae"][1:].mean()


def test_shuffles_keep_twins_alike_and_stay_within_a_site(table):
    scans = load_plan(table, Recipe(model=Ridge())).scans
    site = np.where(np.arange(96) < 40, "A", "B")
    scans = replace(scans, cohort=replace(scans.cohort, table=scans.cohort.table.assign(site=site)))
    order = validation.shuffled_rows(scans, np.random.default_rng(0))
    assert sorted(order) == list(range(96)) and (order != np.arange(96)).mean() > 0.8
    assert (site[order] == site).all() and (order[::2] // 2 == order[1::2] // 2).all()


@pytest.mark.slow
def test_seeds_take_a_runs_config_and_go_on_where_they_stopped(table, tmp_path, caplog):
    keys = {"config": hippoage.train(table, tmp_path / "run", **KEYS).folder / "config.yaml"}
    first = hippoage.validate(table, "seeds", tmp_path / "out", repeats=2, **keys).repeats
    with caplog.at_level("INFO", "hippoage"):
        more = hippoage.validate(table, "seeds", tmp_path / "out", repeats=3, **keys)
    assert (
        "Cross-validation 1 of 1" in caplog.text and more.repeats["mae"][:2].tolist() == first["mae"].tolist()
    )
    assert more.summary["sd"] == pytest.approx(more.repeats["mae"].std()) and more.summary["sd"] > 0
    with pytest.raises(InputError, match="holds another analysis"):
        hippoage.validate(table, "seeds", tmp_path / "out", smooth_mm=8, **keys)


@pytest.mark.parametrize(
    ("analysis", "keys", "cause"),
    [
        ("permutation", {"repeats": 5}, "Give 19 or more"),
        ("seeds", {"sizes": [20]}, "sizes applies only"),
        ("learning_curve", {"sizes": [500]}, "Give 12 to 48"),
    ],
)
def test_what_cannot_be_done_is_refused(table, tmp_path, analysis, keys, cause):
    with pytest.raises(InputError, match=cause):
        hippoage.validate(table, analysis, tmp_path, **keys, **KEYS)
