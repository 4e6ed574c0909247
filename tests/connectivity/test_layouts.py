"""Finding runs in folders named as fMRIPrep and the HCP name them."""

import json

import numpy as np
import pandas as pd
import pytest

from hippoage.connectivity.runs import find_runs
from hippoage.data import CohortSource, read_cohort
from hippoage.data.runs import RunSource, read_runs
from hippoage.errors import InputError
from hippoage.io.bids import read_sidecar
from hippoage.simulate import simulate_bold

MNI = "space-MNI152NLin2009cAsym"


def make(root, *names, text=""):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.fixture
def fmriprep(tmp_path):
    root = tmp_path / "derivatives/fmriprep"
    for visit in ("ses-1", "ses-2"):
        for run in ("task-rest_run-1", "task-rest_run-10", "task-faces"):
            stem = f"sub-01/{visit}/func/sub-01_{visit}_{run}"
            make(
                root, f"{stem}_desc-confounds_timeseries.tsv", f"{stem}_space-fsLR_den-91k_bold.dtseries.nii"
            )
            make(root, f"{stem}_{MNI}_desc-smoothAROMAnonaggr_bold.nii.gz", f"{stem}_desc-brain_mask.nii.gz")
            for space in ("space-T1w", MNI, f"{MNI}_res-2"):
                make(
                    root, f"{stem}_{space}_desc-preproc_bold.nii.gz", f"{stem}_{space}_desc-brain_mask.nii.gz"
                )
    make(root, "sub-01/anat/sub-01_desc-aseg_dseg.nii.gz", f"sub-01/anat/sub-01_{MNI}_dseg.nii.gz")
    return root


def test_fmriprep_runs_are_of_one_task_space_and_resolution_with_their_own_files(fmriprep, caplog):
    runs = find_runs(fmriprep)
    assert [run.session_id for run in runs] == ["ses-1", "ses-1", "ses-2", "ses-2"]
    for run in runs:
        stem = run.bold.name.removesuffix(f"_{MNI}_res-2_desc-preproc_bold.nii.gz")
        assert "task-rest" in stem
        assert run.mask.name == f"{stem}_{MNI}_res-2_desc-brain_mask.nii.gz"
        assert run.confounds.name == f"{stem}_desc-confounds_timeseries.tsv"
    assert "data.res chooses" in caplog.text
    assert find_runs(fmriprep.parents[1]) == runs
    assert find_runs(fmriprep, task="faces", res="native")[0].mask.name.endswith(
        f"faces_{MNI}_desc-brain_mask.nii.gz"
    )


def test_only_a_segmentation_in_the_runs_space_is_used(fmriprep):
    assert find_runs(fmriprep)[0].segmentation is None
    assert find_runs(fmriprep, space="T1w")[0].segmentation.name == "sub-01_desc-aseg_dseg.nii.gz"
    make(fmriprep, own := f"sub-01/ses-2/func/sub-01_ses-2_task-rest_run-1_{MNI}_res-2_desc-aseg_dseg.nii.gz")
    assert [run.segmentation for run in find_runs(fmriprep) if run.segmentation] == [fmriprep / own]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"task": "nback"}, "one of faces, rest"),
        ({"space": "MNI305"}, "one of MNI152NLin2009cAsym, T1w"),
        ({"res": "1"}, "one of 2, native"),
        ({"variant": "clean"}, "data.variant does not apply"),
    ],
)
def test_a_choice_that_is_not_there_lists_those_that_are(fmriprep, choice, message):
    with pytest.raises(InputError, match=message):
        find_runs(fmriprep, **choice)


def test_raw_bids_and_empty_folders_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds no runs"):
        find_runs(tmp_path)
    make(tmp_path, "sub-01/func/sub-01_task-rest_bold.nii.gz")
    with pytest.raises(InputError, match="not preprocessed"):
        find_runs(tmp_path)


def test_each_visit_gets_its_age_from_the_raw_datasets_tables(fmriprep):
    raw = fmriprep.parents[1]
    make(raw, "participants.tsv", text="participant_id\tage\tsex\nsub-01\t60\tF\n")
    make(raw, "sub-01/sub-01_sessions.tsv", text="session_id\tage\nses-1\t60.5\nses-2\t64\n")
    scans = read_runs(fmriprep).scans
    assert [(s.columns["age"], s.columns["sex"], len(s.runs)) for s in scans] == [
        (60.5, "F", 2),
        (64, "F", 2),
    ]


@pytest.mark.parametrize(
    "tables",
    [
        {"sub-01/sub-01_sessions.tsv": "session_id\tage_at_scan\nses-1\t50\nses-2\t56\n"},
        {
            "sub-01/sub-01_sessions.tsv": "session\tAge\n01\t600\n02\t672\n",
            "sessions.json": '{"Age": {"Units": "months"}}',
        },
        {"sub-01/sub-01_sessions.tsv": "ses\tage_at_scan\n1\t50\n2\t56\n"},
        {"sub-01/sub-01_sessions.tsv": "When\tWho\nsession_id\tage\n1\t50\n2\t56\n"},
        {"sessions.tsv": "participant_id\tsession_id\tage\nsub-02\tses-2\t70\nsub-01\tses-2\t56\n"},
        {"participants.tsv": "participant_id\tage\tage_ses02\nsub-01\t50\t56\n"},
    ],
)
def test_a_later_visit_has_its_own_age_however_the_dataset_keeps_it(fmriprep, tables, caplog):
    raw = fmriprep.parents[1]
    for name, text in ({"participants.tsv": "participant_id\tage\nsub-01\t50\n"} | tables).items():
        make(raw, name, text=text)
    for table in (None, raw / "participants.tsv"):
        scans = read_runs(RunSource(root=fmriprep, table=table, res="2")).scans
        assert [scan.columns["age"] for scan in scans] == [50, 56]
    assert not caplog.text
    maps = CohortSource(table=raw / "participants.tsv", images="maps/{participant_id}_ses-2_map.nii")
    make(raw, "maps/sub-01_ses-2_map.nii")
    assert read_cohort(maps).table["age"].tolist() == [56]


@pytest.mark.parametrize(
    ("folder", "column", "file"),
    [
        (".", "image", "maps/sub-01/ses-2/anat/gm.nii"),
        ("derivatives/vbm", "image", "sub-01_ses-2_gm.nii"),
        (".", "bold", "sub-01_ses-2_bold.nii"),
    ],
)
def test_a_visits_age_is_found_by_its_folder_from_derivatives_and_for_runs(tmp_path, folder, column, file):
    make(tmp_path, "sub-01/sub-01_sessions.tsv", text="session_id\tage_at_scan\nses-1\t50\nses-2\t56\n")
    make(tmp_path / folder, "participants.tsv", text=f"participant_id\tage\t{column}\nsub-01\t50\t{file}\n")
    cohort = read_cohort(tmp_path / folder / "participants.tsv", need_images=False)
    assert cohort.table["age"].tolist() == [56]


def test_keys_that_choose_among_a_folders_runs_are_not_passed_over_beside_a_table(tmp_path, caplog):
    make(tmp_path, "run.nii", "runs.tsv", text="participant_id\tbold\nsub-01\trun.nii\n")
    read_runs(RunSource(table=tmp_path / "runs.tsv", task="rest"))
    assert "data.task chooses among the runs under data.root" in caplog.text
    with pytest.raises(InputError, match="data.cohort chooses among"):
        read_runs(RunSource(table=tmp_path / "runs.tsv", cohort="2"))


@pytest.mark.parametrize("second", ["ses-2\t89+\n", ""])
def test_a_visit_whose_own_age_is_unusable_is_warned_of(fmriprep, caplog, second):
    make(fmriprep, "participants.tsv", text="participant_id\tage\nsub-01\t85\n")
    make(fmriprep, "sub-01/sub-01_sessions.tsv", text=f"session_id\tage\nses-1\t85\n{second}")
    read_runs(fmriprep)
    assert "no usable age for ses-2 of sub-01" in caplog.text


def test_cohorts_of_one_template_are_never_mixed(tmp_path, caplog):
    names = [
        f"sub-{person}/func/sub-{person}_task-rest_space-MNIPediatricAsym_cohort-{cohort}_desc-{end}.nii.gz"
        for person, cohort in ("11", "12", "22", "31", "42")
        for end in ("preproc_bold", "brain_mask")
    ]
    make(tmp_path, *names)
    runs = read_runs(tmp_path)
    files = [path.name for scan in runs.scans for run in scan.runs for path in run.files]
    assert len(files) == 6
    assert all("cohort-2" in name for name in files)
    assert "data.cohort chooses" in caplog.text
    assert [row["participant_id"] for row in runs.excluded] == ["sub-3"]
    assert [run.participant_id for run in find_runs(tmp_path, cohort="1")] == ["sub-1", "sub-3"]
    make(tmp_path, "runs.tsv", text=f"participant_id\tbold\n1\t{names[0]}\n1\t{names[2]}\n")
    with pytest.raises(InputError, match=r"MNIPediatricAsym\+1 .* MNIPediatricAsym\+2"):
        read_runs(tmp_path / "runs.tsv")


def test_one_visits_anatomy_and_the_right_transform_serve_every_visit(fmriprep):
    (fmriprep / "sub-01/anat/sub-01_desc-aseg_dseg.nii.gz").unlink()
    stem = "sub-01/ses-1/anat/sub-01_ses-1_acq-mprage"
    ways = ("MNI152NLin2009cAsym_to-T1w", "T1w_to-MNI152NLin2009cAsym", "T1w_to-MNI152NLin6Asym")
    make(fmriprep, f"{stem}_desc-aseg_dseg.nii.gz", *(f"{stem}_from-{way}_mode-image_xfm.h5" for way in ways))
    assert {(run.segmentation, run.segmentation_transform) for run in find_runs(fmriprep)} == {
        (fmriprep / f"{stem}_desc-aseg_dseg.nii.gz", fmriprep / f"{stem}_from-{ways[1]}_mode-image_xfm.h5")
    }


def test_sidecars_are_inherited_and_the_nearest_wins(tmp_path):
    sidecars = {
        "task-rest_bold.json": {"RepetitionTime": 9, "Outside": True},
        "set/task-rest_bold.json": {"RepetitionTime": 2, "TaskName": "rest"},
        "set/task-faces_bold.json": {"RepetitionTime": 3},
        "set/sub-02/sub-02_task-rest_bold.json": {"RepetitionTime": 1.5},
        "set/sub-02/ses-1/func/sub-02_ses-1_task-rest_run-2_bold.json": {"RepetitionTime": 0.8},
    }
    for name, content in sidecars.items():
        make(tmp_path, name, text=json.dumps(content))
    for person, run, tr in [("01", 1, 2), ("02", 1, 1.5), ("02", 2, 0.8)]:
        bold = f"set/sub-{person}/ses-1/func/sub-{person}_ses-1_task-rest_run-{run}_{MNI}_desc-preproc_bold.nii.gz"
        assert read_sidecar(tmp_path / bold) == {"RepetitionTime": tr, "TaskName": "rest"}


def test_hcp_young_adult_takes_each_cleaned_run_once(tmp_path):
    space = "HCP_1200/100307/MNINonLinear"
    make(tmp_path, f"{space}/ROIs/ROIs.2.nii.gz", f"{space}/ROIs/Atlas_ROIs.2.nii.gz")
    for run in ("rfMRI_REST1_LR", "rfMRI_REST2_RL", "rfMRI_REST1_7T_PA", "tfMRI_WM_LR"):
        names = [
            f"{run}.nii.gz",
            f"{run}_hp2000_clean.nii.gz",
            f"{run}_SBRef.nii.gz",
            "Movement_Regressors.txt",
        ]
        make(tmp_path / space / "Results" / run, *names, "Movement_Regressors_dt.txt")
    runs = find_runs(tmp_path)
    assert [run.bold.name for run in runs] == [
        f"rfMRI_REST{name}_hp2000_clean.nii.gz" for name in ("1_LR", "2_RL")
    ]
    assert {(r.participant_id, r.session_id, r.segmentation.name, r.confounds.name) for r in runs} == {
        ("100307", None, "ROIs.2.nii.gz", "Movement_Regressors.txt")
    }
    assert find_runs(tmp_path, variant="preproc")[0].bold.name == "rfMRI_REST1_LR.nii.gz"


def test_hcp_aging_visits_join_their_ages_and_the_joined_run_is_not_counted_again(tmp_path):
    for visit in ("V1", "V2"):
        for run in ("rfMRI_REST1_AP", "rfMRI_REST1a_PA", "rfMRI_REST"):
            make(tmp_path, f"HCA6002236_{visit}_MR/MNINonLinear/Results/{run}/{run}_hp0_clean.nii.gz")
    rows = "src_subject_id,visit,interview_age,sex\nHCA6002236,V2,588,F\nHCA6002236,V1,558,F\n"
    make(tmp_path, "people.csv", text=rows)
    scans = read_runs(RunSource(root=tmp_path, table=tmp_path / "people.csv", age_unit="months")).scans
    assert [(s.name, s.columns["age"], len(s.runs)) for s in scans] == [
        ("HCA6002236_V1", 46.5, 2),
        ("HCA6002236_V2", 49, 2),
    ]


@pytest.mark.parametrize(("layout", "cohort"), [("hcp", "young"), ("hcp", "ageing"), ("fmriprep", "ageing")])
def test_every_simulated_layout_gives_the_maps_and_people_of_its_table(study, cli, layout, cohort):
    recipe = {
        "n": 2,
        "runs": 2,
        "voxel_mm": 12,
        "frames": 40,
        "twins": 1,
        "cohort": cohort,
        "orientation": "LAS",
    }
    table = simulate_bold(study.folder / "table", **recipe)
    words = [f"{key}={value}" for key, value in recipe.items()]
    assert (
        cli("simulate", "kind=bold", f"layout={layout}", *words, f"output={study.folder / 'root'}").code == 0
    )
    assert cli("connectivity", f"data.table={table}", f"output={study.folder / 'plain'}").code == 0
    assert cli("connectivity", f"data.root={study.folder / 'root'}", f"output={study.out}").code == 0
    columns = ["age", "sex", "family_id", "simulated", "n_runs", "mean_fd"]
    plain = study.read(folder=study.folder / "plain")
    pd.testing.assert_frame_equal(study.read()[columns], plain[columns], atol=1e-4)
    assert set(study.read("qc.tsv")["seed_source"]) == {"segmentation"}
    # The HCP layout stores floats, and the others integers.
    np.testing.assert_allclose(study.map(row=1), study.map(row=1, folder=study.folder / "plain"), atol=0.05)


def test_a_run_never_borrows_another_runs_files(tmp_path):
    for run in ("task-rest", "task-rest_acq-mb"):
        make(tmp_path, f"sub-01/func/sub-01_{run}_echo-1_{MNI}_desc-preproc_bold.nii.gz")
    stem = "sub-01/func/sub-01_task-rest"
    make(tmp_path, f"{stem}_desc-confounds_timeseries.tsv", f"{stem}_{MNI}_desc-brain_mask.nii.gz")
    found = {"acq-mb" in run.bold.name: (bool(run.confounds), bool(run.mask)) for run in find_runs(tmp_path)}
    assert found == {False: (True, True), True: (False, False)}


def test_only_tasks_named_rest_are_taken_and_pooling_them_is_announced(tmp_path, caplog):
    def tasks(*added):
        make(tmp_path, *(f"sub-01/func/sub-01_task-{task}_{MNI}_desc-preproc_bold.nii.gz" for task in added))
        return {run.bold.name.split("_")[1].removeprefix("task-") for run in find_runs(tmp_path)}

    assert tasks("restingstate", "forrest", "interest") == {"restingstate"}
    assert not caplog.text
    assert tasks("eyesOpenRest") == {"restingstate", "eyesOpenRest"}
    assert "eyesOpenRest, restingstate are all taken as rest" in caplog.text
