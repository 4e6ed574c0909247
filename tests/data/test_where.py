"""``data.where``, and DataFrames in place of tables."""

from pathlib import Path

import pandas as pd
import pytest

from hippoage.data import CohortSource, read_cohort
from hippoage.data.image_paths import with_absolute_paths
from hippoage.errors import InputError
from hippoage.io.tables import write_table

TABLE = """Subject,interview_age,Gender,site,Diagnosis group,score,onset,date,usable
a,360,female,A,control,1.5,20,2019-05-01,TRUE
b,480,male,B,patient,-2,45,2020-01-31,FALSE
c,600,male,A,control,-999,30,2021-03-04,TRUE
d,720,female,,mci,3,,2018-01-01,TRUE
007,840,male,2,patient,0,60,2022-01-01,FALSE
"""


@pytest.fixture
def select(tmp_path):
    (tmp_path / "t.csv").write_text(TABLE)
    return lambda where: read_cohort(CohortSource(table=tmp_path / "t.csv", where=where), need_images=False)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ('age >= 40 and site != "B"', "c 007"),
        ("interview_age < 500", "a b"),
        ("40 <= age < 60", "b c"),
        ("sex == F or score < -1 and site = B", "a b d"),
        ("(sex == 'F' | score < -1) & site == B", "b"),
        ('Gender == "female"', "a d"),
        ('`Diagnosis group` in ["mci", patient]', "b d 007"),
        ("diagnosis_group not in (control)", "b d 007"),
        ("not score > 0", "b 007"),
        ("score is missing or site is missing", "c d"),
        ("site is not missing and site == 2", "007"),
        ("participant_id != 007", "a b c d"),
        ("age > onset", "a c 007"),
        ("date >= 2020-01-31", "b c 007"),
        ("usable == True", "a c d"),
    ],
)
def test_a_condition_keeps_its_rows_and_lists_the_rest(select, where, kept):
    cohort = select(where)
    assert list(cohort.table["participant_id"]) == kept.split()
    assert len(cohort.excluded) == 5 - len(cohort)


def test_only_a_row_that_cannot_be_judged_is_warned_of(select, caplog):
    select("age > 40")
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    reasons = select('site != "B"').excluded.set_index("participant_id")["reason"]
    assert "does not meet" in reasons["b"]
    assert "site is missing" in reasons["d"]
    assert "excluded 1 of 5 rows: data.where cannot be judged" in caplog.text


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("scor > 1", 'no column "scor". Did you mean "score"'),
        ('site != "b"', 'has site "b". Did you mean "B"'),
        ("diagnosis_group in [control, pateint]", 'Did you mean "patient"'),
        ("score != high", 'no row of t.csv has score "high"'),
        ("site > 1", 'compares numbers.*site has "A"'),
        ("age > old", "old is not one"),
        ('"site" == "B"', "is text, not a column"),
        ("age > 200", "no row of t.csv meets it"),
        ("age >", "ends where a column or a value should be"),
        ("age", "ends where a comparison should be"),
        ("", "ends where"),
        ('site == "B', "where a column or a value should be"),
        ("age > 40 site == A", 'has site where "and" or "or"'),
        ("(" * 5000, "nested too deeply"),
        ("open('made', 'w') == 1", "where a comparison should be"),
    ],
)
def test_a_mistake_is_named(select, where, message):
    with pytest.raises(InputError, match=message):
        select(where)


def test_rows_left_out_need_no_images(tmp_path, small_cohort, cli):
    table = small_cohort(tmp_path, n=6)
    (tmp_path / "1_left.nii").unlink()
    result = cli(
        "check", f"data.table={table}", 'data.where=sex != "M" and age >= 0', f"output={tmp_path / 'o'}"
    )
    assert result.code == 0, result.text
    assert list(pd.read_csv(tmp_path / "o/excluded.tsv", sep="\t")["row"]) == [3, 5, 7]


def test_a_dataframe_without_ages_is_read_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(
        {
            "participant_id": ["a", "b"],
            "image": [Path("maps/a.nii"), "/data/b.nii"],
            "events": ["a.tsv", None],
            "image_quality": [1, 2],
            "motion": [0.1, 0.2],
        },
        index=[7, 3],
    )
    write_table(tmp_path / "elsewhere/t.tsv", with_absolute_paths(frame))
    cohort = read_cohort(tmp_path / "elsewhere/t.tsv", need_age=False)
    assert cohort.images == ((tmp_path / "maps/a.nii",), (Path("/data/b.nii"),))
    assert cohort.paths("events") == [tmp_path / "a.tsv", None]
    assert list(cohort.numbers("motion")) == [0.1, 0.2]
    assert list(cohort.numbers("image_quality")) == [1, 2]
    assert cohort.table["age"].isna().all()


@pytest.mark.parametrize(
    ("command", "kind", "source"),
    [
        ("connectivity", "kind=bold frames=20", "data.table={}/participants.tsv"),
        ("connectivity", "kind=bold frames=20 layout=fmriprep", "data.root={}"),
        ("glm jobs=1", "kind=encoding", "data.table={}/participants.tsv"),
        ("bms jobs=1 models=trial_types", "kind=encoding", "data.table={}/participants.tsv"),
    ],
)
def test_commands_on_runs_never_open_those_left_out(tmp_path, cli, monkeypatch, command, kind, source):
    for drawing in ("figure", "brain"):
        monkeypatch.setattr(f"hippoage.report.page.Page.{drawing}", lambda *_, **__: None)
    assert cli("simulate", *kind.split(), "n=2", "voxel_mm=16", f"output={tmp_path / 'in'}").code == 0
    people = pd.read_csv(tmp_path / "in/participants.tsv", sep="\t").sort_values("age")
    young, old = people["participant_id"]
    next(tmp_path.rglob(f"{old}*_bold.nii.gz")).write_bytes(b"")
    where = f"data.where=age < {people['age'].mean()}"
    result = cli(*command.split(), source.format(tmp_path / "in"), where, f"output={tmp_path / 'out'}")
    assert result.code == 0, result.text
    for name, person in (("qc.tsv", young), ("excluded.tsv", old)):
        assert pd.read_csv(tmp_path / "out" / name, sep="\t")["participant_id"].tolist() == [person]
