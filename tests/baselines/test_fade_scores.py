import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from hippoage.baselines.fade import aprime, build_reference, read_references, score, write_references
from hippoage.baselines.fade.people import age_groups, balance, draw_halves, read_aprime
from hippoage.data.cohort import read_cohort
from hippoage.errors import InputError
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.io.tables import read_table

FIXTURE = Path(__file__).parents[1] / "fixtures" / "fade_reference_v1"
AFFINES = {
    "RAS": np.diag([3.0, 3, 3, 1]),
    "LAS": np.diag([-3.0, 3, 3, 1]),
    "PSL": np.array([[0, 0, -3.0, 0], [-3, 0, 0, 0], [0, 3, 0, 0], [0, 0, 0, 1]]),
}


def reference_of(stored_maps, affine=AFFINES["RAS"], **options):
    grid = Grid.from_affine(stored_maps.shape[1:], affine)
    mask = Mask(grid, np.ones(grid.shape, bool))
    return build_reference(mask.apply(grid.from_stored(stored_maps)), len(stored_maps), mask, **options)


def planted(n=30, up=3.0, down=-3.0):
    maps = np.random.default_rng(0).normal(size=(n, 8, 8, 8))
    maps[:, :3, :3, :3] += up
    maps[:, 5:, 5:, 5:] += down
    return maps


@pytest.mark.parametrize("orientation", AFFINES)
def test_reference_and_scores_match_spm_however_the_files_are_oriented(shared, orientation):
    expected = np.load(shared / "reference/fade_same.npz")
    reference = reference_of(expected["young_con"].astype(float), AFFINES[orientation])
    stored, ras = reference.grid.to_stored, reference.grid.from_stored
    for name in ("positive", "negative", "two_sided"):
        assert np.array_equal(stored(getattr(reference, name)), expected[f"ref_{name}"])
    assert np.array_equal(stored(reference.inside), expected["ref_mask"])
    np.testing.assert_allclose(stored(reference.mean), expected["ref_mean"], atol=1e-5, rtol=0)
    np.testing.assert_allclose(stored(reference.variance), expected["ref_var"], atol=1e-5, rtol=0)
    assert reference.fwhm_voxels == pytest.approx(expected["fwhm"], abs=1e-5)
    assert reference.resels == pytest.approx(expected["resels"], abs=1e-5)
    assert reference.t_threshold == pytest.approx(expected["t_threshold"], abs=1e-5)
    assert reference.f_threshold == pytest.approx(expected["f_threshold"], abs=1e-5)
    found = [
        score(reference, ras(c), ras(t))
        for c, t in zip(expected["subject_con"], expected["subject_t"], strict=True)
    ]
    assert [s.fade for s in found] == pytest.approx(expected["fade"], abs=1e-6)
    assert [s.same for s in found] == pytest.approx(expected["same"], abs=1e-6)


def test_a_person_one_sd_weaker_in_both_sets_has_same_of_minus_two():
    reference = reference_of(planted())
    weaker = reference.mean - np.sign(reference.mean) * np.sqrt(reference.variance)
    found = score(reference, weaker, 4.0 * reference.positive + 1)
    assert (found.activation, found.deactivation, found.same, found.fade) == pytest.approx((-1, -1, -2, -4))


def test_an_empty_set_gives_nan_and_is_named():
    reference = reference_of(planted(down=0))
    found = score(reference, reference.mean, reference.t)
    assert np.isnan(found.same) and np.isfinite(found.fade)
    assert found.empty == ("J- (SAME)",)


def test_smooth_noise_passes_the_threshold_no_more_often_than_alpha():
    rng = np.random.default_rng(1)
    smooth = (
        ndimage.gaussian_filter(rng.normal(size=(16, 10, 10, 10)), [0, 2, 2, 2], mode="wrap")
        for _ in range(100)
    )
    false_alarms = sum(reference_of(maps, alpha=0.1, extent=1).positive.any() for maps in smooth)
    assert 2 <= false_alarms <= 17


def test_voxels_missing_in_one_map_or_equal_in_all_leave_the_reference():
    maps = planted()
    maps[7, 0, 0, 0], maps[:, 1, 1, 1], maps[3, 2, 2, 2] = np.nan, 0.1, np.inf
    assert np.argwhere(~reference_of(maps).inside).tolist() == [[0, 0, 0], [1, 1, 1], [2, 2, 2]]
    with pytest.raises(InputError, match="copies of one file"):
        reference_of(np.repeat(maps[:1], 5, axis=0))


def test_a_reference_saved_in_format_1_still_scores():
    reference, again = read_references(FIXTURE)["novelty"], reference_of(planted(), AFFINES["LAS"])
    person = again.grid.from_stored(planted(31, up=1)[30])
    assert score(reference, person, person).same == pytest.approx(score(again, person, person).same, abs=1e-6)
    assert reference.t_threshold == pytest.approx(again.t_threshold)


def test_a_newer_or_damaged_reference_is_refused(tmp_path):
    write_references(tmp_path / "saved", {"../a b": replace(reference_of(planted()), resels=(np.nan,) * 4)})
    assert list(read_references(tmp_path / "saved")) == ["../a b"]
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]
    for manifest, message in (({"format_version": 2}, "Upgrade hippoage"), ([], "is damaged")):
        (tmp_path / "saved/reference.json").write_text(json.dumps(manifest))
        with pytest.raises(InputError, match=message):
            read_references(tmp_path / "saved")


def test_aprime_matches_the_reference_values(shared):
    expected = np.load(shared / "reference/aprime.npz")
    assert aprime(expected["old_counts"], expected["new_counts"]) == pytest.approx(
        expected["aprime"], abs=1e-12
    )


@pytest.mark.parametrize("name", ["response_counts.tsv", "retrieval_trials.tsv"])
def test_aprime_matches_the_authors_values(shared, name):
    cohort = read_cohort(shared / "data/fade_study/participants.tsv", need_age=False, need_images=False)
    found = read_aprime(read_table(shared / "data/fade_study" / name), cohort)
    published = pd.read_csv(shared / "data/fade_study/participants.tsv", sep="\t", index_col=0)["aprime"]
    assert len(found) == 259
    assert found.to_numpy() == pytest.approx(published[found.index].to_numpy(), abs=1e-9)


def test_aprime_is_undefined_without_new_pictures_and_refuses_other_scales(tmp_path):
    assert np.isnan(aprime([1, 2, 3, 4, 5], [0] * 5))
    (tmp_path / "trials.csv").write_text("participant_id,status,rating\na,old,5\na,new,6\n")
    (tmp_path / "people.csv").write_text("participant_id,age\na,20\n")
    cohort = read_cohort(tmp_path / "people.csv", need_images=False)
    with pytest.raises(InputError, match="row 3: rating is 6"):
        read_aprime(read_table(tmp_path / "trials.csv"), cohort)


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.uniform(18, 80, n),
            "sex": rng.choice(["F", "M"], n),
            "scanner": rng.choice(["a", "b"], n),
        }
    )
    return table.assign(age_group=age_groups(table["age"], 50, 60))


def test_age_groups_are_cut_at_50_and_60():
    found = age_groups(pd.Series([49.9, 50, 59.9, 60, np.nan]), 50, 60)
    assert found.fillna("none").tolist() == ["young", "middle", "middle", "older", "none"]


def test_halves_are_even_and_balanced_in_each_age_group():
    table = people(121)
    halves = draw_halves(table, np.arange(121), seed=3)
    for _, group in table.groupby("age_group"):
        own = halves[group.index]
        assert abs((own == 1).sum() - (own == 2).sum()) <= 1
        assert min(balance(group, own).values()) > 0.5
    assert np.array_equal(halves, draw_halves(table, np.arange(121), seed=3))
    assert not np.array_equal(halves, draw_halves(table, np.arange(121), seed=4))


def test_relatives_share_a_half_even_across_age_groups():
    halves = draw_halves(people(90).assign(scanner="one"), np.arange(90) // 2, max_draws=20)
    assert np.array_equal(halves[::2], halves[1::2])


def test_halves_that_cannot_be_balanced_are_kept_with_a_warning(caplog):
    table = pd.DataFrame({"age": [20.0, 21, 22, 40, 41, 42], "age_group": "young"})
    assert np.bincount(draw_halves(table, np.arange(6) // 3, max_draws=5)).tolist() == [0, 3, 3]
    assert "No split of the young group in 5 draws" in caplog.text
