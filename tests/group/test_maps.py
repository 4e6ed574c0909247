import tracemalloc
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from hippoage.data.cache import cache_volumes
from hippoage.data.cohort import read_cohort
from hippoage.group.analyses import analyse_group
from hippoage.group.files import write_group
from hippoage.group.inputs import pair_channels
from hippoage.group.people import Means, People
from hippoage.group.saliency import analyse_saliency
from hippoage.group.voxelwise import compare_sexes, sex_design
from hippoage.io.atlas import read_atlas
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.saliency.stack import Stack
from hippoage.stats import Design
from hippoage.stats.corrections import fdr

N, SHAPE = 60, (10, 6, 5)
LAS = np.array([[-4.0, 0, 0, 18], [0, 4, 0, -10], [0, 0, 4, -8], [0, 0, 0, 1]])
# In the files' own order, where a low index is on the right.
AGEING, STRONG, FEMALE = np.s_[:2], np.s_[8:], np.s_[4, :2]


def save(path, data):
    nib.save(nib.Nifti1Image(data.astype(np.float32), LAS), path)
    return path


def stacked(maps):
    """Maps in the files' own order."""
    grid = Grid.from_affine(maps.shape[1:], LAS)
    return Stack(
        np.float32(grid.from_stored(maps)).reshape(len(maps), -1), Mask(grid, np.ones(grid.shape, bool))
    )


def load(path):
    image = nib.load(path)
    assert np.array_equal(image.affine, LAS)
    return image.get_fdata()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Women are older here, and saliency grows with age and differs by fold, everywhere."""
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    female, fold = np.arange(N) % 2 == 0, rng.integers(3, size=N)
    age = rng.uniform(30, 60, N) + 15 * female
    inputs = rng.normal(size=(N, 2, *SHAPE))
    inputs[:, :, AGEING] -= 0.1 * (age - age.mean())[:, None, None, None, None]
    inputs[:, :, STRONG] -= 5
    inputs[0, 0, 5, 5, 4] = np.nan
    maps = rng.normal(size=(N, *SHAPE)) + (0.2 * age + 3 * fold)[:, None, None, None]
    maps[:, AGEING] += 10
    maps[female, *FEMALE] += 3
    table = pd.DataFrame({"participant_id": [f"s{i}" for i in range(N)], "age": age})
    table["sex"] = np.where(female, "F", "M")
    images = {
        f"image_{side}": [save(folder / f"{i}_{side}.nii", inputs[i, channel]) for i in range(N)]
        for channel, side in enumerate(["left", "right"])
    }
    table.assign(**images).to_csv(folder / "participants.tsv", sep="\t", index=False)
    cohort = read_cohort(folder / "participants.tsv")
    gap = rng.normal(size=N)
    predictions = cohort.table.assign(
        fold=fold, predicted_age=age + gap, gap=gap, corrected_gap=gap, lower=np.nan, upper=np.nan
    )
    labels = np.zeros(SHAPE)
    labels[AGEING], labels[STRONG] = 1, 2
    (folder / "atlas_labels.tsv").write_text("index\tname\n1\tageing\n2\tstrong\n")
    atlas = read_atlas(save(folder / "atlas.nii", labels))
    volumes = cache_volumes(cohort)
    result = analyse_group(
        predictions,
        cohort.groups,
        volumes,
        {"cam": stacked(maps), "flat": stacked(0 * maps)},
        scratch=folder,
        atlas=atlas,
        safe=False,
    )
    write_group(result, folder / "group")
    return SimpleNamespace(
        group=folder / "group",
        table=predictions,
        inputs=inputs.mean(axis=1),
        maps=maps,
        volumes=volumes,
        atlas=atlas,
        skipped=result.skipped,
    )


def test_means_by_decade_and_sex_equal_numpy(study):
    listed = pd.read_csv(study.group / "cam/means.tsv", sep="\t").set_index("stratum")
    age, sex = study.table.age, study.table.sex
    for stratum, rows in {"all": age > 0, "age_40-49": (age >= 40) & (age < 50), "sex_M": sex == "M"}.items():
        assert listed.n_scans[stratum] == rows.sum()
        assert load(study.group / "cam" / listed.image[stratum]) == pytest.approx(
            study.maps[rows].mean(axis=0)
        )


def test_a_person_scanned_often_counts_once_in_a_mean():
    people = People(pd.DataFrame({"participant_id": ["a", "a", "a", "b"]}), np.array([0, 0, 0, 1]))
    means = Means(people, {"all": np.ones(4, dtype=bool)}, (1,))
    for row, value in enumerate([1.0, 2.0, 3.0, 10.0]):
        means.add(row, np.array([value]))
    assert means.result()["all"] == pytest.approx([6])


def test_age_regression_equals_scipy_with_bonferroni(study):
    folder = study.group / "inputs/left+right/age_regression"
    fit = stats.linregress(study.table.age.to_numpy()[:, None], study.inputs.reshape(N, -1))
    slope, p = np.nan_to_num(fit.slope.reshape(SHAPE)), np.nan_to_num(fit.pvalue.reshape(SHAPE), nan=1)
    corrected = np.sign(slope) * stats.norm.isf(np.minimum(p * (p.size - 1), 1) / 2)
    assert load(folder / "effect.nii.gz") == pytest.approx(slope, abs=1e-6)
    assert load(folder / "z_corrected.nii.gz") == pytest.approx(corrected, abs=1e-3)
    assert np.array_equal(load(folder / "z_thresholded.nii.gz") != 0, np.abs(corrected) > 1.96)
    (cluster,) = pd.read_csv(folder / "clusters.tsv", sep="\t").itertuples()
    assert (cluster.size_voxels, cluster.region) == (60, "ageing")
    assert cluster.x_mm > 0 > cluster.peak_z


def test_sex_differences_are_adjusted_for_age_and_fold(study):
    women, men = (study.group / f"cam/sex_{name}" for name in ("female_over_male", "male_over_female"))
    table = study.table.assign(y=study.maps[:, 4, 0, 0], female=1 * (study.table.sex == "F"))
    fit = smf.ols("y ~ female + age + I(age**2) + C(fold)", table).fit()
    assert load(women / "z.nii.gz")[4, 0, 0] == pytest.approx(
        stats.norm.isf(fit.pvalues.female / 2), rel=1e-4
    )
    found = load(women / "z_thresholded.nii.gz") > 0
    assert found[FEMALE].all()
    assert found.sum() <= found[FEMALE].size + 2
    assert np.array_equal(found, load(women / "z_corrected.nii.gz") > 1.645)
    assert not load(men / "z_thresholded.nii.gz").any()


def test_a_map_that_is_high_at_both_ends_of_life_or_at_one_scanner_is_no_sex_difference():
    rng, n, shape = np.random.default_rng(0), 200, (4, 4, 4)
    age, scanner = rng.uniform(20, 80, n), rng.choice([1, 2, 3, np.nan], n)
    female = rng.random(n) < 0.1 + 0.4 * (np.abs(age - 50) > 15) + 0.4 * (scanner == 2)
    maps = rng.normal(size=(n, 64)) + (((age - 50) / 15) ** 2 + 3 * (scanner == 2))[:, None]
    table = pd.DataFrame({"age": age, "scanner": scanner, "sex": np.where(female, "F", "M"), "fold": np.nan})
    rows, design = sex_design(People(table, np.arange(n), safe=False), ["sex", "scanner"])
    tests = compare_sexes(maps[rows], design, Mask(Grid.from_affine(shape, LAS), np.ones(shape, bool)), None)
    fit = smf.ols(
        "y ~ female + age + I(age**2) + C(scanner)", table.assign(y=maps[:, 0], female=1 * female)
    ).fit()
    assert tests["female_over_male"].effect[0, 0, 0] == pytest.approx(fit.params.female, rel=1e-5)
    assert not any(test.significant.any() for test in tests.values())


def test_only_true_peaks_are_listed():
    shape, rng = (24, 24, 24), np.random.default_rng(0)
    voxels = np.moveaxis(np.indices(shape), 0, -1)
    hill, bump = (np.exp(-((voxels - at) ** 2).sum(axis=-1) / width) for at, width in ((8, 60), (21, 4)))
    chequer = np.where(voxels.sum(axis=-1) % 2, 1, 0.1) * rng.uniform(0.9, 1, shape)
    stack = stacked(((hill + 0.1 * bump) * chequer)[None])
    people = People(pd.DataFrame({"participant_id": ["a"], "age": 50.0, "fold": 0}), np.arange(1))
    peaks = analyse_saliency("cam", stack, people, atlas=None, skipped={}).peaks
    assert peaks[["x_mm", "y_mm", "z_mm"]].to_numpy().tolist() == [
        list(nib.affines.apply_affine(LAS, [8] * 3))
    ]


@pytest.mark.parametrize(("name", "categorical"), [("mri_scanner", []), ("x", ["x"]), ("x", [])])
def test_coded_groups_are_categories_or_are_questioned(study, tmp_path, caplog, name, categorical):
    codes = np.arange(N) % 3 + 1
    table = study.table.assign(**{name: codes}, score=(codes == 2) + np.random.default_rng(0).normal(size=N))
    table["corrected_gap"] += 6 * (codes == 2)
    keys = {"covariates": ["score"], "adjust_for": [name], "categorical": categorical, "safe": False}
    found = analyse_group(table, np.arange(N), study.volumes, {}, scratch=tmp_path, **keys).tables
    is_slope = name == "x" and not categorical
    fit = smf.ols(
        f"corrected_gap ~ score + age + I(age**2) + {name if is_slope else f'C({name})'}", table
    ).fit()
    assert found["gap_associations"].p[0] == pytest.approx(fit.pvalues.score)
    assert ("set categorical=[x]" in caplog.text) == is_slope


def test_skewed_maps_and_few_women_give_no_more_false_findings_than_they_should():
    rng, shape = np.random.default_rng(0), (10, 10, 5)
    mask = Mask(Grid.from_affine(shape, LAS), np.ones(shape, dtype=bool))
    design = Design.regression(np.arange(120) < 10)
    plain = guarded = 0
    for _ in range(30):
        maps = rng.lognormal(size=(120, mask.n_voxels))
        plain += (fdr(stats.ttest_ind(maps[:10], maps[10:], alternative="greater").pvalue) <= 0.05).any()
        guarded += compare_sexes(maps, design, mask, None)["female_over_male"].significant.any()
    assert plain > 10
    assert guarded <= 4


def test_saliency_overlaps_what_ages_and_not_what_is_strong(study):
    table = pd.read_csv(study.group / "overlap.tsv", sep="\t").set_index("against")
    assert table.dice.to_dict() == {"top_mean": 0, "top_age_effect": 1, "significant_age_effect": 1}
    assert table.chance.tolist() == pytest.approx([0.2] * 3, abs=0.001)
    labels = load(study.group / "cam/overlap_left+right_top_mean.nii.gz")
    assert (labels[AGEING] == 1).all() and (labels[STRONG] == 2).all()


def test_regional_fits_use_the_mean_of_each_region(study):
    fits = pd.read_csv(study.group / "regional_fits.tsv", sep="\t").set_index(["region", "order"])
    expected = stats.pearsonr(study.table.age, study.inputs[:, AGEING].mean(axis=(1, 2, 3)))
    assert fits.r2["ageing", 1] == pytest.approx(expected.statistic**2)
    assert fits.p_fdr["strong"].min() > 0.05
    saliency = pd.read_csv(study.group / "regional_saliency.tsv", sep="\t").set_index("region")
    assert saliency.cam["ageing"] == pytest.approx(study.maps[:, AGEING].mean())


def test_regions_can_be_joined_under_a_name(study, tmp_path):
    result = analyse_group(
        study.table,
        np.arange(N),
        study.volumes,
        {},
        scratch=tmp_path,
        atlas=study.atlas,
        regions={"both": ["age*", 2]},
    )
    expected = study.inputs[:, [0, 1, 8, 9]].mean(axis=(1, 2, 3))
    assert result.inputs[0].region_means["both"].tolist() == pytest.approx(expected, abs=1e-5)
    assert not list(tmp_path.iterdir())


def test_flat_maps_and_missing_columns_are_skipped_with_a_reason(study):
    assert pd.read_csv(study.group / "skipped.tsv", sep="\t").set_index("analysis").reason.to_dict() == {
        "age regression at 1 voxel": "Some scans do not cover them; see coverage.nii.gz.",
        "analyses by site": "The table has no site.",
        "sex differences in flat": "No voxel has a value in every scan and differs between them.",
        "overlaps of flat": "The mean map is flat, so it has no top voxels.",
    }


@pytest.mark.parametrize(
    ("channels", "expected"),
    [
        (["left", "right"], {"left+right": [0, 1]}),
        (["gm", "t1"], {"gm": [0], "t1": [1]}),
        (["ant_L", "post_L", "ant_R", "post_R"], {"ant_L+ant_R": [0, 2], "post_L+post_R": [1, 3]}),
    ],
)
def test_only_a_left_and_a_right_channel_are_averaged(channels, expected):
    assert pair_channels(channels) == expected


def test_memory_does_not_follow_the_number_of_maps():
    shape, rng = (32, 32, 32), np.random.default_rng(0)

    def peak_bytes(n):
        table = pd.DataFrame({"participant_id": range(n), "age": rng.uniform(40, 50, n), "fold": 0})
        people = People(table.assign(sex=["F", "M"] * (n // 2)), np.arange(n))
        stack = stacked(rng.random((n, *shape), "f4"))
        tracemalloc.start()
        analyse_saliency("cam", stack, people, atlas=None, skipped={})
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(300) - peak_bytes(140) < 0.1 * 160 * np.prod(shape) * 4
