"""Python objects in place of keys: each must arrive as it was given."""

from functools import partial

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from monai.transforms import RandFlip
from sklearn.decomposition import PCA
from sklearn.svm import SVR
from torch import nn

import hippoage
from hippoage import InputError, api
from hippoage.baselines import Ridge
from hippoage.commands.config import compose_settings
from hippoage.components import build, build_each, spec_of
from hippoage.models.networks import build_network, read_architecture
from hippoage.settings import as_config
from hippoage.training import Stack
from hippoage.training.estimators import make_estimator


class Deep(nn.Sequential):
    def __init__(self, layers=1, activation=nn.ReLU):
        super().__init__(*(activation() for _ in range(layers)))


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """The settings that `hippoage.train` would run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(api, "execute", lambda command, settings: settings)
    return partial(hippoage.train, "participants.tsv")


def test_objects_that_differ_only_deep_inside_stay_apart_and_like_ones_share_a_name(settings):
    given = settings(transforms=[RandFlip(prob=1, spatial_axis=axis) for axis in (0, 1)])
    scan = torch.arange(8.0).reshape(1, 2, 2, 2)
    for axis, flip in enumerate(build_each(given.transforms, "transforms"), start=1):
        assert flip(scan).tolist() == scan.flip(axis).tolist()
    assert spec_of(nn.Linear(2, 1)) == spec_of(nn.Linear(2, 1).eval()) != spec_of(nn.Linear(3, 1))


def test_a_class_that_is_an_argument_is_not_called():
    assert isinstance(build(spec_of(partial(Deep, activation=nn.GELU)), "model")[0], nn.GELU)


def test_an_optimiser_of_ones_own_gets_no_weight_decay_of_ours(settings, tmp_path):
    (file := tmp_path / "rms.yaml").write_text("_target_: torch.optim.RMSprop\n")
    for given, lr in ((partial(torch.optim.SGD, lr=np.float64(0.3)), 0.3), (file, 0.01)):
        made = settings(optimizer=given).optimizer.build(nn.Linear(1, 1).parameters())
        assert (made.defaults["lr"], made.defaults["weight_decay"]) == (lr, 0)


def test_presets_mix_with_objects_and_a_stack_keeps_its_estimators(settings):
    given = settings(callbacks=["lr_monitor", pl.callbacks.Timer()], controls=None)
    kinds = [type(one) for one in build_each(given.callbacks, "callbacks")]
    assert kinds == [pl.callbacks.LearningRateMonitor, pl.callbacks.Timer]
    parts = settings(model=Stack(parts={"a": Ridge(penalty=2.0), "b": SVR(C=3)})).parts
    a, b = (make_estimator(part, 0, labels=False) for part in parts.values())
    assert (a.penalty, b.C) == (2, 3)


def test_a_networks_own_argument_may_share_a_name_with_one_of_our_keys():
    def network(*words):
        model = compose_settings("train", [f"model._target_={__name__}.Deep", *words]).model
        return build_network(read_architecture(as_config(model)), 1, (4, 4, 4))

    assert len(network("model.options.layers=3")) == 3
    with pytest.raises(InputError, match="Give that as model.options.layers"):
        network("model.layers=0")


def test_what_cannot_be_used_is_refused_with_the_remedy(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text("seed: 4\n")
    with pytest.raises(InputError, match="@package _global_"):
        compose_settings("train", [f"--config-dir={tmp_path}", "experiment=mine"])
    with pytest.raises(InputError, match="Give output="):
        compose_settings("train", ["hydra.run.dir=here"])
    with pytest.raises(InputError, match="PCA has no predict method"):
        make_estimator(spec_of(PCA()), 0, labels=False)
