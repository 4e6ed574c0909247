"""The files in examples/, run as their own headings say. The saliency method is in saliency/test_methods.py."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import hippoage
from hippoage import components

EXAMPLES = Path(__file__).parents[1] / "examples"
OWN = ["--config-dir", EXAMPLES / "configs"]


@pytest.fixture
def train(cli, small_cohort, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    small_cohort(tmp_path, 48)

    def run(*words):
        result = cli("train", "data.table=participants.tsv", "folds=2", "output=run", *words)
        assert result.code == 0, result.text
        monkeypatch.setattr(components, "_trusted", set())
        return pd.read_csv("run/predictions.tsv", sep="\t")

    return run


def test_each_is_under_40_lines():
    assert (
        max(
            len(file.read_text().splitlines()) for file in [*EXAMPLES.glob("*.py"), *EXAMPLES.rglob("*.yaml")]
        )
        < 40
    )


def test_the_experiment_with_its_network_and_callback(train, cli):
    held_out = train(*OWN, "experiment=mine", "seed=3")
    config, metrics = (
        yaml.safe_load(Path("run/config.yaml").read_text()),
        json.loads(Path("run/metrics.json").read_text()),
    )
    assert (config["split_seed"], config["optimizer"]["name"], config["model"]["width"]) == (3, "sgd", 4)
    assert metrics["mae"] < 0.6 * metrics["median_mae"]
    logged = pd.concat(pd.read_csv(file) for file in Path("run/logs/fold-0").rglob("metrics.csv"))
    assert (logged["train/gradient_norm"] > 0).sum() == 10

    words = ["predict", "run=run", "data.table=participants.tsv", "output=again"]
    assert "trust=network.Shallow" in cli(*words).text
    assert cli(*words, "trust=network.Shallow").code == 0
    again = pd.read_csv("again/predictions.tsv", sep="\t")
    assert again["predicted_age"].tolist() == pytest.approx(held_out["predicted_age"].tolist(), abs=1e-3)


def test_the_loss(train):
    words = ["model._target_=network.Shallow", "trainer.max_epochs=8", "optimizer.lr=0.01", "overwrite=true"]
    high, low = (
        train(*words, "loss._target_=loss.Pinball", f"loss.quantile={q}")["gap"] for q in (0.95, 0.05)
    )
    assert high.mean() > 1 and low.mean() < -1


def test_the_estimator_equals_scikit_learns_pipeline_and_opens_without_trust(train):
    held_out = train(*OWN, "model=components", "model.components=3")["predicted_age"]
    again = hippoage.predict("run", "participants.tsv").predictions["predicted_age"]
    peer = hippoage.train("participants.tsv", folds=2, model=make_pipeline(PCA(3), LinearRegression()))
    np.testing.assert_allclose(again, held_out, atol=1e-3)
    np.testing.assert_allclose(peer.predictions["predicted_age"], held_out, atol=0.05)
