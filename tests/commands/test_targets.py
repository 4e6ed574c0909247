import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

import hippoage
from hippoage import InputError
from hippoage.baselines.confounds import predict_other_target
from hippoage.data.target import Target
from hippoage.stats.metrics import auc_by_scan

KEYS = {"model": "ridge", "folds": 3}
NO_MAPS = {"methods": []}


@pytest.fixture(scope="module")
def table(small_cohort, tmp_path_factory):
    """The images tell a negative score and a stage. There is no age."""
    path = small_cohort(tmp_path_factory.mktemp("targets"), 90)
    rows, rng = pd.read_csv(path, sep="\t"), np.random.default_rng(0)
    age = rows.pop("age")
    rows.assign(
        score=-age / 100,
        stage=pd.qcut(age + rng.normal(0, 6, 90), 3, ["early", "mid", "late"]),
        coin=rng.integers(2, size=90),
        dx=np.tile(["HC", "HC", "AD"], 30),
        same=1.5,
    ).to_csv(path, sep="\t", index=False)
    return path


def test_the_auc_is_scikit_learns_and_its_spread_is_the_bootstraps():
    rng = np.random.default_rng(0)
    truth = (rng.random(300) < 0.3).astype(int)
    score = (truth + rng.normal(size=300)).round(1)
    parts = auc_by_scan(truth, np.column_stack([-score, score]))
    drawn = [roc_auc_score(truth[rows], score[rows]) for rows in rng.integers(300, size=(200, 300))]
    assert parts.mean() == pytest.approx(roc_auc_score(truth, score))
    assert parts.std() / 300**0.5 == pytest.approx(np.std(drawn), rel=0.15)


def test_age_is_a_confound_of_another_target_and_the_target_is_none_of_itself():
    age, folds = np.linspace(20, 80, 60), np.arange(60) % 3
    table = pd.DataFrame({"age": age, "sex": ["F", "M"] * 30})
    used, guess = predict_other_target(table, Target("memory"), 3 - age / 10, folds)
    assert used == ("age", "sex") and guess == pytest.approx(3 - age / 10)
    assert predict_other_target(table, Target("sex", ("F", "M")), np.arange(60.0) % 2, folds)[0] == ("age",)


@pytest.mark.slow
def test_labels_are_scored_reported_and_compared(table, tmp_path):
    run = hippoage.train(table, tmp_path / "run", target="stage", **KEYS)
    result = hippoage.evaluate(run, saliency=NO_MAPS)
    rows = result.predictions
    auc = roc_auc_score(rows["observed"], rows.filter(like="probability_"), multi_class="ovr")
    assert auc > 0.7 and result.metrics["auc"] == pytest.approx(auc)
    assert run.metrics["balanced_accuracy"] == pytest.approx(
        balanced_accuracy_score(rows["observed"], rows["predicted"])
    )
    assert result.findings[0].startswith("The model predicts stage better than chance")
    assert result.tables["confusion"]["n_scans"].sum() == 90
    found = hippoage.compare(
        table, ["mean", "signature"], tmp_path / "out", target="stage", folds=3, runs=[run]
    )
    aucs = found.errors.set_index("method")["auc"]
    assert aucs["chance"] == 0.5 and aucs["ridge"] == pytest.approx(auc, abs=1e-3) and aucs["signature"] > 0.7
    assert " years" not in (tmp_path / "out" / "report.html").read_text()


def test_a_label_of_pure_noise_gets_a_plain_verdict(table, tmp_path):
    run = hippoage.train(table, tmp_path, target="coin", **KEYS)
    assert run.metrics["auc"] == pytest.approx(0.5, abs=0.15)
    assert any("not shown to tell the labels apart" in text for text in run.warnings)


@pytest.mark.slow
def test_a_negative_score_is_reported_in_its_own_units_and_against_controls(table, tmp_path):
    run = hippoage.train(
        table, tmp_path / "run", target="score", controls={"column": "dx", "value": "HC"}, **KEYS
    )
    result = hippoage.evaluate(run, saliency=NO_MAPS)
    controls = result.predictions.query("dx == 'HC'")
    error = (controls["predicted"] - controls["observed"]).abs().mean()
    assert (
        result.tables["baselines"]["mae"][0] == pytest.approx(error) and error < run.metrics["median_mae"] / 2
    )
    assert result.tables["group_effects"]["p"].min() > 0.05
    assert " years" not in (result.output / "report.html").read_text()
    with pytest.raises(InputError, match="covariates is for the analyses of age"):
        hippoage.evaluate(run, output=tmp_path / "again", covariates=["coin"])
    with pytest.raises(InputError, match="give that column as target="):
        hippoage.compare(runs=[run, result.output], output=tmp_path / "runs")
    found = hippoage.compare(table, ["median", "ridge"], tmp_path / "out", target="score", folds=3)
    ridge = found.predictions.query("method == 'ridge'")
    assert found.errors["mae"][1] == pytest.approx((ridge["predicted"] - ridge["score"]).abs().mean())
    assert " years" not in (tmp_path / "out" / "report.html").read_text()


def test_a_constant_target_is_refused(table, tmp_path):
    with pytest.raises(InputError, match="same is constant"):
        hippoage.train(table, tmp_path, target="same", **KEYS)
