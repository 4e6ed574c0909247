import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from hippoage.data import cache_volumes, read_cohort
from hippoage.data.preparation import fit_preparation
from hippoage.models import Architecture, Bundle
from hippoage.models.age import AgeModel
from hippoage.models.bundle import Member
from hippoage.simulate import simulate_fc


def random_model(preparation, seed=0, **architecture):
    """Untrained, with batch norms that are far from the identity and of both signs."""
    torch.manual_seed(seed)
    model = AgeModel(Architecture(**{"widths": (4, 4, 4, 4, 6), **architecture}), preparation, 60.0, 15.0)
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm3d):
            layer.weight.data.normal_(0.7, 1)
            layer.bias.data.normal_(0.3, 0.2)
            layer.running_mean.normal_(0, 0.1)
            layer.running_var.uniform_(0.5, 2)
    return model.eval()


@pytest.fixture(scope="session")
def make_model():
    """A model for two-channel inputs of `shape`; `network` replaces the CNN."""

    def make(shape, network=None, **architecture):
        model = random_model(SimpleNamespace(scale=np.ones(2), shape=shape), **architecture)
        if network is not None:
            model.network = network
        return model.eval()

    return make


@pytest.fixture(scope="session")
def make_study(tmp_path_factory):
    """Simulated people at 12 mm and two untrained folds: Explainer's first four arguments."""

    def make(orientation="RAS", n=16):
        table = simulate_fc(tmp_path_factory.mktemp("fc"), n=n, voxel_mm=12, orientation=orientation)
        cohort = read_cohort(table)
        volumes, fold, members = cache_volumes(cohort), np.arange(n) % 2, []
        for index in range(2):
            preparation = fit_preparation(volumes, np.flatnonzero(fold != index), crop=index == 0, scale=True)
            marks = frozenset(
                mark for scan in volumes.subset(np.flatnonzero(fold == index)).fingerprints for mark in scan
            )
            members.append(Member(random_model(preparation, index), None, None, 60.0, (36.0, 90.0), marks))
        return Bundle(volumes.grid, volumes.channels, tuple(members)), cohort, volumes, fold

    return make


@pytest.fixture(scope="session")
def with_network():
    """A copy of a study whose folds have the network that `make` builds for their input's shape."""

    def swap(study, make):
        bundle = copy.deepcopy(study[0])
        for member in bundle.folds:
            member.model.network = make(member.model.preparation.shape).eval()
        return bundle, *study[1:]

    return swap


@pytest.fixture(scope="session")
def study(make_study):
    return make_study()
