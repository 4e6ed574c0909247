import nibabel as nib
import numpy as np
import pytest
from torch import nn

from hippoage import components
from hippoage.commands.catalogue import groups
from hippoage.data import cache_volumes, read_cohort
from hippoage.errors import InputError
from hippoage.models import networks
from hippoage.saliency import Explainer, SaliencySettings, export_saliency
from hippoage.training import Recipe, open_run, predict
from hippoage.training.plan import load_plan
from hippoage.training.recipe import Trainer

NARROW = {"cnn": 5, "sfcn": 6, "vgg": 5, "densenet": 2, "efficientnet": 0, "custom": 0}
QUICK = ("cnn", "light", "sfcn", "vgg", "resnet12", "custom")
OWN = """
from torch import nn

class Net(nn.Sequential):
    saliency_layers = ("1",)

    def __init__(self, in_channels, shape, width):
        super().__init__(nn.Conv3d(in_channels, width, 3, padding=1), nn.ReLU(inplace=True), nn.Flatten(),
                         nn.Linear(width * shape[0] * shape[1] * shape[2], 1))
"""


@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK else pytest.param(name, marks=pytest.mark.slow)
        for name in groups("train")["model"]
        if name not in ("ridge", "gp", "texture", "light_texture", "fade", "rann", "signature", "stack")
    ],
)
def test_every_network_trains_saves_loads_and_explains(cli, small_cohort, name, tmp_path, monkeypatch):
    (tmp_path / "own_network.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    table = small_cohort(tmp_path / "data", 16, shape=(19, 17, 13))
    keys = [f"model.widths={[4] * NARROW.get(name, 4)}"] if NARROW.get(name, 4) else []
    keys += ["model.target=own_network.Net", "model.options.width=3"] if name == "custom" else []
    result = cli(
        "train",
        f"data.table={table}",
        f"model={name}",
        *keys,
        "folds=2",
        "trainer.max_epochs=2",
        f"output={tmp_path / 'run'}",
    )
    assert result.code == 0, result.text
    run = open_run(tmp_path / "run")
    again = predict(tmp_path / "run", table)
    assert run.predictions.predicted_age.nunique() > 8
    np.testing.assert_allclose(again.table.predicted_age, run.predictions.predicted_age, rtol=1e-4)
    cohort = read_cohort(table)
    explainer = Explainer(
        run.bundle, cohort, cache_volumes(cohort), again.fold, SaliencySettings(methods=("layercam",))
    )
    files = export_saliency(explainer, tmp_path / "saliency")["layercam"].maps
    maps = np.stack([nib.load(file).get_fdata() for file in files])
    assert maps.shape == (16, 19, 17, 13) and maps.min() >= 0
    # In so narrow a network, every last unit can be off for a scan, whose map is then rightly zero.
    assert np.median(maps.max(axis=(1, 2, 3))) == pytest.approx(1, abs=0.01)
    if name == "custom":
        monkeypatch.setattr(components, "_trusted", set())
        keys = ["predict", f"run={tmp_path / 'run'}", f"data.table={table}", f"output={tmp_path / 'out'}"]
        assert (cli(*keys).code, cli(*keys, "trust=own_network.Net").code) == (2, 0)


class Faulty(nn.Module):
    saliency_layers = ("conv",)

    def __init__(self, in_channels, shape, outputs=1, features=2):
        super().__init__()
        self.conv, self.head = nn.Conv3d(in_channels, 2, 3), nn.Linear(features, outputs)
        self.spare = nn.Linear(1, 1)

    def forward(self, inputs):
        return self.head(self.conv(inputs).mean((2, 3, 4)))


@pytest.mark.parametrize(
    ("options", "devices", "cause"),
    [
        ({"outputs": 3}, 1, r"returns shape \(2, 3\)"),
        ({"features": 5}, 1, "cannot be multiplied"),
        ({}, 2, 'does not depend on "spare.weight"'),
    ],
)
def test_a_faulty_network_is_refused_before_training(ageing, options, devices, cause):
    def load(options, devices):
        model = networks.Architecture(name="custom", target=f"{__name__}.Faulty", options=options)
        return load_plan(ageing, Recipe(model=model, trainer=Trainer(devices=devices)))

    load({}, 1)
    with pytest.raises(InputError, match=cause):
        load(options, devices)


@pytest.mark.parametrize("depth", [10, 12, 18, 26, 34, 50])
def test_a_resnet_is_as_deep_as_its_name(depth):
    network = networks.build_network(
        networks.Architecture(name=f"resnet{depth}", widths=(2,) * 4), 2, (32,) * 3
    )
    layers = [
        n
        for n, layer in network.named_modules()
        if isinstance(layer, nn.Conv3d | nn.Linear) and "downsample" not in n
    ]
    assert len(layers) == depth
