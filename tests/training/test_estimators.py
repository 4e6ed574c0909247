"""Every estimator goes through the one loop, and gives a run like the network's."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.image import smooth_img
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score, roc_auc_score
from sklearn.svm import SVR

import hippoage
from hippoage import InputError, components
from hippoage.data import CohortDataModule, cache_volumes, read_cohort
from hippoage.training import open_run
from hippoage.training.estimators import stack_weights

MODELS = {
    "ridge": [],
    "fade": ["model.extent=1"],
    "rann": [],
    "signature": ["model.permutations=39"],
    "stack": ["trainer.max_epochs=2", "model.parts.network.widths=[2,2,2,2,2]"],
    "custom": ["model._target_=sklearn.linear_model.Ridge", "model.alpha=0.1"],
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def frame(ageing):
    table = pd.read_csv(ageing, sep="\t")
    return table.assign(
        **{side: [ageing.parent / name for name in table[side]] for side in table.filter(like="image")}
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_run_of_any_estimator_is_saved_and_predicts_what_it_did(cli, read, ageing, trained, name, tmp_path):
    result = cli("train", f"data.table={ageing}", "folds=2", f"model={name}", *MODELS[name], "output=run")
    assert result.code == 0, result.text
    run, network = open_run("run"), read(trained)
    assert (
        list(run.predictions) == list(network)
        and run.predictions["fold"].tolist() == network["fold"].tolist()
    )
    # Half of this stack is a network that has hardly trained.
    assert run.metrics["mae"] < (0.75 if name == "stack" else 0.6) * run.metrics["median_mae"]
    again = hippoage.predict("run", ageing).predictions
    np.testing.assert_allclose(again["predicted_age"], run.predictions["predicted_age"], atol=1e-3)


def test_python_and_the_command_give_the_same_run(read, frame, young, trained, tmp_path):
    keys = {"trainer": {"max_epochs": 3}, "model__widths": [4] * 5, "optimizer.lr": 0.01}
    run = hippoage.train(frame, "run", folds=2, pretrain={"table": young}, **keys)
    columns = ["participant_id", "fold", "predicted_age", "lower", "corrected_gap"]
    pd.testing.assert_frame_equal(read(tmp_path / "run")[columns], read(trained)[columns])
    np.testing.assert_allclose(run.predictions["predicted_age"], read(trained)["predicted_age"], atol=1e-3)
    assert {file.name for file in trained.iterdir()} <= {file.name for file in run.folder.iterdir()} | {
        "evaluation"
    }


@pytest.mark.slow
def test_compare_gives_the_numbers_of_train_and_takes_its_runs(ageing):
    run = hippoage.train(ageing, model="ridge", folds=2)
    fresh = hippoage.compare(
        ageing, ["ridge", "svr"], folds=2, bootstrap=100, baseline={"svr": SVR(kernel="linear")}
    )
    kept = hippoage.compare(ageing, ["mean"], runs=[run], folds=2, bootstrap=100)
    for result in (fresh, kept):
        assert result.errors.set_index("method").loc["ridge", "mae"] == pytest.approx(
            run.metrics["mae"], abs=1e-3
        )
    assert fresh.errors.set_index("method").loc["svr", "mae"] < 0.6 * run.metrics["median_mae"]


def test_a_scikit_learn_model_opens_only_when_trusted(cli, ageing, monkeypatch):
    hippoage.train(ageing, "run", model=SVR(kernel="linear"), folds=2)
    monkeypatch.setattr(components, "_trusted", set())
    monkeypatch.setattr(components, "_given", {})
    words = ["predict", "run=run", f"data.table={ageing}"]
    refused, name = cli(*words), "sklearn.svm._classes.SVR"
    assert (
        refused.code == 2
        and refused.text.endswith(f"add trust={name}.\n")
        and refused.text.count("error") == 1
    )
    assert cli(*words, f"trust={name}").code == 0


class NeedsPickle(RegressorMixin, BaseEstimator):
    def fit(self, scans, target):
        self.function_ = lambda rows: np.full(len(rows), target.mean())
        return self

    def predict(self, scans):
        return self.function_(scans)


def test_a_model_that_needs_pickle_says_so_and_keeps_its_predictions(ageing):
    run = hippoage.train(ageing, model=NeedsPickle(), folds=2)
    assert any("cannot be saved without pickle" in warning for warning in open_run(run.folder).warnings)
    assert run.metrics["mae"] == pytest.approx(run.metrics["baseline_mae"])
    with pytest.raises(InputError, match="cannot predict new scans.*pickle"):
        hippoage.predict(run, ageing)


def test_a_stack_finds_the_weights_that_make_the_truth():
    first, second, noise = np.random.default_rng(0).normal(size=(3, 5000))
    assert stack_weights([first, second, noise], 0.7 * first + 0.3 * second) == pytest.approx(
        (0.7, 0.3, 0), abs=0.01
    )


def test_smoothing_equals_nilearns(ageing):
    data = CohortDataModule(ageing, smooth_mm=7)
    image = nib.load(ageing.parent / f"{data.roles.fit[0]}_left.nii")
    theirs = smooth_img(image, 7).get_fdata()[data.preparation.mask.inside]
    np.testing.assert_allclose(data.train.matrix()[0, 0], theirs, atol=1e-5)


@pytest.mark.slow
def test_combat_is_stored_with_the_model_and_refuses_a_new_site(frame, tmp_path):
    frame["site"] = np.resize(["A", "B", "B"], len(frame))
    for row in frame.index[frame["site"] == "A"]:
        image = nib.load(frame.loc[row, "image_left"])
        frame.loc[row, "image_left"] = tmp_path / f"{row}.nii"
        nib.save(nib.Nifti1Image(1.5 * image.get_fdata(), image.affine), frame.loc[row, "image_left"])
    run = hippoage.train(frame, model="ridge", folds=2, harmonise="combat", smooth_mm=5)
    again = hippoage.predict(run, frame).predictions
    np.testing.assert_allclose(again["predicted_age"], run.predictions["predicted_age"], atol=1e-3)
    swapped = hippoage.predict(run, frame.assign(site="B")).predictions
    assert (swapped["gap"].abs() - again["gap"].abs())[frame["site"] == "A"].mean() > 5
    for table, cause in (
        (frame.assign(site="C"), 'not fitted on the site "C"'),
        (frame.drop(columns="site"), "a site"),
    ):
        with pytest.raises(InputError, match=cause):
            hippoage.predict(run, table)


@pytest.mark.parametrize(
    "keys",
    [{"model": "ridge"}, {"model": LogisticRegression()}, {"trainer__max_epochs": 8, "optimizer__lr": 0.005}],
)
def test_labels_are_scored_as_scikit_learn_scores_them(frame, keys):
    frame["stage"] = pd.cut(frame.pop("age"), [0, 35, 60, 99], labels=["early", "mid", "late"]).astype(str)
    run = hippoage.train(frame, target="stage", folds=2, **keys)
    rows, columns = run.predictions, [f"probability_{label}" for label in sorted(set(frame["stage"]))]
    assert run.metrics["auc"] == pytest.approx(
        roc_auc_score(frame["stage"], rows[columns], multi_class="ovr")
    )
    assert run.metrics["balanced_accuracy"] == pytest.approx(
        balanced_accuracy_score(frame["stage"], rows["predicted"])
    )
    assert run.metrics["auc"] > 0.75


@pytest.mark.slow
def test_ridge_on_ixi_predicts_new_people_as_it_did_in_memory(shared):
    table = shared / "data/ixi/participants.tsv"
    run = hippoage.train(table, "run", model="ridge", folds=2, data={"where": 'sex == "F"'})
    new = hippoage.predict("run", table, data={"where": 'sex == "M"'}).predictions
    cohort = read_cohort(table)
    volumes, rows = cache_volumes(cohort), np.flatnonzero(cohort.table["sex"] == "M")
    in_memory = np.mean([member.model.predict(volumes, rows) for member in run.bundle.folds], axis=0)
    np.testing.assert_allclose(new["predicted_age"], in_memory, atol=1e-6)
    assert new["gap"].abs().mean() < 10
