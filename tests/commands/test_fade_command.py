import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.report.page import Page

LAS = np.diag([-3.0, 3, 3, 1])


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch, request):
    if "draws" not in request.node.name:
        monkeypatch.setattr(Page, "figure", lambda *_, **__: None)
        monkeypatch.setattr(Page, "brain", lambda *_, **__: None)


def read(path):
    return pd.read_csv(path, sep="\t", dtype={"participant_id": str})


def save(path, data):
    nib.save(nib.Nifti1Image(data.astype(np.float32), LAS), path)
    return str(path)


def write(path, table):
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """24 young and 8 older people, whose response is half as strong."""
    folder, rng, rows = tmp_path_factory.mktemp("contrasts"), np.random.default_rng(0), []
    for i, age in enumerate([*np.linspace(20, 35, 24), *np.linspace(60, 80, 8)]):
        contrast = rng.normal(size=(9, 9, 9))
        contrast[1:4, 1:4, 1:4] += 6 if age < 50 else 3
        contrast[5:8, 5:8, 5:8] -= 6 if age < 50 else 3
        contrast[8] = np.nan
        paths = {
            "image": save(folder / f"con{i}.nii", contrast),
            "t_map": save(folder / f"t{i}.nii", 2 * contrast),
        }
        rows.append({"participant_id": f"{i:03d}", "age": age, "sex": "FM"[i % 2], **paths})
    return pd.DataFrame(rows)


@pytest.fixture
def fade(cli, tmp_path):
    def run(table, *words, output="out"):
        return cli(
            "fade",
            f"data.table={write(tmp_path / f'{output}.tsv', table)}",
            f"output={tmp_path / output}",
            *words,
        )

    return run


def test_files_scored_against_another_cohort_or_its_saved_reference_match_spm(shared, fade, tmp_path):
    expected = np.load(shared / "reference/fade_same.npz")
    young = pd.DataFrame(
        {"participant_id": f"y{i}", "image": save(tmp_path / f"y{i}.nii", data)}
        for i, data in enumerate(expected["young_con"])
    )
    new = pd.DataFrame(
        {
            "participant_id": f"s{i}",
            "image": save(tmp_path / f"c{i}.nii", c),
            "t_map": save(tmp_path / f"t{i}.nii", np.nan_to_num(t)),
        }
        for i, (c, t) in enumerate(zip(expected["subject_con"], expected["subject_t"], strict=True))
    )
    assert fade(new, f"reference.table={write(tmp_path / 'young.tsv', young)}").code == 0
    assert fade(new, f"reference.folder={tmp_path / 'out/reference'}", output="again").code == 0
    for output in ("out", "again"):
        scores = read(tmp_path / output / "scores.tsv")
        assert list(scores)[:3] == ["participant_id", "fade", "same"]
        assert scores["fade"].to_numpy() == pytest.approx(expected["fade"], abs=1e-6)
        assert scores["same"].to_numpy() == pytest.approx(expected["same"], abs=1e-6)
    saved = nib.load(tmp_path / "out/reference/contrast/positive.nii.gz")
    assert np.array_equal(saved.get_fdata(), expected["ref_positive"]) and np.array_equal(saved.affine, LAS)


def test_each_half_is_scored_against_the_young_of_the_other_and_the_page_draws(cohort, fade, tmp_path):
    assert fade(cohort).code == 0
    scores = read(tmp_path / "out/scores.tsv")
    assert scores["participant_id"].tolist() == cohort["participant_id"].tolist()
    second_young = write(tmp_path / "young.tsv", cohort[(scores["cv_group"] == 2) & (cohort["age"] < 50)])
    first = scores["cv_group"] == 1
    assert fade(cohort[first], f"reference.table={second_young}", output="first").code == 0
    np.testing.assert_allclose(
        read(tmp_path / "first/scores.tsv")[["fade", "same"]], scores[first][["fade", "same"]]
    )
    means = read(tmp_path / "out/statistics/group_means.tsv").set_index("score")
    assert means["young_mean"]["same"] == pytest.approx(0, abs=0.2)
    assert means["older_mean"]["same"] == pytest.approx(-6, abs=0.8)
    assert means.loc["fade", ["young_mean", "older_mean"]].tolist() == pytest.approx([-12.5, -6.3], abs=0.4)
    assert (tmp_path / "out/figures/reference_contrast.png").is_file()


def test_contrasts_visits_and_a_replication_cohort_stay_apart(cohort, fade, tmp_path):
    flipped = [
        save(tmp_path / f"neg{i}.nii", -nib.load(path).get_fdata()) for i, path in enumerate(cohort["image"])
    ]
    copies = [
        save(tmp_path / f"rep{i}.nii", nib.load(path).get_fdata() + 1)
        for i, path in enumerate(cohort["image"][:24])
    ]
    main = pd.concat(
        [cohort.assign(contrast="novelty"), cohort.assign(contrast="memory", image=flipped, t_map=flipped)]
    )
    second = cohort[:24].assign(
        contrast="novelty", image=copies, t_map=copies, participant_id=lambda t: "r" + t["participant_id"]
    )
    again = save(tmp_path / "later.nii", 2 * nib.load(cohort["image"][0]).get_fdata())
    later = cohort[:1].assign(contrast="novelty", age=25, session_id="2", image=again, t_map=again)
    table = pd.concat([later, main.assign(session_id="1")]).assign(cohort="main")
    assert fade(pd.concat([table, second.assign(session_id="1", cohort="replication")])).code == 0
    scores, people = read(tmp_path / "out/scores.tsv"), read(tmp_path / "out/people.tsv")
    assert len(scores) == 89 and len(people) == 56
    assert people["novelty_same"][0] == scores["same"][1] != scores["same"][0]
    assert people["memory_same"][:32].to_numpy() == pytest.approx(people["novelty_same"][:32].to_numpy())
    assert read(tmp_path / "out/references.tsv")["n"].tolist() == [24, 12, 12] * 3
    assert read(tmp_path / "out/statistics/young_stability.tsv")["replication_n"].tolist() == [24, 24]
    assert "replication" in read(tmp_path / "out/statistics/reference_stability.tsv")["against"].tolist()


@pytest.mark.parametrize("in_the_id", [True, False])
def test_later_visits_change_no_statistic_wherever_they_stand(cohort, fade, tmp_path, in_the_id):
    again = [save(tmp_path / f"{i}.nii", 2 * nib.load(p).get_fdata()) for i, p in enumerate(cohort["image"])]
    table = pd.concat([cohort.assign(image=again, session_id="MR10"), cohort.assign(session_id="MR2")])
    if in_the_id:
        table["participant_id"] += "_" + table.pop("session_id")
    assert fade(cohort, output="once").code == fade(table).code == 0
    assert read(tmp_path / "out/scores.tsv")["participant_id"].tolist() == table["participant_id"].tolist()
    assert (
        read(tmp_path / "out/people.tsv")["participant_id"].tolist() == table["participant_id"][32:].tolist()
    )
    assert fade(table, f"scores={tmp_path / 'out/scores.tsv'}", output="reread").code == 0
    for output in ("out", "reread"):
        pd.testing.assert_frame_equal(
            *(read(tmp_path / name / "statistics/group_means.tsv") for name in (output, "once"))
        )


def test_headers_mean_the_same_in_any_spelling_and_codes_are_no_scores(fade, tmp_path):
    rng, ids = np.random.default_rng(0), [f"{i:03d}" for i in range(40)]
    counts = {
        f"{kind}_{rating}": rng.integers(1, 20, 40) for kind in ("old", "new") for rating in range(1, 6)
    }
    table = pd.DataFrame({"participant_id": ids, **counts}).assign(
        age_group=["young", "older"] * 15 + ["young"] * 10,
        cohort=["main"] * 30 + ["replication"] * 10,
        scanner=rng.integers(1, 3, 40),
        cv_group=[1, 1, 2, 2] * 10,
    )
    scores = pd.DataFrame({"participant_id": ids, "same": [np.nan, *rng.normal(size=39)]})
    assert (
        fade(table, f"scores={write(tmp_path / 'a.tsv', scores)}", "covariates=[aprime]", output="clean").code
        == 0
    )
    table = table.rename(columns={"participant_id": "subject"}).assign(cohort=table["cohort"].str.title())
    table.columns = table.columns.str.replace("_", " ").str.title()
    scores = pd.DataFrame({"SUB_ID": [f"sub-{i}" for i in range(40)], "SAME": scores["same"].fillna(-999)})
    result = fade(table, f"scores={write(tmp_path / 'b.tsv', scores[::-1])}", "covariates=[APrime]")
    assert result.code == 0, result.text
    for path in [tmp_path / "clean/people.tsv", *(tmp_path / "clean/statistics").iterdir()]:
        found = tmp_path / "out" / path.relative_to(tmp_path / "clean")
        assert found.read_text().casefold() == path.read_text().casefold()
    assert read(tmp_path / "out/statistics/young_stability.tsv")[
        ["main_n", "replication_n"]
    ].values.tolist() == [[14, 10]]


def test_without_t_maps_it_gives_same_and_says_why_not_fade(cohort, fade, tmp_path):
    result = fade(cohort.drop(columns="t_map"))
    scores = read(tmp_path / "out/scores.tsv")
    assert scores["fade"].isna().all() and scores["same"].notna().all()
    assert "no t_map" in result.text and "no t_map" in (tmp_path / "out/report.html").read_text()


def test_zeros_outside_the_brain_score_as_nans_do(cohort, fade, tmp_path):
    zeroed = cohort[24:].copy()
    for column in ("image", "t_map"):
        zeroed[column] = [
            save(tmp_path / f"{column}{i}.nii", np.nan_to_num(nib.load(p).get_fdata()))
            for i, p in enumerate(zeroed[column])
        ]
    young = f"reference.table={write(tmp_path / 'young.tsv', cohort[:24])}"
    holed = nib.load(zeroed["image"][24]).get_fdata().copy()
    holed[8, 0, 0] = np.nan
    zeroed.loc[24, "image"] = save(tmp_path / "holed.nii", holed)
    assert "zeros were taken" not in fade(cohort[24:], young).text
    assert "zeros were taken" in fade(zeroed, young, output="zeroed").text
    assert (
        read(tmp_path / "zeroed/scores.tsv")["fade"].tolist()
        == read(tmp_path / "out/scores.tsv")["fade"].tolist()
    )


def test_a_map_in_its_own_reference_and_a_reference_with_no_voxels_are_flagged(cohort, fade, tmp_path):
    assert fade(cohort[2:5], f"reference.table={write(tmp_path / 'young.tsv', cohort[:3])}").code == 0
    scores = read(tmp_path / "out/scores.tsv")
    assert scores["note"].str.contains("its own reference").tolist() == [True, False, False]
    assert (
        scores["same"].isna().all()
        and scores["note"].str.contains("J+ (SAME) or J- (SAME)", regex=False).all()
    )
    assert len(json.loads((tmp_path / "out/run.json").read_text())["warnings"]) >= 2


def test_statistics_run_on_scores_computed_earlier(shared, cli, tmp_path):
    folder = shared / "data/fade_study"
    people = write(tmp_path / "people.tsv", read(folder / "participants.tsv").drop(columns="aprime"))
    words = (
        f"scores={folder / 'scores.tsv'}",
        f"responses={folder / 'response_counts.tsv'}",
        "covariates=[aprime]",
    )
    assert cli("fade", f"data.table={people}", *words, f"output={tmp_path / 'out'}").code == 0
    found = read(tmp_path / "out/statistics/correlations.tsv").set_index(["score", "age_group", "variable"])
    assert found["r"]["novelty_same", "older", "aprime"] == pytest.approx(0.287716, abs=1e-6)


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        (lambda t: t.drop(columns="age"), [], "too few for a reference"),
        (lambda t: t.assign(cv_group=[1, 2] * 15 + [1, 3]), [], "(031): cv_group is neither 1 nor 2"),
        (
            lambda t: t.assign(cv_group=[1, 2] * 16, family_id=np.arange(32) // 2),
            [],
            "differs within this person or family",
        ),
        (lambda t: t.assign(t_map=[*t["t_map"][:31], "gone.nii"]), [], "gone.nii: no such file"),
        (lambda t: t.assign(t_map=[*t["t_map"][:31], "small.nii"]), [], "small.nii has 4x4x4 voxels"),
        (lambda t: t, ["contrasts=[memory]"], 'has no contrast "memory"'),
        (lambda t: t, ["covariates=[height]"], "height"),
        (lambda t: t, ["reference.folder=nowhere"], "holds no reference.json"),
    ],
)
def test_bad_input_is_explained(cohort, fade, tmp_path, change, words, message):
    save(tmp_path / "small.nii", np.ones((4, 4, 4)))
    result = fade(change(cohort), *words)
    assert result.code == 2 and message in " ".join(result.text.split())
    assert not (tmp_path / "out/scores.tsv").exists()


def test_where_selects_people_and_a_finer_map_scores_alike_once_resampled(cohort, fade, tmp_path):
    table = cohort.copy()
    for column in ("image", "t_map"):
        finer = nib.load(table[column][31]).get_fdata().repeat(3, 0).repeat(3, 1).repeat(3, 2)
        affine = LAS @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
        nib.save(nib.Nifti1Image(finer, affine), path := tmp_path / f"fine_{column}.nii")
        table.loc[31, column] = str(path)
    where = "data.where=age < 50 or age > 70"
    assert "data.resample=true" in fade(table, where).text
    assert fade(table, where, "data.resample=true").code == fade(cohort, where, output="plain").code == 0
    found, plain = (read(tmp_path / name / "scores.tsv") for name in ("out", "plain"))
    assert (len(found), len(read(tmp_path / "out/excluded.tsv"))) == (28, 4)
    np.testing.assert_allclose(found.same[:-1], plain.same[:-1])
    # The smoothing against aliasing blurs the edges of these small, sharp blocks.
    assert found.same.iloc[-1] == pytest.approx(plain.same.iloc[-1], rel=0.3)
