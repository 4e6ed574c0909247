"""Input past a stated limit is refused before it is read."""

import tracemalloc
import zipfile
import zlib

import nibabel as nib
import numpy as np
import pytest

from hippoage.data import cohort, read_cohort
from hippoage.errors import InputError
from hippoage.io import sheet
from hippoage.io.bold import open_bold
from hippoage.io.images import read_grid, read_stack
from hippoage.io.motion import read_confounds
from hippoage.io.tables import read_table


def packed_zeros(path, shape, offset=352):
    """A whole, valid file: one deflated block of zeros is repeated, so the test does not have to pack them all."""
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header["vox_offset"] = offset
    packer = zlib.compressobj(9, wbits=31)
    start = packer.compress(header.binaryblock + bytes(2**22)) + packer.flush(zlib.Z_FULL_FLUSH)
    block = packer.compress(bytes(2**22)) + packer.flush(zlib.Z_FULL_FLUSH)
    path.write_bytes(start + block * ((offset + 4 * int(np.prod(shape))) // 2**22) + packer.flush())
    return path


def refusal_and_peak_bytes(read, path):
    tracemalloc.start()
    try:
        with pytest.raises(InputError) as refusal:
            read(path)
        return str(refusal.value), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("read", "shape", "offset", "cause"),
    [
        (read_stack, (512, 512, 512), 352, "nearly all of it is empty"),
        (read_grid, (128, 128, 128, 64), 352, "nearly all of it is empty"),
        (open_bold, (128, 128, 128, 64), 352, "nearly all of it is empty"),
        (open_bold, (2, 2, 2, 30_000), 352, "30000 frames"),
        (read_stack, (2, 2, 2), 2**29, "limit of 64 MB"),
    ],
)
def test_a_small_file_that_unpacks_to_a_huge_image_is_not_unpacked(tmp_path, read, shape, offset, cause):
    message, peak = refusal_and_peak_bytes(read, packed_zeros(tmp_path / "a.nii.gz", shape, offset))
    assert cause in message
    assert "a.nii.gz" in message
    assert peak < 2**22


def test_a_sparse_seed_on_the_finest_template_is_within_the_limits(tmp_path):
    assert read_grid(packed_zeros(tmp_path / "a.nii.gz", (364, 436, 364))).shape == (364, 436, 364)


@pytest.mark.parametrize("separator", "\t, ")
def test_too_many_columns_are_refused_before_any_is_split_off(tmp_path, separator):
    (tmp_path / "a.txt").write_text((separator.join(["ab"] * 400_000) + "\n") * 3)
    message, peak = refusal_and_peak_bytes(read_table, tmp_path / "a.txt")
    assert "50,000 columns" in message
    assert peak < 2**24


def test_a_workbooks_cells_are_counted_before_they_are_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_CELLS", 1000)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"<c/>" * 1001)
    with pytest.raises(InputError, match="too large"):
        read_table(tmp_path / "a.xlsx")


def test_a_wide_table_within_the_limits_keeps_every_column(tmp_path):
    rows = [["participant_id", "age", *(f"v{i}" for i in range(500))], ["a", "30", *map(str, range(500))]]
    (tmp_path / "a.tsv").write_text("\n".join(map("\t".join, rows)))
    table = read_cohort(tmp_path / "a.tsv", need_images=False).table
    assert table.iloc[0, 1:].tolist() == [30, *range(500)]


def test_finding_every_column_of_a_wide_table_does_not_cost_its_width_squared(tmp_path, monkeypatch):
    names, compared = [f"v{i}" for i in range(100)], []
    (tmp_path / "a.csv").write_text(",".join(["id", "age", *names]) + "\na" + ",30" * 101)
    wide = read_cohort(tmp_path / "a.csv", need_images=False)
    monkeypatch.setattr(cohort, "name_key", lambda name: compared.append(name) or name)
    assert list(map(wide.column, names)) == names
    assert len(compared) < 10 * len(names)


def test_confounds_have_the_limits_of_any_table(tmp_path):
    with (tmp_path / "a.tsv").open("wb") as file:
        file.truncate(sheet.MAX_BYTES + 1)
    message, peak = refusal_and_peak_bytes(read_confounds, tmp_path / "a.tsv")
    assert "too large" in message
    assert peak < 2**22
