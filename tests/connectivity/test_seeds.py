import nibabel as nib
import numpy as np
import pytest
from nilearn.image import resample_to_img

from hippoage.connectivity import Seeds, connect
from hippoage.connectivity.seeds import check_seeds, place_seeds
from hippoage.data import read_runs
from hippoage.errors import InputError
from hippoage.io.bold import Bold
from hippoage.io.grid import Grid
from hippoage.simulate.anatomy import mni_grid


def placed(study, seeds, segmentation=None):
    grid = Grid.from_affine(study.shape, study.affine)
    return {
        name: grid.to_stored(mask) for name, mask in place_seeds([seeds], grid, segmentation).masks.items()
    }


def test_whole_anterior_and_posterior_come_from_one_pass(study, cli, monkeypatch):
    bold, passes, frames = study.run(), [], Bold.frames
    monkeypatch.setattr(Bold, "frames", lambda self, stop=None: passes.append(stop) or frames(self, stop))
    words = [f"data.table={study.table({'bold': bold})}", f"output={study.out}"]
    assert cli("connectivity", *words, "seeds=[hippocampus,anterior,posterior]").code == 0
    assert passes.count(None) == 1
    front = study.points[..., 1] >= -21
    for name, part in {"hippocampus": True, "anterior": front, "posterior": ~front}.items():
        expected = study.nilearn(bold, (study.labels == 53) & part)
        np.testing.assert_allclose(study.map("right", table=f"participants_{name}.tsv"), expected, atol=1e-3)
    assert study.read().equals(study.read("participants_hippocampus.tsv"))
    assert cli("connectivity", *words, "seeds=posterior", "overwrite=true").code == 0
    np.testing.assert_allclose(study.map("right"), expected, atol=1e-3)
    assert not (study.out / "participants_anterior.tsv").exists()


def test_labels_masks_and_spheres_can_be_given_on_the_command_line(study, cli):
    bold, blob = study.run(), np.abs(study.points - (0, -10, -15)).max(axis=-1) < 7
    words = [
        "seeds.labels.both=[17,53]",
        f"seeds.masks.blob={study.save('blob.nii.gz', blob.astype(np.uint8))}",
        "seeds.spheres.ball=[-10,-20,-14]",
        "seeds.radius_mm=8",
    ]
    assert (
        cli("connectivity", f"data.table={study.table({'bold': bold})}", *words, f"output={study.out}").code
        == 0
    )
    ball = np.linalg.norm(study.points - (-10, -20, -14), axis=-1) <= 8
    for name, seed in {"both": study.labels > 0, "blob": blob, "ball": ball}.items():
        np.testing.assert_allclose(study.map(name), study.nilearn(bold, seed), atol=1e-3)


def test_a_label_image_can_make_the_cut(study):
    halves = np.where(study.points[..., 2] < -14, 1, 2).astype(np.uint8)
    seeds = Seeds(part="posterior", split=study.save("halves.nii", halves))
    mask = placed(study, seeds, study.folder / "seg.nii.gz")["posterior_left"]
    np.testing.assert_array_equal(mask, (study.labels == 17) & (halves == 2))


def test_a_finer_segmentation_in_another_orientation_is_resampled(study):
    fine = study.labels.repeat(3, 0).repeat(3, 1).repeat(3, 2)
    image = nib.Nifti1Image(fine, study.affine @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3))
    image.as_reoriented(np.array([[1, -1], [2, 1], [0, -1]])).to_filename(study.folder / "fine.nii.gz")
    masks = placed(study, Seeds(), study.folder / "fine.nii.gz")
    np.testing.assert_array_equal(masks["hippocampus_left"], study.labels == 17)


@pytest.mark.parametrize(
    ("name", "labels", "numbers"),
    [
        ("Atlas_ROIs.2", None, [17]),
        ("Tian_Subcortex_S1_3T", {"left": "HIP-lh", "right": 1}, [9]),
        ("Tian_Subcortex_S2_3T", {"left": (17, 18), "right": (1, 2)}, [17, 18]),
        ("MNI_Glasser_HCP_v1.0", {"left": 120}, [120]),
    ],
)
def test_real_atlases_give_nilearns_seed_and_map(study, shared, name, labels, numbers):
    atlas = shared / f"data/atlases/{name}.nii.gz"
    # Off the atlas's voxel boundaries, where nearest neighbour could go either way.
    affine = study.affine + nib.affines.from_matvec(np.zeros((3, 3)), [0.2, 0.2, 0.2]) - np.diag([0, 0, 0, 1])
    bold = study.save("run.nii", study.series(stripped=False), affine, tr=2)
    connect(read_runs(study.table({"bold": bold})), study.out, seeds=Seeds(atlas=atlas, labels=labels))
    seed = np.isin(resample_to_img(atlas, nib.load(bold), interpolation="nearest").get_fdata(), numbers)
    assert study.read("qc.tsv")["seed_voxels_left"][0] == seed.sum()
    np.testing.assert_allclose(study.map(), study.nilearn(bold, seed, np.ones(study.shape, bool)), atol=1e-3)


def test_the_fallback_spheres_lie_in_the_real_hippocampus(shared):
    grid, atlas = mni_grid(2), shared / "data/atlases/Atlas_ROIs.2.nii.gz"
    sets = [Seeds(), Seeds(part="anterior"), Seeds(part="posterior")]
    real, spheres = place_seeds(sets, grid, atlas).masks, place_seeds(sets, grid, None).masks
    assert (real["hippocampus_left"].sum(), real["hippocampus_right"].sum()) == (764, 795)
    for name, sphere in spheres.items():
        assert real[name][sphere].mean() > 0.5


def test_the_fallback_is_announced_and_so_is_a_mixed_cohort(study, caplog):
    rows = [
        {"bold": study.run("a.nii")},
        {"participant_id": "b", "bold": study.run("b.nii"), "segmentation": None},
    ]
    result = connect(read_runs(study.table(*rows)), study.out)
    assert list(result.qc["seed_source"]) == ["segmentation", "fallback spheres"]
    assert "falls back to spheres" in caplog.text
    assert "some fall back" in caplog.text


def test_default_labels_are_refused_in_an_atlas_where_they_mean_something_else(study):
    swapped = study.save("other.nii", np.where(study.labels, 70 - study.labels, 0).astype(np.int16))
    with pytest.raises(InputError, match="label 17 is not where the left hippocampus is"):
        check_seeds([Seeds(atlas=swapped)])
    notes = place_seeds([Seeds()], Grid.from_affine(study.shape, study.affine), swapped).notes
    assert "left lies to the right" in notes[-1]


def test_a_probability_map_is_cut_at_half_its_peak(study):
    chance = np.exp(-np.linalg.norm(study.points - (2, -23, -14), axis=-1) / 10).astype(np.float32)
    mask = placed(study, Seeds(masks={"p": study.save("p.nii", chance)}))["seed_p"]
    np.testing.assert_array_equal(mask, chance >= chance.max() / 2)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("seeds.labels.amygdala=18", "seg.nii.gz: the seed amygdala is empty, for want of label 18"),
        ("seeds.spheres.far=[0,300,0]", "The seed seed_far is empty"),
        ("seeds.spheres.corner=[40,-42,-30]", "The seed seed_corner is outside the brain"),
        ("seeds.spheres={a b:[0,0,0]}", "cannot name a seed"),
        ("seeds.masks.gone=nowhere.nii", "nowhere.nii: no such file"),
        ("seeds=[anterior,anterior]", "asked for 2 times"),
    ],
)
def test_an_unusable_seed_is_an_error(study, cli, word, message):
    table = study.table({"bold": study.run(frames=40)})
    result = cli("connectivity", f"data.table={table}", word, f"output={study.out}")
    assert result.code == 2
    assert message in result.text
    assert not (study.out / "participants.tsv").exists()


def test_a_seed_in_the_air_around_an_unstripped_head_is_an_error(study):
    air = np.random.default_rng(0).random((*study.shape, 40)).astype(np.float32)
    table = study.table({"bold": study.save("run.nii", study.series(frames=40) + air, tr=2)})
    with pytest.raises(InputError, match="outside the brain"):
        connect(read_runs(table), study.out, seeds=Seeds(spheres={"corner": (40, -42, -30)}))


@pytest.mark.parametrize("shift_mm", [0, 20])
def test_seed_centres_are_listed_and_a_displaced_segmentation_is_questioned(study, caplog, shift_mm):
    affine = study.affine.copy()
    affine[0, 3] += shift_mm
    bold = study.run(frames=40, stripped=False)
    table = study.table({"bold": bold, "segmentation": study.save("own.nii", study.labels, affine)})
    centre = connect(read_runs(table), study.out).qc.filter(regex="seed_._mm_left").iloc[0]
    expected = study.points[study.labels == 17].mean(axis=0) + np.array([shift_mm, 0, 0])
    np.testing.assert_allclose(centre.astype(float), expected, atol=0.06)
    assert ("from its place in MNI space" in caplog.text) == bool(shift_mm)


def test_the_real_hippocampus_is_not_questioned(shared):
    assert not place_seeds([Seeds()], mni_grid(4), shared / "data/atlases/Atlas_ROIs.2.nii.gz").notes


@pytest.mark.parametrize(
    ("space", "part", "doubted"),
    [("T1w", "anterior", True), ("T1w", "whole", False), ("MNI152NLin6Asym", "anterior", False)],
)
def test_a_plane_cut_outside_mni_space_is_questioned(study, caplog, space, part, doubted):
    table = study.table({"bold": study.run(f"sub-01_space-{space}_bold.nii", frames=40)})
    connect(read_runs(table), study.out, seeds=Seeds(part=part))
    assert ("meant for MNI space" in caplog.text) == doubted
