import os

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.data import cache_volumes, entries, read_cohort
from hippoage.data.screening import far_in_scale
from hippoage.errors import InputError


@pytest.fixture
def table(small_cohort, tmp_path):
    return small_cohort(tmp_path, 6)


def load(table):
    return cache_volumes(read_cohort(table), folder=table.parent / "cache")


def test_scans_equal_what_nibabel_reads(table):
    expected = np.stack([nib.load(table.parent / f"4_{side}.nii").get_fdata() for side in ("left", "right")])
    volumes, box = load(table), (slice(0, 5), slice(3, 16), slice(2, 4))
    np.testing.assert_array_equal(volumes.scan(4), expected)
    np.testing.assert_array_equal(volumes.scan(4, box), expected[(slice(None), *box)])
    np.testing.assert_array_equal(volumes.brain(range(6)).inside, expected[0] != 0)


def test_images_are_decoded_once(table, monkeypatch):
    first = load(table)
    monkeypatch.setattr(entries, "read_stack", lambda path: pytest.fail(f"{path} was read again"))
    np.testing.assert_array_equal(load(table).scan(0), first.scan(0))


def test_an_edit_is_seen_even_if_size_and_time_stay(table):
    before, path = load(table).scan(0)[0], table.parent / "0_left.nii"
    status, image = path.stat(), nib.load(path, mmap=False)
    nib.save(nib.Nifti1Image(2 * image.get_fdata(dtype="f4"), image.affine), path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size
    np.testing.assert_array_equal(load(table).scan(0)[0], 2 * before)


def test_a_scan_stored_in_another_orientation_is_the_same_scan(table):
    before, path = load(table), table.parent / "2_left.nii"
    nib.save(nib.load(path, mmap=False).as_reoriented([[1, -1], [0, 1], [2, -1]]), path)
    after = load(table)
    assert after.fingerprints == before.fingerprints
    np.testing.assert_array_equal(after.grids[2].stored_affine, nib.load(path).affine)


def test_a_4d_image_is_a_stack_of_channels_and_nan_is_missing(tmp_path):
    data = np.random.default_rng(0).normal(size=(2, 5, 6, 7, 3)).astype("f4")
    data[1, 0, 0, 0, 2] = np.nan
    for index, stack in enumerate(data):
        nib.save(nib.Nifti1Image(stack, np.eye(4)), tmp_path / f"{index}.nii.gz")
    rows = {"participant_id": ["a", "b"], "age": [30, 40], "image": ["0.nii.gz", "1.nii.gz"]}
    pd.DataFrame(rows).to_csv(tmp_path / "t.csv", index=False)
    volumes = load(tmp_path / "t.csv")
    assert volumes.channels == ("image_0", "image_1", "image_2")
    np.testing.assert_array_equal(volumes.scan(1), np.nan_to_num(np.moveaxis(data[1], -1, 0)))
    assert (volumes.finite([0]).n_voxels, volumes.finite([0, 1]).n_voxels) == (210, 209)


def test_every_bad_image_is_reported_at_once(table):
    folder, affine = table.parent, np.diag([4.0, 4, 4, 1])
    (folder / "0_left.nii").unlink()
    nib.save(nib.Nifti1Image(np.full((14, 16, 12), 3, "f4"), affine), folder / "1_left.nii")
    nib.save(nib.Nifti1Image(np.arange(60, dtype="f4").reshape(3, 4, 5), affine), folder / "2_left.nii")
    (folder / "5_right.nii").write_bytes((folder / "3_right.nii").read_bytes())
    with pytest.raises(InputError) as error:
        load(table)
    expected = {
        "sub-000": "no such file",
        "sub-001": "constant",
        "sub-002": "another grid",
        "sub-005": "same image",
    }
    assert len(error.value.problems) == 4
    for person, cause in expected.items():
        assert any(person in problem and cause in problem for problem in error.value.problems)


def test_an_image_on_another_grid_is_refused_from_its_header(table):
    path = table.parent / "2_left.nii"
    nib.save(nib.Nifti1Image(np.arange(60, dtype="f4").reshape(3, 4, 5), np.eye(4)), path)
    with pytest.raises(InputError, match="another grid"):
        load(table)
    assert len(list((table.parent / "cache").rglob("*.f32"))) == 11


def test_one_persons_sessions_may_share_a_channel_but_not_all(table):
    rows = pd.read_csv(table, sep="\t").assign(session_id=range(6))
    rows.loc[1, ["participant_id", "image_right"]] = ["sub-000", "0_right.nii"]
    rows.to_csv(table, sep="\t", index=False)
    assert len(load(table)) == 6
    (table.parent / "1_left.nii").write_bytes((table.parent / "0_left.nii").read_bytes())
    with pytest.raises(InputError, match="same image"):
        load(table)


@pytest.mark.parametrize("factor", [0.01, 2, 100])
def test_a_scan_on_another_scale_is_named(table, factor, caplog):
    load(table)
    assert not caplog.text
    image = nib.load(table.parent / "3_right.nii", mmap=False)
    nib.save(
        nib.Nifti1Image(factor * image.get_fdata(dtype="f4"), image.affine), table.parent / "3_right.nii"
    )
    load(table)
    assert len(caplog.messages) == 1 and 'right values of "sub-003" are on another scale' in caplog.text
    assert float(caplog.text.split("the first is ")[1].split()[0]) == pytest.approx(factor, rel=0.03)


@pytest.mark.parametrize("n", [6, 12, 30, 7000])
def test_scales_that_merely_vary_are_rarely_called_odd(n):
    cohorts = np.random.default_rng(n).lognormal(0, 0.3, (200, n))
    assert np.mean([len(far_in_scale(rms, 1.5)) > 0 for rms in cohorts]) <= 0.02


def test_a_row_whose_channels_are_one_image_is_named(table, caplog):
    (table.parent / "2_left.nii").write_bytes((table.parent / "2_right.nii").read_bytes())
    load(table)
    assert 'two channels of "sub-002" are the same image' in caplog.text


def test_an_entry_knows_its_scale(table):
    values = nib.load(table.parent / "0_left.nii").get_fdata()
    assert load(table).entries[0][0].rms == pytest.approx([np.sqrt(np.mean(values[values != 0] ** 2))])


def test_each_scan_keeps_its_site_in_a_subset(table):
    assert load(table).subset([1]).sites == ()
    rows = pd.read_csv(table, sep="\t").assign(site=["A", "B", None, "A", "C", "B"])
    rows.to_csv(table, sep="\t", index=False)
    assert load(table).subset([4, 2, 0]).sites == ("C", None, "A")
