import gzip
import tracemalloc
from itertools import permutations, product

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.images import (
    image_files,
    read_stack,
    read_volume,
    resample,
    warn_of_orientation,
    write_volume,
)
from hippoage.io.mask import Mask, read_mask

VALUES = np.random.default_rng(0).normal(size=(6, 7, 5)).astype(np.float32)
AFFINE = nib.affines.from_matvec(np.diag([2.0, 3, 4]), [-5, -9, -8])
NIFTI = nib.Nifti1Image(VALUES, AFFINE).to_bytes()
quick = settings(max_examples=50, derandomize=True, deadline=None, database=None)


def with_header(**fields):
    header = nib.Nifti1Header(NIFTI[:348])
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + NIFTI[348:]


def saved(path, content):
    path.write_bytes(content) if isinstance(content, bytes) else nib.save(content, path)
    return path


def test_every_orientation_reads_as_ras_and_is_written_back_as_it_was(tmp_path):
    for axes, flips in product(permutations(range(3)), product((1, -1), repeat=3)):
        stored = nib.Nifti1Image(VALUES, AFFINE).as_reoriented(np.column_stack([axes, flips]))
        volume = read_volume(saved(tmp_path / "in.nii", stored))
        np.testing.assert_array_equal(volume.data, VALUES)
        np.testing.assert_allclose(volume.grid.affine, AFFINE)
        write_volume(tmp_path / "out.nii.gz", volume.data, volume.grid)
        written = nib.load(tmp_path / "out.nii.gz")
        np.testing.assert_array_equal(written.get_fdata(), stored.get_fdata())
        np.testing.assert_allclose(written.affine, stored.affine)


FORMATS = {
    "two.nii.gz": nib.Nifti2Image(VALUES, AFFINE),
    "pair.img": nib.Nifti1Pair(VALUES, AFFINE),
    "pair.img.gz": nib.Nifti1Pair(VALUES, AFFINE),
    "spm.img": nib.Spm2AnalyzeImage(VALUES, AFFINE),
    "freesurfer.mgz": nib.MGHImage(VALUES, AFFINE),
    "big-endian.nii.gz": nib.Nifti1Image(VALUES, AFFINE, nib.Nifti1Header(endianness=">")),
    "trailing.nii": nib.Nifti1Image(VALUES[..., None, None], AFFINE),
    "CAPITALS.NII.GZ": gzip.compress(NIFTI),
    "two-members.nii.gz": gzip.compress(NIFTI[:500]) + gzip.compress(NIFTI[500:]),
    "qform.nii": with_header(sform_code=0, qform_code=1, srow_x=0),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_volume(tmp_path, name):
    volume = read_volume(saved(tmp_path / name, FORMATS[name]))
    np.testing.assert_array_equal(volume.data, VALUES)
    np.testing.assert_allclose(volume.grid.affine, AFFINE)
    assert volume.data.dtype == np.float32 and volume.data.flags.writeable
    assert volume.grid.space_code != 0


@pytest.mark.parametrize(
    ("name", "volumes", "mean"),
    [
        ("anatomical.nii", 1, 8401.066726),
        ("functional.nii", 20, 3637.408514),
        ("example4d.nii.gz", 2, 172.908115),
        ("example_nifti2.nii.gz", 2, 450.9636719),
        ("reoriented_anat_moved.nii", 1, 2725.588532),
        ("resampled_anat_moved.nii", 1, 8442.219062),
        ("standard.nii.gz", 1, 54.64285714),
        ("test.mgz", 2, -0.1296381153),
        ("tiny.mnc", 1, 0.6060281892),
        ("scaled+tlrc.HEAD", 1, 0.0002391964535),
        ("anatomical_pair.hdr", 1, 8401.066726),
    ],
)
def test_real_awkward_files_give_their_published_means(shared, name, volumes, mean):
    stack = read_stack(shared / "data/nifti" / name)
    assert len(stack.data) == volumes
    assert np.nanmean(stack.data, dtype=float) == pytest.approx(mean, rel=1e-6)
    canonical = nib.as_closest_canonical(nib.load(shared / "data/nifti" / name))
    np.testing.assert_allclose(stack.grid.affine, canonical.affine, atol=1e-4)
    np.testing.assert_allclose(
        stack.data[-1], np.squeeze(canonical.get_fdata())[(..., -1) if volumes > 1 else ...], rtol=1e-6
    )


def test_real_analyze_pairs_keep_their_nans_and_admit_their_doubt(shared):
    paths = sorted((shared / "data/wager_emotion").glob("*.img"))
    volumes = [read_volume(path) for path in paths]
    assert np.isfinite([volume.data for volume in volumes]).all(axis=0).sum() == 75_919
    assert volumes[0].grid.space_code == 0
    assert image_files(paths[0]) == [paths[0].with_suffix(".hdr"), paths[0]]


@pytest.mark.parametrize(
    ("fields", "doubtful"),
    [
        ({"sform_code": 0}, True),
        ({"qform_code": 1, "srow_x": [-2, 0, 0, 5]}, True),
        ({"qform_code": 1, "srow_x": [2, 0, 0, 50]}, False),
    ],
)
def test_left_and_right_that_rest_on_an_assumption_are_warned_of(tmp_path, caplog, fields, doubtful):
    volume = read_volume(saved(tmp_path / "a.nii", with_header(**fields)))
    warn_of_orientation({tmp_path / "a.nii": volume.grid})
    assert ("which side is left" in caplog.text) == doubtful
    write_volume(tmp_path / "out.nii", volume.data, volume.grid)
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii").affine, nib.load(tmp_path / "a.nii").affine)


def one_bit_flipped():
    packed = bytearray(gzip.compress(nib.Nifti1Image(np.ones((30, 30, 30), "f4"), AFFINE).to_bytes(), 0))
    packed[5000] ^= 64
    return bytes(packed)


CORTEX = nib.cifti2.BrainModelAxis.from_mask(np.ones(9), name="cortex_left")
FAULTS = {
    "a.dscalar.nii": (
        nib.Cifti2Image(np.ones((1, 9)), (nib.cifti2.ScalarAxis(["a"]), CORTEX)),
        "surface file",
    ),
    "a.func.gii": (nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(VALUES.ravel())]), "surface file"),
    "broken.gii": (b"<GIFTI", "surface file"),
    "lh.thickness.mgh": (nib.MGHImage(np.ones((10242, 1, 1), "f4"), AFFINE), "surface file"),
    "complex.nii": (nib.Nifti1Image(VALUES.astype("c8"), AFFINE), "complex numbers"),
    "colour.nii": (nib.Nifti1Image(np.zeros((2, 2, 2), [(band, "u1") for band in "RGB"]), AFFINE), "colours"),
    "flat.nii": (nib.Nifti1Image(VALUES[0], AFFINE), "no volume"),
    "series.nii": (nib.Nifti1Image(np.ones((2, 2, 2, 3)), AFFINE), "holds 3 volumes"),
    "nowhere.nii": (with_header(srow_x=0), "nowhere in space"),
    "offset.nii": (with_header(vox_offset=0), "vox_offset"),
    "cut.nii": (NIFTI[:-1], "truncated"),
    "cut.nii.gz": (one_bit_flipped()[:50_000], "truncated"),
    "flipped.nii.gz": (one_bit_flipped(), "corrupt"),
    "empty.nii.gz": (b"", "is empty"),
    "plain.nii.gz": (NIFTI, "Rename it to end in .nii."),
    "packed.nii": (gzip.compress(NIFTI), "Rename it to end in .nii.gz"),
    "pointer.nii.gz": (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    "slice.dcm": (bytes(128) + b"DICM", "dcm2niix"),
    "other.mgz": (gzip.compress(NIFTI), "cannot be read as an image"),
    "alone.hdr": (nib.Nifti1Pair(VALUES, AFFINE).header.binaryblock, "alone.img, which is missing"),
    "alone.img": (VALUES.tobytes(), "Keep its .hdr file beside it"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_with_its_file(tmp_path, name):
    content, message = FAULTS[name]
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_volume(saved(tmp_path / name, content))


def test_what_is_not_a_file_is_explained(tmp_path):
    (tmp_path / "link.nii").symlink_to("not-fetched")
    for name, message in (
        ("link.nii", "datalad get"),
        (".", "is a folder"),
        ("x" * 300 + ".nii", "too long"),
    ):
        with pytest.raises(InputError, match=message):
            image_files(tmp_path / name)


@pytest.mark.parametrize(
    "shape", [(3000, 3000, 3000, 1), (100, 100, 100, 25_000), (512, 512, 512, 4), (500, 500, 99, 1)]
)
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_lying_header_is_refused_in_little_memory(tmp_path, name, shape):
    content = with_header(dim=[4, *shape, 1, 1, 1]) + np.random.default_rng(0).bytes(200_000)
    saved(tmp_path / name, gzip.compress(content, 1) if name.endswith("gz") else content)
    tracemalloc.start()
    with pytest.raises(InputError, match="header claims"):
        read_stack(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


@pytest.mark.filterwarnings("ignore")
@settings(quick, max_examples=200)
@given(
    st.dictionaries(st.integers(40, 123) | st.integers(252, 351), st.integers(0, 255), min_size=1, max_size=4)
)
def test_a_damaged_header_gives_a_volume_or_a_message(tmp_path_factory, damage):
    content = bytes(damage.get(index, byte) for index, byte in enumerate(NIFTI))
    try:
        stack = read_stack(saved(tmp_path_factory.getbasetemp() / "damaged.nii", content))
    except InputError as error:
        assert "damaged.nii" in str(error)
    else:
        assert stack.data.shape[1:] == stack.grid.shape
        assert np.isfinite(stack.grid.affine).all()


@quick
@given(
    arrays(np.int16, array_shapes(min_dims=3, max_dims=4, max_side=4)),
    st.sampled_from(["<i2", ">i2", "<i4", ">f4", "<f8"]),
    st.sampled_from([(1, 0), (0.25, -3.5)]),
    st.sampled_from(["any.nii", "any.nii.gz"]),
)
def test_any_stored_type_and_scaling_gives_the_true_values(tmp_path_factory, stored, dtype, scaling, name):
    image = nib.Nifti1Image(stored.astype(dtype), AFFINE, nib.Nifti1Header(endianness=dtype[0]), dtype=dtype)
    image.header.set_slope_inter(*scaling)
    stack = read_stack(saved(tmp_path_factory.getbasetemp() / name, image))
    true = stored.reshape(*stored.shape[:3], -1).astype(float) * scaling[0] + scaling[1]
    np.testing.assert_array_equal(stack.data, np.moveaxis(true, -1, 0))


def test_grids_match_through_rounding_but_not_through_a_shift_or_a_turn():
    shape, affine = (182, 218, 182), nib.affines.from_matvec(np.eye(3), [-90, -126, -72])
    grid = Grid.from_affine(shape, affine)
    assert grid.matches(Grid.from_affine(shape, affine + 1e-4 * (np.arange(4) < 3)[:, None]))
    assert not grid.matches(Grid.from_affine(shape, nib.affines.from_matvec(np.eye(3), [-90.25, -126, -72])))
    turned = Grid.from_affine(
        shape, affine @ nib.affines.from_matvec(nib.eulerangles.euler2mat(np.radians(1)))
    )
    assert not grid.matches(turned)
    assert turned.describe() == grid.describe() + ", tilted by 1 degrees"


def test_resampling_keeps_a_ramp_in_space(tmp_path):
    def ramp(grid):
        return grid.coordinates_mm() @ [1.0, -2, 3]

    coarse = Grid.from_affine(VALUES.shape, AFFINE)
    fine = Grid.from_affine((5, 6, 4), nib.affines.from_matvec(np.diag([-1.0, 1.5, 1]), [2, -4, -3]))
    write_volume(tmp_path / "ramp.nii", ramp(coarse), coarse)
    np.testing.assert_allclose(resample(read_volume(tmp_path / "ramp.nii"), fine), ramp(fine), atol=1e-5)


def test_a_mask_is_its_non_zero_voxels_in_any_orientation(tmp_path):
    image = nib.Nifti1Image(np.where(VALUES > 0, 1, np.nan), AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    path = saved(tmp_path / "mask.nii", image)
    np.testing.assert_array_equal(read_mask(path, Grid.from_affine(VALUES.shape, AFFINE)).inside, VALUES > 0)
    with pytest.raises(InputError, match="no voxel"):
        read_mask(path, Grid.from_affine((3, 3, 3), nib.affines.from_matvec(np.eye(3), [99, 99, 99])))


@quick
@given(
    arrays(bool, array_shapes(min_dims=3, max_dims=3, max_side=4)),
    array_shapes(min_dims=0, max_dims=2, max_side=3),
    st.sampled_from([0, -1, np.nan]),
    st.sampled_from("CF"),
)
def test_unmask_undoes_mask(inside, leading, fill, order):
    mask = Mask(Grid.from_affine(inside.shape, AFFINE), inside)
    shape = leading + inside.shape
    volumes = np.asarray(np.arange(1, np.prod(shape) + 1).reshape(shape), order=order)
    values = mask.apply(volumes)
    np.testing.assert_array_equal(values, volumes[..., inside])
    np.testing.assert_array_equal(mask.unmask(values, fill), np.where(inside, volumes, fill))


def test_arrays_of_another_shape_are_not_masked():
    mask = Mask(Grid.from_affine(VALUES.shape, AFFINE), VALUES > 0)
    with pytest.raises(ValueError, match="do not end in"):
        mask.apply(VALUES.T)
    with pytest.raises(ValueError, match="do not end in"):
        mask.unmask(np.ones(1))
