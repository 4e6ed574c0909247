import tracemalloc

import nibabel as nib
import numpy as np
import pytest

from hippoage.io import bold as module
from hippoage.io.bold import open_bold


def streamed(path):
    bold = open_bold(path)
    return np.stack([bold.grid.to_stored(bold.unflatten(frame)).copy() for frame in bold.frames()], axis=-1)


@pytest.mark.parametrize("name", ["run.nii", "run.nii.gz", "run.nii.bz2", "run.img", "run.mgz"])
def test_streamed_frames_equal_nibabels_array(tmp_path, monkeypatch, name):
    monkeypatch.setattr(module, "_BLOCK_BYTES", 3 * 4 * 5 * 4 * 2)
    monkeypatch.setattr(module, "_BYTES_AHEAD", 1)
    data = np.random.default_rng(0).standard_normal((3, 4, 5, 7)).astype(np.float32)
    nib.save(nib.Nifti1Image(data, np.diag([-2, 2, 2, 1])), tmp_path / name)
    np.testing.assert_array_equal(streamed(tmp_path / name), data)


def test_large_frames_are_not_read_far_ahead(tmp_path):
    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.float32), np.eye(4)).header
    header.set_data_shape((182, 218, 182, 30))
    header.set_data_offset(352)
    with (tmp_path / "run.nii").open("wb") as file:
        header.write_to(file)
        file.truncate(352 + 182 * 218 * 182 * 30 * 4)
    tracemalloc.start()
    try:
        next(open_bold(tmp_path / "run.nii").frames())
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["functional.nii", "example4d.nii.gz", "example_nifti2.nii.gz", "test.mgz"])
def test_awkward_real_files_stream_as_nibabel_reads_them(shared, name):
    path = shared / "data/nifti" / name
    np.testing.assert_allclose(streamed(path), nib.load(path).get_fdata(), rtol=1e-6)
