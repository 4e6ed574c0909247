"""Composing, presets and `_target_`, as Hydra's users expect them."""

import json
import pickle
import sys
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
import yaml
from safetensors.torch import load_file, save_file

from hippoage import components
from hippoage.commands.catalogue import groups
from hippoage.models.networks import Architecture, build_network
from hippoage.report.evaluation.model import describe_model
from hippoage.training import open_run

TINY = ["folds=2", "trainer.max_epochs=2", "model.widths=[2,2,2,2,2]"]
MINE = """
import pytorch_lightning as pl, torch
seen = []

class Loss(torch.nn.Module):
    def forward(self, predicted, target):
        seen.append("loss")
        return (predicted - target).abs().mean()

class Callback(pl.Callback):
    def on_train_start(self, trainer, module):
        seen.append((trainer.gradient_clip_val, trainer.accumulate_grad_batches, type(trainer.optimizers[0])))
"""


@pytest.fixture(scope="module")
def table(small_cohort, tmp_path_factory):
    return small_cohort(tmp_path_factory.mktemp("hydra"), 30)


@pytest.fixture
def train(cli, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: cli("train", f"data.table={table}", "output=run", *words)


@pytest.fixture
def shown(train):
    def show(*words):
        result = train(*words, "--cfg", "job")
        assert result.code == 0, result.text
        return yaml.safe_load(result.text)

    return show


def test_cfg_job_shows_the_config_and_trains_nothing(shown, tmp_path):
    words = [
        "seed=3",
        "split_seed=${seed}",
        "loss=huber",
        "optimizer=sgd",
        "scheduler=cosine",
        "~augment.flip",
    ]
    config = shown(*words, "--resolve")
    assert (config["split_seed"], shown(*words)["split_seed"]) == (3, "${seed}")
    assert (config["loss"]["_target_"], config["optimizer"]["momentum"]) == ("torch.nn.HuberLoss", 0.9)
    assert "flip" not in config["augment"] and not list(tmp_path.iterdir())


def test_a_target_and_lightnings_own_keys_reach_the_trainer(train, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.syspath_prepend(tmp_path)
    own = [
        "loss._target_=mine.Loss",
        "+callbacks.mine._target_=mine.Callback",
        "optimizer._target_=torch.optim.RMSprop",
    ]
    result = train(*TINY, *own, "+trainer.gradient_clip_val=1", "+trainer.accumulate_grad_batches=2")
    assert result.code == 0, result.text
    seen = sys.modules.pop("mine").seen
    assert seen.count((1, 2, torch.optim.RMSprop)) == 2 and seen.count("loss") > 4

    run = open_run("run")
    group = SimpleNamespace(people=SimpleNamespace(table=run.predictions), patients=None)
    methods = " ".join(describe_model(SimpleNamespace(run=run, bundle=run.bundle, n_new=0, group=group)))
    for words in (
        "blocks of 2, 2, 2, 2 and 2",
        "minimised Loss with RMSprop",
        "gradient_clip_val=1",
        "ran Callback",
    ):
        assert words in methods

    monkeypatch.setattr(components, "_trusted", set())
    again = ["config=run/config.yaml", "output=again"]
    assert "trust=mine.Callback trust=mine.Loss" in train(*again).text and "mine" not in sys.modules
    assert train(*again, "trust=[mine.Loss,mine.Callback,torch.optim.RMSprop]").code == 0
    assert (tmp_path / "again/predictions.tsv").read_text() == (tmp_path / "run/predictions.tsv").read_text()


@pytest.fixture(scope="module")
def usual(cli, table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("usual")
    assert cli("train", f"data.table={table}", *TINY, f"output={folder}").code == 0
    return folder


SAME = [
    "loss=mae",
    "optimizer=adamw",
    "scheduler=one_cycle",
    "callbacks=[early_stopping,lr_monitor,model_checkpoint]",
]
OTHER = [
    *(
        f"{group}={name}"
        for group in ("loss", "optimizer", "scheduler", "transforms")
        for name in groups("train")[group]
    ),
    "callbacks=swa callbacks.swa.swa_epoch_start=1",
]


@pytest.mark.parametrize(
    "words", [" ".join([*SAME, "logger=tensorboard"]), *(one for one in OTHER if one not in SAME)]
)
def test_each_preset_changes_the_training_unless_it_names_the_default(train, usual, words, tmp_path):
    result = train(*TINY, *words.split())
    assert result.code == 0, result.text
    ours, theirs = (
        pd.read_csv(one / "predictions.tsv", sep="\t")["predicted_age"] for one in (tmp_path / "run", usual)
    )
    assert ours.between(0, 100).all() and ours.equals(theirs) == ("logger" in words)
    if "logger" in words:
        assert [len(list(tmp_path.rglob(name))) for name in ("events.out.tfevents*", "*.ckpt")] == [2, 2]
        assert "lr-AdamW" in next(tmp_path.rglob("fold-0/**/metrics.csv")).read_text()


@pytest.mark.parametrize("name", groups("train")["debug"])
def test_a_debugging_run_says_so_or_leaves_its_profile(train, name, tmp_path):
    result = train("folds=2", TINY[2], f"debug={name}")
    assert result.code == 0, result.text
    assert (
        list(tmp_path.rglob("*profile*"))
        if name == "profiler"
        else "Do not report its numbers" in result.text
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("model=sfcn model.symmetric=true", "model.symmetric: does not apply to sfcn"),
        ("model=ridge loss=huber trainer.max_epochs=3", "applies to networks only"),
        ("model=ridge model.dropout=0.1", "model.dropout is not a key"),
        ("model.dropuot=0.1", "Did you mean model.dropout?"),
        ("+trainer.gradient_clip=1", "Did you mean trainer.gradient_clip_val?"),
        ("+trainer.logger=false", "hippoage sets this"),
        ("optimizer.momentum=0.9", "optimizer.momentum is not a key"),
        ("loss=[mse,huber]", "takes one choice"),
        ("loss=hubre", "Choose from huber"),
        ("loss=mse loss.delta=2", "refused its arguments"),
        ("loss._target_=nowhere.Loss", "put it on PYTHONPATH"),
        ("+callbacks.odd._target_=torch.nn.ReLU", "is not a pytorch_lightning.Callback"),
        ("split_seed=${sede}", "sede"),
        ("--config-dir nowhere", "no such folder"),
        ("model._target_=sklearn.linear_model.LogisticRegression", "is a classifier"),
        ("model=sfcn model._target_=torch.nn.Identity", "both name a network"),
    ],
)
def test_what_does_not_apply_is_refused_before_training(train, words, cause, tmp_path):
    result = train(*words.split())
    assert result.code == 2 and cause in result.text, result.text
    assert not (tmp_path / "run").exists()


def test_weights_under_the_published_sfcns_names_are_loaded_and_counted(train, tmp_path):
    widths = (2, 2, 2, 2, 2, 2)
    ours = build_network(Architecture(name="sfcn", widths=widths), 2, (12, 16, 11)).state_dict()
    published = {"module.classifier.conv_6.weight": torch.ones(40, 2, 1, 1, 1)}
    for block in range(5):
        published[f"module.feature_extractor.conv_{block}.0.weight"] = ours[f"features.{block}.conv.weight"]
        published[f"module.feature_extractor.conv_{block}.1.weight"] = torch.full((2,), 1.5)
    torch.save(published, "sfcn.p")
    result = train(
        *TINY, "model=sfcn", f"model.widths={list(widths)}", "model.weights=sfcn.p", "optimizer.lr=0"
    )
    assert result.code == 0, result.text
    assert "10 of the network's" in result.text and "module.classifier.conv_6.weight" in result.text
    saved, metrics = (
        load_file("run/model/fold-1.safetensors"),
        json.loads((tmp_path / "run/metrics.json").read_text()),
    )
    assert torch.equal(saved["network.features.3.conv.weight"], ours["features.3.conv.weight"])
    assert len(metrics["stages"]["fold-0"]["weights"]["matched"]) == 10


class Touches:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_weights_that_match_nothing_or_need_unpickling_are_refused(train, tmp_path):
    save_file({"other.weight": torch.ones(3)}, "other.safetensors")
    torch.save({"weight": Touches()}, "object.pt")
    (tmp_path / "plain.pkl").write_bytes(pickle.dumps(Touches(), protocol=2))
    causes = {
        "other.safetensors": "no tensor in it",
        "object.pt": "unpickling",
        "plain.pkl": "unpickling",
        "gone.pt": "gone.pt",
    }
    for name, cause in causes.items():
        result = train(f"model.weights={name}")
        assert result.code == 2 and cause in result.text, result.text
    assert not (tmp_path / "unpickled").exists()
