import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

from hippoage.io.tables import write_table
from hippoage.workflows import compare_runs as command

N, SHAPE = 16, (5, 5, 4)
PEOPLE = pd.DataFrame({"participant_id": [f"{i:03d}" for i in range(N)], "age": np.linspace(40, 85, N)})


def make_run(folder, table, seed, error, evaluation=None):
    """A run as `train` and `evaluate` leave it, with its rows in an order of its own."""
    rng = np.random.default_rng([seed, error])
    errors, maps = error + rng.uniform(-1, 1, N), rng.uniform(size=(N, *SHAPE)).astype(np.float32)
    maps[:, 0, 0, 0] += error
    predictions = PEOPLE.assign(predicted_age=PEOPLE.age - errors).sample(frac=1, random_state=seed)
    folder.mkdir()
    (folder / "config.yaml").write_text(
        yaml.dump({"data": {"table": table}, "seed": seed, "output": folder.name})
    )
    predictions.to_csv(folder / "predictions.tsv", sep="\t", index=False)
    if evaluation:
        (method := evaluation / "saliency/layercam").mkdir(parents=True)
        (evaluation / "config.yaml").write_text(yaml.dump({"run": str(folder)}))
        shutil.copy(folder / "predictions.tsv", evaluation)
        for name, volume in [*zip(PEOPLE.participant_id, maps, strict=True), ("mean", maps.mean(axis=0))]:
            nib.Nifti1Image(volume, np.eye(4)).to_filename(method / f"{name}.nii.gz")
        listed = predictions.assign(image=predictions.participant_id + ".nii.gz")
        listed.to_csv(method / "maps.tsv", sep="\t", index=False)
    return errors, maps.astype(float)


@pytest.fixture
def compare(cli, tmp_path):
    def compare(names, *words, code=0):
        runs = ",".join(str(tmp_path / name) for name in names)
        result = cli("compare", f"runs=[{runs}]", f"output={tmp_path}/out", "overwrite=true", *words)
        assert result.code == code, result.text
        return result.text

    return compare


@pytest.fixture
def read(tmp_path):
    return lambda name: pd.read_csv(tmp_path / "out" / f"{name}.tsv", sep="\t")


@pytest.fixture
def no_page(monkeypatch):
    monkeypatch.setattr(command, "write_runs_page", lambda *args, **keys: None)


def test_repeats_are_found_and_give_the_floor_beside_the_result(tmp_path, compare, read):
    one = make_run(tmp_path / "whole_seed1", "w.tsv", 1, 4, tmp_path / "whole_seed1/evaluation")
    two = make_run(tmp_path / "whole_seed2", "w.tsv", 2, 4, tmp_path / "whole_seed2/evaluation")
    other = make_run(tmp_path / "a", "a.tsv", 1, 9, tmp_path / "anterior")
    brain = np.ones(SHAPE, dtype=np.uint8)
    brain[-1] = 0
    (tmp_path / "anterior/group").mkdir()
    nib.Nifti1Image(brain, np.eye(4)).to_filename(tmp_path / "anterior/group/mask.nii.gz")
    text = compare(["whole_seed1", "whole_seed2/evaluation", "anterior"])
    assert read("comparison").arm.tolist() == ["whole", "whole", "anterior"]
    assert read("comparison").mae.tolist() == pytest.approx([run[0].mean() for run in (one, two, other)])
    assert read("anova").f[0] == pytest.approx(
        stats.ttest_rel((one[0] + two[0]) / 2, other[0]).statistic ** 2
    )
    assert read("floor").p[0] == pytest.approx(stats.ttest_rel(one[0], two[0]).pvalue)
    assert read("predictions").groupby("method").size().tolist() == [N] * 3
    for row, sides in zip(
        read("saliency").itertuples(), [((one[1] + two[1]) / 2, other[1]), (one[1], two[1])], strict=True
    ):
        t = nib.load(tmp_path / "out" / row.folder / "t.nii.gz").get_fdata()
        np.testing.assert_allclose(t, brain * stats.ttest_rel(*sides).statistic, atol=1e-4)
    less, greater = (
        nib.load(tmp_path / f"out/saliency/layercam/whole_vs_anterior/z_{side}.nii.gz").dataobj[0, 0, 0]
        for side in ("less", "greater")
    )
    assert less < -5 and greater == 0
    assert "unknown" not in text and "This is not tested" in (tmp_path / "out/report.html").read_text()
    assert read("findings").empty and read("differences").p[0] < 1e-6


def test_arms_that_were_each_trained_again_are_tested_with_trainings_as_the_unit(tmp_path, compare, read):
    runs = {f"{arm}{seed}": (arm, seed, error) for arm, error in (("a", 4), ("b", 9)) for seed in range(3)}
    maps = [make_run(tmp_path / name, *its, tmp_path / name / "evaluation")[1] for name, its in runs.items()]
    assert "It holds" in compare(runs) and read("findings").found.tolist() == [True, True]
    z = nib.load(tmp_path / "out/saliency/layercam/a_vs_b/z_retrained.nii.gz").get_fdata()
    a, b = np.array(maps)[:, :, 0, 0, 0].reshape(2, 3, N)
    variance = stats.sem(a.mean(0) - b.mean(0)) ** 2 + stats.sem(a.mean(1)) ** 2 + stats.sem(b.mean(1)) ** 2
    assert np.argwhere(z).tolist() == [[0, 0, 0]]
    assert z[0, 0, 0] == pytest.approx(
        stats.norm.ppf(stats.t.cdf((a - b).mean() / variance**0.5, 4)), rel=1e-4
    )
    assert str(tmp_path) not in (tmp_path / "out/report.html").read_text()


def test_signed_maps_are_compared_by_their_slope_on_age_within_folds(tmp_path, compare, read, no_page):
    fold, slopes = np.arange(N) // (N // 2), []
    for name, slope in (("a", 0.5), ("b", 0.1)):
        maps = make_run(tmp_path / name, name, 0, int(10 * slope), tmp_path / name / "evaluation")[1]
        maps[:, 1, 1, 1] += slope * (PEOPLE.age - PEOPLE.age.groupby(fold).transform("mean"))
        here, table = tmp_path / name / "evaluation/saliency/layercam", tmp_path / name / "predictions.tsv"
        for file, volume in [*zip(PEOPLE.participant_id, maps, strict=True), ("age_share", maps[0])]:
            nib.Nifti1Image(volume, np.eye(4)).to_filename(here / f"{file}.nii.gz")
        write_table(
            table,
            (rows := pd.read_csv(table, sep="\t", dtype=str)).assign(
                fold=fold[rows.participant_id.astype(int)]
            ),
        )
        slopes.append(np.linalg.lstsq(np.c_[PEOPLE.age, fold, 1 - fold], maps[:, 1, 1, 1])[0][0])
    compare("ab")
    a, b, z = (
        nib.load(tmp_path / f"out/saliency/layercam/a_vs_b/{name}.nii.gz").get_fdata()
        for name in ("mean_a", "mean_b", "z_thresholded")
    )
    assert [a[1, 1, 1], b[1, 1, 1]] == pytest.approx(slopes, rel=1e-4)
    assert np.argwhere(z).tolist() == [[1, 1, 1]]


def test_without_repeats_the_floor_is_unknown_unless_arms_are_named(tmp_path, compare, read, no_page):
    for seed, name in enumerate("abc"):
        make_run(tmp_path / name, name, seed, 4)
    text = compare("abc")
    assert "is unknown" in text and "hippoage evaluate run=RUN" in text and read("floor").empty
    assert "is unknown" not in compare("abc", "arms=[x,x,y]") and len(read("floor")) == 1


def test_maps_that_failed_a_check_are_doubted_in_the_finding(tmp_path, compare, no_page):
    def check(name, passed):
        rows = {
            "method": ["gradcam", "layercam", "layercam"],
            "name": ["deletion", "mean_input", "fold_agreement"],
        }
        path = tmp_path / name / "evaluation/saliency/checks.tsv"
        write_table(path, pd.DataFrame(rows | {"passed": [False, None, passed]}))

    for seed, name in enumerate("ab"):
        make_run(tmp_path / name, name, seed, 4, tmp_path / name / "evaluation")
    check("a", False)
    doubts = "should not be relied on: in evaluate's checks, a failed fold_agreement. The maps of b were not checked."
    assert doubts in compare("ab").partition("Saliency (layercam)")[2]
    assert (
        b"fold_agreement"
        in nib.load(tmp_path / "out/saliency/layercam/a_vs_b/z.nii.gz").header["descrip"].item()
    )
    for name in "ab":
        check(name, True)
    text = compare("ab")
    assert "relied" not in text and "not checked" not in text


def test_the_published_tests_claim_a_difference_from_one_training_an_arm(tmp_path, compare, no_page):
    a, b = (make_run(tmp_path / name, name, 0, error)[0] for name, error in (("a", 4), ("b", 5)))
    text = compare("ab", "tests=published")
    assert f"F(1, {N - 1}) = {stats.ttest_rel(a, b).statistic ** 2:.2f}" in text and "not tested" not in text


def test_a_copy_is_no_repeat(tmp_path, compare, read, no_page):
    make_run(tmp_path / "a", "a", 0, 4, tmp_path / "a/evaluation")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    text = compare("ab")
    assert "same training" in text and "is unknown" in text
    assert read("anova").p[0] == 1 and read("saliency").share_significant[0] == 0
    assert "same training" in compare("ab", "arms=[x,x]", code=2)


def test_only_shared_scans_are_compared_and_stale_saliency_is_not(tmp_path, compare, read, no_page):
    make_run(tmp_path / "a", "a", 0, 4, tmp_path / "a/evaluation")
    make_run(tmp_path / "b", "b", 1, 4, tmp_path / "b/evaluation")
    retrained = PEOPLE.assign(predicted_age=60, family_id=np.arange(N) // 2)[2:]
    retrained.to_csv(tmp_path / "b/predictions.tsv", sep="\t", index=False)
    text = compare("ab")
    assert "Only the 14 scans" in text and "earlier training" in text and read("saliency").empty
    assert read("anova")[["unit", "n"]].to_numpy().tolist() == [["family", 7], ["scan", 14]]
    retrained.assign(age=1).to_csv(tmp_path / "b/predictions.tsv", sep="\t", index=False)
    assert "share 0 scans" in compare("ab", code=2)
    assert "no such folder" in compare("az", code=2)
