"""Methods and networks of a user's own."""

from pathlib import Path

import numpy as np
import pytest
import torch

from hippoage.errors import InputError
from hippoage.saliency import Explainer, SaliencySettings, check_saliency, export_saliency

OWN = """
import torch

class FirstChannel:
    def __init__(self, gain=1.0):
        self.gain = gain
    def __call__(self, model, inputs):
        return self.gain * inputs[:, 0]

class Flat:
    def __call__(self, model, inputs):
        return inputs.flatten(1)

class Broken:
    def __call__(self, model, inputs):
        return 1 / 0

class Inert:
    pass
"""


@pytest.fixture(autouse=True)
def own_code(tmp_path, monkeypatch):
    (tmp_path / "own_methods.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)


def test_a_users_method_is_exported_under_its_name_with_its_arguments(study, tmp_path):
    spec = {"_target_": "own_methods.FirstChannel", "gain": 2.0}
    explainer = Explainer(*study, SaliencySettings(methods=(spec, spec | {"name": "again"})))
    found = export_saliency(explainer, tmp_path)
    preparation = study[0].folds[1].model.preparation
    expected = explainer.brain.apply(2 * preparation.restore(preparation.input(study[2], 3)[0]))
    assert list(found) == ["first_channel", "again"] and found["again"].maps[3].is_file()
    np.testing.assert_allclose(found["first_channel"].stack.values[3], expected)


def test_a_method_that_shows_the_input_and_not_the_model_fails_the_checks(study):
    settings = SaliencySettings(methods=({"_target_": "own_methods.FirstChannel"},))
    failed = {check.name for check in check_saliency(Explainer(*study, settings)) if check.passed is False}
    assert failed >= {"random_network", "mean_input"}


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("layercam_year", "no method called .layercam_year.. Did you mean layercam_years"),
        ({"_target_": "own_methods.Missing"}, "cannot be imported"),
        ({"_target_": "own_methods.Inert"}, "cannot be called"),
        ({"_target_": "own_methods.FirstChannel", "name": "../up"}, "cannot name a folder"),
        ({"_target_": "own_methods.FirstChannel", "name": "gradcam"}, "names two methods"),
        ({"_target_": "own_methods.Flat"}, "gave maps of shape"),
        ({"_target_": "own_methods.Broken"}, "Broken failed on a batch .* ZeroDivisionError"),
    ],
)
def test_a_method_that_cannot_be_used_is_refused(study, tmp_path, method, message):
    with pytest.raises(InputError, match=message):
        export_saliency(Explainer(*study, SaliencySettings(methods=(method,))), tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))


def test_a_densenet_that_names_no_layers_is_explained(study, with_network):
    from monai.networks.nets import DenseNet

    torch.manual_seed(0)
    own = with_network(
        study, lambda shape: DenseNet(3, 2, 1, init_features=4, growth_rate=2, block_config=(1, 1))
    )
    explainer = Explainer(*own, SaliencySettings(path_steps=8))
    found = explainer.explain(np.array([0, 2, 4]), explainer.methods)
    assert [cells.axes[0].step for cells in explainer.mappers[0].cells] == [2, 4, 8]
    years = found["layercam_years", ""].sum((1, 2, 3))
    assert np.abs(found["layercam_years", "remainder"]).max() < 0.2 * np.abs(years).max()
    assert found["layercam_centred", ""].any()


def test_the_example_is_short():
    assert len((Path(__file__).parents[2] / "examples/saliency.py").read_text().splitlines()) < 40
