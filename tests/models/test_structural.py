"""Training as for structural images: when it is chosen, the shifts, and the loss of each cell."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from scipy import stats

import hippoage
from hippoage.baselines.texture import fit_weighted
from hippoage.data import CohortDataModule, read_cohort
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.models import Architecture, BrainAgeModule, ChooseEpoch
from hippoage.models.structural import LocalLoss, looks_structural, shifted
from hippoage.saliency import SaliencySettings
from hippoage.saliency.cams import layercam_centred
from hippoage.saliency.mapper import Batch
from hippoage.saliency.years import layercam_years
from hippoage.training import Recipe, Trainer, cross_validate, open_run, predict
from hippoage.training.explanation import explain

SMALL = Architecture(name="light", widths=(4, 4, 4, 4))


def tissue(folder, *, level=10.0, side=24, effect=1.0):
    """Thirty scans of noise about `level`, whose first third along x darkens with age."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"participant_id": range(30), "age": rng.uniform(20, 80, 30).round(1)})
    table["image_gm"] = [f"{row}.nii" for row in table.index]
    for age, name in zip(table["age"], table["image_gm"], strict=True):
        scan = rng.normal(level, 1, (side, side, side))
        scan[: side // 3] -= effect * (age - 50) / 10
        nib.save(nib.Nifti1Image(scan.astype("f4"), np.diag([6.0, 6, 6, 1])), folder / name)
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    return CohortDataModule(folder / "participants.tsv", folds=5)


@pytest.mark.parametrize(("keys", "chosen"), [({}, True), ({"level": 1.0}, False), ({"side": 12}, False)])
def test_it_is_chosen_for_fine_images_that_are_never_negative(keys, chosen, tmp_path):
    data = tissue(tmp_path, **keys)
    assert BrainAgeModule(SMALL).build(data).is_structural == chosen
    assert BrainAgeModule(SMALL, structural=not chosen).build(data).is_structural != chosen


@pytest.mark.parametrize(("name", "chosen"), [("ixi", True), ("abide_hippocampus_fc", False)])
def test_real_tissue_is_told_from_real_connectivity(shared, name, chosen, tmp_path):
    table = read_cohort(shared / "data" / name / "participants.tsv").with_images()
    table.iloc[:: len(table) // 20].to_csv(tmp_path / "some.tsv", sep="\t", index=False)
    assert looks_structural(CohortDataModule(CohortSource(table=tmp_path / "some.tsv"))) == chosen


def test_a_network_without_blocks_refuses_it(tmp_path):
    data, network = tissue(tmp_path), Architecture(name="sfcn", widths=(2,) * 6)
    with pytest.raises(InputError, match="structural=true applies to model=cnn and model=light"):
        BrainAgeModule(network, structural=True).build(data)
    assert not BrainAgeModule(network).build(data).is_structural


def test_a_fine_grid_is_shifted_both_ways_and_a_coarse_one_is_not():
    images = torch.zeros(40, 1, 32, 32, 32)
    images[:, 0, 9, 9, 9] = 1
    assert shifted(images).nonzero()[:, 2:].unique().tolist() == [8, 9, 10]
    assert torch.equal(shifted(images[:, :, :31]), images[:, :, :31])


@pytest.mark.parametrize("effect", [1.0, 0.0])
def test_the_evidence_is_where_the_fitted_scans_follow_age(effect, tmp_path):
    data = tissue(tmp_path, effect=effect)
    rows, evidence = data.roles.fit, LocalLoss.fit(data).evidence[0].numpy()
    scans = np.stack([data.scans.volumes.scan(row)[0] for row in rows])
    r = stats.pearsonr(scans, data.scans.values[rows][:, None, None, None], axis=0).statistic
    assert np.mean(evidence != (np.abs(np.arctanh(r)) * np.sqrt(len(rows) - 3) > 3)) < 1e-3
    assert evidence[8:].mean() < 0.01 and evidence[:8].mean() == pytest.approx(effect, abs=0.02)


def test_a_cell_that_tells_the_target_costs_nothing_and_one_without_evidence_is_not_asked():
    target, evidence = torch.tensor([30.0, 50, 70, 50]), torch.zeros(1, 4, 2, 2)
    evidence[:, :2] = 1
    loss, cells = LocalLoss(evidence, 10.0), torch.zeros(4, 4, 2, 1, 1)
    # Four times the variance of the scaled target, in one cell of two.
    assert loss([cells], target) == pytest.approx(4 * 2.0 / 2)
    cells[:, 0, 0, 0, 0], cells[:, :, 1] = 4 * target / 10 + 7, torch.randn(4, 4, 1, 1)
    assert loss([cells], target) == pytest.approx(0, abs=1e-8)


def test_training_goes_on_from_a_checkpoint_as_it_began(tmp_path):
    data, quiet = (
        tissue(tmp_path),
        {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False},
    )

    def weights_after(module, epochs=1):
        torch.manual_seed(0)
        (trainer := pl.Trainer(max_epochs=epochs, **quiet)).fit(module, datamodule=data)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return module.model.network.blocks[1].conv.weight.detach().clone()

    weights_after(first := BrainAgeModule(SMALL))
    loaded, plain = (BrainAgeModule.load_from_checkpoint(tmp_path / "last.ckpt") for _ in range(2))
    plain.is_structural = False
    expected = weights_after(first)
    torch.testing.assert_close(weights_after(loaded), expected)
    assert not torch.allclose(weights_after(plain), expected, atol=1e-4)


@pytest.mark.parametrize(("structural", "kept"), [("auto", 2), (False, 1)])
def test_an_epoch_that_is_ahead_by_luck_is_not_kept(structural, kept, tmp_path, monkeypatch):
    """The second epoch's errors are worse by 1.4 standard errors."""
    errors, keeps = {1: np.full(4, 5.0), 2: np.array([4.0, 6, 6, 8])}, ChooseEpoch.keeps
    monkeypatch.setattr(ChooseEpoch, "keeps", lambda self, epoch, _: keeps(self, epoch, errors[epoch]))
    tissue(tmp_path)
    recipe = Recipe(model=SMALL, trainer=Trainer(max_epochs=2), folds=2, structural=structural)
    stages = cross_validate(tmp_path / "participants.tsv", recipe).fold_summaries
    assert [(one["kept_epoch"], one["structural"]) for one in stages] == [(kept, bool(structural))] * 2


@pytest.fixture(scope="module")
def local_run(tmp_path_factory):
    """Too short a training for the network's own output to learn much."""
    tissue(folder := tmp_path_factory.mktemp("tissue"))
    model = Architecture(widths=(4,) * 5)
    hippoage.train(
        folder / "participants.tsv", folder / "run", model=model, trainer={"max_epochs": 1}, folds=2
    )
    return open_run(folder / "run")


def test_the_local_output_learns_from_the_training_part_alone_and_is_stored(local_run):
    table, rows = (
        local_run.folder.parent / "participants.tsv",
        np.flatnonzero(local_run.predictions["fold"] == 0),
    )
    found = predict(local_run.folder, table)
    np.testing.assert_allclose(
        found.table["predicted_age"], local_run.predictions["predicted_age"], atol=1e-3
    )
    model, age = found.bundle.folds[0].model, found.table["age"].to_numpy()
    share = float(model.local_output.share)
    assert share == pytest.approx(local_run.fold_summaries[0]["local_share"]) and share > 0.5

    def with_share(value):
        model.local_output.share.fill_(value)
        return model.predict(found.volumes, rows)

    own, local = with_share(0), with_share(1)
    np.testing.assert_allclose(with_share(share), own + share * (local - own), atol=1e-3)
    assert np.abs(local - age[rows]).mean() < np.abs(own - age[rows]).mean() / 2
    train = np.setdiff1d(np.arange(30), rows)
    with torch.no_grad():
        cells = model.first_block(model.inputs(found.volumes, np.arange(30))).numpy()
    weights, offsets = fit_weighted(
        cells[train], age[train], np.logspace(-1.5, 3, 10), lambda one: one[[1, 0, 3, 2], ::-1]
    )
    at_each_penalty = np.tensordot(weights, cells[rows], ((1, 2, 3, 4),) * 2) + offsets[:, None]
    assert np.abs(at_each_penalty - local).max(axis=1).min() < 0.01


def test_signed_maps_hold_all_of_a_local_output_although_deeper_layers_miss_it(local_run):
    found = predict(local_run.folder, local_run.folder.parent / "participants.tsv")
    rows, model = np.flatnonzero(found.fold == 0)[:4], found.bundle.folds[0].model
    model.local_output.share.fill_(1)
    explainer = explain(
        local_run.folder, found, SaliencySettings(methods=("layercam_years", "layercam_centred"))
    )
    batch = Batch(explainer.mappers[0], model.inputs(found.volumes, rows), [])
    maps = layercam_years(batch)
    years = model.predict(found.volumes, rows) - maps["baseline"].numpy()
    assert np.abs(years).max() > 10 and maps["remainder"].abs().max() < 0.01
    np.testing.assert_allclose(layercam_centred(batch)["signed"].sum((1, 2, 3)), years, atol=0.5)
