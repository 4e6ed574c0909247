from dataclasses import replace

import numpy as np
import torch

from hippoage.saliency import Explainer, SaliencySettings, check_saliency
from hippoage.saliency.checks import delete


def test_checks_are_bounded_repeatable_and_leave_the_generator_alone(study):
    settings = SaliencySettings(methods=("layercam_centred", "integrated_gradients"), check_scans=12, steps=2)
    state = torch.get_rng_state()
    checks = check_saliency(Explainer(*study, settings))
    assert [check.name for check in checks] == 2 * [
        "random_network",
        "mean_input",
        "fold_agreement",
        "deletion",
    ]
    assert [check.n_scans for check in checks] == [12, 12, 12, 12, 8, 8, 8, 12]
    assert not checks[0].passed and checks[2].passed is False and checks[3].passed is False
    assert torch.equal(state, torch.get_rng_state())
    assert [c.sentence for c in check_saliency(Explainer(*study, settings))] == [c.sentence for c in checks]
    assert check_saliency(Explainer(*study, replace(settings, checks=False))) == []


def test_a_reinitialised_network_is_centred_as_a_trained_one_is(study):
    explainer, rows = Explainer(*study), np.arange(4)
    fresh, methods = explainer.mappers[0].reinitialised(1, study[2]), [explainer.method("layercam_centred")]
    ours, theirs = (each.maps(study[2], rows, methods) for each in (fresh, replace(fresh, rough=False)))
    np.testing.assert_allclose(
        ours["layercam_centred", ""], theirs["layercam_centred", ""], atol=1e-7, rtol=1e-3
    )


def test_a_new_cohort_without_ages_gets_every_check_but_deletion(study):
    bundle, cohort, volumes, _ = study
    cohort = replace(cohort, table=cohort.table.assign(age=np.nan))
    explainer = Explainer(
        bundle, cohort, volumes, np.full(len(cohort), -1), SaliencySettings(methods=("layercam_years",))
    )
    assert ["correlate" in check.sentence for check in check_saliency(explainer)] == [True, True, True, False]


def test_deletion_replaces_the_top_voxels_of_the_brain_in_every_channel(study):
    bundle, cohort, volumes, _ = study
    model = bundle.folds[0].model
    preparation, ranking = model.preparation, np.random.default_rng(0).random(volumes.grid.shape)
    brain = Explainer(*study).brain.inside
    top = brain & (ranking >= np.sort(ranking[brain])[-round(0.1 * brain.sum())])
    scan = np.where(top[preparation.box], preparation.mean, preparation.input(volumes, 2))
    expected = abs(model(torch.tensor(scan)[None]).item() - cohort.table["age"][2])
    errors = delete(Explainer(*study), 0, np.array([2]), {"any": ranking[brain]})
    assert abs(errors.top["any"][0] - expected) < 0.01 * abs(errors.intact[0] - expected)
