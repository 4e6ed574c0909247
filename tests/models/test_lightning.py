"""`BrainAgeModule` and `CohortDataModule` with nothing but stock Lightning."""

import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    EarlyStopping,
    LearningRateMonitor,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.tuner import Tuner
from torch import nn

from hippoage import InputError, components
from hippoage.data import CohortDataModule
from hippoage.models import BrainAgeModule
from hippoage.training import Recipe, Trainer, cross_validate

SMALL = {"name": "cnn", "widths": [4] * 5}
QUIET = {"enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(scope="module")
def table(small_cohort, tmp_path_factory):
    return small_cohort(tmp_path_factory.mktemp("lightning"), 60)


@pytest.fixture
def data(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    return CohortDataModule(table, folds=5, fold=0)


def fit(module, data, **keys):
    trainer = pl.Trainer(**{"max_epochs": 2, "logger": False, "enable_checkpointing": False} | QUIET | keys)
    trainer.fit(module, datamodule=data)
    return trainer


def flat(module):
    return torch.cat([weights.detach().flatten() for weights in module.parameters()])


def linear():
    return nn.Sequential(nn.AdaptiveAvgPool3d(3), nn.Flatten(), nn.Linear(54, 1))


def test_the_plain_program_learns_and_its_checkpoint_needs_no_data(data, table):
    module = BrainAgeModule()
    callbacks = [EarlyStopping("val/mae"), ModelCheckpoint(monitor="val/mae")]
    trainer = pl.Trainer(max_epochs=8, callbacks=callbacks, **QUIET)
    trainer.fit(module, datamodule=data)
    logged = {name: float(value) for name, value in trainer.callback_metrics.items()}
    assert logged["val/loss"] == pytest.approx(logged["val/mae"], rel=1e-4) and 1 < logged["train/loss"] < 15
    (tested,) = trainer.test(module, datamodule=data, ckpt_path="best", verbose=False)
    again = BrainAgeModule.load_from_checkpoint(trainer.checkpoint_callback.best_model_path).eval()

    ages = pd.read_csv(table, sep="\t")["age"].to_numpy()
    with torch.no_grad():
        errors = np.concatenate(
            [again(batch["image"]).numpy() - ages[batch["row"]] for batch in data.test_dataloader()]
        )
    assert tested["test/mae"] == pytest.approx(np.abs(errors).mean(), abs=1e-3)
    assert tested["test/mae"] < 0.6 * np.abs(ages - np.median(ages)).mean()
    assert not any(isinstance(value, pd.DataFrame | CohortDataModule) for value in vars(again).values())


def test_the_datamodule_has_the_people_that_train_gives_that_fold(cli, table, tmp_path):
    assert (
        cli("train", f"data.table={table}", "model=ridge", "folds=3", "seed=4", f"output={tmp_path}").code
        == 0
    )
    roles = pd.read_csv(tmp_path / "roles.tsv", sep="\t")["fold_1"]
    frame = pd.read_csv(table, sep="\t")
    for side in ("image_left", "image_right"):
        frame[side] = [table.parent / name for name in frame[side]]
    for given in (table, frame):
        data = CohortDataModule(given, folds=3, fold=1, seed=4)
        for role, loader in {"validation": data.val_dataloader(), "test": data.test_dataloader()}.items():
            assert sorted(row for batch in loader for row in batch["row"].tolist()) == list(
                roles.index[roles == role]
            )
        assert not set(roles[torch.cat([batch["row"] for batch in data.train_dataloader()]).tolist()]) - {
            "fit"
        }


def test_early_stopping_and_the_learning_rate_monitor(data, tmp_path):
    logger, callbacks = (
        CSVLogger(tmp_path),
        [EarlyStopping("val/mae", min_delta=99, patience=2), LearningRateMonitor()],
    )
    trainer = fit(
        BrainAgeModule(SMALL), data, max_epochs=5, callbacks=callbacks, logger=logger, log_every_n_steps=1
    )
    rates = pd.read_csv(f"{logger.log_dir}/metrics.csv")["lr-AdamW"].dropna()
    assert trainer.current_epoch == 3
    assert rates.max() == pytest.approx(1e-3, rel=0.02) and rates.iloc[0] < rates.iloc[-1] < rates.max()


def test_weight_averaging_ends_with_the_mean_of_the_epochs_weights(data):
    seen = []

    class Watch(pl.Callback):
        def on_train_epoch_start(self, trainer, module):
            seen.append(flat(module))

    module = BrainAgeModule(SMALL)
    fit(module, data, max_epochs=4, callbacks=[Watch(), StochasticWeightAveraging(1e-2, swa_epoch_start=2)])
    assert torch.allclose(flat(module), torch.stack(seen[1:4]).mean(0), atol=1e-6)
    assert not torch.allclose(seen[1], seen[3], atol=1e-3)


def test_lr_find_sets_the_rate_and_leaves_the_weights(data):
    module = BrainAgeModule(SMALL, scheduler="constant").build(data)
    before, trainer = (
        flat(module),
        pl.Trainer(max_epochs=6, logger=False, enable_checkpointing=False, **QUIET),
    )
    found = Tuner(trainer).lr_find(module, datamodule=data, num_training=25, early_stop_threshold=None)
    assert torch.equal(before, flat(module))
    trainer.fit(module, datamodule=data)
    assert trainer.optimizers[0].param_groups[0]["lr"] == found.suggestion() != 1e-3


def test_fast_dev_run_clipping_and_accumulation(data):
    assert fit(BrainAgeModule(SMALL), data, fast_dev_run=True).global_step == 1
    assert fit(BrainAgeModule(SMALL), data, overfit_batches=1).global_step == 2
    module = BrainAgeModule(SMALL, optimizer=partial(torch.optim.SGD, lr=1.0), scheduler="constant").build(
        data
    )
    before = flat(module)
    trainer = fit(module, data, max_steps=1, gradient_clip_val=0.01, accumulate_grad_batches=2)
    assert trainer.fit_loop.epoch_loop.total_batch_idx == 1
    assert (flat(module) - before).norm() == pytest.approx(0.01, rel=1e-2)


def test_objects_are_used_as_given_and_their_checkpoint_asks_for_them_again(data, monkeypatch):
    network, seen = linear(), []

    def loss(predicted, target):
        seen.append(target)
        return (predicted - target).abs().mean()

    before, scheduler = flat(network), partial(torch.optim.lr_scheduler.StepLR, step_size=1, gamma=0.5)
    module = BrainAgeModule(network, loss, lambda weights: torch.optim.SGD(weights, lr=0.1), scheduler)
    trainer = fit(module, data)
    trainer.save_checkpoint("own.ckpt")
    assert not torch.equal(before, flat(network)) and torch.cat(seen).min() >= 20
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.025)

    monkeypatch.setattr(components, "_given", {})
    monkeypatch.setattr(components, "_trusted", set())
    with pytest.raises(InputError, match="was made from a Python object.*network="):
        BrainAgeModule.load_from_checkpoint("own.ckpt")
    assert torch.equal(flat(BrainAgeModule.load_from_checkpoint("own.ckpt", network=linear())), flat(network))


def test_a_checkpoint_imports_only_what_is_trusted(data, tmp_path, monkeypatch):
    source = "from torch import nn\ndef make():\n    return nn.Sequential(nn.Flatten(), nn.LazyLinear(1))\n"
    source += "from torch.optim import SGD\n"
    (tmp_path / "strangers.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    module = BrainAgeModule({"_target_": "strangers.make"}, optimizer={"_target_": "strangers.SGD"})
    fit(module, data).save_checkpoint("own.ckpt")
    monkeypatch.setattr(components, "_trusted", set())
    del sys.modules["strangers"]
    with pytest.raises(InputError, match="trust=strangers.make"):
        BrainAgeModule.load_from_checkpoint("own.ckpt")
    assert "strangers" not in sys.modules
    components.trust("strangers.make")
    assert BrainAgeModule.load_from_checkpoint("own.ckpt").is_built


def test_a_stock_checkpoint_resumes_to_the_same_weights(data, table):
    def train(resume=None):
        torch.manual_seed(1)
        module, saver = BrainAgeModule(SMALL | {"dropout": 0}), ModelCheckpoint(".", "{epoch}", save_top_k=-1)
        trainer = pl.Trainer(max_epochs=3, callbacks=saver, logger=False, **QUIET)
        trainer.fit(module, datamodule=CohortDataModule(table), ckpt_path=resume)
        return flat(module)

    assert torch.allclose(train(), train("epoch=0.ckpt"), atol=1e-6)


def test_another_folds_scans_are_prepared_as_the_model_was_trained(data, table):
    trainer = fit(module := BrainAgeModule(SMALL), data)
    other = CohortDataModule(table, folds=2, fold=1, standardise=False, crop=False)
    batches = trainer.predict(module, datamodule=other)
    rows, predicted = (torch.cat([batch[key] for batch in batches]).numpy() for key in ("row", "predicted"))
    assert predicted == pytest.approx(module.model.predict(data.scans.volumes, rows), abs=1e-3)


def test_a_datamodule_of_another_kind_is_refused_and_a_trained_fold_is_warned_of(data, table, caplog):
    fit(BrainAgeModule(linear()), data, max_epochs=1).save_checkpoint("own.ckpt")
    module, trainer = BrainAgeModule.load_from_checkpoint("own.ckpt"), pl.Trainer(logger=False, **QUIET)
    frame = pd.read_csv(table, sep="\t").assign(score=np.arange(60.0))
    for side in ("image_left", "image_right"):
        frame[side] = [table.parent / name for name in frame[side]]
    with pytest.raises(InputError, match='channels "right", "left", where'):
        trainer.test(module, datamodule=CohortDataModule(frame[frame.columns[::-1]]))
    with pytest.raises(InputError, match='target "score", where the module was trained on "age"'):
        trainer.test(module, datamodule=CohortDataModule(frame, target="score"))
    trainer.test(module, datamodule=data, verbose=False)
    assert "test scans" not in caplog.text
    trainer.test(module, datamodule=(other := CohortDataModule(table, fold=1)), verbose=False)
    assert f"on {np.isin(other.roles.test, data.roles.fit).sum()} of these 12 test scans" in caplog.text


def test_starting_weights_that_saw_the_held_out_scans_are_refused(data, table):
    fit(BrainAgeModule(SMALL), data, max_steps=1).save_checkpoint("own.ckpt")
    cross_validate(table, Recipe(model=SMALL, folds=2, trainer=Trainer(max_epochs=1))).save("run")
    for file, folds in (("own.ckpt", 5), ("run/model/fold-0.safetensors", 2)):
        network = SMALL | {"weights": file}
        assert not BrainAgeModule(network).build(CohortDataModule(table, folds, 0)).matches.missing
        with pytest.raises(InputError, match="was trained on scans that are held out here"):
            BrainAgeModule(network).build(CohortDataModule(table, folds, 1))


def test_functions_that_differ_only_in_what_they_enclose_stay_apart(data):
    def sgd(lr):
        return lambda weights: torch.optim.SGD(weights, lr=lr)

    halving = partial(torch.optim.lr_scheduler.LambdaLR, lr_lambda=lambda epoch: 0.5**epoch)
    first, _ = (BrainAgeModule(linear(), optimizer=sgd(lr), scheduler=halving) for lr in (0.08, 0.001))
    assert fit(first, data).optimizers[0].param_groups[0]["lr"] == pytest.approx(0.02)


def test_a_frozen_batch_norm_keeps_its_statistics(data):
    frozen, free = nn.BatchNorm3d(2).eval(), nn.BatchNorm3d(2, momentum=0.0)
    fit(BrainAgeModule(nn.Sequential(frozen, free, linear())), data, max_epochs=1)
    assert not frozen.running_mean.any() and free.running_mean.all()


def test_the_datamodule_takes_dicts_and_refuses_what_is_out_of_range(table):
    data = CohortDataModule(table, controls={"column": "sex", "value": "F"}, augment={"flip": True})
    assert data.augment.flip and not (data.roles.fit % 2).any()
    with pytest.raises(InputError, match="validation=10: give a share"):
        CohortDataModule(table, validation=10)


@pytest.mark.slow
def test_lightnings_own_ddp_counts_each_scan_once(table, tmp_path):
    (script := tmp_path / "two.py").write_text(f"""
import numpy as np, pytorch_lightning as pl
from hippoage.data import CohortDataModule, ranks
from hippoage.models import BrainAgeModule

data, module = CohortDataModule({str(table)!r}, folds=4, fold=0), BrainAgeModule({SMALL})
trainer = pl.Trainer(max_epochs=2, devices=2, strategy="ddp", **{QUIET})
trainer.fit(module, datamodule=data)
(tested,) = trainer.test(module, datamodule=data)
rows = data.roles.test
errors = np.abs(module.model.predict(data.scans.volumes, rows) - data.scans.values[rows])
assert len(rows) % 2 and abs(errors.mean() - tested["test/mae"]) < 1e-3, (errors.mean(), tested)
assert trainer.num_training_batches == round(len(data.roles.fit) / 8)
""")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
