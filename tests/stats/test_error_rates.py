"""A few seeded cases of `benchmarks/error_rates.py`: the safe test holds its rate where the published one does not."""

import importlib
from pathlib import Path

import pytest
from scipy import stats

SLOW = pytest.mark.slow


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return {f"{case.claim}: {case.null}": case for case in importlib.import_module("error_rates").CASES}


@pytest.mark.parametrize(
    ("name", "repeats"),
    [
        ("the model beats the yardstick: skewed ages", 100),
        ("the model beats the yardstick: sites held out, with no signal within them", 150),
        ("the model beats the yardstick: a new cohort that is older", 30),
        ("a method differs from the CNN: 300 people, and luck in training", 150),
        ("two arms differ: one model, trained three times in each", 150),
        ("two arms' maps differ: one model, trained three times in each", 50),
        ("the gap differs by group: groups spread unevenly over sites", 80),
        ("the model beats the confounds: images tell only the site, and ages are skewed", 8),
        ("signature: a skewed outcome, with which the maps' spread grows", 15),
        ("maps: the smaller group varies more", 30),
        pytest.param("maps: skewed ages and skewed maps", 80, marks=SLOW),
        pytest.param("maps: maps skewed either way, and the smaller group varies more", 80, marks=SLOW),
        pytest.param("any finding in an evaluation: skewed ages and maps, few women", 50, marks=SLOW),
    ],
)
def test_only_the_safe_test_holds_its_rate(cases, name, repeats):
    limit = stats.binom.ppf(0.995, repeats, 0.05) / repeats
    assert cases[name].rates(repeats).max() <= limit < cases[name].rates(repeats, safe=False).max()


@pytest.mark.slow
@SLOW
def test_every_correction_holds_with_families(cases):
    rates = cases["maps: families of one to four"].rates(200)
    assert rates.max() <= 0.095 and rates["max_t"] >= 0.01


@pytest.mark.parametrize(
    "name",
    [
        "the gap differs by group: well-behaved",
        "the model beats the yardstick: well-behaved",
        pytest.param("maps: well-behaved, 20 against 60", marks=SLOW),
    ],
)
def test_little_power_is_lost_on_well_behaved_data(cases, name):
    safe, published = (cases[name].rates(100, planted=True, safe=safe) for safe in (True, False))
    assert (safe >= 0.88 * published).all() and published.min() > 0.5
