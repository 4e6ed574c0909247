import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics

from hippoage.data.splits import calibration_size
from hippoage.models.calibration import calibrate, conformal_half_width, fit_bias
from hippoage.models.callbacks import ChooseEpoch
from hippoage.stats.metrics import score


@pytest.mark.parametrize("n", [9, 19, 79])
def test_conformal_intervals_cover_ninety_percent_of_heavy_tailed_errors(n):
    errors = np.random.default_rng(n).standard_t(2, (4000, n + 1))
    covered = [abs(row[-1]) <= conformal_half_width(np.zeros(n), row[:-1]) for row in errors]
    assert np.mean(covered) == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize(("people", "slope", "bend"), [(40, 0.8, 0), (145, 0.8, 0), (145, 0.5, 0.004)])
def test_intervals_cover_every_decade_although_errors_lean_and_grow_with_age(people, slope, bend):
    rng, covered, widths = np.random.default_rng(people), [], []

    def draw(age):
        return 50 + slope * (age - 50) - bend * (age - 50) ** 2 + rng.standard_t(8, len(age)) * (2 + age / 20)

    new = np.linspace(20, 80, 600)
    for _ in range(60):
        age, predicted = rng.uniform(20, 80, people), draw(new)
        lower, upper = calibrate(age, draw(age)).interval(predicted)
        assert (lower <= predicted).all() and (predicted <= upper).all()
        covered.append((lower <= new) & (new <= upper))
        widths.append(upper - lower)
    assert 0.885 < np.mean(covered) < 0.93
    assert np.reshape(covered, (-1, 6, 100)).mean(axis=(0, 2)).min() > 0.85
    assert np.mean(widths, axis=0)[300:400].mean() > 1.2 * np.mean(widths, axis=0)[:100].mean()


def test_a_model_that_knows_nothing_gets_one_width_and_a_perfect_one_none():
    age, predicted = np.random.default_rng(0).uniform(20, 80, (2, 99))
    assert np.diff(calibrate(age, predicted).interval(age), axis=0) == pytest.approx(
        2 * np.sort(np.abs(age - predicted))[89]
    )
    assert calibrate(age, age).interval(age) == pytest.approx(np.array([age, age]), abs=0.01)


def test_eight_people_give_no_interval():
    assert conformal_half_width(np.zeros(8), np.ones(8)) is None
    assert [calibration_size(n, 0.1) for n in (20, 27, 145, 697)] == [0, 9, 19, 79]


def test_the_bias_line_is_least_squares():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 50)
    predicted = 0.6 * age + 20 + rng.normal(0, 4, 50)
    np.testing.assert_allclose(fit_bias(age, predicted), np.polyfit(age, predicted, 1))


def test_predictions_unrelated_to_age_are_rarely_corrected():
    rng = np.random.default_rng(0)
    assert fit_bias(np.arange(20.0), np.full(20, 50.0)) == (None, None)
    assert np.mean([fit_bias(*rng.uniform(20, 80, (2, 30)))[0] is not None for _ in range(500)]) < 0.05


def test_metrics_equal_scikit_learn_and_scipy():
    rng = np.random.default_rng(0)
    age = rng.integers(20, 80, 60).astype(float)
    guess = age + rng.normal(2, 8, 60)
    table = pd.DataFrame(
        {"age": age, "predicted_age": guess, "corrected_age": guess, "lower": guess - 9, "upper": guess + 9}
    )
    found = score(table, np.full(60, 45.0))
    assert found.mae == pytest.approx(metrics.mean_absolute_error(age, guess))
    assert found.rmse == pytest.approx(metrics.root_mean_squared_error(age, guess))
    assert found.r2 == pytest.approx(metrics.r2_score(age, guess))
    assert found.pearson == pytest.approx(stats.pearsonr(age, guess).statistic)
    assert found.spearman == pytest.approx(stats.spearmanr(age, guess).statistic)
    assert found.coverage == pytest.approx(np.mean(np.abs(guess - age) <= 9))
    assert found.baseline_mae == pytest.approx(np.abs(age - 45).mean())


def test_a_later_epoch_is_kept_unless_it_is_clearly_worse():
    best, close, worse = np.array([1.0, 5, 3, 7]), np.array([3.0, 3, 5, 5.4]), np.array([3.0, 7, 5.5, 9])
    lenient, strict = ChooseEpoch(0.5, None), ChooseEpoch(0, patience=2)
    assert [lenient.keeps(e, errors) for e, errors in enumerate((best, close, worse), 1)] == [
        True,
        True,
        False,
    ]
    assert [strict.keeps(e, errors) for e, errors in enumerate((best, close, best), 1)] == [
        True,
        False,
        False,
    ]
    assert (lenient.kept_epoch, strict.kept_epoch, strict.best_epoch) == (2, 1, 1)


def test_intervals_cover_a_decade_in_which_errors_swell():
    rng, new, covered = np.random.default_rng(0), np.linspace(20, 80, 600), []

    def draw(age):
        return 10 + 0.8 * age + rng.standard_t(8, len(age)) * (5 + 3 * np.exp(-(((age - 45) / 6) ** 2) / 2))

    for age in rng.uniform(20, 80, (60, 145)):
        lower, upper = calibrate(age, draw(age)).interval(draw(new))
        covered.append((lower <= new) & (new <= upper))
    assert np.mean(covered) < 0.93 and np.reshape(covered, (-1, 6, 100)).mean(axis=(0, 2)).min() > 0.87
