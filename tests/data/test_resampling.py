import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.data import cache_volumes, read_cohort
from hippoage.data.resampling import choose_grid, resample_smoothly
from hippoage.errors import InputError
from hippoage.io import Grid, Mask, Volume, write_volume


def grid_of(mm, corner=(-90, -120, -80), view=(180, 216, 180), flip=False):
    shape, affine = tuple(int(side // mm) for side in view), np.diag([mm, mm, mm, 1.0])
    affine[:3, 3] = corner
    if flip:
        affine[0, [0, 3]] = -mm, corner[0] + mm * (shape[0] - 1)
    return Grid.from_affine(shape, affine)


def brain(grid, person=0, shift=(0, 0, 0), size=1.0):
    """An ellipsoid, holding a plane that trilinear interpolation and smoothing both keep."""
    mm = (grid.coordinates_mm() - shift) / size
    inside = (((mm - (0, -15, 10)) / (70, 85, 65)) ** 2).sum(axis=-1) < 1
    return inside * (3 + person / 10 + mm @ (0.01, 0.005, -0.008))


def write(folder, scans):
    for person, (grid, values) in enumerate(scans):
        write_volume(folder / f"{person}.nii", values, grid)
    rows = [{"participant_id": f"p{i}", "age": 30 + i, "image": f"{i}.nii"} for i in range(len(scans))]
    pd.DataFrame(rows).to_csv(folder / "t.csv", index=False)
    return read_cohort(folder / "t.csv")


@pytest.mark.parametrize("onto", [True, 9.0, grid_of(7)])
def test_scans_of_any_voxel_size_and_order_land_on_one_grid(tmp_path, onto):
    grids = [grid_of(6), grid_of(6), grid_of(4, (-88, -119, -75), flip=True), grid_of(8)]
    cohort = write(tmp_path, [(grid, brain(grid, person)) for person, grid in enumerate(grids)])
    volumes = cache_volumes(cohort, onto=onto)
    assert volumes.grid.voxel_mm == pytest.approx([{True: 6, 9.0: 9}.get(onto, 7)] * 3)
    core, far = brain(volumes.grid, size=0.6) != 0, brain(volumes.grid, size=1.35) == 0
    for person in range(4):
        np.testing.assert_allclose(
            volumes.scan(person)[0, core], brain(volumes.grid, person)[core], atol=1e-4
        )
        assert not volumes.scan(person)[0, far].any()
    with pytest.raises(InputError, match="data.resample=true"):
        cache_volumes(cohort)


def test_detail_too_fine_for_the_new_voxels_is_not_aliased():
    fine, coarse = grid_of(1, view=(60, 20, 20)), grid_of(4, view=(60, 20, 20))
    # Sampled every 4 mm with no smoothing, this wave would come out as a constant 3.
    wave = 2 + np.cos(np.indices(fine.shape)[0] * np.pi / 2)
    np.testing.assert_allclose(resample_smoothly(Volume(wave, fine), coarse)[2:-2], 2, atol=0.05)


def test_missing_values_stay_missing_and_do_not_dim_their_neighbours():
    fine = grid_of(3)
    values = resample_smoothly(Volume(np.where(brain(fine) != 0, 5, np.nan), fine), grid_of(6))
    np.testing.assert_allclose(values[np.isfinite(values)], 5, rtol=1e-5)
    assert np.isfinite(values).sum() == pytest.approx(np.count_nonzero(brain(fine)) / 8, rel=0.02)


def test_a_new_voxel_size_keeps_the_centre():
    mni = Grid.from_affine((61, 73, 61), nib.affines.from_matvec(3 * np.eye(3), (-90, -126, -72)))
    assert choose_grid([mni], 5.0).coordinates_mm().mean(axis=(0, 1, 2)) == pytest.approx([0, -18, 18])
    with pytest.raises(InputError, match="voxel size of 0.5 to 32"):
        choose_grid([mni], 0.0)


@pytest.mark.parametrize("against_mask", [True, False])
def test_a_brain_that_lies_elsewhere_is_refused_and_a_short_view_is_not(tmp_path, against_mask):
    usual, wide, short = grid_of(6), grid_of(5, (-150,) * 3, (300,) * 3), grid_of(5, (-90, -120, -10))
    noise = np.random.default_rng(0).uniform(0, 0.05, wide.shape)
    scans = [(usual, brain(usual, person)) for person in range(5)]
    scans += [(short, brain(short)), (wide, brain(wide, 1, size=1.1) + noise)]
    scans += [
        (wide, brain(wide, shift=(0, 25, -10)) + noise),
        (wide, brain(wide, size=0.5)),
        (wide, noise * 0 + 1),
    ]
    with pytest.raises(InputError) as error:
        cache_volumes(write(tmp_path, scans), onto=Mask(usual, brain(usual) != 0) if against_mask else True)
    expected = [("p7", "mm from where"), ("p8", "times as wide"), ("p9", "constant")]
    for problem, (person, cause) in zip(error.value.problems, expected, strict=True):
        assert person in problem and cause in problem


def test_the_key_reaches_the_commands(cli, small_cohort, tmp_path):
    table = small_cohort(tmp_path, 4)
    result = cli("check", f"data.table={table}", "data.resample=8", f"output={tmp_path / 'checked'}")
    assert result.code == 0 and "7x8x6 voxels of 8x8x8 mm" in " ".join(result.text.split())
    result = cli("connectivity", f"data.table={table}", "data.resample=true", f"output={tmp_path / 'fc'}")
    assert result.code != 0 and "applies to maps" in result.text
