import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.baselines.rann.analysis import RannOptions, analyse
from hippoage.baselines.rann.task_maps import MapChoice, read_task_maps
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.tables import read_table
from hippoage.simulate.task import simulate_task
from hippoage.stats import dice

QUICK = RannOptions(bootstraps=5, draws=20, decade_draws=5)


def read(path):
    return read_table(path).typed()


def analysed(table=None, options=QUICK, **selection):
    maps = read_task_maps(CohortSource(table=table), MapChoice(**selection), seed=0)
    return analyse(maps, options), maps


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return simulate_task(tmp_path_factory.mktemp("task"), n=40, voxel_mm=12)


def rewritten(table, folder, change):
    frame = read(table).drop(columns="t_map")
    frame["image"] = [str(table.parent / name) for name in frame.image]
    change(frame).to_csv(folder / "maps.tsv", sep="\t", index=False)
    return folder / "maps.tsv"


@pytest.mark.slow
def test_the_command_recovers_the_simulated_networks(cli, table, tmp_path):
    result = cli("rann", f"data.table={table}", "bootstraps=50", "draws=99", "folds=2", f"output={tmp_path}")
    assert result.code == 0, result.text
    accuracy = json.loads((tmp_path / "summary.json").read_text())["accuracy"]
    assert min(accuracy["validation"], accuracy["cross-validated"]) > 0.85
    truth = nib.load(table.parent / "truth/network_memory.nii.gz")
    found = nib.load(tmp_path / "maps/network_memory_z_thresholded.nii.gz")
    assert dice(found.get_fdata() > 0, truth.get_fdata() > 0) > 0.8
    peak = read(tmp_path / "peaks.tsv").query("network == 'network_memory' and sign == 'positive'").iloc[0]
    voxel = nib.affines.apply_affine(np.linalg.inv(truth.affine), [peak.x_mm, peak.y_mm, peak.z_mm])
    assert truth.get_fdata()[tuple(voxel.round().astype(int))] > 0
    people = read(tmp_path / "scores.tsv")
    assert ((people.age <= 30) == (people["sample"] == "derivation")).all()
    row = read(tmp_path / "correlations.tsv").query(
        "variable == 'network_memory' and against == 'performance_memory'"
    )
    older = people[people.age > 30]
    assert row.r.item() == pytest.approx(older.network_memory.corr(older.performance_memory))
    assert row.r.item() > 0.3
    confusion = read(tmp_path / "confusion.tsv")
    np.testing.assert_allclose(confusion.as_memory + confusion.as_reasoning, 1)
    assert len(read(tmp_path / "moderation.tsv")) == len(read(tmp_path / "decade_tests.tsv")) == 2
    assert "Simulated data" in (tmp_path / "report.html").read_text()


def test_a_glm_table_makes_each_contrast_a_domain_and_wide_tables_agree(table, tmp_path):
    long, _ = analysed(
        rewritten(table, tmp_path, lambda f: f[["participant_id", "age", "contrast", "image"]])
    )
    assert long.networks.domains == ("novelty", "recall", "matrices", "folding")
    assert set(long.skipped) == {"B", "D"}

    def widen(frame):
        wide = frame.pivot(index=["participant_id", "age"], columns="contrast", values="image")
        return wide[list(long.networks.domains)].add_prefix("image_").reset_index()

    wide, _ = analysed(rewritten(table, tmp_path, widen))
    np.testing.assert_allclose(wide.networks.weights, long.networks.weights, atol=1e-10)


def test_a_domain_table_names_domains_and_chance_and_leaves_tasks_out(table, tmp_path):
    (tmp_path / "domains.csv").write_text("task,domain,chance\nnovelty,A,0.7\nmatrices,B,\nfolding,B,\n")
    result, maps = analysed(table, domains=tmp_path / "domains.csv")
    guessed = read(table).query("contrast == 'novelty' and performance <= 0.7").participant_id
    assert len(guessed)
    assert set(maps.excluded.query("task == 'novelty'").participant_id) == set(guessed)
    assert len(maps.excluded.query("task == 'recall'")) == 40
    assert set(result.tables["scores"].participant_id[result.tables["scores"].network_A.isna()]) == set(
        guessed
    )


@pytest.fixture
def arrays():
    rng = np.random.default_rng(0)
    return {
        "maps": rng.normal(size=(16, 4, 20)) + 3 * np.eye(20)[[0, 0, 1, 1]],
        "participant_id": np.array([f"{i:03d}" for i in range(16)]),
        "age": np.linspace(20, 42, 16),
        "domains": np.array(list("aabb")),
    }


def test_validation_maps_cannot_change_the_networks(arrays, tmp_path):
    np.savez(tmp_path / "first.npz", **arrays)
    older = arrays["age"] > 30
    arrays["maps"][older] = 50 * arrays["maps"][older, ::-1]
    arrays["maps"][older, :, 5] = np.nan
    arrays["maps"][-1, :2] = np.nan
    np.savez(tmp_path / "second.npz", **arrays)
    first, second = (analysed(tmp_path / name)[0] for name in ("first.npz", "second.npz"))
    assert first.networks.k == second.networks.k
    np.testing.assert_array_equal(first.networks.weights, second.networks.weights)
    pd.testing.assert_frame_equal(first.tables["features"], second.tables["features"])
    assert second.tables["scores"].network_a.isna().tolist() == [False] * 15 + [True]
    assert second.tables["accuracy"].query("sample == 'validation'").accuracy.iloc[0] < 0.3


def test_a_table_describes_arrays_by_name_or_by_position(arrays, tmp_path):
    np.savez(tmp_path / "whole.npz", **arrays)
    expected = analysed(tmp_path / "whole.npz")[0].tables["scores"]
    people = pd.DataFrame({"participant_id": arrays["participant_id"], "age": arrays.pop("age")})
    np.savez(tmp_path / "ageless.npz", **arrays)
    people[::-1].to_csv(tmp_path / "people.csv", index=False)
    pd.testing.assert_frame_equal(
        analysed(tmp_path / "people.csv", arrays=tmp_path / "ageless.npz")[0].tables["scores"], expected
    )
    np.save(tmp_path / "flat.npy", arrays["maps"].reshape(64, 20))
    rows = people.merge(pd.DataFrame({"task": list("wxyz"), "domain": list("aabb")}), how="cross")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    pd.testing.assert_frame_equal(
        analysed(tmp_path / "rows.csv", arrays=tmp_path / "flat.npy")[0].tables["scores"], expected
    )
    with pytest.raises(InputError, match="has 16 rows but flat.npy has 64"):
        analysed(tmp_path / "people.csv", arrays=tmp_path / "flat.npy")


def test_a_table_joins_arrays_by_person_and_visit_and_visits_are_one_person(arrays, tmp_path):
    np.savez(tmp_path / "once.npz", **arrays)
    expected = analysed(tmp_path / "once.npz", options=replace(QUICK, k=3))[0].tables["scores"]
    ids = [f"{name}_ses-{visit}" for visit in (2, 1) for name in arrays["participant_id"]]
    twice = {"maps": np.tile(arrays["maps"], (2, 1, 1)), "participant_id": ids, "domains": arrays["domains"]}
    np.savez(tmp_path / "twice.npz", **twice)
    people = pd.DataFrame({"Subject": [f"sub-{i}" for i in range(16)], "Age": arrays["age"]})
    visits = [people.assign(Visit=1, Age=people.Age - 1), people.assign(Visit=2, Age=people.Age + 1)]
    for table in (people, pd.concat(visits)):
        table.to_csv(tmp_path / "people.csv", index=False)
        found, _ = analysed(tmp_path / "people.csv", replace(QUICK, k=3), arrays=tmp_path / "twice.npz")
        assert found.tables["scores"].participant_id.tolist() == ids[16:]
        assert found.tables["classification"].participant_id[::4].tolist() == ids
        columns = ["age", "network_a", "network_b", "common"]
        np.testing.assert_allclose(found.tables["scores"][columns], expected[columns], atol=1e-6)


def test_a_reaction_time_of_minus_999_is_missing(arrays, tmp_path):
    np.save(tmp_path / "flat.npy", arrays["maps"].reshape(64, 20))
    people = pd.DataFrame(
        {"participant_id": arrays["participant_id"], "reaction_time": [-999, *range(500, 515)]}
    )
    people.merge(pd.DataFrame({"task": ["SPEED", *"xyz"]}), how="cross").to_csv(
        tmp_path / "t.csv", index=False
    )
    z = analysed(tmp_path / "t.csv", arrays=tmp_path / "flat.npy")[0].tables["scores"].performance_SPEED
    np.testing.assert_allclose(z, [np.nan, *np.arange(7, -8, -1) / np.sqrt(20)])


def test_where_selects_rows_of_arrays_and_is_refused_without_a_table(cli, arrays, tmp_path):
    np.save(tmp_path / "maps.npy", arrays["maps"])
    pd.DataFrame({key: arrays[key] for key in ("participant_id", "age")}).to_csv(
        tmp_path / "t.csv", index=False
    )
    words = ["rann", f"arrays={tmp_path / 'maps.npy'}", "data.where=age < 40", f"output={tmp_path / 'out'}"]
    assert "data.where needs a data.table" in cli(*words).text
    assert cli(*words, f"data.table={tmp_path / 't.csv'}", "bootstraps=5", "draws=9").code == 0
    np.testing.assert_allclose(read(tmp_path / "out/scores.tsv").age, arrays["age"][:14])
    assert len(read(tmp_path / "out/excluded.tsv")) == 2


def test_a_covariate_called_volume_is_a_second_outcome(arrays, tmp_path):
    np.savez(tmp_path / "maps.npz", **arrays)
    people = pd.DataFrame({"participant_id": arrays["participant_id"], "gm_volume": np.arange(16) % 5})
    people.to_csv(tmp_path / "people.csv", index=False)
    result, _ = analysed(tmp_path / "people.csv", arrays=tmp_path / "maps.npz")
    assert result.tables["moderation"].outcome.tolist() == ["gm_volume"] * 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"domains": np.array(list("aaaa"))}, "tells domains apart"),
        ({"domains": np.array(list("aab"))}, "need 4 values"),
        ({"domains": np.array(list("aabb"), dtype=object)}, "Python objects"),
        ({"maps": np.zeros((16, 4, 20))}, "Mark a missing task with NaN"),
    ],
)
def test_bad_arrays_are_explained(cli, arrays, tmp_path, change, message):
    np.savez(tmp_path / "maps.npz", **arrays | change)
    result = cli("rann", f"arrays={tmp_path / 'maps.npz'}", f"output={tmp_path / 'out'}")
    assert (result.code, message in result.text) == (2, True), result.text


@pytest.mark.slow
def test_real_tasks_are_recognised_in_held_out_people(cli, shared, tmp_path):
    betas = shared / "data/hcp_task_betas/betas.npz"
    result = cli("rann", f"arrays={betas}", "bootstraps=10", "draws=99", f"output={tmp_path}")
    assert result.code == 0, result.text
    held_out = read(tmp_path / "accuracy.tsv").query("sample == 'validation'")
    assert (len(held_out), held_out.n_people.iloc[0]) == (8, 15)
    assert held_out.accuracy.iloc[0] > 0.85
    assert read(tmp_path / "features.tsv").feature.nunique() == 360


def test_zeros_beyond_a_field_of_view_are_missing(tmp_path):
    rng, ages = np.random.default_rng(0), [25] * 10 + [60] * 10
    rows = [(person, age, task, f"{person}{task}.nii") for person, age in enumerate(ages) for task in "ab"]
    for person, _, _, name in rows:
        volume = rng.normal(size=(6, 6, 6))
        volume[:, :, {0: 5, 19: 4}.get(person, 6) :] = 0
        nib.Nifti1Image(volume, np.eye(4)).to_filename(tmp_path / name)
    pd.DataFrame(rows, columns=["participant_id", "age", "task", "image"]).to_csv(
        tmp_path / "t.csv", index=False
    )
    source = CohortSource(table=tmp_path / "t.csv")
    maps = read_task_maps(source, MapChoice(), seed=0)
    assert np.isnan(maps.values).sum(axis=1).tolist() == [0] * 38 + [36, 36]
    assert maps.mask.n_voxels == 180
    assert read_task_maps(source, MapChoice(zeros="values"), seed=0).mask.n_voxels == 216
