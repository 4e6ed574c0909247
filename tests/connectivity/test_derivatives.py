"""Runs as fMRIPrep and XCP-D leave them: unsettled first frames, anatomy in T1w space, and cleaning already done."""

import json

import h5py
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine, from_matvec

from hippoage.connectivity import Method, connect
from hippoage.data import RunSource, read_runs
from hippoage.errors import InputError
from hippoage.io.bold import open_bold
from hippoage.io.motion import read_confounds
from hippoage.io.steady_state import count_bright, count_non_steady, flagged_frames

SPACE = "MNI152NLin2009cAsym"


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(columns).to_csv(path, sep="\t", index=False)
    return path


@pytest.mark.parametrize(("gains", "flagged"), [([1.6, 1.3, 1.1], 0), ([1.6, 1.3, 1.1], 1), ([1, 1, 1], 3)])
def test_frames_before_the_steady_state_never_reach_the_map(study, caplog, gains, flagged):
    data = (
        np.random.default_rng(0).normal(1000, 10, (*study.shape, 100)).astype("f4") * study.brain[..., None]
    )
    data[..., :3] *= gains
    flags = {f"non_steady_state_outlier{i:02d}": np.arange(100) == i for i in range(flagged)}
    confounds = write(
        study.folder / "c.tsv", framewise_displacement=np.zeros(100), **{k: 1 * v for k, v in flags.items()}
    )
    runs = read_runs(study.table({"bold": study.save("run.nii.gz", data, tr=2), "confounds": confounds}))
    qc = connect(runs, study.out).qc
    assert (qc["frames_non_steady"][0], qc["frames_kept"][0]) == (3, 97)
    assert np.abs(study.map() - study.nilearn(nib.Nifti1Image(data[..., 3:], study.affine))).max() < 1e-3
    assert ("drop_non_steady=false" in caplog.text) == (flagged < 3)
    connect(runs, study.out, method=Method(drop_non_steady=False), overwrite=True)
    assert (study.map()[study.brain].mean() > 0.9) == (gains[0] > 1)


def test_a_map_of_the_first_release_is_made_again_only_if_its_run_had_not_settled(study):
    study.run("0.nii", frames=40)
    study.save("1.nii", study.series(frames=40) * np.where(np.arange(40) < 2, 1.5, 1), tr=2)
    runs = read_runs(study.table(*({"participant_id": f"p{i}", "bold": f"{i}.nii"} for i in range(2))))
    connect(runs, study.out)
    for path in study.out.glob("maps/*/record.json"):
        record = json.loads(path.read_text())
        del record["runs"][0]["frames_non_steady"]
        path.write_text(json.dumps(record))
    result = connect(runs, study.out)
    assert (result.reused, result.qc["frames_non_steady"].isna().tolist()) == (1, [True, False])


def test_drift_and_slow_noise_are_not_taken_for_unsettled_frames():
    rng = np.random.default_rng(0)
    slow = np.cumsum(rng.normal(0, 1, (2000, 50)), axis=1) - rng.uniform(0, 0.4, (2000, 1)) * np.arange(50)
    assert np.mean([count_bright(1000 + levels) > 0 for levels in slow]) < 0.01


def test_real_runs_agree_with_fmriprep_on_their_unsettled_frames(shared):
    for path in (shared / "data/confounds").glob("*.tsv"):
        confounds = read_confounds(path)
        assert count_bright(confounds.values(["global_signal"])[:50, 0]) <= flagged_frames(confounds).sum()
    assert {
        count_non_steady(open_bold(path))[0] for path in (shared / "data/haxby_bold").glob("*.nii.gz")
    } == {0}


def write_transform(path, matrix, shift_mm, field_mm):
    """As ANTs writes it, in LPS: a point is displaced by `field_mm(point)`, and then goes through the affine."""
    points = np.moveaxis(np.indices((13, 13, 13)), 0, -1) * 10.0 - 60
    steps = [
        ("AffineTransform_float_3_3", [*np.ravel(matrix), *shift_mm], [0, 0, 0]),
        (
            "DisplacementFieldTransform_float_3_3",
            field_mm(points).transpose(2, 1, 0, 3).ravel(),
            [13] * 3 + [-60] * 3 + [10] * 3 + [*np.eye(3).ravel()],
        ),
    ]
    with h5py.File(path, "w") as file:
        file["TransformGroup/0/TransformType"] = [b"CompositeTransform_float_3_3"]
        for number, (kind, values, fixed) in enumerate(steps, start=1):
            file[f"TransformGroup/{number}/TransformType"] = [kind.encode()]
            file[f"TransformGroup/{number}/TransformParameters"] = np.array(values, "f4")
            file[f"TransformGroup/{number}/TransformFixedParameters"] = np.array(fixed, float)


@pytest.fixture
def fmriprep(study):
    """A person whose only segmentation is in T1w space: sheared, turned and 30 mm away."""
    root, lps = study.folder / "derivatives/fmriprep", np.diag([-1.0, -1, 1, 1])
    matrix, shift_mm = nib.eulerangles.euler2mat(0.3, 0.1, -0.2), [5, -30, 12]
    shear = np.array([[0, 0.2, 0], [0, 0, 0.1], [0.15, 0, 0]])
    to_t1w = lps @ from_matvec(matrix, shift_mm) @ from_matvec(np.eye(3) + shear) @ lps
    study.save(root / "sub-01/anat/sub-01_desc-aseg_dseg.nii.gz", study.labels, to_t1w @ study.affine)
    transform = root / f"sub-01/anat/sub-01_from-T1w_to-{SPACE}_mode-image_xfm.h5"
    write_transform(transform, matrix, shift_mm, lambda points: apply_affine(from_matvec(shear), points))
    study.run(root / f"sub-01/func/sub-01_task-rest_run-1_space-{SPACE}_desc-preproc_bold.nii.gz")
    return root


def test_a_segmentation_in_t1w_space_is_carried_over_by_the_folders_transform(study, fmriprep, caplog):
    qc = connect(read_runs(fmriprep), study.out).qc
    assert qc["seed_source"][0] == "segmentation"
    assert np.abs(study.map() - study.nilearn(next(fmriprep.rglob("*_bold.nii.gz")))).max() < 1e-3
    assert "hippocampus" not in caplog.text
    assert read_runs(RunSource(root=fmriprep, warp=False)).scans[0].runs[0].segmentation is None
    transform = next(fmriprep.rglob("*.h5"))
    transform.write_bytes(transform.read_bytes()[:3000])
    with pytest.raises(InputError, match="xfm.h5: cannot be read"):
        connect(read_runs(fmriprep), study.out)


@pytest.mark.parametrize("filled_in", [False, True])
def test_xcp_ds_runs_are_not_cleaned_twice(study, fmriprep, filled_in):
    root, data, moved = fmriprep.parent / "xcp_d", study.series(), np.isin(np.arange(100), [7, 8, 40])
    data -= data.mean(axis=-1, keepdims=True)
    stem = root / "sub-01/func/sub-01_task-rest"
    for run, desc in (("_run-1", "denoised"), ("_run-1", "denoisedSmoothed"), ("", "denoised")):
        name = f"{stem}{run}_space-{SPACE}_desc-{desc}_bold.nii.gz"
        study.save(name, data * np.where(moved, 9, 1) if filled_in else data[..., ~moved], tr=2)
    write(stem.with_name(f"{stem.name}_run-1_outliers.tsv"), framewise_displacement=1 * moved)
    write(stem.with_name(f"{stem.name}_run-1_motion.tsv"), framewise_displacement=0.1 + 0.99 * moved)
    runs = read_runs(root)
    qc = connect(runs, study.out).qc
    kept = nib.Nifti1Image(data[..., ~moved], study.affine)
    expected = study.nilearn(kept, detrend=False, high_pass=None, low_pass=None)
    assert np.abs(study.map() - expected).max() < 1e-3
    measures = ["frames", "frames_kept", "mean_fd", "seed_source", "denoised"]
    assert qc[measures].to_numpy().tolist() == [[100, 97, 0.13, "segmentation", True]]
    with pytest.raises(InputError, match="is denoised already"):
        connect(runs, study.out, method=Method(confounds=("motion",)), overwrite=True)
    connect(runs, study.out, method=Method(denoised=False), overwrite=True)
    assert np.abs(study.map() - study.nilearn(runs.scans[0].runs[0].bold)).max() < 1e-3


def test_a_width_is_refused_for_runs_that_are_smoothed_already(study):
    run = study.run(f"sub-01_task-rest_space-{SPACE}_desc-denoisedSmoothed_bold.nii.gz")
    with pytest.raises(InputError, match="is smoothed already"):
        connect(read_runs(study.table({"bold": run})), study.out, method=Method(fwhm_mm=8))
