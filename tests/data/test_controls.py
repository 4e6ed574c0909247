import pytest

from hippoage.data import read_cohort
from hippoage.data.controls import Controls
from hippoage.errors import InputError


@pytest.fixture
def cohort(tmp_path):
    rows = ["id,age,Group,dx,ill,mixed", "a,30,HC,0,FALSE,hc", "b,40,AD,1,TRUE,HC", "c,50,n/a,n/a,n/a,AD"]
    (tmp_path / "t.csv").write_text("\n".join(rows))
    return read_cohort(tmp_path / "t.csv", need_images=False)


@pytest.mark.parametrize(("column", "value"), [("group", "HC"), ("dx", 0), ("dx", "0.0"), ("ill", False)])
def test_controls_are_found_by_text_number_or_truth(cohort, column, value):
    assert Controls(column=column, value=value).rows(cohort).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"column": "group", "value": "CH"}, 'no controls. Its values are "AD", "HC"'),
        ({"column": "gruop", "value": "HC"}, 'controls.column: .*"gruop"'),
        ({"column": "mixed", "value": "HC"}, "Spell them alike"),
        ({"column": "group"}, "needs controls.value"),
        ({"value": "HC"}, "needs controls.column"),
    ],
)
def test_a_misspelt_or_missing_key_is_refused(cohort, keys, cause):
    with pytest.raises(InputError, match=cause):
        Controls(**keys).rows(cohort)
