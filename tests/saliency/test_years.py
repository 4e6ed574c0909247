"""LayerCAM in years, its age share, and the brain that they are held to."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from torch import nn

from hippoage.data import cache_volumes, read_cohort
from hippoage.io.grid import Grid
from hippoage.io.images import read_volume
from hippoage.saliency import Explainer, SaliencySettings, export_saliency, mean_saliency
from hippoage.saliency.brain import brain_mask
from hippoage.simulate.anatomy import load_anatomy
from hippoage.stats.regions import Regions

YEARS = SaliencySettings(methods=("layercam_years",), path_steps=6)


@pytest.fixture(scope="module")
def exported(study, tmp_path_factory):
    explainer, folder = Explainer(*study, YEARS), tmp_path_factory.mktemp("years")
    regions = Regions({"first": np.arange(40), "second": np.arange(40, 300)}, ())
    export_saliency(explainer, folder, regions=regions)
    table = pd.read_csv(folder / "layercam_years/maps.tsv", sep="\t")
    maps = np.array([read_volume(folder / "layercam_years" / name).data for name in table.image])
    return explainer, folder / "layercam_years", table, maps


def test_a_map_adds_up_to_the_prediction_less_the_training_scans_mean_and_stays_in_the_brain(study, exported):
    (bundle, _, volumes, fold), (explainer, _, table, maps) = study, exported
    predicted = np.array([member.model.predict(volumes, np.arange(len(fold))) for member in bundle.folds])
    baseline = np.array([predicted[k, fold != k].mean() for k in range(2)])[fold]
    years = predicted[fold, np.arange(len(fold))] - baseline
    np.testing.assert_allclose(table.baseline, baseline, atol=1e-4)
    np.testing.assert_allclose(maps.sum((1, 2, 3)), years, atol=0.01 * years.std())
    assert table.remainder.std() < 0.2 * years.std()
    assert not maps[:, ~explainer.brain.inside].any() and table.outside_brain.between(0.01, 0.9).all()


def test_the_age_share_and_its_interval_are_those_of_a_regression_within_folds(exported):
    explainer, folder, table, maps = exported
    regions = pd.read_csv(folder / "age_share_regions.tsv", sep="\t").set_index("region")
    share, lower, upper = (
        read_volume(folder / f"age_share{end}.nii.gz").data for end in ("", "_lower", "_upper")
    )
    voxel = np.unravel_index(np.abs(share).argmax(), share.shape)
    for values, ours in (
        (maps[:, *voxel], (share[voxel], lower[voxel], upper[voxel])),
        (explainer.brain.apply(maps)[:, :40].sum(1), regions.loc["first", ["share", "lower", "upper"]]),
    ):
        fit = smf.ols("y ~ age + C(fold)", table.assign(y=values)).fit(cov_type="HC2", use_t=True)
        effect, low, high = ours
        assert effect == pytest.approx(fit.params.age, rel=1e-3)
        assert low < effect < high and 0.9 < (high - low) / np.ptp(fit.conf_int().loc["age"]) < 2
    total = smf.ols("y ~ age + C(fold)", table.assign(y=maps.sum((1, 2, 3)))).fit().params.age
    assert [share.sum(), regions.share.sum()] == pytest.approx([total] * 2, rel=1e-2)
    np.testing.assert_allclose(mean_saliency(explainer, "layercam_years"), share, atol=1e-3 * share.max())


def test_too_few_ages_give_maps_and_say_why_there_is_no_share(study, tmp_path, caplog):
    bundle, cohort, volumes, fold = study
    cohort = replace(cohort, table=cohort.table.assign(age=cohort.table["age"].where(np.arange(16) < 5)))
    (found,) = export_saliency(Explainer(bundle, cohort, volumes, fold, YEARS), tmp_path).values()
    assert len(found.maps) == 16 and found.stack.share is None and "has no age share. It needs" in caplog.text


class Perceptron(nn.Module):
    """Linear, with no layer that holds a volume."""

    def __init__(self, shape):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(2, *shape, generator=torch.Generator().manual_seed(0)) / 100)

    def forward(self, x):
        return (x * self.weight).flatten(1).sum(1)


def test_a_linear_networks_map_is_its_weights_times_the_departure_from_the_training_mean(study, with_network):
    own = with_network(study, Perceptron)
    model, volumes = own[0].folds[0].model, study[2]
    explainer = Explainer(*own, replace(YEARS, fwhm_mm=0, brain_only=False))
    inputs = model.inputs(volumes, np.arange(16))
    terms = (15 * model.network.weight * (inputs[0] - inputs[1::2].mean(0))).sum(0).detach().numpy()
    ours = explainer.maps(np.array([0]), ["layercam_years"])["layercam_years", ""][0]
    np.testing.assert_allclose(ours, model.preparation.restore(terms), atol=1e-3 * terms.max())


@pytest.mark.parametrize(
    ("kind", "mni"), [("tissue", True), ("tissue", False), ("connectivity", True), ("connectivity", False)]
)
def test_the_brain_leaves_out_faint_tissue_and_what_lies_beyond_the_template(kind, mni, tmp_path):
    anatomy, rng = load_anatomy(12), np.random.default_rng(0)
    brain, affine = anatomy.inside, anatomy.grid.affine if mni else np.eye(4)
    # The left half is faint, and nowhere is zero.
    strong = brain & (np.arange(len(brain)) >= len(brain) // 2)[:, None, None]
    image = (
        strong + 0.01 * rng.random(brain.shape)
        if kind == "tissue"
        else strong + rng.normal(0, 0.1, brain.shape)
    )
    nib.save(nib.Nifti1Image(image.astype("f4"), affine), tmp_path / "a.nii")
    (tmp_path / "t.tsv").write_text("participant_id\tage\timage\na\t30\ta.nii\n")
    volumes = cache_volumes(read_cohort(tmp_path / "t.tsv"))
    found = brain_mask(volumes, np.ones_like(brain), image[None])
    expected = strong if kind == "tissue" else brain if mni else np.ones_like(brain)
    assert found.grid.matches(Grid.from_affine(brain.shape, affine))
    assert (found.inside != expected).sum() <= 0.01 * expected.sum()
