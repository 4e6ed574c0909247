import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import ndimage, stats

SHAPE, N = (8, 7, 6), 24
LAS = np.array([[-3.0, 0, 0, 12], [0, 3, 0, -9], [0, 0, 3, -6], [0, 0, 0, 1]])
BLOB = np.s_[:, 0:3, 2:5, 2:5]  # x from +6 to +12 mm


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """`a` is raised in the blob in patients, `b` is noise; the first slice is NaN in one map of `a`."""
    folder, rng = tmp_path_factory.mktemp("maps"), np.random.default_rng(0)
    a, b = ndimage.gaussian_filter(rng.normal(size=(2, N, *SHAPE)), (0, 0, 0.6, 0.6, 0.6)).astype(np.float32)
    a[: N // 2][BLOB] += 1.5
    a[0, :, :, 0] = np.nan
    for name, maps in (("a", a), ("b", b)):
        for row, volume in enumerate(maps):
            nib.Nifti1Image(volume, LAS).to_filename(folder / f"{name}{row}.nii")
    table = pd.DataFrame(
        {
            "participant_id": [f"p{row}" for row in range(N)],
            "group": ["patient"] * (N // 2) + ["control"] * (N // 2),
            "score": rng.normal(size=N),
            "site": [1, 2, 3] * (N // 3),
            "image": [str(folder / f"a{row}.nii") for row in range(N)],
        }
    )
    return table, a.astype(float), b.astype(float)


@pytest.fixture
def run(cli, tmp_path):
    def run(table, *words, code=0, safe=False):
        """The textbook test, which other libraries can check, unless `safe` leaves the default."""
        words = words if safe else ("equal_variance=true", *words)
        table.to_csv(tmp_path / "t.tsv", sep="\t", index=False, na_rep="n/a")
        common = [f"data.table={tmp_path}/t.tsv", f"output={tmp_path}/out", "overwrite=true", "report=false"]
        result = cli("stats", *common, *words)
        assert result.code == code, result.text
        return result.text

    return run


@pytest.fixture
def load(tmp_path):
    return lambda name: nib.load(tmp_path / "out" / f"{name}.nii.gz").get_fdata()


def second_images(table):
    return table.image.str.replace(r"a(\d+\.nii)$", r"b\1", regex=True)


def assert_close(found, expected):
    np.testing.assert_allclose(found, np.nan_to_num(expected), atol=2e-5, rtol=1e-5)


def test_two_sample_equals_scipy_and_says_which_way(cohort, run, load, tmp_path):
    table, a, _ = cohort
    text = run(table, "test=two_sample", "variable=Group", "report=true")
    expected = stats.ttest_ind(a[:12], a[12:])
    assert "Positive z means higher where group is patient than where it is control" in text
    assert_close(load("z"), np.sign(expected.statistic) * stats.norm.isf(expected.pvalue / 2))
    kept = stats.false_discovery_control(expected.pvalue[..., 1:], axis=None) <= 0.05
    assert np.array_equal(load("z_thresholded")[..., 1:].ravel() != 0, kept)
    assert np.array_equal(nib.load(tmp_path / "out/z.nii.gz").affine, LAS)
    top = pd.read_csv(tmp_path / "out/clusters.tsv", sep="\t").iloc[0]
    peak = np.unravel_index(np.nanargmax(expected.statistic), SHAPE)
    assert [top.x_mm, top.y_mm, top.z_mm] == list(nib.affines.apply_affine(LAS, peak))
    assert top.peak_effect == pytest.approx((a[:12].mean(0) - a[12:].mean(0))[peak])
    page = (tmp_path / "out/report.html").read_text()
    assert "higher where group is patient" in page and "Simulated data" not in page
    run(table, "test=two_sample", "variable=group", "contrast=[control,patient]", "tail=greater")
    assert_close(load("t"), -expected.statistic)
    assert not load("z_thresholded").any()


def test_one_sample_needs_no_age_and_keeps_to_the_mask(cohort, run, load, tmp_path):
    table, a, _ = cohort
    mask = np.zeros(SHAPE, dtype=np.uint8)
    mask[:4] = 1
    nib.Nifti1Image(mask, LAS).to_filename(tmp_path / "mask.nii")
    run(table[["participant_id", "image"]], f"data.mask={tmp_path}/mask.nii", "correction=bonferroni")
    expected = stats.ttest_1samp(a, 0)
    assert_close(load("t"), expected.statistic * mask)
    assert_close(load("p_corrected")[:4, :, 1:], np.minimum(expected.pvalue[:4, :, 1:] * 4 * 7 * 5, 1))


def test_regression_takes_sites_as_categories_and_drops_incomplete_rows(cohort, run, load, tmp_path):
    table, a, _ = cohort
    table = table.assign(group=table.group.mask(table.index == 0))
    assert "no group (1)" in run(table, "test=regression", "variable=score", "covariates=[group,site]")
    ols = smf.ols("y ~ score + group + C(site)", table.assign(y=a[:, 1, 3, 0])).fit()
    assert_close([load("t")[1, 3, 0], load("effect")[1, 3, 0]], [ols.tvalues["score"], ols.params["score"]])
    assert pd.read_csv(tmp_path / "out/excluded.tsv", sep="\t").to_numpy().tolist() == [["p0", 2, "no group"]]


def test_paired_gives_the_same_from_rows_in_any_order_and_from_columns(cohort, run, load):
    table, a, b = cohort
    rows = pd.concat([table.assign(visit=1), table.assign(visit=2, image=second_images(table))[:-1]])
    text = run(rows.sample(frac=1, random_state=0), "test=paired", "variable=visit")
    assert "no row to pair it with (1)" in text
    assert_close(load("t"), stats.ttest_rel(b[:-1], a[:-1]).statistic)
    columns = table.assign(image_post=second_images(table)).rename(columns={"image": "image_pre"})
    assert "higher in post than in pre" in run(columns, "test=paired", "contrast=[post,pre]")
    assert_close(load("t"), stats.ttest_rel(b, a).statistic)


def test_a_covariate_that_changes_within_pairs_equals_a_model_with_a_term_for_each_person(cohort, run, load):
    table, a, b = cohort
    after = table.assign(condition="y", image=second_images(table), score=table.score**2)
    rows = pd.concat([table.assign(condition="x"), after], ignore_index=True)
    run(rows, "test=paired", "variable=condition", "covariates=[score]")
    ols = smf.ols("y ~ condition + score + participant_id", rows.assign(y=np.r_[a, b][:, 1, 3, 3])).fit()
    assert_close(load("t")[1, 3, 3], ols.tvalues["condition[T.y]"])


@pytest.mark.parametrize(("mean", "sd"), [(2, 0.1), (0, 1), (2, 0)])
def test_a_covariate_that_changes_alike_in_every_pair_is_named(cohort, run, tmp_path, mean, sd):
    before = cohort[0].assign(visit=1, age=np.linspace(60, 80, N))
    after = before.assign(visit=2, image=second_images(before), age=before.age + mean + sd * before.score)
    words = ["test=paired", "variable=visit", "covariates=[age]", f"report={sd == 0.1}"]
    text = run(pd.concat([before, after]).assign(simulated=True), *words, code=0 if sd else 2)
    assert ("change in age within pairs" in text and "baseline value" in text) == (mean == 2)
    if sd == 0.1:
        page = (tmp_path / "out/report.html").read_text()
        assert "age entered as a difference" in page and "Simulated data" in page


def test_a_contrast_may_spell_a_number_as_the_table_does(cohort, run, load):
    table, a, _ = cohort
    run(
        table.assign(dose=[1.0] * 12 + [0.5] * 12),
        "test=two_sample",
        "variable=dose",
        "contrast=[1.0,0.50]",
        safe=True,
    )
    t, p = stats.ttest_ind(a[:12], a[12:], equal_var=False)
    assert_close(load("z"), np.sign(t) * stats.norm.isf(p / 2))


@pytest.mark.parametrize(
    ("name", "codes", "keys", "as_categories"),
    [
        ("ScannerID", [1, 2, 3], [], True),
        ("magnet", [1, 2, 3, 4, 5], [], True),
        ("magnet", [1, 2, 3], ["numeric=[magnet]"], False),
        ("years", [1, 2, 3], [], False),
        ("years", [1, 2, 3], ["categorical=[years]"], True),
        ("x", range(12), [], False),
    ],
)
def test_coded_covariates_are_categories_and_the_reading_is_stated(
    cohort, run, load, name, codes, keys, as_categories
):
    table = cohort[0].drop(columns="site").assign(**{name: np.resize(codes, N)}, y=cohort[1][:, 1, 3, 3])
    text = run(table, "test=regression", "variable=score", f"covariates=[{name}]", *keys, safe=True)
    ols = smf.ols(f"y ~ score + {'C' * as_categories}({name})", table).fit(cov_type="HC2")
    assert_close(load("t")[1, 3, 3], ols.tvalues["score"])
    assert f"{name} as {f'{len(codes)} categories' if as_categories else 'a slope'}" in text


def test_a_tested_column_of_codes_is_refused_or_questioned(cohort, run):
    table = cohort[0].assign(coil=cohort[0].site, x=cohort[0].site, mri=np.resize([35177, 167024, 45098], N))
    for name in ("coil", "mri"):
        assert "contrast=[A,B]" in run(table, "test=regression", f"variable={name}", code=2)
    assert "set categorical=[x]" in run(table, "test=regression", "variable=x")


def test_groups_that_follow_the_site_are_warned_of_until_it_is_a_covariate(cohort, run):
    words, uneven = ["test=two_sample", "variable=group"], cohort[0].assign(site=[1] * 11 + [2] * 13)
    assert "Add it to covariates" not in run(cohort[0], *words)
    assert "site explains 85% of group" in run(uneven, *words)
    assert "Add it to covariates" not in run(uneven, *words, "covariates=[site]")


def test_zeros_beyond_the_field_of_view_are_not_tested(cohort, run, load, tmp_path):
    table, _, b = cohort
    for row, volume in enumerate(b + 1):
        volume[:, :, 4:] *= row >= 10
        nib.Nifti1Image(volume, LAS).to_filename(tmp_path / f"{row}.nii")
    table = table.assign(image=[f"{row}.nii" for row in range(N)])
    words = "test=two_sample", "variable=group"
    assert "112 voxels that some maps do not cover" in run(table, *words, safe=True)
    assert not load("z_thresholded").any() and load("mask")[:, :, :4].all()
    assert_close(load("coverage")[0, 0], [1, 1, 1, 1, 14 / 24, 14 / 24])
    assert (
        pd.read_csv(tmp_path / "out/coverage.tsv", sep="\t").missing_voxels.tolist() == [112] * 10 + [0] * 14
    )
    run(
        table.assign(score=table.score + np.arange(N)),
        "test=regression",
        "variable=score",
        "min_coverage=0.5",
        safe=True,
    )
    slope = stats.linregress((table.score + np.arange(N))[10:], b[10:, 2, 2, 5]).slope
    assert load("mask").all() and not load("z_thresholded").any()
    assert load("effect")[2, 2, 5] == pytest.approx(slope, rel=1e-4)
    run(table, *words, "zeros=values", safe=True)
    assert (load("z_thresholded")[:, :, 4:] < 0).mean() > 0.9


def test_regions_are_tested_beside_voxels(cohort, run, tmp_path):
    table, a, _ = cohort
    labels = np.ones(SHAPE, dtype=np.int16)
    labels[BLOB[1:]], labels[5:] = 2, 3
    nib.Nifti1Image(labels, LAS).to_filename(tmp_path / "atlas.nii")
    words = "test=two_sample", "variable=group", f"atlas={tmp_path}/atlas.nii"
    run(table, *words, "correction=bonferroni")
    found = pd.read_csv(tmp_path / "out/regions.tsv", sep="\t")
    means = np.transpose([a[..., 1:][:, labels[..., 1:] == label].mean(axis=1) for label in (1, 2, 3)])
    expected = stats.ttest_ind(means[:12], means[12:])
    assert_close(found[["lower", "upper"]].T, expected.confidence_interval())
    assert_close(found.p_corrected, np.minimum(3 * expected.pvalue, 1))
    run(table, *words, "correction=tfce", "n_permutations=99", "regions={blob:[2],rest:[1,3]}", safe=True)
    found = pd.read_csv(tmp_path / "out/regions.tsv", sep="\t").set_index("region")
    assert found.significant.to_dict() == {"blob": True, "rest": False} and found.p_corrected["blob"] == 0.01


@pytest.mark.parametrize("recorded_in", ["folder", "table"])
def test_a_failed_check_follows_saliency_maps_into_every_output(cohort, run, tmp_path, recorded_in):
    table = cohort[0].assign(failed_checks="deletion")
    if recorded_in == "folder":
        maps = shutil.copytree(Path(table.image[0]).parent, tmp_path / "saliency/cam/maps")
        checks = (
            "method\tname\tpassed\ncam\tdeletion\tFalse\ncam\tmean_input\tTrue\nother\tmean_input\tFalse\n"
        )
        (tmp_path / "saliency/checks.tsv").write_text(checks)
        table = cohort[0].assign(image=[maps / f"a{row}.nii" for row in range(N)])
    words, out = ("test=two_sample", "variable=group"), tmp_path / "out"
    assert "failed the deletion check," in run(table, *words, f"report={recorded_in == 'folder'}", safe=True)
    assert json.loads((out / "summary.json").read_text())["failed_checks"] == ["deletion"]
    assert set(pd.read_csv(out / "clusters.tsv", sep="\t").failed_checks) == {"deletion"}
    assert nib.load(out / "z.nii.gz").header["descrip"] == b"FAILED CHECKS: deletion"
    if recorded_in == "folder":
        assert (out / "report.html").read_text().count("failed the deletion check,") == 3
    assert "failed" not in run(cohort[0], *words, safe=True)


def test_channels_are_tested_each_or_as_their_mean(cohort, run, load, tmp_path):
    table, a, b = cohort
    table = table.assign(image_right=second_images(table)).rename(columns={"image": "image_left"})
    run(table, "test=two_sample", "variable=group", "correction=cluster", "n_permutations=99")
    left, right = np.moveaxis(load("z_thresholded")[1, 3, 3], -1, 0)
    assert left > 4 and right == 0
    assert pd.read_csv(tmp_path / "out/clusters.tsv", sep="\t").channel[0] == "left"
    run(table, "average_channels=true")
    assert_close(load("t"), stats.ttest_1samp(a + b, 0).statistic)


def test_family_ids_reach_the_test(cohort, run, load, tmp_path):
    table, a, _ = cohort
    table = table.assign(family_id=np.arange(N) // 2)
    run(table, "test=two_sample", "variable=group", "correction=tfce", "n_permutations=39")
    means = a.reshape(12, 2, *SHAPE).mean(axis=1)
    assert_close(load("t"), stats.ttest_ind(means[:6], means[6:]).statistic)
    assert json.loads((tmp_path / "out/summary.json").read_text())["df"] == pytest.approx(10)
    assert "far too small" in run(table, "families=false")


def test_too_few_people_to_permute_is_said(cohort, run):
    assert "no p can be below 0.12" in run(cohort[0][:4], "correction=max_t")
    assert "no p can be below" in run(
        cohort[0][9:15], "test=two_sample", "variable=group", "correction=max_t"
    )


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        ({}, ["test=regression"], "variable=COLUMN"),
        ({}, ["variable=score"], "takes no variable"),
        ({}, ["test=regression", "variable=age"], "no values for age"),
        ({}, ["test=regression", "variable=scroe"], "scroe"),
        ({}, ["test=two_sample", "variable=site"], "contrast=[A,B]"),
        ({}, ["test=two_sample", "variable=site", "contrast=[1,9]"], "1, 2, 3"),
        ({}, ["test=paired", "variable=group"], "use test=two_sample"),
        ({}, ["test=paired"], "two image columns"),
        ({}, ["correction=max_t", "n_permutations=10"], "at least 19"),
        ({"x": lambda t: 2 * t.score}, ["test=regression", "variable=score", "covariates=[x]"], "collinear"),
        ({"x": ["26-30", *range(N - 1)]}, ["covariates=[x]"], 'row 2 (p0): x is "26-30"'),
        ({"participant_id": "p"}, ["test=paired", "variable=group"], "ambiguous"),
        ({}, ["min_coverage=0.8"], "needs the safe test"),
        ({"family_id": "f"}, [], "single person or family"),
    ],
)
def test_a_bad_question_is_explained_and_writes_nothing(cohort, run, tmp_path, change, words, message):
    assert message in run(cohort[0].assign(**change), *words, code=2)
    assert not (tmp_path / "out").exists()


def test_real_contrasts_equal_nilearn(shared, run, load):
    from nilearn.glm.second_level import SecondLevelModel

    folder = shared / "data/wager_emotion"
    table = pd.read_csv(folder / "Wager_2008_emotionreg_behavioral_data.txt", sep="\t")
    files = sorted(folder.glob("*.hdr"))
    table = table.assign(participant_id=[file.stem for file in files], image=files)
    run(table, "test=regression", "variable=Y_Reappraisal_Success", "covariates=[X_RVLPFC]")
    affine = nib.load(files[0]).affine
    images = [nib.Nifti1Image(np.nan_to_num(nib.load(file).get_fdata()[..., 0]), affine) for file in files]
    model = SecondLevelModel(mask_img=nib.Nifti1Image(load("mask"), affine))
    model.fit(images, design_matrix=table[["Y_Reappraisal_Success", "X_RVLPFC"]].assign(constant=1))
    assert load("mask").sum() == 75919
    assert_close(load("z"), model.compute_contrast("Y_Reappraisal_Success").get_fdata())
