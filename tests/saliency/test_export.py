import copy
import os
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import torch

from hippoage.data import read_cohort
from hippoage.errors import InputError, RunError
from hippoage.io.images import read_volume
from hippoage.saliency import Check, Explainer, SaliencySettings, export_saliency, mean_saliency, stack
from hippoage.saliency.cams import layercam
from hippoage.saliency.mapper import MAIN, Batch, Mapper

ALL = ("layercam", "layercam_centred", "gradcam", "integrated_gradients", "gradient_shap", "occlusion")


def subset(study, rows, fold=None):
    bundle, cohort, volumes, own = study
    return bundle, cohort.subset(rows), volumes.subset(rows), own[rows] if fold is None else fold


def training_of(study):
    return [study[2].subset(np.flatnonzero(study[3] != index)) for index in range(2)]


def with_heads(study, value):
    bundle = copy.deepcopy(study[0])
    for member in bundle.folds:
        member.model.network.head.weight.data.fill_(value)
    return bundle, *study[1:]


def one_map(study, method, row=0, kind="", **settings):
    explainer = Explainer(*study, SaliencySettings(**settings))
    return explainer.maps(np.array([row]), [method])[method, kind][0]


@pytest.fixture(scope="module")
def exported(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saliency")
    return export_saliency(Explainer(*study), folder)


def test_each_row_gets_its_own_folds_map_on_the_full_grid(study, exported):
    bundle, cohort, volumes, fold = study
    table = read_cohort(exported["layercam"].table)
    assert list(table.table["participant_id"]) == list(cohort.table["participant_id"])
    assert list(table.table["fold"]) == list(fold) and table.table["site"].equals(cohort.table["site"])
    assert [paths[0] for paths in table.images] == list(exported["layercam"].maps)
    for row in (0, 1, 7):
        model = bundle.folds[fold[row]].model
        expected = np.zeros(volumes.grid.shape)
        expected[model.preparation.box] = layercam(
            Batch(Explainer(*study).mappers[fold[row]], model.inputs(volumes, [row]), [])
        )[MAIN][0]
        image = nib.load(table.images[row][0])
        np.testing.assert_allclose(image.get_fdata(), expected, atol=1e-4)
        np.testing.assert_array_equal(image.affine, nib.load(cohort.images[row][0]).affine)


def test_every_kind_has_a_table_and_its_mean(study, exported):
    folder = exported["layercam"].table.parents[1]
    tables = sorted(str(path.relative_to(folder)) for path in folder.rglob("*.tsv"))
    layers = [f"layercam/maps_layer-{index}.tsv" for index in range(1, 6)]
    assert tables == [
        "layercam/maps.tsv",
        *layers,
        "layercam_centred/maps.tsv",
        "layercam_centred/maps_signed.tsv",
        "layercam_years/maps.tsv",
    ]
    for table in map(folder.joinpath, tables):
        maps = [nib.load(paths[0]).get_fdata() for paths in read_cohort(table).images]
        mean = nib.load(table.with_name(table.stem.replace("maps", "mean") + ".nii.gz")).get_fdata()
        np.testing.assert_allclose(mean, np.mean(maps, axis=0), atol=1e-5 * np.abs(maps).max())
    np.testing.assert_allclose(mean_saliency(Explainer(*study)), exported["layercam_centred"].mean, rtol=1e-5)


def test_a_person_with_two_scans_counts_once_in_the_mean(study, tmp_path):
    bundle, cohort, volumes, fold = subset(study, [0, 2, 4])
    cohort = replace(cohort, table=cohort.table.assign(participant_id=["../a", "../a", "b"]))
    found = export_saliency(Explainer(bundle, cohort, volumes, fold), tmp_path)["layercam"]
    assert {path.parent for path in found.maps} == {tmp_path / "layercam" / "maps"}
    maps = [read_volume(path).data for path in found.maps]
    np.testing.assert_allclose(found.mean, np.average(maps, axis=0, weights=[1, 1, 2]), atol=1e-6)


def test_las_input_gives_las_maps_of_the_same_places(make_study, exported, tmp_path):
    study = make_study("LAS")
    path = export_saliency(Explainer(*study), tmp_path)["layercam_centred"].maps[3]
    image, ras = nib.load(path), nib.load(exported["layercam_centred"].maps[3]).get_fdata()
    assert nib.aff2axcodes(image.affine) == ("L", "A", "S")
    np.testing.assert_array_equal(image.affine, nib.load(study[1].images[3][0]).affine)
    np.testing.assert_allclose(image.get_fdata()[::-1], ras, atol=1e-4 * ras.max())


def test_the_ensembles_map_is_the_mean_of_the_folds(study):
    explainer = Explainer(*subset(study, [0, 0, 0], [0, 1, -1]), training=training_of(study))
    first, second, both = (explainer.maps(np.array([row]), ALL[:3]) for row in range(3))
    for key, values in both.items():
        np.testing.assert_allclose(values, (first[key] + second[key]) / 2, rtol=1e-6)


def test_a_centred_map_does_not_depend_on_who_else_is_explained(study, exported, caplog):
    alone = mean_saliency(Explainer(*subset(study, [5]), training=training_of(study)))
    together = read_volume(exported["layercam_centred"].maps[5]).data
    np.testing.assert_allclose(alone, together, atol=1e-4 * together.max())
    assert not caplog.records


@pytest.mark.parametrize(("count", "centre"), [(1, "mean training input"), (8, "scans being explained")])
def test_without_training_scans_another_centre_is_used_and_named(study, count, centre, caplog):
    assert mean_saliency(Explainer(*subset(study, np.arange(count) * 2))).max() > 0
    assert len(caplog.records) == 1 and centre in caplog.text


def test_all_zero_maps_are_zeros_with_a_warning(study, tmp_path, caplog):
    settings = SaliencySettings(methods=ALL, steps=2, window_mm=120)
    explainer = Explainer(*subset(with_heads(study, 0), [0, 1]), settings, training=training_of(study))
    export_saliency(explainer, tmp_path)
    assert not any(nib.load(path).get_fdata().any() for path in tmp_path.rglob("*.nii.gz"))
    assert all(f"{method}: the maps of 2 of 2 scans" in caplog.text for method in ALL)
    assert len(pd.read_csv(tmp_path / "occlusion" / "maps_channel-right.tsv", sep="\t")) == 2


def test_a_map_that_is_no_number_stops_the_export(study, tmp_path):
    with pytest.raises(RunError, match=r"row 2 .*layercam_years map is not a number"):
        export_saliency(Explainer(*with_heads(study, np.nan)), tmp_path)
    assert not list(tmp_path.rglob("*.tsv"))


def test_only_the_maps_asked_for_are_kept_and_the_group_maps_are_the_same(study, exported, tmp_path):
    found = export_saliency(Explainer(*study, SaliencySettings(keep=("layercam_centred/signed",))), tmp_path)
    assert {path.parent.name for path in tmp_path.rglob("sub-*")} == {"maps_signed"}
    assert [path.name for path in tmp_path.rglob("*.tsv")] == ["maps_signed.tsv"] and not found[
        "layercam"
    ].maps
    for method, ours in found.items():
        np.testing.assert_array_equal(ours.stack.values, exported[method].stack.values)
        np.testing.assert_array_equal(ours.mean, exported[method].mean)
    with pytest.raises(InputError, match=r'give no "layercam/layer-9".*layercam/layer-5'):
        export_saliency(Explainer(*study, SaliencySettings(keep=("layercam/layer-9",))), tmp_path)


def test_a_failed_check_is_noted_in_each_file_of_that_method_alone(study, tmp_path):
    checks = [
        Check(name, "deletion", "", passed, "", 0, 0, 9)
        for name, passed in (("layercam_years", False), ("gradcam", None))
    ]
    settings = SaliencySettings(methods=("layercam_years", "gradcam"))
    export_saliency(Explainer(*study, settings), tmp_path, checks=checks)
    for path in tmp_path.glob("*/**/*.*"):
        text = path.read_text() if path.suffix == ".tsv" else str(nib.load(path).header["descrip"])
        assert ("deletion" in text) == ("layercam_years" in path.parts)


@pytest.mark.parametrize("then", ["nothing", "a cut stack", "a cut map", "a cut record", "other weights"])
def test_an_interrupted_export_goes_on_unless_its_work_is_damaged_or_stale(
    study, tmp_path, monkeypatch, then
):
    def export(study, folder, stop_at=None):
        explainer, explained = Explainer(*study, SaliencySettings(methods=("gradcam",))), []
        explain, _ = explainer.explain, explainer.kept

        def watched(rows, methods):
            if len(explained) == stop_at:
                raise KeyboardInterrupt
            explained.extend(rows)
            return explain(rows, methods)

        explainer.explain = watched
        export_saliency(explainer, tmp_path / folder)
        files = filter(Path.is_file, (tmp_path / folder).rglob("*"))
        return len(explained), {file.relative_to(tmp_path / folder): file.read_bytes() for file in files}

    monkeypatch.setattr(stack, "SAVE_EVERY_S", 0)
    with pytest.raises(KeyboardInterrupt):
        export(with_heads(study, 0.5) if then == "other weights" else study, "resumed", stop_at=8)
    if pattern := {"a cut stack": "*.stack", "a cut map": "*.nii.gz", "a cut record": "*.npz"}.get(then):
        os.truncate(next(tmp_path.rglob(pattern)), 100)
    (count, files), (_, expected) = export(study, "resumed"), export(study, "undisturbed")
    assert count == (8 if then == "nothing" else 16) and files == expected


def test_a_full_disk_is_refused_before_any_work(study, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(InputError, match=r"saliency\.layers=false"):
        export_saliency(Explainer(*study), tmp_path / "new")


def test_maps_are_not_kept_in_memory(study, tmp_path, monkeypatch):
    monkeypatch.setattr(Mapper, "batch_size", 8)

    def peak(count):
        explainer = Explainer(
            *subset(study, np.zeros(count, dtype=int)), SaliencySettings(methods=("gradcam",), keep=())
        )
        tracemalloc.start()
        export_saliency(explainer, tmp_path)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    map_bytes = 4 * np.prod(study[2].grid.shape)
    assert peak(96) - peak(16) < 0.2 * 80 * map_bytes


def change_in_years(study, replaced):
    """The prediction for the first scan, less that with `replaced` of its input set to the training mean."""
    model = study[0].folds[0].model
    scan = model.preparation.input(study[2], 0)
    other = scan.copy()
    other[replaced] = model.preparation.mean[replaced]
    with torch.no_grad():
        years = copy.deepcopy(model).set_fast(False).double()(torch.tensor(np.stack([scan, other])).double())
    return float(years[0] - years[1])


@pytest.mark.parametrize(("method", "tolerance"), [("integrated_gradients", 0.03), ("gradient_shap", 0.2)])
def test_attributions_add_up_to_the_change_from_the_training_mean(study, method, tolerance):
    maps = Explainer(*study, SaliencySettings(steps=96)).maps(np.array([0]), [method])
    left, right = maps[method, "channel-left"], maps[method, "channel-right"]
    assert maps[method, "signed"].sum() == pytest.approx(change_in_years(study, ...), rel=tolerance)
    np.testing.assert_allclose(maps[method, ""], np.abs(left) + np.abs(right), rtol=1e-6)
    assert not left[0][~study[0].folds[0].model.preparation.mask.inside].any()


def test_occlusion_is_the_change_when_one_channels_window_is_replaced(study):
    years = one_map(study, "occlusion", kind="channel-right", window_mm=60)[
        study[0].folds[0].model.preparation.box
    ]
    assert years[7, 7, 7] == pytest.approx(change_in_years(study, np.s_[1, 5:10, 5:10, 5:10]), rel=0.02)


def test_gradient_shap_repeats_in_any_batch_and_leaves_the_global_generators_alone(study):
    explainer = Explainer(*study, SaliencySettings(steps=2))
    before = np.random.get_state()[1].copy(), np.random.get_state()[2], torch.get_rng_state()
    with torch.inference_mode():
        alone, second = (explainer.maps(np.array(rows), ["gradient_shap"]) for rows in ([2], [0, 2]))
    np.testing.assert_array_equal(alone["gradient_shap", ""][0], second["gradient_shap", ""][1])
    assert (before[0] == np.random.get_state()[1]).all() and before[1] == np.random.get_state()[2]
    assert torch.equal(before[2], torch.get_rng_state())
