import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hippoage.models import load_bundle
from hippoage.report.page import Page
from hippoage.simulate import Region, simulate_fc
from hippoage.training import predict

TINY = "folds=2", "model.widths=[2,2,2,2,2]", "trainer.max_epochs=1", "trainer.batch_size=32"
CLASSICAL = "methods=[mean,ridge,fade,rann,signature]", "folds=3", "baseline.signature.permutations=99"
WEAKENING = [Region(f"falls{x}", "falls", (x, -58.0, 32.0), 24.0) for x in (-30.0, 30.0)]


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch, request):
    if "draws" not in request.node.name:
        monkeypatch.setattr(Page, "figure", lambda *_, **__: None)
        monkeypatch.setattr("hippoage.report.slices.draw_gallery", lambda *_, **__: None)
        monkeypatch.setattr(Page, "brain", lambda *_, **__: None)


def read(path):
    return pd.read_csv(path, sep="\t")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return simulate_fc(tmp_path_factory.mktemp("ageing"), n=72, voxel_mm=12, regions=WEAKENING)


@pytest.fixture(scope="module")
def trained(cli, table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    result = cli("compare", f"data.table={table}", "methods=[ridge,cnn]", *TINY, f"output={folder}")
    assert result.code == 0, result.text
    return folder


def edited(table, folder, change):
    rows = read(table)
    for column in ("image_left", "image_right"):
        rows[column] = [str(table.parent / path) for path in rows[column]]
    change(rows).to_csv(folder / "edited.tsv", sep="\t", index=False)
    return folder / "edited.tsv"


@pytest.mark.slow
def test_every_method_beats_the_median_when_strong_connections_weaken_and_the_page_draws(
    cli, table, tmp_path
):
    assert cli("compare", f"data.table={table}", *CLASSICAL, f"output={tmp_path}").code == 0
    errors, predictions = (
        read(tmp_path / "comparison.tsv").set_index("method"),
        read(tmp_path / "predictions.tsv"),
    )
    assert list(errors.index) == ["mean", "ridge", "fade", "rann", "signature"]
    assert read(tmp_path / "findings.tsv")["found"].tolist() == [True] * 4
    recomputed = (
        (predictions["predicted_age"] - predictions["age"]).abs().groupby(predictions["method"]).mean()
    )
    assert errors["mae"].to_dict() == pytest.approx(recomputed.to_dict())
    assert predictions.groupby("family_id")["fold"].nunique().max() == 1
    planted = nib.load(table.parent / "truth/falls30.0.nii.gz").get_fdata() > 0
    brain = nib.load(tmp_path / "maps/ridge.nii.gz").get_fdata().any(axis=-1)
    for name, sign in (("ridge", -1), ("fade", 1), ("signature", -1)):
        values = nib.load(tmp_path / f"maps/{name}.nii.gz").get_fdata()
        elsewhere = np.abs(values[~planted & brain]).mean()
        assert sign * values[planted].mean() > 3 * elsewhere
    page = (tmp_path / "report.html").read_text()
    assert "confounds beat" not in page
    assert "signature: the t level" in page and "cnn: centred LayerCAM" not in page
    assert (tmp_path / "figures/maps.png").is_file()


def test_no_method_beats_the_median_on_a_null_cohort(cli, tmp_path):
    null = simulate_fc(tmp_path / "null", n=72, voxel_mm=12, regions=WEAKENING, effect=0, twins=1)
    result = cli("compare", f"data.table={null}", *CLASSICAL, f"output={tmp_path / 'out'}")
    errors = read(tmp_path / "out/comparison.tsv").set_index("method")
    assert read(tmp_path / "out/findings.tsv")["found"].tolist() == [False] * 4
    assert (errors["mae"] > 0.95 * errors["mae"]["mean"]).all()
    assert "Not shown to beat predicting the median" in result.text
    assert errors["flags"].notna()["signature"]


def test_the_paper_experiment_takes_the_models_as_fixed_and_says_so(cli, table, tmp_path):
    keys = "methods=[median,confounds]", "experiment=paper"
    unrelated = edited(table, tmp_path, lambda t: t.drop(columns="family_id"))
    result = cli("compare", f"data.table={unrelated}", *keys, f"output={tmp_path / 'out'}")
    assert "These are the published tests" in result.text
    errors = (
        read(tmp_path / "out/predictions.tsv").pivot(index="participant_id", columns="method")["gap"].abs()
    )
    expected = stats.ttest_rel(errors["confounds"], errors["median"]).pvalue
    assert read(tmp_path / "out/comparison.tsv")["minus_median_p"][1] == pytest.approx(expected, rel=1e-3)


def test_the_report_says_when_the_site_alone_beats_the_images(cli, table, tmp_path):
    by_site = edited(
        table, tmp_path, lambda t: t.assign(site=np.char.add("<b>", (t["age"] // 5).to_numpy(str)))
    )
    assert cli("compare", f"data.table={by_site}", "methods=[fade]", f"output={tmp_path / 'out'}").code == 0
    assert "The confounds beat the images" in (tmp_path / "out/report.html").read_text()
    assert read(tmp_path / "out/comparison.tsv")["method"].tolist() == ["fade"]
    words = "methods=[confounds]", "split_by=site", f"output={tmp_path / 'sites'}"
    assert cli("compare", f"data.table={by_site}", *words).code == 0
    assert read(tmp_path / "sites/comparison.tsv")["mae"][0] > 10
    assert read(tmp_path / "sites/predictions.tsv").groupby("site")["fold"].nunique().max() == 1


def test_the_network_is_trained_on_the_same_folds_and_averaged_with_ridge(trained):
    ages = read(trained / "predictions.tsv").pivot(index="participant_id", columns="method")
    own = read(trained / "cnn/predictions.tsv").set_index("participant_id")
    assert ages["fold", "ridge"].equals(own["fold"])
    assert ages["predicted_age", "cnn"].to_numpy() == pytest.approx(own["predicted_age"].to_numpy())
    assert ages["predicted_age", "cnn_ridge"].to_numpy() == pytest.approx(
        ages["predicted_age"][["cnn", "ridge"]].mean(axis=1).to_numpy()
    )
    assert read(trained / "overlap.tsv")[["first", "second"]].to_numpy().tolist() == [["ridge", "cnn"]]
    assert not (trained / "checkpoints").exists()


def test_a_users_own_checkpoints_folder_is_left_alone(cli, table, tmp_path):
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / "checkpoints/mine.pt").write_text("weights")
    result = cli("compare", f"data.table={table}", "methods=[cnn]", *TINY, f"output={tmp_path}")
    assert result.code == 2 and "mine.pt" in result.text and (tmp_path / "checkpoints/mine.pt").exists()


def test_a_run_stands_in_for_the_network_whatever_the_order_of_the_table(cli, table, trained, tmp_path):
    backwards = edited(table, tmp_path, lambda t: t[::-1])
    words = f"runs=[{trained / 'cnn'}]", "methods=[ridge]", "folds=2", f"output={tmp_path / 'out'}"
    assert cli("compare", f"data.table={backwards}", *words).code == 0
    first, second = (
        read(folder / "comparison.tsv").set_index("method") for folder in (trained, tmp_path / "out")
    )
    np.testing.assert_allclose(
        second[["mae", "mae_upper", "minus_cnn"]], first[["mae", "mae_upper", "minus_cnn"]], atol=1e-3
    )


def test_a_run_gives_its_own_table_and_is_flagged_if_it_missed_the_harmonisation(cli, trained, tmp_path):
    words = f"runs=[{trained / 'cnn'}]", "methods=[mean]", "folds=2", "harmonise=combat"
    assert cli("compare", *words, f"output={tmp_path}").code == 0
    assert "without ComBat" in read(tmp_path / "comparison.tsv").set_index("method")["flags"]["cnn"]


def test_a_harmonised_network_is_saved_with_its_combat(cli, table, tmp_path):
    result = cli(
        "compare", f"data.table={table}", "methods=[cnn]", "harmonise=combat", *TINY, f"output={tmp_path}"
    )
    assert result.code == 0, result.text
    assert load_bundle(tmp_path / "cnn").folds[0].model.preparation.combat
    again = predict(tmp_path / "cnn", table).table["predicted_age"].to_numpy()
    assert read(tmp_path / "predictions.tsv")["predicted_age"].to_numpy() == pytest.approx(again, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        (lambda t: t, ["seed=1"], "its folds are not those of this comparison"),
        (lambda t: t, ["folds=3"], "its folds are not those of this comparison"),
        (lambda t: t[1:], [], 'Only one of the two has "sub-A0001"'),
        (lambda t: t.assign(age=t["age"] + 1), [], "has another age"),
        (lambda t: t, ["harmonise=combat", "split_by=site"], "ComBat knows nothing of a site"),
        (lambda t: t.drop(columns="site"), ["harmonise=combat"], "needs two or more sites"),
        (lambda t: t, ["methods=[svm]"], "'ridge'"),
        (lambda t: t, ["baseline.confounds.columns=[height]"], "The confound height"),
    ],
)
def test_what_would_make_the_comparison_unfair_is_refused(
    cli, table, trained, tmp_path, change, words, message
):
    given = f"data.table={edited(table, tmp_path, change)}", f"runs=[{trained / 'cnn'}]", "folds=2"
    result = cli("compare", *given, *words, f"output={tmp_path / 'out'}")
    assert result.code == 2 and message in " ".join(result.text.split())
    assert not (tmp_path / "out").exists()
