import tracemalloc
from dataclasses import astuple, dataclass, replace

import numpy as np
import pandas as pd
import pytest

from hippoage.baselines import estimator, ridge
from hippoage.baselines.comparison import bootstrap_means, compare_errors, compare_methods
from hippoage.baselines.confounds import Confounds, find_confounds, predict_from_confounds
from hippoage.baselines.crossvalidation import HeldOut, Mean, cross_validate, fold_samples
from hippoage.baselines.estimator import fit_scores
from hippoage.baselines.fade import age as fade_age
from hippoage.baselines.fade import build_reference, score
from hippoage.baselines.fade.age import FadeAge
from hippoage.baselines.rann.age import RannAge
from hippoage.baselines.ridge import PENALTIES, Ridge, fit_ridge
from hippoage.baselines.signature.age import SignatureAge
from hippoage.data import scans
from hippoage.data.cohort import read_cohort
from hippoage.data.combat import check_sites
from hippoage.data.splits import fold_numbers, split
from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask

IMAGING = {"ridge": Ridge(), "fade": FadeAge(), "rann": RannAge(), "signature": SignatureAge(permutations=39)}


@dataclass(frozen=True)
class Arrays:
    """Stands in for cached volumes."""

    values: np.ndarray
    channels = ("left", "right")

    def brain(self, rows):
        return Mask(
            Grid.from_affine(self.values.shape[2:], np.eye(4)), (self.values[rows[0]] != 0).any(axis=0)
        )

    def matrix(self, rows, mask):
        return mask.apply(self.values[rows]).astype(np.float32)


def cohort(n=90, side=8, effect=1.0, seed=0):
    """Positive maps with a strong connection that weakens with age, in three sites."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(20, 80, n)
    values = 3 + rng.normal(size=(n, 2, side, side, side)).astype(np.float32)
    values[:, :, :3, :3, :3] += (4 - effect * (age - 20) / 30)[:, None, None, None, None]
    table = pd.DataFrame(
        {"participant_id": np.arange(n).astype(str), "age": age, "site": np.resize(list("abc"), n)}
    )
    return values, table


def samples(values, table, **options):
    groups = np.arange(len(table))
    return fold_samples(Arrays(values), table, groups, split(table, groups, folds=3)[0], **options)


def errors_of(values, table, baselines, **options):
    groups = np.arange(len(table))
    folds = split(table, groups, folds=3)
    results = cross_validate({"mean": Mean(), **baselines}, Arrays(values), table, groups, folds, **options)
    return compare_errors(results, table["age"].to_numpy(), groups, draws=200).set_index("method")


@pytest.mark.parametrize("combat", [False, True])
@pytest.mark.parametrize("name", [*IMAGING, "confounds"])
def test_a_prediction_owes_nothing_to_other_held_out_scans_or_to_held_out_ages(name, combat):
    baseline, (values, table) = IMAGING.get(name, Confounds()), cohort(n=60, side=6)
    groups = np.arange(60)
    fold = split(table, groups, folds=3)[0]
    before = baseline.estimate(*fold_samples(Arrays(values), table, groups, fold, combat=combat), seed=0)
    values[fold.test[1:]] *= -50
    table.loc[fold.test, "age"] = 0
    train, test = fold_samples(Arrays(values), table, groups, fold, combat=combat)
    assert "age" not in test.table and not before.flags
    assert baseline.estimate(train, test, seed=0).predicted_age[0] == pytest.approx(before.predicted_age[0])


@pytest.mark.parametrize("name", IMAGING)
def test_no_method_holds_more_than_two_copies_of_the_data(name, monkeypatch):
    monkeypatch.setattr(scans, "_BLOCK_VALUES", 2**16)
    baseline = replace(IMAGING[name], permutations=19) if name == "signature" else IMAGING[name]
    baseline.estimate(*samples(*cohort(n=30, side=4)), seed=0)
    values, table = cohort(n=480, side=16)
    train, test = samples(values, table)
    tracemalloc.start()
    baseline.estimate(train, test, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    buffers = 4e6  # Of fixed size, and under half of one more copy of the training part.
    assert peak < 2 * values.nbytes + buffers


@pytest.mark.parametrize(
    ("shape", "through_gram"), [((60, 300), True), ((150, 12), True), ((150, 300), False)]
)
def test_ridge_and_its_choice_of_penalty_match_scikit_learn(shape, through_gram, monkeypatch):
    from sklearn import linear_model
    from sklearn.model_selection import PredefinedSplit, cross_val_predict

    monkeypatch.setattr(ridge, "_MAX_GRAM_ROWS", 1000 if through_gram else 0)
    rng = np.random.default_rng(0)
    data = (rng.normal(size=shape) / np.arange(1, shape[1] + 1) ** 0.5).astype(np.float32)
    data -= data.mean(axis=0)
    age, inner = 50 + data[:, :10] @ rng.normal(size=10) + rng.normal(size=shape[0]), np.arange(shape[0]) % 3
    penalties, unit = PENALTIES[::2], (data**2).sum(axis=1).mean()
    fit = fit_ridge(data, age, [np.flatnonzero(inner == k) for k in range(3)], penalties)
    models = [linear_model.Ridge(alpha=penalty * unit) for penalty in penalties]
    best = np.argmin(
        [
            ((cross_val_predict(m, data.astype(float), age, cv=PredefinedSplit(inner)) - age) ** 2).sum()
            for m in models
        ]
    )
    assert fit.converged and fit.penalty == penalties[best] and 0 < best < len(models) - 1
    expected = models[best].fit(data.astype(float), age).coef_
    assert np.linalg.norm(fit.weights - expected) < (1e-3 if through_gram else 2e-2) * np.linalg.norm(
        expected
    )


def test_ridge_does_not_depend_on_a_channels_unit():
    values, table = cohort(side=5)
    plain = Ridge().estimate(*samples(values, table), seed=0).predicted_age
    values[:, 1] = 1e4 * values[:, 1] + 7e4
    assert Ridge().estimate(*samples(values, table), seed=0).predicted_age == pytest.approx(plain, abs=0.01)


def test_ridge_keeps_families_whole_when_it_chooses_its_penalty(monkeypatch):
    train, test = samples(*cohort(side=4))
    train, seen = replace(train, groups=np.arange(len(train)) // 3), []
    monkeypatch.setattr(ridge, "fit_ridge", lambda *given: seen.extend(given[2]) or fit_ridge(*given))
    Ridge(fwhm_mm=0).estimate(train, test, seed=0)
    assert len(seen) == 5 and all(
        set(np.unique(train.groups[rows], return_counts=True)[1]) == {3} for rows in seen
    )


@pytest.mark.parametrize(
    ("by", "n_sites", "whole"), [("site", 5, True), ("site", 3, False), ("family", 5, False)]
)
def test_ridge_chooses_its_penalty_on_whole_sites_when_it_must_predict_new_ones(
    by, n_sites, whole, monkeypatch
):
    (values, table), groups, seen = cohort(side=3), np.arange(90), []
    table["site"] = (groups % n_sites).astype(str)
    monkeypatch.setattr(ridge, "fit_ridge", lambda *given: seen.extend(given[2]) or fit_ridge(*given))
    fold = split(table, groups, folds=n_sites, by=by)[0]
    train, test = fold_samples(Arrays(values), table, groups, fold)
    Ridge(fwhm_mm=0).estimate(train, test, seed=0)
    assert len(seen) == (4 if whole else 5)
    assert all(train.table["site"][rows].nunique() == 1 for rows in seen) == whole


def test_the_youngest_are_people_and_not_visits():
    train, _ = samples(*cohort(n=9, side=3))
    ids = ["a_MR2", "a_MR1", "b_MR1", "b_MR2", "c", "d"]
    train = replace(train, table=pd.DataFrame({"participant_id": ids, "age": [20, 20, 22, 23, 40, 30]}))
    assert estimator.youngest(train, 0.75, 1).tolist() == [1, 2, 5]


def test_the_fade_features_are_the_published_scores_of_centred_maps_and_nobody_is_their_own_reference(
    monkeypatch,
):
    built, regressed = [], []

    def building(maps, n, mask, **options):
        maps = list(maps)
        built.append((maps, build_reference(maps, n, mask, **options)))
        return built[-1][1]

    monkeypatch.setattr(fade_age, "build_reference", building)
    monkeypatch.setattr(
        fade_age, "fit_scores", lambda *given: regressed.append(given[0]) or fit_scores(*given)
    )
    values, table = cohort()
    values[:, 0, 5:, 5:, 5:] -= 3
    train, test = samples(values, table)
    found = FadeAge(min_young=40).estimate(train, test, seed=0).scores
    assert list(found) == [
        "left_fade",
        "left_same_activation",
        "left_same_deactivation",
        "right_fade",
        "right_same_activation",
    ]

    def published(left, references):
        centred = train.mask.unmask(left - left.mean())
        return np.mean([astuple(score(reference, centred, centred))[:3] for reference in references], axis=0)

    expected = published(test.matrix()[0, 0], [reference for _, reference in built[::2]])
    assert [scores[0] for scores in found.values()][:3] == pytest.approx(expected, abs=1e-5)
    row = train.age.argmin()
    own = train.matrix()[row, 0]
    without = [
        r for maps, r in built[::2] if not any(np.allclose(m, own - own.mean(), atol=1e-4) for m in maps)
    ]
    assert len(without) == 1
    assert regressed[0][row, :3] == pytest.approx(published(own, without), abs=1e-5)


def test_a_method_that_finds_no_voxels_predicts_the_mean_and_is_flagged():
    values, table = cohort(effect=0)
    values[:, :, :3, :3, :3] -= 4
    errors = errors_of(values, table, {"fade": FadeAge()})
    assert errors["minus_mean"]["fade"] == 0
    assert errors["flags"]["fade"] == "found no voxels: predicts the mean (in 3 of 3 folds)"


def test_combat_matches_neurocombat():
    neurocombat = pytest.importorskip("neuroCombat")
    values, table = cohort(side=5)
    values[::3] = 1.5 * values[::3] + np.random.default_rng(1).normal(size=values.shape[1:])
    train, _ = samples(values, table)
    found = samples(values, table, combat=True)[0].matrix()
    for channel in range(2):
        expected = neurocombat.neuroCombat(
            train.matrix()[:, channel].T.astype(float), train.table[["site"]], "site"
        )
        np.testing.assert_allclose(found[:, channel], expected["data"].T, atol=1e-3)


def test_combat_takes_away_a_sites_shortcut_to_age_and_keeps_the_real_signal():
    shifts = np.random.default_rng(1).normal(size=(3, 2, 8, 8, 8))
    values, table = cohort(n=150, effect=0)
    values += np.resize(shifts, values.shape)
    table["age"] = np.resize([25, 45, 65], 150) + table["age"] / 10
    assert errors_of(values, table, {"ridge": Ridge()})["mae"]["ridge"] < 2.5
    assert errors_of(values, table, {"ridge": Ridge()}, combat=True)["mae"]["ridge"] > 8
    values, table = cohort(n=150)
    values += 3 * np.resize(shifts - shifts.mean(axis=0), values.shape)
    assert errors_of(values, table, {"fade": FadeAge()}, combat=True)["mae"]["fade"] < 5


def test_combat_leaves_constant_voxels_finite_and_refuses_a_site_it_cannot_estimate():
    values, table = cohort(side=4)
    values[:, :, 0, 0, 0], values[::3, :, 1, 1, 1] = 0.1, 1e-9
    train, _ = samples(values, table, combat=True)
    assert np.isfinite(train.matrix()).all() and (train.matrix()[:, :, 0] == np.float32(0.1)).all()
    table.loc[0, "site"] = "lone"
    with pytest.raises(InputError, match='"lone" has 1 scan,'):
        check_sites(table, [fold.train for fold in split(table, np.arange(90))])


def test_confounds_are_least_squares_on_site_sex_and_motion():
    from statsmodels.formula.api import ols

    rng, (_, table) = np.random.default_rng(0), cohort(side=3)
    table = table.assign(
        sex=rng.choice(["F", "M"], 90), mean_fd=table["age"] / 100 + rng.random(90), iq=table["age"]
    )
    folds = np.arange(90) % 2
    found = predict_from_confounds(table, folds)
    expected = ols("age ~ site + sex + mean_fd", table[folds == 1]).fit().predict(table[folds == 0])
    assert found.columns == ("site", "sex", "mean_fd")
    assert found.predicted_age[folds == 0] == pytest.approx(expected.to_numpy())
    assert predict_from_confounds(table, np.arange(90) % 3).columns == ("sex", "mean_fd")
    with pytest.raises(InputError, match="The confound age"):
        predict_from_confounds(table, folds, ["age"])


def test_confounds_know_a_coded_scanner_and_can_predict_each_ones_median():
    rng, folds, scanner = np.random.default_rng(0), np.arange(186) // 93, np.arange(186) % 3
    table = pd.DataFrame(
        {"age": 6 + 8 * rng.lognormal(0, 0.8, 186) + 20 * (scanner == 1), "ScannerID": scanner}
    )
    found = predict_from_confounds(table, folds, median=True)
    medians = table[folds == 1].groupby("ScannerID")["age"].median()
    assert found.predicted_age[:3] == pytest.approx(medians.to_numpy(), abs=0.1)


@pytest.mark.parametrize("columns", [None, ["sex_as_given", "Mean FD"]])
def test_a_word_among_motion_is_a_gap_and_sex_in_codes_still_counts(columns, caplog):
    rng, folds = np.random.default_rng(0), np.arange(90) % 2
    age, sex = rng.uniform(20, 80, 90), rng.choice(["1", "2"], 90)
    motion = pd.Series([np.nan, *(age / 100 + rng.random(90) / 10)[1:]])
    expected = predict_from_confounds(pd.DataFrame({"age": age, "sex": sex, "mean_fd": motion}), folds)
    assert not caplog.text
    messy = pd.DataFrame({"age": age, "sex_as_given": sex, "Mean FD": ["failed", *map(str, motion[1:])]})
    found = predict_from_confounds(messy, folds, columns)
    assert found.predicted_age == pytest.approx(expected.predicted_age) and found.mae < 4
    assert 'Mean FD is "failed" in 1 of 90 rows' in caplog.text


def test_motion_is_known_by_its_usual_names_only():
    motion = ["mean_fd", "func_mean_fd", "FD", "mean_displacement_mm", "Movement_RelativeRMS_mean"]
    assert find_confounds(pd.DataFrame(0.1, [0], [*motion, "emotion", "fdg", "age"])) == tuple(motion)


def test_on_abide_the_site_alone_gives_under_four_years(shared):
    abide = read_cohort(shared / "data/abide_hippocampus_fc/participants.tsv", need_images=False)
    found = predict_from_confounds(abide.table, fold_numbers(split(abide.table, abide.groups)), ["site"])
    assert found.mae == pytest.approx(3.86, abs=0.05)


def test_the_bootstrap_counts_a_family_once_however_many_scans_it_has():
    values = np.random.default_rng(0).normal(size=(200, 1))
    drawn = bootstrap_means(np.repeat(values, 4, axis=0), np.arange(800) // 4, draws=2000, seed=0)
    assert drawn.std() == pytest.approx(values.std() / np.sqrt(200), rel=0.05)


def test_differences_are_paired_and_gaps_are_compared_beyond_age():
    rng = np.random.default_rng(0)
    age, inside = rng.uniform(20, 80, 400), np.ones((10, 10, 10), bool)
    noise, ramp = rng.normal(size=(2, 400)), np.arange(1000.0).reshape(1, 10, 10, 10)
    first = 0.5 * age + 25 + noise[0]
    results = {
        "cnn": HeldOut(first, map=ramp),
        "worse": HeldOut(first + 0.1 * np.sign(first - age), map=-ramp * (ramp >= 900)),
        "other": HeldOut(0.5 * age + 25 + noise[1], map=1000 - ramp),
    }
    found = compare_methods(results, age, np.arange(400), np.arange(400) % 5, inside, draws=200)
    worse = found.errors.set_index("method").loc["worse"]
    assert worse[["minus_cnn", "minus_cnn_lower", "minus_cnn_upper"]].tolist() == pytest.approx([0.1] * 3)
    assert worse["mae_upper"] - worse["mae_lower"] > 0.5
    other = found.correlations.set_index(["first", "second"]).loc["cnn:gap", "other:gap"]
    assert other["r"] > 0.95 and abs(other["r_given_age"]) < 0.15
    assert found.overlaps["dice"].tolist() == pytest.approx([2 / 3, 0, 0])
    assert found.overlaps["chance"][1] == pytest.approx(0.2)
