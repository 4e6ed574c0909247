import numpy as np
import pandas as pd
import pytest

from hippoage.errors import InputError
from hippoage.io.motion import MOTION, read_confounds

# A shift of 0.2 mm along x, then a turn of 0.01 radians about z, which is 0.5 mm at 50 mm.
MM_RADIANS = np.array([[0, 0, 0, 0, 0, 0], [0.2, 0, 0, 0, 0, 0], [0.2, 0, 0, 0, 0, 0.01]])
MM_DEGREES = MM_RADIANS * np.repeat([1, 180 / np.pi], 3)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("rp_run.txt", MM_RADIANS),
        ("run_mcf.par", MM_RADIANS[:, [3, 4, 5, 0, 1, 2]]),
        ("Movement_Regressors.txt", np.hstack([MM_DEGREES, np.diff(MM_DEGREES, axis=0, prepend=0)])),
        ("dfile.1D", MM_DEGREES[:, [5, 3, 4, 2, 0, 1]]),
        ("motion.txt", MM_RADIANS[:, [3, 4, 5, 0, 1, 2]]),
    ],
)
def test_each_programs_order_and_units_give_the_same_displacement(tmp_path, name, values):
    np.savetxt(tmp_path / name, values)
    confounds = read_confounds(tmp_path / name, 3)
    np.testing.assert_allclose(confounds.values(confounds.motion_columns), MM_RADIANS, atol=1e-12)
    np.testing.assert_allclose(confounds.displacement_mm, [np.nan, 0.2, 0.5])
    assert bool(confounds.notes) == (name == "motion.txt")


def test_units_that_cannot_be_told_give_no_displacement_until_they_are_named(tmp_path):
    np.savetxt(tmp_path / "motion.txt", MM_DEGREES)
    assert read_confounds(tmp_path / "motion.txt").displacement_mm is None
    named = read_confounds(tmp_path / "motion.txt", motion_format="hcp")
    np.testing.assert_allclose(named.displacement_mm, [np.nan, 0.2, 0.5])


def test_the_hcps_cleaned_regressors_are_not_taken_for_distances(tmp_path):
    np.savetxt(path := tmp_path / "Movement_Regressors_hp0_clean.txt", np.ones((3, 24)))
    assert read_confounds(path).displacement_mm is None


@pytest.mark.parametrize("separator", ["\t", ","])
def test_the_earliest_fmriprep_names_are_understood(tmp_path, separator):
    frame = pd.DataFrame(MM_RADIANS, columns=["X", "Y", "Z", "RotX", "RotY", "RotZ"])
    frame.to_csv(tmp_path / "confounds.txt", sep=separator, index=False)
    np.testing.assert_allclose(read_confounds(tmp_path / "confounds.txt").displacement_mm, [np.nan, 0.2, 0.5])


def test_displacement_from_parameters_equals_fmripreps_own(shared, tmp_path):
    real = pd.read_csv(next((shared / "data/confounds").glob("sub-104*.tsv")), sep="\t")
    real[list(MOTION)].to_csv(tmp_path / "motion.tsv", sep="\t", index=False)
    ours = read_confounds(tmp_path / "motion.tsv").displacement_mm
    np.testing.assert_allclose(ours, real["framewise_displacement"], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "is empty"), ("1 2 3\n4 5\n", "not rows of numbers"), ("a\tb\n1\t2\n3\tx\n", 'row 3: b is "x"')],
)
def test_a_damaged_file_says_what_is_wrong(tmp_path, text, message):
    (tmp_path / "confounds.tsv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_confounds(tmp_path / "confounds.tsv").values(["b"])


@pytest.mark.parametrize(
    "style",
    [
        {"sep": "\t", "encoding": "utf-16"},
        {"sep": ";"},
        {"sep": ";", "decimal": ","},
        {"sep": "\t", "decimal": ","},
        {"sep": " ", "decimal": ","},
        {"sep": ","},
    ],
)
def test_bare_numbers_are_read_in_any_encoding_and_convention(tmp_path, style):
    pd.DataFrame(MM_RADIANS).to_csv(tmp_path / "rp_run.txt", header=False, index=False, **style)
    np.testing.assert_array_equal(read_confounds(tmp_path / "rp_run.txt").frame, MM_RADIANS)


def test_comments_above_bare_numbers_are_skipped(tmp_path):
    np.savetxt(tmp_path / "rp_run.txt", MM_RADIANS, fmt="%9.4f", header="made by hand, today\nmm, radians")
    np.testing.assert_array_equal(read_confounds(tmp_path / "rp_run.txt").frame, MM_RADIANS)


@pytest.mark.parametrize(
    ("header", "values", "motion_format"),
    [
        ("x y z pitch roll yaw", MM_RADIANS, "spm"),
        ("x y z pitch roll yaw", MM_RADIANS, "auto"),
        ("X Y Z Pitch Roll Yaw", MM_DEGREES, "hcp"),
        ("rx_deg ry_deg rz_deg tx ty tz", MM_DEGREES[:, [3, 4, 5, 0, 1, 2]], "auto"),
        ("V1 V2 V3 V4 V5 V6", MM_RADIANS[:, [3, 4, 5, 0, 1, 2]], "fsl"),
        (" ".join(MOTION).upper(), MM_RADIANS, "auto"),
    ],
)
@pytest.mark.parametrize("untidy", [False, True])
def test_a_header_of_the_users_own_gives_the_displacement(tmp_path, header, values, motion_format, untidy):
    frame = pd.DataFrame(values, columns=header.split())
    (frame.assign(remark="fine") if untidy else frame).to_csv(tmp_path / "m.tsv", sep="\t", index=untidy)
    confounds = read_confounds(tmp_path / "m.tsv", 3, motion_format)
    np.testing.assert_allclose(confounds.displacement_mm, [np.nan, 0.2, 0.5])


def test_six_other_confounds_are_not_taken_for_motion(tmp_path):
    pd.DataFrame(MM_RADIANS, columns=list("abcdef")).to_csv(tmp_path / "m.tsv", sep="\t", index=False)
    assert read_confounds(tmp_path / "m.tsv").displacement_mm is None


@pytest.mark.parametrize("header", ["", "\t".join(MOTION) + "\n"])
def test_a_spreadsheet_error_is_a_gap_and_no_comment(tmp_path, header):
    (tmp_path / "rp_a.txt").write_text(header + "\t1\t2\t0\t0\t0\n".join(["0.5", "#N/A", "0.7", ""]))
    np.testing.assert_equal(
        read_confounds(tmp_path / "rp_a.txt", 3).values(["trans_x"])[:, 0], [0.5, np.nan, 0.7]
    )
