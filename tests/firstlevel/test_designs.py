import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hippoage.data.trial_rows import LABELS, own_rows
from hippoage.errors import InputError
from hippoage.firstlevel.contrasts import contrast_weights, why_no_contrast
from hippoage.firstlevel.design import build_design, why_not_estimable
from hippoage.firstlevel.model_files import choose_comparisons, read_models
from hippoage.firstlevel.models import Model
from hippoage.firstlevel.modulators import RecognitionCounts, empirical_modulator
from hippoage.firstlevel.participant import Conventions, Participant, TaskRun, warn_of_absent_values
from hippoage.firstlevel.regressors import drift_basis, task_regressor
from hippoage.firstlevel.run_files import read_counts, read_trials
from hippoage.firstlevel.trials import Trials
from hippoage.io.tables import read_table

FADE = read_models("fade")


def design_of(model, **columns):
    n = len(next(iter(columns.values())))
    frame = pd.DataFrame({"onset": 5 + 9.0 * np.arange(n), "duration": 2.5} | columns)
    model = FADE.models[model] if isinstance(model, str) else Model.model_validate(model)
    return build_design(model, Trials.from_frame(frame), n_volumes=60, tr_s=2.0)


def rows_of(table, person):
    return own_rows(table, dict.fromkeys(LABELS) | {"participant_id": person})[0]


def rated(*ratings):
    return {"trial_type": ["novel"] * len(ratings) + ["master"] * 2, "rating": [*ratings, None, None]}


@pytest.mark.slow
def test_all_designs_of_the_real_study_build_and_the_published_people_are_not_estimable(shared, caplog):
    folder = shared / "data" / "fade_study"
    encoding, retrieval = (read_table(folder / f"{name}_trials.tsv") for name in ("encoding", "retrieval"))
    people = pd.read_csv(folder / "participants.tsv", sep="\t", index_col=0).query("cohort == 'main'")
    failed, participants = {name: set() for name in FADE.models}, []
    for person in people.index:
        run = TaskRun(
            None, person, None, 2.58, read_trials(encoding, rows_of(encoding, person)), np.empty((206, 0))
        )
        participant = Participant(person, person, (run,), read_counts(retrieval, rows_of(retrieval, person)))
        participants.append(participant)
        for name, model in FADE.models.items():
            designs = participant.designs(model, Conventions())
            assert np.isfinite(designs[0].matrix).all()
            assert not designs[0].notes
            if why_not_estimable(designs):
                failed[name].add(person)
    warn_of_absent_values(participants, FADE.models.values())
    assert not caplog.text
    assert (len(people), len(failed)) == (259, 19)
    assert {name: len(ids) for name, ids in failed.items() if ids} == {"GLM_3": 34, "GLM_5": 259 - 164}
    assert failed["GLM_5"] == set(people.index[people["in_glm5_sample"] == 0])


def test_families_follow_from_the_published_names():
    for family in ("PE", "TD", "00", "0", "x1", "x2"):
        parts = {name: name.replace("x", "_x").split("_") for name in FADE.models if "x" in name}
        assert FADE.weights(family) == {name: 0.25 for name in parts if family in parts[name]}
    assert FADE.weights("memory") == pytest.approx(
        {name: {"1": 1 / 12, "2": 1 / 6}[name[4]] for name in FADE.models if name[4] in "12"}
    )
    assert list(FADE.comparisons) == ["1", "2", "3", "4a", "4b", "5", "6", "7", "8", "9", "10"]
    for model in FADE.models.values():
        for contrast in model.contrasts.values():
            assert contrast_weights(contrast, model.columns).max() <= 1


def test_only_the_models_of_the_chosen_comparisons_are_kept():
    assert list(choose_comparisons(FADE, ["10"]).models) == ["GLM_1e-ip", "GLM_1t-a"]
    assert choose_comparisons(FADE, between=["all"]).comparisons["all"].between == tuple(FADE.models)
    with pytest.raises(InputError, match="no comparison 11"):
        choose_comparisons(FADE, ["11"])


def test_onsets_round_halves_away_from_zero_and_early_trials_lose_their_first_bins():
    def regressor(onset, duration=1.0):
        return task_regressor(*np.array([[onset], [duration], [1]]), n_volumes=30, tr_s=2.0)

    assert_allclose(regressor(2.5 / 8), regressor(3 / 8))
    assert_allclose(regressor(-10, 12), regressor(-4, 6))
    assert not regressor(-20).any()


def test_a_missing_rating_gets_modulator_zero_and_a_note():
    missing, undecided = (design_of("GLM_1t-a", **rated(1, rating, 5, 4)) for rating in (None, 3))
    assert_allclose(missing.matrix, undecided.matrix)
    assert missing.notes == ("1 of 4 trials have no rating, and get memory = 0",)
    assert design_of("GLM_2-nf", **rated(1, None, 5, 4)).notes == ("1 of 6 trials are in no regressor",)


@pytest.mark.parametrize(
    ("ratings", "novelty"), [((5, 5, 5), False), ((3, 3, 3), True), ((5, 5, None), True)]
)
def test_a_constant_modulator_is_not_estimable(ratings, novelty):
    design, drift = design_of("GLM_1t-a", **rated(*ratings)), drift_basis(60, 2.0)
    assert why_not_estimable([design]) == "the modulator memory is constant"
    assert "constant" in why_no_contrast(np.array([0.0, 1, 0]), design, drift)
    assert (why_no_contrast(np.array([1.0, 0, -1]), design, drift) is None) == novelty


def test_a_category_needs_trials_in_some_run_and_columns_must_differ():
    lacking, full = design_of("GLM_3", **rated(1, 5, 4)), design_of("GLM_3", **rated(1, 3, 4))
    assert why_not_estimable([lacking]) == "undecided has no trials"
    assert why_not_estimable([lacking, full]) is None
    twice = design_of({"regressors": {"a": {}, "b": {}}}, **rated(1, 2))
    assert "combination" in why_not_estimable([twice])
    assert why_no_contrast(np.array([1.0, 1]), twice, drift_basis(60, 2.0)) is None
    assert why_no_contrast(np.array([1.0, -1]), twice, drift_basis(60, 2.0))


def test_a_rating_off_the_scale_names_its_trial():
    with pytest.raises(InputError, match=r"trial 2: rating is 0.*from 1 to 5"):
        design_of("GLM_1t-a", **rated(1, 0, 5))


@pytest.mark.parametrize(("new", "expected"), [({1: 9, 2: 4}, [-1, 1, 1]), ({2: 4, 3: 6}, [-1, -0.5, 1])])
def test_a_diverging_logistic_fit_takes_its_limit(new, expected):
    counts = RecognitionCounts({3: 2, 5: 7}, new)
    assert_allclose(empirical_modulator("logistic", np.array([2.0, 3, 5]), counts), expected)


def test_coin_tosses_are_fair_and_follow_the_person_and_the_seed():
    frame = pd.DataFrame({"onset": np.arange(400.0), "trial_type": "novel", "rating": 3})
    run = TaskRun(None, "run", None, 2.0, Trials.from_frame(frame), np.empty((206, 0)))

    def task(person, seed):
        return (
            Participant(person, "", (run,)).designs(FADE.models["GLM_2-ns"], Conventions(seed=seed))[0].task
        )

    forgotten, remembered, _ = task("a", 0)
    assert forgotten.amplitudes.size + remembered.amplitudes.size == 400
    assert 160 < forgotten.amplitudes.size < 240
    same = [np.array_equal(task(*key)[0].values, forgotten.values) for key in [("a", 0), ("b", 0), ("a", 1)]]
    assert same == [True, False, False]


def test_a_users_file_selects_splits_and_modulates(tmp_path):
    (tmp_path / "task.yaml").write_text(
        """
regressors:
  "load_{load}":
    where: {correct: yes}
    modulators: {rt: {column: rt, centre: true}}
  slow_error: {where: {correct: {not: [yes, n/a]}, rt: {min: 1}}, duration: 0}
  missed: {where: {correct: n/a}}
"""
    )
    design = design_of(
        read_models(tmp_path / "task.yaml").models["task"],
        load=["0", "2", "2.0", "0", "2", "2", "0"],
        correct=["yes", "yes", "yes", "yes", "no", "no", None],
        rt=[0.4, 0.7, 0.9, 0.8, 1.5, 0.2, None],
    )
    assert design.names == ["load_0", "load_0_rt", "load_2", "load_2_rt", "slow_error", "missed", "constant"]
    expected = [[1, 1], [-0.2, 0.2], [1, 1], [-0.1, 0.1], [1], [1]]
    for column, amplitudes in zip(design.task, expected, strict=True):
        assert_allclose(column.amplitudes, amplitudes)
    assert design.task[4].values.sum() == pytest.approx(1 / 2.0, rel=0.01)  # unit area, sampled every 2 s


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("regressors: {a: {wher: {x: 1}}}", "regressors.a.wher is not a key"),
        ("regressors:\n  a: {}\n  a: {}", "a is given twice"),
        ("regressors:\n  {trial_type}: {}", "needs quotes"),
        ("regressors: {a: {modulators: {m: {column: x, transform: sine}}}}", "needs the ends"),
        ("regressors: {a: {modulators: {a: {column: x}}}}", "two columns are called a"),
        ("models: {a: {regressors: {}}}\nfamilies: {f: [a, f]}", "f contains itself"),
        ("models: {a: {regressors: {}}}\ncomparisons: {c: [a, b]}", "b is neither a model nor a family"),
        ("models: &loop {a: *loop}", "fewer aliases"),
        ("regressors: !!python/object/apply:os.getcwd []", "cannot be read as YAML"),
        ("- a", "holds no models"),
    ],
)
def test_a_faulty_model_file_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(InputError, match=f"bad.yaml.*{message}"):
        read_models(tmp_path / "bad.yaml")


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("face-house", [1, -1, 0, 0, 0]),
        ("(face + face left) / 2 - 2*house", [0.5, -2, 0, 0.5, 0]),
        ("-0.5 * 2-back + 5", [0, 0, -0.5, 0, 1]),
        ({"5": 2}, [0, 0, 0, 0, 2]),
    ],
)
def test_contrasts_are_arithmetic_on_any_names(text, weights):
    assert_allclose(contrast_weights(text, ["face", "house", "2-back", "face left", "5"]), weights)


@pytest.mark.parametrize("text", ["a * b", "a + 1", "1 / a", "a - a", "a / 0", "print(a)", "a -", "c", "3"])
def test_a_contrast_must_be_a_weighted_sum_of_columns(text):
    with pytest.raises(InputError):
        contrast_weights(text, ["a", "b"])
