"""Simulated connectivity and resting-state cohorts hold what they say they do."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.connectivity import connect
from hippoage.data import read_runs
from hippoage.errors import InputError
from hippoage.simulate import Region, simulate_bold, simulate_fc
from hippoage.simulate.anatomy import mni_grid


def load(table):
    people = pd.read_csv(table, sep="\t")
    return people, np.array([nib.load(table.parent / name).get_fdata() for name in people["image_left"]])


def truth(folder, name):
    return nib.load(folder / f"truth/{name}.nii.gz").get_fdata() > 0


def r(first, second):
    return np.corrcoef(first, second)[0, 1]


def test_regions_rise_fall_and_bend_and_the_decoy_ignores_age(tmp_path):
    people, maps = load(simulate_fc(tmp_path, n=100, voxel_mm=12, twins=0))
    rises, falls, bends, decoy, background = (
        maps[:, truth(tmp_path, name)].mean(axis=1)
        for name in ("rises", "falls", "bends", "decoy", "background")
    )
    age = people["age"]
    assert r(age, rises) > 0.85
    assert r(age, falls) < -0.85
    assert r((age - 55) ** 2, bends) < -0.8
    assert abs(r(age, decoy)) < 0.3
    assert falls.min() > background.max()
    assert decoy.std() > 0.8 * rises.std()
    assert not maps[:, ~truth(tmp_path, "brain")].any()
    assert r(pd.read_csv(tmp_path / "truth/strengths.tsv", sep="\t")["decoy"], decoy) > 0.9


def test_in_a_null_cohort_twins_look_alike_and_nothing_follows_age(tmp_path):
    people, maps = load(simulate_fc(tmp_path, n=120, voxel_mm=12, twins=1, effect=0))
    assert (people.groupby("family_id")["age"].agg(["size", "nunique"]) == [2, 1]).all().all()
    values = maps[:, truth(tmp_path, "brain")]
    likeness = np.corrcoef(values - values.mean(axis=0))
    assert np.diag(likeness, 1)[::2].mean() > 0.5
    assert abs(np.diag(likeness, 1)[1::2].mean()) < 0.1
    for name in ("rises", "falls", "bends"):
        assert abs(r(people["age"][::2], maps[::2, truth(tmp_path, name)].mean(axis=1))) < 0.35


def test_a_seed_fixes_the_people_but_never_the_anatomy(tmp_path):
    recipes = {"a": {}, "again": {}, "other": {"seed": 1}, "young": {"cohort": "young"}}
    made = {
        name: load(simulate_fc(tmp_path / name, n=4, voxel_mm=12, **keys)) for name, keys in recipes.items()
    }
    np.testing.assert_array_equal(made["a"][1], made["again"][1])
    for name in ("other", "young"):
        assert np.abs(made["a"][1] - made[name][1]).mean() > 0.005
        np.testing.assert_array_equal(truth(tmp_path / "a", "falls"), truth(tmp_path / name, "falls"))
    young, ageing = made["young"][0], made["a"][0]
    assert young["age"].between(22, 37).all()
    assert not {*young["participant_id"], *young["family_id"]} & {
        *ageing["participant_id"],
        *ageing["family_id"],
    }


@pytest.mark.parametrize("orientation", ["RAS", "LAS"])
def test_a_region_lies_at_its_mni_centre_however_the_file_is_stored(tmp_path, orientation):
    regions = [Region("far left", "decoy", (-58, -22, 24))]
    table = simulate_fc(tmp_path, n=4, voxel_mm=8, regions=regions, orientation=orientation)
    affine, mean = nib.load(tmp_path / "truth/brain.nii.gz").affine, load(table)[1].mean(axis=0)
    mean[:, :, :10] = 0  # The hippocampus is stronger still.
    assert "".join(nib.aff2axcodes(affine)) == orientation
    peak = np.unravel_index(mean.argmax(), mean.shape)
    np.testing.assert_allclose(nib.affines.apply_affine(affine, peak), (-58, -22, 24), atol=8)


def test_two_millimetres_is_the_usual_mni_grid():
    grid = mni_grid(2, "LAS")
    assert grid.shape == (91, 109, 91)
    np.testing.assert_array_equal(grid.stored_affine[:3, 3], [90, -126, -72])


def test_a_region_outside_the_brain_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no brain voxel"):
        simulate_fc(tmp_path, voxel_mm=12, regions=[Region("air", "rises", (90, 90, 108))])


def test_connectivity_of_simulated_runs_recovers_the_planted_trends(tmp_path):
    runs = simulate_bold(tmp_path, n=30, voxel_mm=12, frames=80, twins=0)
    people, maps = load(connect(read_runs(runs), tmp_path / "fc").table)
    planted = pd.read_csv(tmp_path / "truth/strengths.tsv", sep="\t")
    for name in ("rises", "falls", "decoy"):
        assert r(planted[name], maps[:, truth(tmp_path, name)].mean(axis=1)) > 0.7
    assert r(people["age"], people["mean_fd"]) > 0.3
    assert set(people["simulated"]) == {"yes"}


def test_the_command_refuses_keys_of_another_kind_and_replaces_a_cohort_only_if_asked(tmp_path, cli):
    words = ["simulate", "voxel_mm=12", f"output={tmp_path}"]
    assert "frames does not apply to kind=fc" in cli(*words, "frames=50").text
    assert cli(*words, "kind=bold", "layout=fmriprep", "n=2", "frames=20").code == 0
    assert cli(*words, "n=3").code == 2
    assert cli(*words, "n=3", "overwrite=true").code == 0
    assert len(load(tmp_path / "participants.tsv")[0]) == 3
    assert not list(tmp_path.glob("sub-*"))


def test_patients_sites_and_visits_add_the_years_that_they_promise(tmp_path):
    keys = {"patients": 0.5, "site_years": 4, "visits": 2, "interval_years": 3, "excess_per_year": 1}
    scans, _ = load(simulate_fc(tmp_path, n=150, voxel_mm=16, twins=0, memory=True, site_offset=0, **keys))
    planted, years = (
        pd.read_csv(tmp_path / f"truth/{name}.tsv", sep="\t") for name in ("strengths", "years")
    )
    ill, first = scans["group"] == "patient", scans["session_id"] == "ses-1"
    assert ill.sum() == 150 and years["excess_years"][ill & first].mean() == pytest.approx(5)
    looks = 55 + 35 * (planted["rises"] - planted["falls"] + 0.25) / 0.36
    gap = looks - scans["age"]
    terms = [np.ones(300), ill, ill & ~first, scans["site"] == "site2", scans["site"] == "site3"]
    fitted = np.linalg.lstsq(np.column_stack(terms), gap)[0]
    np.testing.assert_allclose(fitted, [-4, 5, 3, 4, 8], atol=1.2)
    assert np.allclose(scans["age"][~first].to_numpy() - scans["age"][first], 3)
    assert r(scans["severity"][ill & first], years["excess_years"][ill & first]) == pytest.approx(
        0.8, abs=0.1
    )
    assert r(scans["memory"], planted["decoy"]) > 0.6 and r(scans["memory"], scans["age"]) < -0.3
    assert scans["image_left"].is_unique


def test_patients_without_an_excess_have_the_default_maps_however_unlike_the_groups(tmp_path):
    keys = {"patients": 0.4, "excess_years": 0, "age_imbalance": 2, "site_imbalance": 2}
    people, maps = load(simulate_fc(tmp_path / "null", n=60, voxel_mm=16, **keys))
    np.testing.assert_array_equal(maps, load(simulate_fc(tmp_path / "plain", n=60, voxel_mm=16))[1])
    ill = people["group"] == "patient"
    assert r(ill, people["age"]) > 0.3 and r(ill, people["site"] == "site3") > 0.2
    with pytest.raises(InputError, match="excess_years does not apply without patients"):
        simulate_fc(tmp_path, excess_years=3)
