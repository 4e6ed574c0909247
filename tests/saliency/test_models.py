"""Models other than the default network of age: linear ones, other targets, controls, and networks given as objects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from hippoage.data.target import Target
from hippoage.errors import InputError
from hippoage.models import Architecture
from hippoage.models.age import AgeModel
from hippoage.models.classical import LinearModel, ScikitModel, VoxelModel
from hippoage.saliency import Explainer, SaliencySettings, check_saliency, export_saliency, mean_saliency
from hippoage.saliency.checks import delete
from hippoage.saliency.models import settings_for

YEARS = SaliencySettings(methods=("layercam_years",), keep=(), fwhm_mm=0)


def with_models(study, make, **changes):
    folds = tuple(replace(one, model=make(one.model.preparation)) for one in study[0].folds)
    return replace(study[0], folds=folds, **changes), *study[1:]


def linear(steps):
    weights = np.random.default_rng(0).normal(size=(2, steps.mask.n_voxels))
    return VoxelModel(steps, "ridge", (LinearModel(weights, 50.0),))


def test_a_linear_models_map_is_each_voxels_part_of_its_prediction(study):
    bundle, _, volumes, fold = own = with_models(study, linear)
    explainer = Explainer(*own, SaliencySettings(brain_only=False, fwhm_mm=0))
    assert explainer.methods == ("layercam_years",)
    model, rows, training = bundle.folds[0].model, np.array([0, 2]), np.flatnonzero(fold == 1)
    mask, maps = model.preparation.mask, explainer.maps(rows, explainer.methods)["layercam_years", ""]
    departure = volumes.matrix(rows, mask) - volumes.matrix(training, mask).mean(axis=0)
    np.testing.assert_allclose(mask.apply(maps), (model.predictors[0].weights * departure).sum(1), atol=1e-4)
    years = model.predict(volumes, rows) - model.predict(volumes, training).mean()
    np.testing.assert_allclose(maps.sum((1, 2, 3)), years, atol=1e-3)
    assert len(check_saliency(explainer)) == 4


def test_keys_that_a_model_cannot_take_are_refused_and_defaults_are_dropped(study):
    other = with_models(study, lambda steps: VoxelModel(steps, "forest", (ScikitModel(None),)))[0]
    assert settings_for(other, SaliencySettings()).methods == ()
    with pytest.raises(
        InputError, match=r"saliency\.fwhm_mm: does not apply\. Saliency is made for one network"
    ):
        settings_for(other, SaliencySettings(fwhm_mm=8))
    with pytest.raises(InputError, match="a linear model has no layers for .gradcam"):
        settings_for(with_models(study, linear)[0], SaliencySettings(methods=("gradcam", "occlusion")))


def test_the_share_is_the_slope_on_the_target_among_the_controls(study):
    bundle, cohort, volumes, fold = with_models(study, linear, target=Target("memory"))
    memory, among = np.random.default_rng(1).normal(size=len(fold)), np.arange(len(fold)) >= 4
    cohort = replace(cohort, table=cohort.table.assign(memory=memory))
    explainer = Explainer(bundle, cohort, volumes, fold, YEARS, among=among)
    predicted = np.choose(fold, [one.model.predict(volumes, np.arange(len(fold))) for one in bundle.folds])
    slope = np.linalg.lstsq(np.c_[memory, fold, 1 - fold][among], predicted[among])[0][0]
    assert mean_saliency(explainer, "layercam_years").sum() == pytest.approx(slope, rel=1e-3)
    checks = check_saliency(explainer)
    assert checks[0].n_scans == 12 and "memory share" in checks[1].sentence
    assert not any("years" in check.sentence for check in checks)


@pytest.mark.parametrize("labels", [("a", "b"), ("a", "b", "c")])
def test_a_constant_guess_of_a_common_label_has_no_skill_and_three_labels_have_no_share(
    study, labels, tmp_path
):
    def constant(steps):
        model = AgeModel(Architecture(widths=(2,) * 5), steps, labels=len(labels)).eval()
        model.network.head.weight.data.zero_()
        model.network.head.bias.data[0] = 3 if len(labels) > 2 else -3
        return model

    bundle, cohort, volumes, fold = with_models(study, constant, target=Target("kind", labels))
    kinds = pd.Series([*labels, *labels, *"a" * len(fold)][: len(fold)]).sort_values(ignore_index=True)
    explainer = Explainer(
        bundle, replace(cohort, table=cohort.table.assign(kind=kinds)), volumes, fold, YEARS
    )
    errors = delete(explainer, 0, np.flatnonzero(fold == 0), {"any": np.arange(explainer.brain.n_voxels)})
    assert errors.intact.mean() == pytest.approx(1 - 1 / len(labels)) == errors.guess.mean()
    assert (export_saliency(explainer, tmp_path)["layercam_years"].stack.share is None) == (len(labels) > 2)


def test_a_network_given_as_an_object_is_reinitialised_without_its_constructor(study):
    def given(steps):
        torch.manual_seed(0)
        layers = nn.Conv3d(2, 3, 3, 2), nn.ReLU(), nn.AdaptiveAvgPool3d(2), nn.Flatten(), nn.Linear(24, 1)
        return AgeModel(Architecture(target="not.importable"), steps, network=nn.Sequential(*layers)).eval()

    explainer = Explainer(*with_models(study, given))
    trained = explainer.mappers[0]
    fresh = trained.reinitialised(1, None).model.network
    assert type(fresh) is nn.Sequential and not torch.equal(fresh[0].weight, trained.model.network[0].weight)
    assert len(check_saliency(explainer)) == 12
