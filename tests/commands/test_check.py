import nibabel as nib
import numpy as np
import pandas as pd
import pytest


def read(path):
    return pd.read_csv(path, sep="\t", dtype={"participant_id": str})


def save(path, seed, shape=(6, 7, 5)):
    nib.save(nib.Nifti1Image(np.random.default_rng(seed).random(shape, dtype=np.float32), np.eye(4)), path)


@pytest.mark.parametrize(
    ("name", "keys", "usable", "excluded", "first_age"),
    [
        ("ds004856_participants.tsv", ["data.columns.age=AgeMRI_W1"], 464, 0, 54),
        ("ds004856_participants.tsv", ["data.columns.age=AgeMRI_W3"], 193, 271, 63),
        ("ds004169_participants.tsv", [], 1202, 0, 22),
        ("ds003592_participants.tsv", [], 300, 1, 21),
        ("ds000236_participants.tsv", [], 16, 2, 74),
        ("ds000244_participants.tsv", [], 12, 0, 39.5),
        ("nda_tmb_dsm01.tsv", [], 210, 0, 356 / 12),
        # 565 people have an age; two of them have two different ones.
        ("IXI.xls", [], 563, 29 + 4, 35.800137),
        ("oasis_cross-sectional.csv", [], 436, 0, 74),
        ("oasis_longitudinal.csv", [], 373, 0, 87),
        ("oasis_longitudinal_semicolon.csv", [], 373, 0, 87),
        ("Phenotypic_V1_0b_preprocessed1.csv", [], 1112, 0, 16.77),
    ],
)
def test_published_tables_give_their_usable_ages(
    cli, shared, tmp_path, name, keys, usable, excluded, first_age
):
    result = cli(
        "check", f"data.table={shared}/data/tables/{name}", "images=false", f"output={tmp_path}", *keys
    )
    assert result.code == 0, result.text
    cohort = read(tmp_path / "cohort.tsv")
    assert (len(cohort), len(read(tmp_path / "excluded.tsv"))) == (usable, excluded)
    assert cohort.age[0] == pytest.approx(first_age)
    assert set(cohort.sex.dropna()) == (set() if name.startswith("Phenotypic") else {"F", "M"})


@pytest.mark.parametrize(
    ("name", "message"),
    [("ds000221_participants.tsv", "a range"), ("ds004856_participants.tsv", "data.columns.age")],
)
def test_published_tables_without_a_plain_age_say_why(cli, shared, tmp_path, name, message):
    result = cli("check", f"data.table={shared}/data/tables/{name}", "images=false", f"output={tmp_path}")
    assert result.code == 2
    assert message in result.text


def test_the_ixi_workbook_joins_its_images_as_the_prepared_table_does(cli, shared, tmp_path):
    pattern = "data.images=../ixi/gm/sub-IXI{participant_id:03d}_gm.nii.gz"
    cli("check", f"data.table={shared}/data/tables/IXI.xls", pattern, "images=false", f"output={tmp_path}")
    prepared = read(shared / "data/ixi/participants.tsv")
    prepared["image"] = [str(shared / "data/ixi" / name) for name in prepared.image_gm]
    both = prepared.merge(read(tmp_path / "cohort.tsv"), on="image")
    assert len(both) == 180  # IXI328 has two rows that conflict.
    np.testing.assert_allclose(both.age_x, both.age_y, atol=0.006)
    assert both.sex_x.equals(both.sex_y)


def test_faults_of_the_table_and_of_the_images_come_together(cli, tmp_path):
    for name, seed in (("a", 0), ("b", 1), ("copy", 1)):
        save(tmp_path / f"{name}.nii", seed)
    save(tmp_path / "small.nii", 2, shape=(4, 4, 4))
    rows = "".join(f"{name},30,{name}.nii\n" for name in ("a", "a", "b", "copy", "small", "gone"))
    (tmp_path / "t.csv").write_text(f"participant_id,age,image\n{rows}")
    result = cli("check", f"data.table={tmp_path}/t.csv", f"output={tmp_path}/out")
    assert result.code == 2
    for fault in (
        "row 3 (a): is a repeated row",
        "row 5 (copy): has the same image",
        "row 6 (small)",
        "row 7 (gone)",
    ):
        assert fault in result.text
    assert not (tmp_path / "out/cohort.tsv").exists()


def test_the_written_cohort_needs_no_keys_and_awkward_paths_need_no_escapes(cli, tmp_path):
    folder = tmp_path / "Étude, wave=2 [new] (copy) ${x} 'a'"
    folder.mkdir()
    for seed, name in enumerate(("007", "=1+1")):
        save(folder / f"{name}_left.nii", seed)
    (folder / "t.csv").write_text(
        "Code;Age, months;Gender;t_map\n007;438;2;t.nii\n=1+1;600;1;u.nii\nx;89+;1;v.nii\n"
    )
    folder.chmod(0o555)
    keys = [
        "data.images={participant_id}_{channel}.nii",
        "data.columns.participant_id=Code",
        "data.columns.age=Age, months",
        "data.sex_codes.female=2",
        "data.sex_codes.male=1",
    ]
    first, second = tmp_path / "out [1], é=", tmp_path / "again"
    result = cli("check", f"data.table={folder}/t.csv", f"output={first}", *keys)
    folder.chmod(0o755)
    assert result.code == 0, result.text
    assert "excluded 1 of 3 rows" in result.text
    assert read(first / "cohort.tsv").to_numpy().tolist() == [
        ["007", 36.5, "F", f"{folder}/t.nii", f"{folder}/007_left.nii"],
        ["'=1+1", 50, "M", f"{folder}/u.nii", f"{folder}/=1+1_left.nii"],
    ]
    assert cli("check", f"data.table={first}/cohort.tsv", f"output={second}").code == 0
    assert (second / "cohort.tsv").read_text() == (first / "cohort.tsv").read_text()
