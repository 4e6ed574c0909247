import numpy as np
import pandas as pd
import pytest

from hippoage.data.cohort import read_cohort
from hippoage.data.side_tables import first_visit_ids, side_ids
from hippoage.data.visits import at_first_visit, first_ids, visit_order
from hippoage.errors import InputError
from hippoage.io.tables import read_table


@pytest.mark.parametrize(
    ("sessions", "ages"),
    [
        (["3", "2", "1"], [20, 21, 22]),
        (["ses-01", "2", "ses-10"], [20, 20, 20]),
        (["V1", "V2", "V10"], [np.nan] * 3),
        (["1", "2", "3"], [np.nan, 21, 22]),
        (["pre", "post", "post2"], [20, 20, 20]),
        ([None] * 3, [20, 21, np.nan]),
    ],
)
def test_visits_go_by_age_and_then_by_name(sessions, ages):
    table = pd.DataFrame({"participant_id": "a", "session_id": sessions, "age": ages})
    assert visit_order(table).tolist() == [0, 1, 2]
    assert visit_order(table[::-1]).tolist() == [2, 1, 0]


def test_a_visit_in_the_id_is_a_visit_of_one_person():
    table = pd.DataFrame({"participant_id": ["a_MR2", "b", "a_MR1", "sub-a_MR1"]})
    assert at_first_visit(table).tolist() == [False, True, True, True]
    assert first_ids(table) == ["a_MR1", "b", "a_MR1", "a_MR1"]


@pytest.fixture
def tables(tmp_path):
    def read(people, side):
        (tmp_path / "people.csv").write_text(people)
        (tmp_path / "side.csv").write_text(side)
        return read_table(tmp_path / "side.csv"), read_cohort(tmp_path / "people.csv", need_images=False)

    return read


def test_a_side_table_gives_the_cohorts_first_visit_and_never_a_later_one(tables, caplog):
    side = "Subject,Visit,x\n1,2,0\n1,1,0\n2,2,0\n3,1,0\n3,2,0\n"
    table, cohort = tables("id,age\n01_MR1,20\n01_MR2,21\n02_MR1,30\n02_MR2,31\n03_MR2,40\n", side)
    assert first_visit_ids(table, cohort).to_dict() == {1: "01_MR1", 4: "03_MR2"}
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    table, cohort = tables("id,age\n01,20\n02,30\n", side)
    assert first_visit_ids(table, cohort).to_dict() == {1: "01", 2: "02"}
    assert 'not in data.table: "3"' in caplog.text and 'several visits of "01"' in caplog.text


def test_the_id_column_is_the_one_that_names_somebody(tables):
    table, cohort = tables("id,age\nb,20\n", "subjectkey,src_subject_id\nNDAR1,a\nNDAR2,\nNDAR3,b\n")
    assert side_ids(table, [cohort])["person"].dropna().to_dict() == {2: "b"}
    for side, message in (("Subject,x\nz,1\n", "names nobody"), ("who,x\nb,1\n", "no participant_id")):
        with pytest.raises(InputError, match=message):
            side_ids(tables("id,age\nb,20\n", side)[0], [cohort])
