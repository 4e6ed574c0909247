import html
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from hippoage.group.accuracy import compare_with_baselines
from hippoage.group.people import People
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.models import Architecture
from hippoage.report.evaluation.accuracy import warn_of_baselines
from hippoage.report.evaluation.saliency import _top_cut, note_asymmetry
from hippoage.report.page import Page
from hippoage.simulate import simulate_fc

SCRIPT = "<script>alert(1)</script>"


def read(path):
    return pd.read_csv(path, sep="\t")


def section(folder, name):
    text = html.unescape((folder / "report.html").read_text(encoding="utf-8"))
    return text.partition(name)[2].partition("</section>")[0]


@pytest.fixture(scope="module")
def study(cli, tmp_path_factory):
    """A barely trained model, on people whose site gives their age away."""
    folder = tmp_path_factory.mktemp("evaluate")
    table = simulate_fc(folder / "people", n=40, voxel_mm=12, orientation="LAS")
    people = read(table)
    people["site"] = np.where(people.age > people.age.median(), SCRIPT, r"$\young$")
    people.loc[0, "participant_id"] = SCRIPT
    people.sample(frac=1, random_state=0).to_csv(table, sep="\t", index=False)
    keys = [
        "experiment=paper",
        "folds=2",
        "trainer.max_epochs=2",
        "model.widths=[2,3,2,2,2]",
        "optimizer.lr=0.003",
        "model.mirrored_kernels=false",  # Two mirrored channels are one, and may well be dead.
    ]
    trained = cli("train", f"data.table={table}", f"output={folder / 'run'}", "model.ceil_mode=true", *keys)
    assert trained.code == 0, trained.text
    atlas = folder / "people/truth/falls.nii.gz"
    result = cli("evaluate", f"run={folder / 'run'}", f"atlas={atlas}", "saliency.methods=[layercam_centred]")
    assert result.code == 0, result.text
    return SimpleNamespace(table=table, run=folder / "run", output=folder / "run/evaluation", atlas=atlas)


def test_predictions_and_metrics_are_those_of_training(study):
    ours, theirs = (read(folder / "predictions.tsv") for folder in (study.output, study.run))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-3)
    metrics = json.loads((study.output / "metrics.json").read_text())
    assert metrics["mae"] == pytest.approx(theirs.gap.abs().mean(), abs=1e-3)
    assert metrics["optimistic"] is True


def test_group_maps_are_means_of_the_exported_maps(study):
    folder = study.output / "saliency/layercam_centred"
    maps = read(folder / "maps.tsv")
    women = np.mean([nib.load(folder / name).get_fdata() for name in maps.image[maps.sex == "F"]], axis=0)
    found = nib.load(study.output / "group/layercam_centred/mean_sex_F.nii.gz")
    assert women.max() > 0
    assert np.allclose(found.get_fdata(), women, rtol=1e-4, atol=0)
    assert np.array_equal(found.affine, nib.load(study.atlas).affine)


def test_the_planted_fall_is_found_in_its_region(study):
    line = read(study.output / "group/regional_fits.tsv").iloc[0]
    assert line.b1 < 0 and line.p_fdr < 0.01  # within sites that split the ages in two


def test_the_warnings_that_matter_are_at_the_top_and_on_record(study):
    shown = section(study.output, 'id="warnings"')
    recorded = " ".join(json.loads((study.output / "run.json").read_text())["warnings"])
    for words in (
        "are simulated",
        "optimistic",
        "site, with no image, predicts age as well as or better",
        "failed",
    ):
        assert words in shown
        assert words in recorded


def test_the_methods_give_the_settings_used(study):
    text = section(study.output, "<h2>Methods")
    for words in (
        "40 simulated people",
        "2, 3, 2, 2 and 2",
        "Adam (a learning rate of 0.003",
        "2 folds",
        "CR2",
    ):
        assert words in text
    assert "conformal" not in text and "cropped" not in text and "pretrained" not in text


def test_in_a_browser_the_report_is_whole_and_names_stay_text(study, browse):
    seen = browse(study.output / "report.html")
    widths = seen.page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == len(list((study.output / "figures").glob("*.pdf"))) >= 7
    assert all(widths)
    assert SCRIPT in seen.page.locator("td").all_inner_texts()
    assert seen.page.locator(".verdict").count() == 4
    assert seen.page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert seen.faults == []


def test_a_bare_model_on_a_few_new_people_says_what_it_could_not_do(study, cli, tmp_path):
    table = simulate_fc(tmp_path / "new", n=6, voxel_mm=12, seed=1)
    people = read(table).drop(columns=["sex", "site", "simulated"])
    people.assign(age=people.age.mask(people.index == 0)).to_csv(table, sep="\t", index=False)
    model, output = shutil.copytree(study.run / "model", tmp_path / "moved"), tmp_path / "out"
    result = cli("evaluate", f"run={model}", f"data.table={table}", f"output={output}", "saliency.methods=[]")
    assert result.code == 0, result.text
    assert "1 scan has no age" in result.text
    assert len(read(output / "predictions.tsv")) == 6
    assert read(output / "group/errors_by_age.tsv").n_scans.sum() == 5
    skipped = read(output / "group/skipped.tsv").set_index("analysis").reason
    assert "needs 10 unrelated people" in skipped["age regression of left+right"]
    page = html.unescape((output / "report.html").read_text(encoding="utf-8"))
    assert all(reason in page for reason in skipped)
    assert "5 new scans" in page and "imulated" not in page


@pytest.mark.slow
def test_the_example_method_gets_checks_a_share_and_statistics_without_a_file_a_scan(
    study, cli, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    keys = [
        "saliency.methods=[{_target_:saliency.SmoothGradient,samples:1}]",
        "saliency.keep=[]",
        "export.fsl=true",
    ]
    result = cli("evaluate", f"run={study.run}", f"output={tmp_path}", f"atlas={study.atlas}", *keys)
    assert result.code == 0, result.text
    checks, folder = read(tmp_path / "saliency/checks.tsv"), tmp_path / "saliency/smooth_gradient"
    assert list(checks.method) == ["smooth_gradient"] * 4 and not list(tmp_path.rglob("sub-*"))
    maps, design = (
        nib.load(folder / "fsl/maps.nii.gz").get_fdata(),
        np.loadtxt(folder / "fsl/design.mat", comments="/"),
    )
    share = nib.load(folder / "age_share.nii.gz").get_fdata()
    slope = maps @ np.linalg.pinv(design[:, [0, 1, -1]])[1]
    assert np.allclose(share, slope, atol=1e-3 * share.max()) and share.any()
    assert (tmp_path / "group/smooth_gradient/sex_female_over_male/regions.tsv").is_file()
    assert "mean gradient of noisy copies" in section(tmp_path, "<h2>Methods")
    assert not list(tmp_path.glob(".sal*"))


def test_a_failed_check_is_noted_in_every_table_and_image_made_from_the_maps(study):
    failed = ", ".join(read(study.output / "saliency/checks.tsv").query("passed == False")["name"])
    files = list(study.output.glob("*/layercam_centred/**/*.*"))
    for path in [*files, study.output / "group/overlap.tsv", study.output / "group/regional_saliency.tsv"]:
        if path.suffix == ".tsv":
            assert (read(path).filter(like="failed_checks").squeeze(axis=1) == failed).all(), path
            assert "failed_checks" in path.read_text(), path
        else:
            assert f"FAILED CHECKS: {failed}" in str(nib.load(path).header["descrip"]), path
    assert len(files) > 100


def test_one_new_person_gets_a_report(study, cli, tmp_path):
    table = simulate_fc(tmp_path / "new", n=6, voxel_mm=12, seed=1)
    read(table).head(1).to_csv(table, sep="\t", index=False)
    keys = f"data.table={table}", f"output={tmp_path / 'out'}", "saliency.methods=[]", "experiment=paper"
    result = cli("evaluate", f"run={study.run}", *keys)
    assert result.code == 0, result.text
    assert "We evaluated 1 scan of 1 simulated person" in section(tmp_path / "out", "<h2>Methods")
    assert "These are the published tests" in section(tmp_path / "out", 'id="warnings"')


def test_all_bad_input_is_reported_before_any_work(study, cli, tmp_path):
    keys = [
        "covariates=[iq]",
        "adjust_for=[age]",
        f"atlas={study.atlas}",
        "regions={a:[nowhere]}",
        "colour=red",
        "saliency.methods=[shap]",
    ]
    result = cli("evaluate", f"run={study.run}", f"output={tmp_path / 'out'}", *keys)
    assert result.code == 2
    for words in (
        '"iq"',
        "age is always adjusted for",
        "no region nowhere",
        "colour is not a key",
        'no method called "shap"',
    ):
        assert words in result.text
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (".", "already holds a finished run"),
        ("model", "lists no people"),
        ("missing", "holds no trained model"),
    ],
)
def test_refusals(study, cli, run, message):
    result = cli("evaluate", f"run={study.run / run}")
    assert result.code == 2
    assert message in result.text


@pytest.mark.parametrize(("site_gap_years", "expected"), [(0, 0), (60, 1)])
def test_confounds_are_blamed_only_when_they_rival_the_model(site_gap_years, expected, tmp_path):
    rng, site = np.random.default_rng(0), np.arange(100) % 2
    age = 30 + rng.uniform(0, 30 - site_gap_years / 3, 100) + site_gap_years * site
    table = pd.DataFrame({"age": age, "predicted_age": age + rng.normal(0, 5, 100), "site": site.astype(str)})
    people = People(table.assign(fold=np.arange(100) % 5), np.arange(100))
    baselines = compare_with_baselines(people, np.full(100, age.mean()))
    page = Page("title", tmp_path)
    warn_of_baselines(page, {row.predictor: row for row in baselines.itertuples()}, new_cohort=False)
    assert ["Knowing only site" in warning for warning in page.warnings] == [True] * expected


@pytest.mark.parametrize(
    ("left", "effect", "warned"), [(1.0, 1, False), (2.0, 1, True), (2.0, 3, False), (2.0, 1.35, False)]
)
def test_a_map_more_lopsided_than_the_data_is_a_warning(left, effect, warned, tmp_path):
    grid = Grid.from_affine((4, 2, 2), np.array([[-2, 0, 0, 3], [0, 2, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]]))
    on_left = grid.coordinates_mm()[..., 0] < 0
    inputs = [SimpleNamespace(age_test=SimpleNamespace(z=np.where(on_left, effect, 1)))]
    group = SimpleNamespace(mask=Mask(grid, np.ones(grid.shape, dtype=bool)), inputs=inputs)
    bundle = SimpleNamespace(folds=[SimpleNamespace(model=SimpleNamespace(architecture=Architecture()))])
    page = Page("title", tmp_path)
    saliency = SimpleNamespace(method="cam", summary=np.where(on_left, left, 1))
    note_asymmetry(page, SimpleNamespace(group=group, bundle=bundle), saliency)
    assert ["model.mirrored_kernels=true" in warning for warning in page.warnings] == [True] * warned
    text = page.write().read_text(encoding="utf-8")
    assert ("times as high on the left as on the right" in text) == (left > 1)


@pytest.mark.parametrize(
    ("values", "cut"), [(range(10), 8), ([0, 1, 1, 2, 2, 2, 5, 5, 5, 5], 5), ([3] * 10, None)]
)
def test_only_a_constant_map_is_called_flat(values, cut):
    group = SimpleNamespace(mask=SimpleNamespace(inside=np.arange(11) < 10))
    method = SimpleNamespace(summary=np.array([*values, 99.0]), stack=SimpleNamespace(signed=False))
    assert _top_cut(method, SimpleNamespace(group=group)) == cut


def test_the_findings_are_one_family_in_which_unasked_tests_are_exploratory(study):
    claims = read(study.output / "findings.tsv").set_index("claim")
    assert claims.index[~claims.exploratory].tolist() == ["the model beats the median"]
    assert {"the gap follows sex", "the error differs by sex"} & set(claims.index)
    assert "The model is not shown to beat the median." in section(study.output, 'id="findings"')
    page = (study.output / "report.html").read_text(encoding="utf-8")
    assert str(study.run.parent) not in page and "sub-" not in page


def test_images_that_changed_since_training_are_the_first_warning(study, cli, tmp_path):
    run = shutil.copytree(study.run, tmp_path / "run", ignore=shutil.ignore_patterns("evaluation"))
    cohort = read(run / "cohort.tsv")
    row = cohort.index[cohort.participant_id != SCRIPT][0]
    image = nib.load(cohort.image_right[row])
    nib.Nifti1Image(0.95 * image.get_fdata(), image.affine).to_filename(tmp_path / "remade.nii")
    cohort.loc[row, "image_right"] = str(tmp_path / "remade.nii")
    cohort.assign(coil=cohort.index % 3).to_csv(run / "cohort.tsv", sep="\t", index=False)
    result = cli("evaluate", f"run={run}", "saliency.methods=[]", "covariates=[coil]", "categorical=[coil]")
    assert result.code == 0, result.text
    words = f'The images of 1 of 40 scans ("{cohort.participant_id[row]}")'
    assert json.loads((run / "evaluation/run.json").read_text())["warnings"][0].startswith(words)
    assert (
        "The images of 1 of 40 scans have changed"
        in section(run / "evaluation", 'id="warnings"').split("</li>")[0]
    )
    assert "changed since training" not in section(study.output, 'id="warnings"')
    assert "as a slope" not in result.text


PRE_EMPTED = """
import signal, sys
from hippoage.cli import main
from hippoage.saliency import stack

save, stack.SAVE_EVERY_S = stack.Stacker._save, 0
stack.Stacker._save = lambda *arguments: (save(*arguments), signal.raise_signal(signal.SIGTERM))
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_after_sigterm_the_same_command_goes_on_and_ends_as_if_never_stopped(
    study, cli, tmp_path, monkeypatch
):
    words = ["evaluate", f"run={study.run}", f"output={tmp_path}", "saliency.methods=[layercam_centred]"]
    assert (
        subprocess.run([sys.executable, "-c", PRE_EMPTED, *words], check=False).returncode == -signal.SIGTERM
    )
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    result = cli(*words)
    assert (
        result.code == 0 and "Going on after the 20 scans" in result.text and not list(tmp_path.glob(".sal*"))
    )
    for path in study.output.glob("saliency/layercam_centred/**/*.nii.gz"):
        ours = tmp_path / path.relative_to(study.output)
        np.testing.assert_allclose(
            nib.load(ours).get_fdata(), nib.load(path).get_fdata(), rtol=1e-4, atol=1e-9
        )


@pytest.mark.slow
def test_two_processes_give_the_same_results(study, cli, tmp_path):
    keys = ["saliency.methods=[layercam_centred]", "trainer.devices=2", "trainer.accelerator=cpu"]
    assert cli("evaluate", f"run={study.run}", f"output={tmp_path}", *keys).code == 0
    name = "group/layercam_centred/mean_all.nii.gz"
    one, two = (nib.load(folder / name).get_fdata() for folder in (study.output, tmp_path))
    assert np.allclose(one, two, atol=1e-3 * one.max())
    assert (tmp_path / "report.html").is_file()
