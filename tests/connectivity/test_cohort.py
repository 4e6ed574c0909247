"""The command at cohort scale: tables, quality, failures, reruns and shards."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.connectivity import connect
from hippoage.connectivity.store import RunRecord
from hippoage.connectivity.tables import outlier_reasons
from hippoage.data import read_runs
from hippoage.data.cohort import read_cohort
from hippoage.errors import InputError

FIXTURE = Path(__file__).parents[1] / "fixtures/connectivity_v1"


@pytest.fixture
def command(study, cli):
    return lambda *words: cli(
        "connectivity", f"data.table={study.folder}/runs.tsv", f"output={study.out}", *words
    )


def stamps(study):
    return {path.name: path.stat().st_mtime_ns for path in study.out.glob("maps/*/*_left.nii.gz")}


def test_one_short_run_without_an_age_is_enough_with_a_warning(study, command):
    study.table({"bold": study.run(frames=20)})
    result = command()
    assert result.code == 0
    assert "scans are short" in result.text
    assert study.map()[study.labels == 17].mean() > 0.3
    assert list(study.read()) == ["participant_id", "n_runs", "minutes", "image_left", "image_right"]


def test_visits_stay_apart_and_columns_are_carried_ready_for_training(study, command):
    visits = [("007", "1", 600), ("007", "1", 600), ("007", "2", 660), ("../x", "1", 480)]
    rows = [
        {"participant_id": person, "session_id": visit, "age": age, "note": "=1+1", "run": i}
        | {"bold": study.run(f"{i}.nii", seed=i, frames=40)}
        for i, (person, visit, age) in enumerate(visits)
    ]
    study.table(*rows)
    assert command("data.age_unit=months").code == 0
    cohort = read_cohort(shutil.move(study.out, study.folder / "moved") / "participants.tsv")
    assert cohort.table[["participant_id", "session_id", "age", "n_runs", "note"]].values.tolist() == [
        ["007", "1", 50, 2, "=1+1"],
        ["007", "2", 55, 1, "=1+1"],
        ["../x", "1", 40, 1, "=1+1"],
    ]
    assert cohort.channels == ("left", "right")
    assert all(p.is_file() and p.parents[1].name == "maps" for paths in cohort.images for p in paths)


def test_every_mistake_in_the_table_is_reported_before_any_work(study, command):
    run = study.run(frames=40)
    study.table(
        {"bold": run, "age": 30},
        {"bold": study.run("b.nii", frames=40), "age": 36},
        {"participant_id": "sub-02", "bold": "gone.nii", "age": 40},
        {"bold": run, "age": 30, "segmentation": "mask.nii.gz"},
    )
    result = command("band=[0.1,0.01]", "shard=x")
    assert result.code == 2
    for part in ("differ in age (30", "row 4 (sub-02): bold is", "is also the run of", "band is", "as i/n"):
        assert part in result.text
    assert not study.out.exists()


@pytest.mark.parametrize(
    ("header", "sidecar", "table", "expected", "warning"),
    [
        ((2.0, "sec"), None, None, (2.0, "header"), None),
        ((720.0, "msec"), None, None, (0.72, "header"), None),
        ((2.0, "sec"), 2.0, 2.0, (2.0, "table"), None),
        ((1.0, "unknown"), None, None, (1.0, "header"), "has no unit"),
        ((2.0, "sec"), 1.5, None, (1.5, "sidecar"), "TRs disagree"),
        ((0.0, "sec"), 1.5, 3.0, (3.0, "table"), "TRs disagree"),
    ],
)
def test_the_tr_comes_from_the_table_then_the_sidecar_then_the_header(
    study, caplog, header, sidecar, table, expected, warning
):
    if sidecar:
        (study.folder / "run.json").write_text(json.dumps({"RepetitionTime": sidecar}))
    qc = connect(
        read_runs(study.table({"bold": study.run("run.nii", *header, frames=40), "tr": table})), study.out
    ).qc
    assert (qc["tr_s"][0], qc["tr_source"][0]) == expected
    assert warning in caplog.text if warning else "TR" not in caplog.text


def test_impossible_trs_and_bands_are_errors_until_a_tr_is_given(study, command):
    rows = [
        {"participant_id": f"p{tr}", "bold": study.run(f"{tr}.nii", tr, frames=40)} for tr in (0, 2000, 6)
    ]
    study.table(*rows)
    result = command()
    assert result.code == 2
    for part in (
        "0.nii: the header gives a TR of 0 s",
        "Is it 2 s, written in milli",
        "(p6): The band reaches",
    ):
        assert part in result.text
    assert command("tr=2").code == 0


def test_damaged_runs_are_listed_the_rest_go_on_and_a_repair_is_taken_up(study, command):
    runs = [study.run(f"{i}.nii.gz", seed=i, frames=40) for i in range(5)]
    people = ["a", "a", "b", "c", "d"]
    study.table(*({"participant_id": person, "bold": run} for person, run in zip(people, runs, strict=True)))
    whole = runs[2].read_bytes()
    runs[1].write_bytes(b"not an image")
    runs[2].write_bytes(whole[: len(whole) // 2])
    runs[3].write_bytes(whole[:-8] + bytes(4) + whole[-4:])
    result = command()
    qc = study.read("qc.tsv")
    assert result.code == 1
    assert list(qc["status"]) == ["ok", "failed", "failed", "failed", "ok"]
    assert "truncated" in qc["reason"][2]
    assert "corrupt" in qc["reason"][3]
    assert all(run.name in result.text for run in runs[1:4])
    assert list(study.read()["participant_id"]) == ["a", "d"]
    assert list(study.read("excluded.tsv")["participant_id"]) == ["b", "c"]
    np.testing.assert_allclose(study.map(), study.nilearn(runs[0]), atol=1e-3)
    before = stamps(study)
    for i in (1, 2, 3):
        study.run(runs[i].name, seed=i, frames=40)
    assert command().code == 0
    assert list(study.read()["n_runs"]) == [2, 1, 1, 1]
    assert stamps(study)["d_hippocampus_left.nii.gz"] == before["d_hippocampus_left.nii.gz"]


def test_a_constant_run_and_a_run_on_another_grid_fail(study):
    rows = [
        {"bold": study.run(frames=40)},
        {"bold": study.save("flat.nii", np.ones((*study.shape, 40), np.int16), tr=2)},
        {"bold": study.save("cut.nii", study.series(frames=40)[1:], tr=2)},
        {"bold": study.folder / "mask.nii.gz"},
    ]
    failures = connect(read_runs(study.table(*rows)), study.out).failures
    for failure, part in zip(failures, ["signal that varies", "on one grid", "no time series"], strict=True):
        assert part in failure


def test_confounds_of_the_wrong_length_fail_a_run_only_if_they_are_used(study, command):
    np.savetxt(study.folder / "motion.par", np.random.default_rng(0).random((39, 6)))
    study.table({"bold": study.run(frames=40), "confounds": "motion.par"})
    used, unused = command("confounds=motion"), command()
    assert (used.code, unused.code) == (2, 0)
    assert "has 39 rows, but its run has 40 frames" in used.text
    assert "mean_fd is unknown" in unused.text


def test_minimum_runs_and_minutes_leave_people_out_with_a_reason(study, command):
    runs = [("a", 60), ("a", 60), ("b", 40), ("b", 40), ("c", 150)]
    study.table(
        *(
            {"participant_id": p, "bold": study.run(f"{i}.nii", frames=frames)}
            for i, (p, frames) in enumerate(runs)
        )
    )
    assert command("min_runs=2", "min_minutes=4").code == 0
    assert list(study.read()["participant_id"]) == ["a"]
    assert list(study.read("excluded.tsv")["reason"]) == [
        "has 2.67 usable minutes, and min_minutes is 4",
        "has 1 usable run(s), and min_runs is 2",
    ]


def test_a_rerun_redoes_only_what_changed_or_went_missing(study, command):
    study.cohort(4)
    assert command().code == 0
    first = stamps(study)
    study.run("1.nii", seed=9, frames=40)
    (study.out / "maps/sub-2/sub-2_hippocampus_right.nii.gz").unlink()
    (study.folder / "3.json").write_text('{"RepetitionTime": 1.0}')
    assert command().code == 0
    assert [name[:5] for name, stamp in stamps(study).items() if stamp == first[name]] == ["sub-0"]
    np.testing.assert_allclose(study.map(row=1), study.nilearn(study.folder / "1.nii"), atol=1e-3)


@pytest.mark.parametrize(
    "name",
    ["qc.tsv", "maps/settings.json", "maps/sub-1/record.json", "maps/sub-1/*left*", "maps/sub-1/preview*"],
)
@pytest.mark.parametrize("share", [0, 0.6])
def test_a_rerun_repairs_a_truncated_file(study, name, share):
    runs = read_runs(study.cohort(2, frames=20))
    connect(runs, study.out)
    (path,) = study.out.glob(name)
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    assert connect(runs, study.out).reused >= 1
    assert path.read_bytes() == whole


@pytest.mark.slow
def test_the_report_shows_the_cohort_and_names_nobody(study, command):
    rows = []
    for i in range(7):
        data = study.series(seed=i, frames=40)
        data[:, :, : 4 * (i == 0)] = 0
        pd.DataFrame({"framewise_displacement": np.full(40, 0.1 + i / 50)}).to_csv(
            study.folder / f"{i}.tsv", index=False
        )
        bold = study.save(f"{i}.nii", data * (i != 6), tr=2)
        rows.append({"participant_id": f"sub-p{i}", "age": 80 - 5 * i, "bold": bold, "confounds": f"{i}.tsv"})
    study.table(*rows)
    assert command().code == 1
    page = (study.out / "report.html").read_text()
    assert "rank correlation of -1.00" in page
    assert "has a finite signal that varies" in page
    assert "sub-p" not in page
    assert str(study.folder) not in page
    assert len(list(study.out.glob("figures/*.png"))) == 6
    maps = np.stack([study.map(row=row) for row in range(6)])
    mean, coverage = (
        nib.load(study.out / f"group/{name}.nii.gz").get_fdata()
        for name in ("mean_hippocampus_left", "coverage")
    )
    np.testing.assert_allclose(coverage, (maps != 0).mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(mean[:, :, :4], maps[1:, :, :, :4].mean(axis=0), atol=1e-6)
    lost = study.brain[:, :, :4].sum() / study.brain.sum()
    np.testing.assert_allclose(study.read("qc.tsv")["coverage"][:2], [1 - lost, 1], atol=1e-4)


def test_other_settings_need_overwrite(study, command):
    study.cohort(1)
    command()
    before, refused = study.map(), command("fwhm=10")
    assert refused.code == 2
    assert "other settings (fwhm_mm)" in refused.text
    np.testing.assert_array_equal(study.map(), before)
    assert command("fwhm=10", "overwrite=true").code == 0
    assert np.abs(study.map() - before).max() > 0.05
    assert command(f"config={study.out / 'config.yaml'}", "overwrite=false").code == 0


def test_another_study_with_the_same_ids_does_not_replace_the_first(study, command):
    connect(read_runs(study.cohort(2)), study.out)
    study.table(*({"participant_id": f"sub-{i}", "bold": study.run(f"b{i}.nii", frames=40)} for i in (0, 1)))
    assert "already holds the maps of other runs" in command().text


def test_a_table_that_is_not_ours_is_never_replaced(study, command):
    study.cohort(1)
    study.out.mkdir()
    (study.out / "participants.tsv").write_text("mine")
    assert command("shard=1/2").code == 2
    assert (study.out / "participants.tsv").read_text() == "mine"


def test_a_stored_output_is_taken_up_and_a_newer_one_refused(study):
    table = study.cohort(1)
    shutil.copytree(FIXTURE, study.out)
    (run,) = json.loads((FIXTURE / "maps/sub-A0001/record.json").read_text())["runs"]
    assert RunRecord(**run).minutes == 5
    assert connect(read_runs(table), study.out).computed == 1
    settings = study.out / "maps/settings.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match="newer hippoage"):
        connect(read_runs(table), study.out)


@pytest.mark.parametrize("shards", [("0/2", "1/2"), ("2/2", "1/2")])
def test_shards_add_up_to_the_whole(study, command, shards):
    connect(read_runs(study.cohort(3)), study.folder / "whole")
    first = command(f"shard={shards[0]}")
    assert first.code == 0
    assert "lack 2 of 3 scans" in first.text
    assert list(study.read("qc.tsv")["status"]) == ["waiting", "ok", "waiting"]
    assert command(f"shard={shards[1]}").code == 0
    for name in ("participants.tsv", "qc.tsv"):
        pd.testing.assert_frame_equal(study.read(name), study.read(name, study.folder / "whole"))
    assert command("shard=3/2").code == 2


@pytest.mark.slow
def test_parallel_jobs_give_the_same_maps(study, command):
    connect(read_runs(study.cohort(3)), study.folder / "serial")
    assert command("jobs=2").code == 0
    for row in range(3):
        np.testing.assert_allclose(
            study.map(row=row), study.map(row=row, folder=study.folder / "serial"), atol=1e-5
        )


def test_an_odd_map_is_flagged_and_an_even_cohort_is_not(study):
    table = study.cohort(7, frames=120)
    assert not connect(read_runs(table), study.out).qc["outlier"].any()
    shuffled = study.series(frames=120)
    shuffled[study.brain] = np.random.default_rng(0).permuted(shuffled[study.brain], axis=1)
    study.save("3.nii", shuffled, tr=2)
    qc = connect(read_runs(table), study.out).qc
    assert list(qc.index[qc["outlier"]]) == [3]
    assert "low group_r_left" in qc["outlier_reason"][3]
    maps = np.array([study.map(row=row)[study.brain] for row in range(7)])
    assert qc["group_r_left"][0] == pytest.approx(np.corrcoef(maps[0], maps[1:].mean(axis=0))[0, 1], abs=1e-4)
    assert qc["seed_voxels_left"][0] == (study.brain & (study.labels == 17)).sum()
    raw = nib.load(study.folder / "0.nii").get_fdata()[study.brain]
    assert qc["tsnr"][0] == pytest.approx(np.median(raw.mean(axis=1) / raw.std(axis=1)), rel=1e-4)


def test_motion_noise_and_seed_size_are_flagged_only_when_far_out():
    rng = np.random.default_rng(0)
    centres = {"mean_fd": 0.12, "tsnr": 50, "seed_voxels_left": 500, "group_r_left": 0.6}
    qc = pd.DataFrame({name: centre * rng.normal(1, 0.08, 500) for name, centre in centres.items()})
    qc.loc[0, "mean_fd"], qc.loc[1, "tsnr"], qc.loc[2, "seed_voxels_left"] = 0.4, 20, 100
    reasons = outlier_reasons(qc.assign(coverage=np.where(qc.index == 3, 0.8, 0.97)))
    assert reasons[:4] == ["high mean_fd", "low tsnr", "unusual seed_voxels_left", "coverage under 85%"]
    assert not any(reasons[4:])


@pytest.mark.parametrize("stated", [{"TR (s)": 1.5}, {"RepetitionTime": 1.5}, {"tr_s": 1.5}, {"TR_ms": 1500}])
def test_the_tr_column_has_its_usual_names_and_one_person_may_be_spelt_two_ways(study, stated):
    rows = [{"participant_id": name, "bold": study.run(f"{name}.nii", frames=5)} for name in ("sub-01", "01")]
    (scan,) = read_runs(study.table(*(row | stated for row in rows))).scans
    assert (scan.name, [run.tr_s for run in scan.runs]) == ("sub-01", [1.5, 1.5])
    assert not stated.keys() & scan.columns.keys()


def test_confounds_that_give_no_displacement_say_so(study, command):
    pd.DataFrame({"csf": np.arange(40) % 7}).to_csv(study.folder / "c.tsv", sep="\t", index=False)
    study.table({"bold": study.run(frames=40), "confounds": "c.tsv"})
    assert "mean_fd is unknown" in command("confounds=CSF").text
