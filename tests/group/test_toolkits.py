import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.errors import InputError
from hippoage.group.people import People
from hippoage.group.toolkits import ExportSettings, check_export, write_fsl, write_workbench
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.saliency.stack import Stack
from hippoage.simulate.anatomy import mni_grid


def read_vest(path):
    head, _, body = path.read_text().partition("/Matrix\n")
    sizes = dict(line[1:].split(maxsplit=1) for line in head.splitlines())
    matrix = np.loadtxt(body.splitlines(), ndmin=2)
    assert matrix.shape == (int(sizes.get("NumPoints") or sizes["NumContrasts"]), int(sizes["NumWaves"]))
    return matrix


def test_the_stack_and_the_design_give_the_planted_slope_and_blocks_follow_the_families(tmp_path):
    rng, grid = np.random.default_rng(0), Grid.from_affine((4, 3, 2), np.diag([-2.0, 2, 2, 1]))
    # Two pairs of siblings, one person scanned twice, and unrelated people, of whom the last has no sex.
    ids, families = [0, 1, 2, 3, 4, 4, *range(5, 15)], np.array([0, 0, 1, 1, 2, 2, *range(3, 13)])
    table = pd.DataFrame({"participant_id": [f"p{k}" for k in ids], "age": rng.uniform(20, 80, 16)})
    table = table.assign(sex=[*"FMM" * 5, None], fold=[0] * 11 + [1] * 5)
    x_mm = grid.coordinates_mm()[..., 0]
    mask = Mask(grid, x_mm < 0)
    values = (
        np.outer(table.age, mask.apply(x_mm)) + (5 * table.fold + 3 * (table.sex == "M")).to_numpy()[:, None]
    )
    stack = Stack(values.astype("f4"), mask, failed=("deletion",))
    write_fsl(tmp_path, stack, People(table, families), ("age", "sex"), ())

    image, design, contrasts = (
        nib.load(tmp_path / "maps.nii.gz"),
        *map(read_vest, sorted(tmp_path.glob("design.[mc]*"))[::-1]),
    )
    assert image.shape == (4, 3, 2, 15) and b"deletion" in image.header["descrip"].item()
    assert (
        np.array_equal(image.affine, nib.load(tmp_path / "mask.nii.gz").affine) and image.affine[0, 0] == -2
    )
    effects = contrasts @ np.linalg.lstsq(design, image.get_fdata()[:, 0, 0].T)[0]
    np.testing.assert_allclose(
        effects, [[0, -2, -4, -6], [0, 2, 4, 6], [0, 3, 3, 3], [0, -3, -3, -3]], atol=1e-3
    )
    assert read_vest(tmp_path / "design.grp")[:, 0].tolist() == [1, 1, 2, 2, 3, 3, *[4] * 5, *[5] * 4]
    tree = np.loadtxt(tmp_path / "eb.csv", delimiter=",")
    assert tree[:, 1].tolist() == [1, 1, 1, 1, 2, 2, *[3] * 5, *[4] * 4]
    assert (tree[:, 0] == -1).all() and (tree[:, 2] == -families[:15] - 1).all()


def test_each_group_of_patients_gets_a_contrast_against_the_controls(tmp_path):
    mask = Mask(Grid.from_affine((2, 2, 2), np.eye(4)), np.ones((2, 2, 2), dtype=bool))
    table = pd.DataFrame(
        {"participant_id": range(12), "age": np.arange(12.0) ** 2, "dx": ["AD", "HC", "MCI"] * 4}
    )
    values = np.outer(table["dx"].map({"AD": 7, "HC": 2, "MCI": 3}) + table["age"], np.ones(8))
    write_fsl(
        tmp_path,
        Stack(values.astype("f4"), mask),
        People(table.assign(fold=0), np.arange(12)),
        (),
        (),
        ("dx", "HC"),
    )
    maps = nib.load(tmp_path / "maps.nii.gz").get_fdata()[0, 0, 0]
    effects = (
        read_vest(tmp_path / "design.con") @ np.linalg.lstsq(read_vest(tmp_path / "design.mat"), maps)[0]
    )
    np.testing.assert_allclose(effects, [5, -5, 1, -1], atol=1e-4)


def write_surfaces(folder, count=32492):
    points = np.random.default_rng(0).uniform(5, 60, (count, 3)).astype("f4")
    for side, sign in (("L", [-1, 1, 1]), ("R", 1)):
        array = nib.gifti.GiftiDataArray(np.float32(points * sign), "pointset")
        nib.save(nib.GiftiImage(darrays=[array]), folder / f"S.{side}.midthickness.32k_fs_LR.surf.gii")
    return points


def test_a_vertex_gets_the_value_at_its_place_in_gifti_and_cifti(tmp_path):
    points, grid = write_surfaces(tmp_path), mni_grid(6, "LAS")
    x_mm, y_mm, _ = np.moveaxis(grid.coordinates_mm(), -1, 0)
    surfaces = check_export(ExportSettings(surfaces=tmp_path), True, grid, 10)
    write_workbench(tmp_path, {"x": x_mm, "one": np.ones(grid.shape)}, Mask(grid, y_mm <= 30), surfaces, ())
    dense, inside, beyond = nib.load(tmp_path / "maps.dscalar.nii"), points[:, 1] < 35, points[:, 1] > 36
    assert list(dense.header.get_axis(0).name) == ["x", "one"]
    for (structure, columns, _), side, sign in zip(
        dense.header.get_axis(1).iter_structures(), "LR", (-1, 1), strict=True
    ):
        x, one = dense.get_fdata()[:, columns]
        gifti = nib.load(tmp_path / f"maps.{side}.func.gii")
        assert structure.endswith(gifti.meta["AnatomicalStructurePrimary"].removeprefix("Cortex").upper())
        np.testing.assert_array_equal(gifti.agg_data(), [x, one])
        np.testing.assert_allclose(x[inside], sign * points[inside, 0], atol=1e-3)
        assert np.allclose(one[inside], 1) and not one[beyond].any()


def test_what_cannot_be_exported_is_refused(tmp_path):
    def refused(message, has_maps=True, grid=None, n_scans=10, **keys):
        with pytest.raises(InputError, match=message):
            check_export(ExportSettings(**keys), has_maps, grid, n_scans)

    refused("none will be made", False, fsl=True)
    refused("at most 32,767", n_scans=40000, fsl=True)
    refused("holds 0 files", surfaces=tmp_path)
    write_surfaces(tmp_path, 10242)
    refused("has 10,242 vertices", surfaces=tmp_path)
    refused("the images are not", grid=Grid.from_affine((9, 9, 9), np.eye(4)), surfaces=tmp_path)
