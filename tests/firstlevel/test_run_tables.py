"""From a table of task runs to each run's own trials, counts, confounds and TR."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.data import trial_rows
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.firstlevel.design import expand
from hippoage.firstlevel.model_files import read_models
from hippoage.firstlevel.participant import warn_of_absent_values
from hippoage.firstlevel.run_files import find_events
from hippoage.io.motion import MOTION
from hippoage.workflows.task_runs import TaskSettings, read_task_runs


@pytest.fixture
def write(tmp_path):
    def write(name, **columns):
        pd.DataFrame(columns).to_csv(tmp_path / name, sep="\t", index=False)
        return name

    return write


@pytest.fixture
def read(tmp_path, write):
    def read(*ids, patterns=(), **columns):
        for row in range(len(ids)):
            nib.save(nib.Nifti1Image(np.ones((2, 2, 2, 40), "f4"), np.eye(4)), tmp_path / f"{row}.nii")
        bold = [f"{row}.nii" for row in range(len(ids))]
        write("runs.tsv", **{"participant_id": ids, "bold": bold, "events": "e.tsv"} | columns)
        return read_task_runs(
            TaskSettings(output=tmp_path, data=CohortSource(table=tmp_path / "runs.tsv"), confounds=patterns)
        )

    return read


def onsets(cohort):
    return [list(run.trials.numbers("onset")) for one in cohort.participants for run in one.runs]


@pytest.mark.parametrize(
    ("label", "ours", "header", "theirs"),
    [
        ("run", ["run-01", "run-02"], "Run", [1.0, 2.0]),
        ("session_id", ["ses-pre", "ses-post"], "session", ["pre", "post"]),
        ("task", ["faces", "words"], "task", ["task-faces", "task-words"]),
    ],
)
def test_pooled_events_give_each_run_its_own_trials(write, read, label, ours, header, theirs):
    write("e.tsv", subject=list("112222"), onset=[5, 6, 1, 2, 3, 4], **{header: theirs * 3})
    assert onsets(read("sub-2", "sub-2", **{label: ours})) == [[1, 3], [2, 4]]
    with pytest.raises(InputError, match="has no trials of participant_id sub-3"):
        read("sub-3", **{label: ours[:1]})
    write("e.tsv", onset=[1, 3, 2, 4], **{header: np.repeat(theirs, 2)})
    with pytest.raises(InputError, match=f"more than one {header}"):
        read("2", "2")
    with pytest.raises(InputError, match="has no trials of"):
        read("2", "2", **{label: [ours[0], "3"]})


def test_a_runs_own_events_may_switch_tasks_and_number_their_session_differently(write, read):
    write("e.tsv", onset=[1, 2, 3], task=["colour", "shape", "colour"], session="001", run=4)
    cohort = read("1", task="switching", session_id="post")
    assert onsets(cohort) == [[1, 2, 3]]
    assert sum("names another" in note.text for note in cohort.notes) == 1


def test_pooled_recognition_tests_are_counted_by_visit(write, read):
    write("e.tsv", onset=[1])
    test = write(
        "r.tsv", participant_id="1", session_id=[1, 1, 2], task="test", status="old", rating=[5, 5, 4]
    )
    cohort = read("1", "1", session_id=[1, 2], task="study", retrieval=test)
    assert [dict(one.counts.old) for one in cohort.participants] == [{5: 2}, {4: 1}]
    with pytest.raises(InputError, match="more than one session_id"):
        read("1", retrieval=test)


def test_one_person_spelt_two_ways_with_a_tr_column_of_another_name(write, read):
    write("e.tsv", onset=[1])
    cohort = read("sub-01", "01", **{"TR (s)": [1.5, 2.5]})
    assert [[run.tr_s for run in one.runs] for one in cohort.participants] == [[1.5, 2.5]]
    assert list(cohort.table) == ["participant_id"]


def test_each_run_keeps_its_own_tr_when_rows_above_it_are_left_out(write, read):
    write("e.tsv", onset=[1])
    cohort = read(None, "1", "2", tr=[1.0, 2.0, 3.0])
    assert [one.runs[0].tr_s for one in cohort.participants] == [2, 3]


def test_a_runs_own_events_lose_no_trial_in_silence(write, read):
    write("e.tsv", onset=[1, 2, 3], task=[None, "nback", "nback"], run=[None, 1, 1])
    cohort = read("1", task="nback", run=1)
    assert onsets(cohort) == [[1, 2, 3]]
    assert not any("left out" in note.text for note in cohort.notes)
    write("e.tsv", onset=[1, 2, 3], task=["nback", "control", "nback"])
    assert any("another task" in note.text for note in read("1", task="nback").notes)


def test_a_pooled_file_is_gone_through_once_and_not_once_a_person(write, read, monkeypatch):
    ids, seen = [str(person) for person in range(20)], []
    monkeypatch.setattr(trial_rows, "bare_id", lambda name: seen.append(name) or name)
    files = [write(f"e{n}.tsv", participant_id=ids, onset=range(20)) for n in range(4)]
    assert onsets(read(*ids, events=files * 5)) == [[person] for person in range(20)]
    assert len(seen) <= 5 * len(ids)


def test_a_confound_pattern_must_match_in_some_run(write, read):
    write("e.tsv", onset=[1])
    motion = dict.fromkeys(map(str.upper, MOTION), np.arange(40))
    files = [write("a.tsv", **motion, a_comp_cor_00=1, remark="ok"), write("b.tsv", **motion)]
    with pytest.raises(InputError, match=r"a_compcor_\* matches no column in any run"):
        read("1", "2", confounds=files, patterns=["a_compcor_*"])
    cohort = read("1", "2", confounds=files, patterns=["a_comp_cor_*"])
    assert [one.runs[0].confounds.shape[1] for one in cohort.participants] == [7, 6]
    assert [note.participant_id for note in cohort.notes if "no confound matches" in note.text] == ["2"]


def test_events_have_decimal_commas_conditions_called_null_and_gaps_among_numbers(write, read):
    write(
        "e.tsv",
        onset=["1,500", "12,250", "20,125", "30,000"],
        trial_type=["null", "NA", "face", "n/a"],
        rt=["1,125", "NA", "-999", "n/a"],
    )
    trials = read("1").participants[0].runs[0].trials
    assert list(trials.numbers("onset")) == [1.5, 12.25, 20.125, 30]
    np.testing.assert_array_equal(trials.numbers("rt"), [1.125, np.nan, np.nan, np.nan])
    assert expand(read_models("trial_types").models["by_trial_type"], [trials]).columns == (
        "NA",
        "face",
        "null",
    )


def test_true_has_any_case_and_a_value_that_no_run_has_is_questioned(write, read, tmp_path, caplog):
    write("e.tsv", onset=[1, 2, 3], trial_type=["house", "face", "face"], correct=["True", "FALSE", "TRUE"])
    people = read("1").participants
    (tmp_path / "m.yaml").write_text(
        "regressors:\n  error: {where: {correct: {not: true}}}\n  other: {where: {trial_type: [house, hose]}}\n"
        "  'is_{correct}': {}"
    )
    (model,) = read_models(tmp_path / "m.yaml").models.values()
    trials = people[0].runs[0].trials
    assert list(trials.select(model.regressors["error"].where)) == [False, True, False]
    assert len(expand(model, [trials]).columns) == 4
    warn_of_absent_values(people, [model])
    (warning,) = [text for text in caplog.messages if "no trial of any run" in text]
    assert 'trial_type "hose"' in warning


@pytest.mark.parametrize("derived", ["derivatives", "derivatives/fmriprep"])
def test_events_are_found_in_the_raw_dataset_above_derivatives(tmp_path, derived):
    stem = "sub-01/ses-1/func/sub-01_ses-1_task-x_run-2"
    (own := tmp_path / f"{stem}_events.tsv").parent.mkdir(parents=True)
    for path in (own, tmp_path / "task-x_events.tsv"):
        path.touch()
    assert find_events(tmp_path / derived / f"{stem}_space-MNI_desc-preproc_bold.nii.gz") == own
    other = stem.replace("run-2", "run-1")
    assert find_events(tmp_path / derived / f"{other}_bold.nii.gz") == tmp_path / "task-x_events.tsv"
