from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hippoage.baselines.signature import ClusterTest
from hippoage.baselines.signature.atlas_models import atlas_models
from hippoage.baselines.signature.outcome_maps import Selection, read_inputs
from hippoage.baselines.signature.transfer import transfer_signatures
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.atlas import Atlas
from hippoage.io.grid import Grid
from hippoage.io.tables import read_table
from hippoage.simulate.task import simulate_task
from hippoage.stats import dice

AFFINE = np.diag([-3.0, 3, 3, 1])
CUBE = np.zeros((8, 8, 8), dtype=bool)
CUBE[1:4, 1:4, 1:4] = True
QUICK = ClusterTest(permutations=99)


def read(path):
    return read_table(path).typed()


def make(name, seed, n=40):
    rng = np.random.default_rng(seed)
    g, age = rng.normal(size=(2, n))
    maps = rng.normal(size=(n, 8, 8, 8)) + 2 * g[:, None, None, None] * CUBE
    table = {
        "participant_id": [f"{name}{i}" for i in range(n)],
        "age": 70 + 5 * age,
        "sex": ["F", "M"] * (n // 2),
        "education": rng.integers(8, 20, n).astype(float),
        "memory": g - 0.5 * age + 0.3 * rng.normal(size=n),
    }
    return pd.DataFrame(table), maps.astype(np.float32)


def save(folder, name, table, maps):
    for i, volume in enumerate(maps):
        nib.save(nib.Nifti1Image(volume.astype(np.float32), AFFINE), folder / f"{name}{i}.nii")
    table.assign(image=[f"{name}{i}.nii" for i in range(len(maps))]).to_csv(
        folder / f"{name}.csv", index=False
    )
    return folder / f"{name}.csv"


def cohorts(table, **selection):
    return read_inputs(CohortSource(table=table), Selection(**selection), seed=0)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    return save(tmp_path_factory.mktemp("first"), "a", *make("a", 0))


def test_two_cohorts_give_the_table_that_statsmodels_gives(cli, first, tmp_path):
    table, maps = make("b", 1)
    table.loc[0, "education"] = np.nan
    second = save(tmp_path, "b", table, maps)
    labels = CUBE.astype(np.int16)
    labels[5:, 5:, :4], labels[5:, 5:, 4:] = 2, 3
    nib.save(nib.Nifti1Image(labels, AFFINE), tmp_path / "atlas.nii")
    out = tmp_path / "out"
    atlas = [f"atlas={tmp_path / 'atlas.nii'}", "models.cube=[1]", "models.far=[2,3]"]
    result = cli(
        "signature", f"data.table={first}", f"targets=[{second}]", *atlas, "permutations=99", f"output={out}"
    )
    assert result.code == 0, result.text
    level = nib.load(out / "maps/a_levels.nii.gz").get_fdata()
    assert dice(level > 0, CUBE) > 0.9
    transfer = read(out / "transfer.tsv").query("target == 'b'").set_index(["kind", "model"])
    for key, regions in {
        ("signature", "a"): [level == value for value in np.unique(level)[1:]],
        ("atlas", "far"): [labels > 1],
        ("atlas_regions", "far"): [labels == 2, labels == 3],
    }.items():
        means = {f"m{i}": maps[:, region].mean(axis=1, dtype=float) for i, region in enumerate(regions)}
        fit = smf.ols("memory ~ age + sex + education + " + " + ".join(means), table.assign(**means)).fit()
        assert transfer.adjusted_r2[key] == pytest.approx(fit.rsquared_adj, abs=1e-8)
    assert transfer.optimistic.astype(str).tolist()[:2] == ["False", "True"]
    assert read(out / "adjusted_r2.tsv").in_b[0] == pytest.approx(transfer.adjusted_r2["signature", "a"])
    assert read(out / "similarity.tsv").eta_squared.item() > 0.7
    assert (read(out / "atlas_overlap.tsv").query("model == 'cube'").dice > 0.9).all()
    assert read(out / "excluded.tsv").reason.tolist() == ["no education"]
    assert len(read(out / "differences.tsv")) == 4


def test_no_change_to_a_target_alters_the_masks_and_rescaling_keeps_its_score(first, tmp_path):
    table, maps = make("b", 1)
    holed = maps.copy()
    holed[0, 1] = np.nan
    targets = [
        save(tmp_path, "b", table, maps),
        save(tmp_path, "c", table.assign(memory=100 * table.memory + 5), 3 - 0.5 * maps),
        save(tmp_path, "d", table.assign(memory=table.memory[::-1].to_numpy()), holed),
    ]
    studies = [transfer_signatures(cohorts(first, targets=(path,)), QUICK, {}) for path in targets]
    for other in studies[1:]:
        np.testing.assert_array_equal(other.signatures["a"].level, studies[0].signatures["a"].level)
    plain, rescaled, damaged = (
        one.tables["transfer"].query("model == 'a' and target != 'a'").iloc[0] for one in studies
    )
    assert rescaled.adjusted_r2 == pytest.approx(plain.adjusted_r2, abs=1e-6)
    assert damaged.coverage == pytest.approx(2 / 3, abs=0.05)


def test_an_empty_signature_is_flagged_and_scores_as_the_covariates(cli, tmp_path):
    path = save(tmp_path, "a", make("a", 0)[0], make("a", 5)[1])
    result = cli(
        "signature", f"data.table={path}", "permutations=99", "halves=false", f"output={tmp_path / 'out'}"
    )
    assert (result.code, "signature is empty" in result.text) == (0, True), result.text
    row = read(tmp_path / "out/transfer.tsv").iloc[0]
    assert (row.adjusted_r2, str(row["empty"])) == (row.covariates_r2, "True")


def test_the_simulated_signature_is_found_and_halves_share_nobody(tmp_path):
    data = cohorts(simulate_task(tmp_path, n=40, voxel_mm=12))
    study = transfer_signatures(data, QUICK, {})
    truth = nib.as_closest_canonical(nib.load(tmp_path / "truth/signature.nii.gz")).get_fdata() > 0
    assert dice(study.signatures[data.cohorts[0].name].union, truth) > 0.8
    everyone, *halves = (set(cohort.people.participant_id) for cohort in data.cohorts)
    assert halves[0] ^ halves[1] == everyone
    fair = study.tables["transfer"].query("not optimistic")
    assert sorted(zip(fair.model, fair.target, strict=True)) == [("half_a", "half_b"), ("half_b", "half_a")]


@pytest.mark.slow
def test_the_longitudinal_form_scales_maps_and_models_slopes(cli, tmp_path):
    table, maps = make("a", 0)
    rng = np.random.default_rng(0)
    interval = np.append(0.5, rng.uniform(1, 5, 39))
    two_years = 0.01 * maps
    determinants = np.exp(two_years * interval[:, None, None, None] / 2)
    path = save(tmp_path, "a", table.drop(columns="memory").assign(interval_years=interval), determinants)
    visits = table.assign(level=rng.normal(size=40)).merge(pd.DataFrame({"years": range(5)}), how="cross")
    visits["memory"] = visits.level + visits.memory * visits.years + 0.1 * rng.normal(size=200)
    visits[["participant_id", "years", "memory"]][:-4].to_csv(tmp_path / "visits.csv", index=False)
    keys = {
        "visits": tmp_path / "visits.csv",
        "analysis": "longitudinal",
        "jacobian": "determinant",
        "halves": False,
    }
    words = [f"data.table={path}", *(f"{key}={value}" for key, value in keys.items()), "permutations=99"]
    result = cli("signature", *words, f"output={tmp_path / 'out'}")
    assert result.code == 0, result.text
    assert read(tmp_path / "out/excluded.tsv").participant_id.tolist() == ["a0", "a39"]
    np.testing.assert_allclose(read(tmp_path / "out/outcomes.tsv").outcome, table.memory[1:-1], atol=0.15)
    assert read(tmp_path / "out/levels.tsv").level.min() == 4
    assert dice(nib.load(tmp_path / "out/maps/a_signature.nii.gz").get_fdata(), CUBE) > 0.9
    (cohort,) = cohorts(path, **keys).cohorts
    np.testing.assert_allclose(cohort.maps(cohort.brain()), two_years[1:-1, ::-1].reshape(38, -1), atol=1e-6)
    (baseline,) = cohorts(path, visits=keys["visits"], halves=False).cohorts
    np.testing.assert_allclose(baseline.people.outcome, visits.level[:-5:5], atol=0.3)
    (mistaken,) = cohorts(path, **keys | {"jacobian": "log"}).cohorts
    with pytest.raises(InputError, match="jacobian=determinant"):
        mistaken.maps(mistaken.brain())


def test_a_cohort_column_divides_a_table_and_a_later_scan_is_left_out(tmp_path):
    table, maps = make("a", 0)
    table["cohort"] = ["x"] * 20 + ["y"] * 20
    table.loc[1, ["participant_id", "age", "sex"]] = "a0", table.age[0] - 2, "F"
    data = cohorts(save(tmp_path, "a", table, maps))
    assert [(cohort.name, len(cohort)) for cohort in data.cohorts] == [("x", 19), ("y", 20)]
    assert data.cohorts[0].people.outcome[0] == pytest.approx(table.memory[1])
    table.loc[1, "cohort"] = "y"
    with pytest.raises(InputError, match="must not share people"):
        cohorts(save(tmp_path, "a", table, maps))


def test_of_two_scans_at_one_age_the_earlier_session_is_the_baseline(tmp_path):
    table, maps = make("a", 0)
    table = table.assign(
        participant_id=np.arange(40) // 2, age=np.arange(40) // 2 + 60, session_id=[10, 9] * 20
    )
    (cohort,) = cohorts(save(tmp_path, "a", table, maps), covariates=("Age",), halves=False).cohorts
    np.testing.assert_allclose(cohort.people.outcome, table.memory[1::2])


@pytest.mark.slow
def test_visits_join_in_any_spelling_and_codes_are_no_scores(first, tmp_path):
    rng = np.random.default_rng(0)
    visits = make("a", 0)[0].merge(pd.DataFrame({"years": range(3)}), how="cross")
    visits["memory"] += rng.normal(0, 0.3, 40).repeat(3) * visits.years + rng.normal(0, 0.1, 120)
    visits[["participant_id", "years", "memory"]].drop(index=7).to_csv(tmp_path / "clean.csv", index=False)
    visits.loc[7, "memory"] = -999
    ids = "sub-" + visits.participant_id + "_ses-" + visits.years.astype(str)
    messy = pd.DataFrame({"Subject": ids, "Age": visits.age + visits.years, "Memory": visits.memory})
    messy.to_csv(tmp_path / "messy.csv", index=False)
    expected, found = (
        cohorts(first, visits=tmp_path / name, halves=False).cohorts[0].people.outcome
        for name in ("clean.csv", "messy.csv")
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_people_or_families_in_two_cohorts_are_named_beside_the_finding(cli, tmp_path):
    (one, maps), (other, other_maps) = make("a", 0), make("b", 1)
    first = save(tmp_path, "a", one.assign(family_id=["f", *[None] * 39]), maps)
    assert not cohorts(first, targets=(save(tmp_path, "b", other, other_maps),)).overlaps
    other.loc[0, "participant_id"], other.loc[1, "family_id"] = "sub-a5_MR2", "f"
    words = f"targets=[{save(tmp_path, 'b', other, other_maps)}]", "permutations=39"
    result = cli("signature", f"data.table={first}", *words, f"output={tmp_path / 'out'}")
    assert result.code == 0 and "the first is sub-a5_MR2" in result.text
    page = (tmp_path / "out/report.html").read_text()
    assert "over the covariates alone. b: 2 people have an id" in page and "sub-a5_MR2" not in page
    assert "had no part in choosing" not in page


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("outcome=recall", "has no values of recall"),
        ("outcome=sex", "row 2"),
        ("covariates=[memory]", "is the outcome"),
        ("covariates=[iq]", "has no values of iq"),
        ("targets=[{first}]", "40 images in common"),
        ("models.a=[1]", "no atlas"),
        ("contrast=faces", "has no contrast faces"),
    ],
)
def test_bad_requests_are_explained(cli, first, tmp_path, key, message):
    result = cli("signature", f"data.table={first}", key.format(first=first), f"output={tmp_path / 'out'}")
    assert (result.code, message in result.text) == (2, True), result.text


def test_where_selects_in_every_cohort_and_resample_brings_a_target_onto_the_first_grid(first, tmp_path):
    table, maps = make("b", 1)
    second = save(tmp_path, "b", table, maps)
    for i, volume in enumerate(maps):
        nib.save(nib.Nifti1Image(np.pad(volume, (0, 1)), AFFINE), tmp_path / f"b{i}.nii")
    data = read_inputs(
        CohortSource(table=first, where="sex == 'F'", resample=True), Selection(targets=(second,)), 0
    )
    assert [*map(len, data.cohorts), len(data.excluded)] == [20, 20, 40]
    np.testing.assert_allclose(data.cohorts[1].volumes.scan(1)[0], maps[2, ::-1], atol=1e-5)


def test_sex_in_unexplained_codes_is_still_adjusted_for(tmp_path):
    table, maps = make("a", 0)
    data = cohorts(save(tmp_path, "a", table.assign(sex=[1, 2] * 20), maps), halves=False)
    assert data.covariates == ("age", "sex", "education")
    assert data.cohorts[0].covariates.sex.nunique() == 2


def test_the_usual_atlas_models_are_found_by_name():
    names = [
        "Left-Hippocampus",
        "HIP-rh",
        "R_H",
        "ParaHippocampal_L",
        "ctx-lh-middletemporal",
        "wm-lh-temporalpole",
        "L_PH",
        "ctx_lh_G_temp_sup-Lateral",
        "G_oc-temp_lat-fusifor",
        "wm_lh_G_temporal_inf",
        "Temporal horn",
        "Cingulum (hippocampus)",
        "Superior longitudinal fasciculus (temporal part)",
    ]
    labels = np.arange(14, dtype=np.int32).reshape(7, 2, 1)
    atlas = Atlas(labels, Grid.from_affine(labels.shape, np.eye(4)), dict(enumerate(names, 1)))
    found = {
        model: [labels[r].item() for r in regions.values()]
        for model, regions in atlas_models(atlas, None).items()
    }
    assert found == {"hippocampus": [1, 2, 3], "temporal": [4, 5, 8, 9]}


@pytest.mark.slow
def test_grey_matter_explains_age_in_the_other_half_of_real_people(shared):
    source = CohortSource(table=shared / "data/ixi/participants.tsv", channels=("gm",))
    data = read_inputs(source, Selection(outcome="age"), seed=0)
    study = transfer_signatures(
        replace(data, cohorts=data.cohorts[1:]), ClusterTest(sign="both", permutations=39), {}
    )
    assert (study.tables["transfer"].query("not optimistic").adjusted_r2 > 0.65).all()
    assert all((one.level < 0).sum() > 3 * (one.level > 0).sum() for one in study.signatures.values())


def test_a_field_of_view_that_goes_with_the_outcome_makes_no_signature(tmp_path):
    table, maps = make("a", 0)
    maps += 5
    maps[table["memory"] < 0, :, :, 6:] = 0
    path = save(tmp_path, "a", table, maps)
    assert cohorts(path).cohorts[0].brain().inside.sum(axis=(0, 1)).tolist() == [64] * 6 + [0, 0]
    assert cohorts(path, zeros="values").cohorts[0].brain().inside.all()


def test_scanners_coded_as_numbers_are_categories_and_years_of_education_are_not(tmp_path):
    table, maps = make("a", 0)
    table = table.assign(magnet=np.arange(40) % 4, PTEDUCAT=12 + np.arange(40) % 5)
    path, both = save(tmp_path, "a", table, maps), ("magnet", "PTEDUCAT")
    assert list(cohorts(path, covariates=both).cohorts[0].covariates.select_dtypes("number")) == ["PTEDUCAT"]
    slopes = cohorts(path, covariates=both, numeric=("magnet",)).cohorts[0].covariates
    assert tuple(slopes.select_dtypes("number")) == both
    with pytest.raises(InputError, match="magnet is not one"):
        cohorts(path, categorical=("magnet",))
