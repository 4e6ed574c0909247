"""Our maps against nilearn's, voxel by voxel."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds, load_confounds_strategy
from nilearn.signal import clean
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from hippoage.connectivity import Method, Seeds, connect, correlation, smoothing
from hippoage.connectivity.cleaning import filter_matrix
from hippoage.connectivity.nuisance import choose_nuisance
from hippoage.data import read_runs
from hippoage.io.motion import MOTION, read_confounds
from hippoage.simulate import simulate_bold

CLOSE = 1e-3
REAL_CONFOUNDS = {
    "whole": "sub-104_task-sharedreward_run-1_desc-confounds_timeseries",
    "early": "fmriprep-1.4_desc-confounds_regressors",
    "restless": "fmriprep-21_desc-confounds_timeseries",
}


def difference(ours, theirs):
    assert np.abs(theirs).max() > 0.3
    return np.abs(ours - theirs).max()


def with_displacement(study, censored, frames=100):
    columns = {"framewise_displacement": np.where(np.isin(np.arange(frames), censored), 0.9, 0.1)}
    columns |= dict(
        zip(["csf", "non_steady_state_outlier00"], [np.sin(np.arange(frames) / 3), 0], strict=True)
    )
    pd.DataFrame(columns).to_csv(study.folder / "confounds.tsv", sep="\t", index=False)
    return np.setdiff1d(np.arange(frames), censored)


def real_run(study, shared, which):
    """A made-up run under the name by which nilearn finds a real confounds file."""
    source = shared / "data/confounds" / REAL_CONFOUNDS[which]
    for extension in (".tsv", ".json"):
        copy = study.folder / f"sub-01_task-rest_desc-confounds_timeseries{extension}"
        shutil.copyfile(f"{source}{extension}", copy)
    frames = len(pd.read_csv(f"{source}.tsv", sep="\t"))
    bold = study.run("sub-01_task-rest_space-MNI_desc-preproc_bold.nii.gz", frames=frames)
    return bold, study.table({"bold": bold, "confounds": copy.with_suffix(".tsv")})


@pytest.mark.parametrize(
    ("method", "masker"),
    [
        (Method(), {}),
        (Method(fwhm_mm=0), {"smoothing_fwhm": None}),
        (Method(fwhm_mm=11, detrend=False), {"smoothing_fwhm": 11, "detrend": False}),
        (Method(band_hz=(None, None)), {"high_pass": None, "low_pass": None}),
        (
            Method(band_hz=(None, 0.08), detrend=False),
            {"high_pass": None, "low_pass": 0.08, "detrend": False},
        ),
        (Method(band_hz=(0.02, None)), {"high_pass": 0.02, "low_pass": None}),
    ],
)
def test_cleaning_equals_nilearn(study, method, masker):
    bold = study.run()
    connect(read_runs(study.table({"bold": bold})), study.out, method=method)
    assert difference(study.map("left"), study.nilearn(bold, **masker)) < CLOSE
    assert difference(study.map("right"), study.nilearn(bold, study.labels == 53, **masker)) < CLOSE
    written = nib.load(study.out / study.read()["image_left"][0])
    np.testing.assert_allclose(written.affine, study.affine)


def test_signal_outside_the_mask_is_smoothed_in_as_nilearn_does(study):
    bold = study.run(stripped=False, frames=240, tr=0.72)
    small = study.brain & (study.points[..., 0] < -15)
    table = study.table({"bold": bold, "mask": study.save("small.nii.gz", small.astype(np.uint8))})
    connect(read_runs(table), study.out, seeds=Seeds(labels={"left": 17}))
    assert difference(study.map(), study.nilearn(bold, mask=small, tr=0.72)) < CLOSE


def test_a_voxel_that_is_zero_in_the_first_frame_is_not_lost(study):
    data = study.series()
    data[11, 7, 6, 0] = 0
    bold = study.save("run.nii.gz", data, tr=2)
    connect(read_runs(study.table({"bold": bold})), study.out)
    assert difference(study.map(), study.nilearn(bold)) < CLOSE


def test_a_run_too_big_for_one_pass_takes_several(study, monkeypatch):
    monkeypatch.setattr(correlation, "_COMPONENT_BYTES", 4 * 20 * study.brain.sum())
    monkeypatch.setattr(correlation, "_BUFFER_BYTES", 1)
    connect(read_runs(study.table({"bold": study.run()})), study.out)
    assert difference(study.map(), study.nilearn(study.folder / "run.nii.gz")) < CLOSE


def test_nan_counts_as_no_signal_whether_in_every_frame_or_one(study, caplog):
    data, alive = study.series(), study.brain.copy()
    alive[11, 7, 6] = False
    expected = study.nilearn(study.save("zero.nii", data * alive[..., None]), mask=alive)
    data[~study.brain], data[11, 7, 6, 30] = np.nan, np.inf
    connect(read_runs(study.table({"bold": study.save("run.nii", data, tr=2)})), study.out)
    assert difference(study.map(), expected) < CLOSE
    assert "NaN or infinity" in caplog.text


def test_permuted_axes_give_the_same_map_in_their_own_orientation(study):
    turned = nib.load(study.run()).as_reoriented(np.array([[2, -1], [0, 1], [1, -1]]))
    study.save("turned.nii.gz", np.asarray(turned.dataobj), turned.affine, tr=2)
    connect(read_runs(study.table({"bold": "turned.nii.gz"})), study.out)
    expected = nib.Nifti1Image(study.nilearn(study.folder / "run.nii.gz"), study.affine)
    assert (
        difference(study.map(), expected.as_reoriented(np.array([[2, -1], [0, 1], [1, -1]])).get_fdata())
        < CLOSE
    )


@pytest.mark.parametrize("fisher_z", [False, True])
def test_runs_are_averaged_after_dropping_their_first_frames(study, fisher_z):
    runs = [study.run("a.nii", seed=1), study.run("b.nii", seed=2, frames=70)]
    table = study.table(*({"bold": bold} for bold in runs))
    connect(read_runs(table), study.out, method=Method(drop_frames=6, fisher_z=fisher_z))
    maps = [study.nilearn(nib.load(bold).slicer[..., 6:]) for bold in runs]
    assert difference(study.map(), np.mean(np.arctanh(maps) if fisher_z else maps, axis=0)) < CLOSE
    assert study.read()["minutes"][0] == pytest.approx((94 + 64) * 2 / 60, abs=1e-3)


@pytest.mark.parametrize("censored", [[20, 21, 50], [1, 2, 60, 99], [20, 79, 30]])
def test_censoring_equals_nilearn(study, censored):
    kept, bold = with_displacement(study, censored), study.run()
    table = study.table({"bold": bold, "confounds": "confounds.tsv"})
    method = Method(confounds=("csf",), censor_fd_mm=0.5, strict_censoring=79 not in censored)
    result = connect(read_runs(table), study.out, method=method)
    expected = study.nilearn(bold, confounds=np.sin(np.arange(100) / 3), sample_mask=kept)
    assert difference(study.map(), expected) < CLOSE
    assert result.qc["frames_kept"][0] == len(kept)
    spiked = nib.load(bold).get_fdata(dtype=np.float32)
    spiked[..., censored] *= 1.5
    moved = study.nilearn(
        nib.Nifti1Image(spiked, study.affine), confounds=np.sin(np.arange(100) / 3), sample_mask=kept
    )
    assert result.qc["frames_leaking"][0] == (2 if difference(moved, expected) > 0.05 else 0)


def test_by_default_censoring_keeps_out_a_frame_whose_mirror_image_is_censored_too(study, caplog):
    kept, data = with_displacement(study, [20, 79, 99]), study.series()
    filled = CubicSpline(kept, data[..., kept], axis=-1)(np.arange(99)).astype(np.float32)
    expected = study.nilearn(nib.Nifti1Image(filled, study.affine), sample_mask=kept)
    data[..., [20, 79, 99]] *= 1.5
    table = study.table({"bold": study.save("run.nii", data, tr=2), "confounds": "confounds.tsv"})
    connect(read_runs(table), study.out, method=Method(censor_fd_mm=0.5))
    assert difference(study.map(), expected) < CLOSE
    assert "leak" not in caplog.text
    assert study.read("qc.tsv")["frames_leaking"][0] == 0
    connect(
        read_runs(table), study.out, method=Method(censor_fd_mm=0.5, strict_censoring=False), overwrite=True
    )
    assert ("strict_censoring=true" in caplog.text) == (difference(study.map(), expected) > 0.05)


def test_censoring_both_ends_of_a_run_removes_the_right_frames(study):
    with_displacement(study, [99])
    confounds = pd.read_csv(study.folder / "confounds.tsv", sep="\t")
    confounds.loc[0, "non_steady_state_outlier00"] = 1
    motion = np.random.default_rng(0).standard_normal((100, 6))
    confounds[["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]] = motion
    confounds.to_csv(study.folder / "confounds.tsv", sep="\t", index=False)
    table = study.table({"bold": study.run(), "confounds": "confounds.tsv"})
    connect(read_runs(table), study.out, method=Method(confounds=("motion",), censor_fd_mm=0.5))
    inner = nib.load(study.folder / "run.nii.gz").slicer[..., 1:99]
    assert difference(study.map(), study.nilearn(inner, confounds=motion[1:99])) < CLOSE


@pytest.mark.parametrize("strategy", ["simple", "scrubbing", "compcor"])
def test_strategies_equal_nilearn_on_a_real_confounds_file(study, shared, strategy):
    bold, table = real_run(study, shared, "whole")
    result = connect(
        read_runs(table), study.out, method=Method(confounds=(strategy,), strict_censoring=False)
    )
    confounds, kept = load_confounds_strategy(str(bold), strategy)
    assert difference(study.map(), study.nilearn(bold, confounds=confounds, sample_mask=kept)) < CLOSE
    assert result.qc["frames_kept"][0] == (202 if kept is None else len(kept))
    assert study.read()["mean_fd"][0] == pytest.approx(0.0785, abs=1e-4)


@pytest.mark.parametrize(("which", "limit", "mean_fd"), [("early", 0.15, 0.1078), ("restless", 2.5, 1.9057)])
def test_short_real_confounds_equal_nilearn(study, shared, which, limit, mean_fd):
    bold, table = real_run(study, shared, which)
    method = Method(band_hz=(None, None), confounds=("motion",), global_signal=True, censor_fd_mm=limit)
    connect(read_runs(table), study.out, method=method)
    confounds, kept = load_confounds(
        str(bold),
        ("motion", "global_signal", "scrub"),
        motion="basic",
        fd_threshold=limit,
        scrub=0,
        std_dvars_threshold=99,
    )
    expected = study.nilearn(bold, confounds=confounds, sample_mask=kept, high_pass=None, low_pass=None)
    assert len(kept) < 28
    assert difference(study.map(), expected) < CLOSE
    assert study.read()["mean_fd"][0] == pytest.approx(mean_fd, abs=1e-4)


def test_aroma_and_computed_motion_terms_are_nilearns_regressors(study, shared):
    def same_columns(ours, theirs):
        ours, theirs = ours - ours.mean(axis=0), (theirs - theirs.mean()).to_numpy()
        nearest = np.abs(ours[:, :, None] - theirs[:, None, :]).max(axis=0) / np.abs(theirs).max(axis=0)
        return ours.shape == theirs.shape and nearest.min(axis=0).max() < 1e-5

    bold, _ = real_run(study, shared, "early")
    whole = read_confounds(next(study.folder.glob("*_timeseries.tsv")))
    aroma = choose_nuisance(whole, 30, Method(confounds=("ica_aroma",))).regressors
    theirs, _ = load_confounds(str(bold), ("high_pass", "wm_csf", "ica_aroma"), ica_aroma="basic")
    assert same_columns(aroma, theirs)
    bold, _ = real_run(study, shared, "whole")
    whole = read_confounds(whole.path)
    six = replace(whole, frame=whole.frame[list(MOTION)])
    motion = choose_nuisance(six, 202, Method(confounds=("motion24",))).regressors
    assert same_columns(motion, load_confounds(str(bold), ("motion",), motion="full")[0])


def test_a_run_that_censoring_empties_fails_with_its_reason(study, shared, cli):
    _, table = real_run(study, shared, "restless")
    result = cli("connectivity", f"data.table={table}", "confounds=scrubbing", f"output={study.out}")
    assert result.code == 2
    assert "frames are left after dropping and censoring" in result.text


@pytest.mark.parametrize("confounds", [(), ("motion",)])
@pytest.mark.parametrize(("acquisition", "mask_name"), [("1slice", "1slice_mask"), ("25mm", "25mm_brain")])
def test_real_runs_equal_nilearn(study, shared, acquisition, mask_name, confounds):
    folder = shared / "data/haxby_bold"
    bold = folder / f"sub-01_task-objectviewing_acq-{acquisition}_run-01_bold.nii.gz"
    motion, mask_file = (
        folder / "sub-01_task-objectviewing_run-01_motion.txt",
        folder / f"masks/{mask_name}.nii.gz",
    )
    mask = nib.load(mask_file).get_fdata() > 0
    seed = mask & (np.cumsum(mask).reshape(mask.shape) // 20 == 3)
    seeds = Seeds(masks={"left": study.save("seed.nii", seed.astype(np.uint8), nib.load(bold).affine)})
    table = study.table({"bold": bold, "mask": mask_file, "confounds": motion})
    result = connect(read_runs(table), study.out, seeds=seeds, method=Method(confounds=confounds))
    expected = study.nilearn(bold, seed, mask, tr=2.5, confounds=np.loadtxt(motion) if confounds else None)
    assert difference(study.map(), expected) < CLOSE
    assert (result.qc["tr_s"][0], result.qc["tr_source"][0]) == (2.5, "sidecar")
    raw = nib.load(bold).get_fdata()[mask]
    assert result.qc["tsnr"][0] == pytest.approx(np.median(raw.mean(axis=1) / raw.std(axis=1)), rel=1e-4)


def test_a_simulated_hcp_run_with_its_motion_regressors_equals_nilearn(study, cli):
    simulate_bold(study.folder / "hcp", n=1, voxel_mm=8, layout="hcp", frames=200, tr=0.8)
    words = [
        f"data.root={study.folder / 'hcp'}",
        "confounds=motion12",
        "censor_fd=0.4",
        f"output={study.out}",
    ]
    assert cli("connectivity", *words).code == 0
    bold = next(study.folder.rglob("*_hp0_clean.nii.gz"))
    motion = np.loadtxt(bold.with_name("Movement_Regressors.txt"))
    kept = np.flatnonzero(np.abs(motion[:, 6:]) @ np.repeat([1, 50 * np.pi / 180], 3) <= 0.4)
    seed = nib.load(next(study.folder.rglob("ROIs.2.nii.gz"))).get_fdata() == 17
    mask = nib.load(bold.with_name("brainmask_fs.2.nii.gz")).get_fdata() > 0
    assert len(kept) < 200
    assert difference(study.map(), study.nilearn(bold, seed, mask, 0.8, motion, kept)) < CLOSE


@pytest.mark.parametrize("band", [(0.01, 0.1), (0.008, None), (None, 0.08), (None, None), (0.001, 0.15)])
@pytest.mark.parametrize(
    ("frames", "tr_s", "detrend"), [(150, 2.0, True), (300, 0.1, False), (12, 3.0, True)]
)
def test_the_filter_matrix_is_nilearns_cleaning(band, frames, tr_s, detrend):
    short = {"butterworth__padlen": frames - 1} if frames < 20 else {}
    keys = {
        "t_r": tr_s,
        "high_pass": band[0],
        "low_pass": band[1],
        "standardize": None,
        "butterworth__copy": True,
    }
    expected = clean(np.eye(frames), detrend=detrend, **keys, **short)
    np.testing.assert_allclose(filter_matrix(frames, tr_s, band, detrend=detrend), expected, atol=1e-8)


@pytest.mark.parametrize(("size", "sigma"), [(40, 1.27), (3, 2.5), (1, 1.0), (9, 0.1)])
def test_the_smoothing_kernel_is_scipys(size, sigma):
    expected = gaussian_filter1d(np.eye(size), sigma, axis=0)
    np.testing.assert_allclose(smoothing._kernel(size, sigma), expected, atol=1e-7)
