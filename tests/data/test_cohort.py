import json
import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hippoage.data.cohort import carry_covariates, read_cohort
from hippoage.data.ids import name_scans, related_groups
from hippoage.data.side_tables import join_participants
from hippoage.data.source import CohortSource, Columns, SexCodes
from hippoage.errors import InputError, Problems
from hippoage.io.tables import write_table

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@pytest.fixture
def source(tmp_path):
    """Lines of a CSV, separated by ' / '."""

    def write(lines, **keys):
        (tmp_path / "t.csv").write_text(lines.replace(" / ", "\n"), encoding="utf-8")
        return CohortSource(table=tmp_path / "t.csv", **keys)

    return write


@pytest.fixture
def people(source):
    return lambda lines, **keys: read_cohort(source(lines, **keys), need_images=False)


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


@pytest.mark.parametrize(
    "header",
    [
        "participant_id,age,sex,family_id",
        " PARTICIPANT_ID , Age ,SEX,Family ID",
        "Subject,Age_in_Yrs,Gender,Family_ID",
        "SUB_ID,AGE_AT_SCAN,M/F,famid",
        "eid,Age (years),sex,family",
        "STUDY_ID,AgeAtScan,sex,family_id",
    ],
)
def test_the_usual_names_give_the_same_cohort(people, header):
    assert people(f"{header} / 007,63.5,female,1 / 7,41,M,01").table.to_dict("list") == {
        "participant_id": ["007", "7"],
        "age": [63.5, 41],
        "sex": ["F", "M"],
        "family_id": ["1", "01"],
    }


def test_what_was_matched_is_said(people, caplog):
    caplog.set_level(logging.INFO)
    people("Subject,AGE_AT_SCAN / a,30")
    assert 'participant_id is "Subject", age is "AGE_AT_SCAN"' in caplog.text


def test_the_documented_order_settles_known_pairs(people):
    assert people("Subject,participant_id,age_at_scan,age / a,b,1,2").table.iloc[0].tolist()[:2] == ["b", 2]
    assert people("src_subject_id,subjectkey,age / a,b,2").table.participant_id[0] == "b"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("Subject,eid,age / a,b,30", 'any of "Subject", "eid". Set data.columns.participant_id'),
        ("id,age_at_scan,interview_age / a,30,400", "Set data.columns.age"),
        ("id,age,age / a,30,40", "Set data.columns.age"),
        ("id,age,Age / a,30,40", "Set data.columns.age"),
        (
            "id,age_at_onset,mother_age / a,30,60",
            'Set data.columns.age to one of "age_at_onset", "mother_age"',
        ),
        ("Proband,age / a,30", "has no participant_id column"),
        ("id,age", "has a header but no rows"),
        ("id,age / a,26-30 / b,36+", 'no row has a usable age in "age": age is "26-30", a range'),
    ],
)
def test_what_is_ambiguous_or_absent_is_asked_for(people, lines, message):
    with pytest.raises(InputError, match=message):
        people(lines)


def test_problems_of_the_whole_table_come_together(source):
    with pytest.raises(InputError, match=r"(?s)has no age column.*has no image column"):
        read_cohort(source("id,iq / a,100"))


def test_a_named_column_displaces_ours_without_losing_it(people):
    cohort = people("id,age,AgeMRI / a,30,32", columns=Columns(age="agemri"))
    assert cohort.table.iloc[0].to_dict() == {"participant_id": "a", "age": 32, "age_as_given": 30}
    with pytest.raises(InputError, match='data.columns.age: .*Did you mean "AgeMRI"'):
        people("id,AgeMRI / a,32", columns=Columns(age="AgeMRT"))


def test_socioeconomic_status_is_not_a_session(people):
    assert list(people("id,age,SES / a,30,2").table) == ["participant_id", "age", "SES"]


def test_columns_are_found_by_the_users_own_names(people):
    cohort = people("Subject,Age,Gender,Visit,ICV / a,30,1,v1,1500")
    names = [cohort.column(name) for name in ("subject", "visit", "icv", "Gender", "sex")]
    assert names == ["participant_id", "session_id", "ICV", "sex_as_given", "sex_as_given"]
    with pytest.raises(InputError, match='has no values for "iq"'):
        cohort.column("iq")


def test_using_a_measure_that_stayed_text_is_warned_of(people, caplog):
    people("id,age,iq / a,30,90 / b,30,95 / c,30,>130 / d,30,99").column("iq")
    assert 'row 4: iq is ">130"' in caplog.text


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        ("n/a", "missing"),
        ("", "missing"),
        ("-9999", '"-9999", not above zero'),
        ("0", "not above zero"),
        ("999", "over 120 years"),
        ("89+", '"89+", a bound'),
        (">89", "a bound"),
        ("26-30", '"26-30", a range'),
        ("inf", "not a number"),
        ("1200", "HCP Aging"),
    ],
)
def test_what_is_not_an_age_is_excluded_with_its_reason(people, source, caplog, cell, reason):
    lines = f"id,age / a,{cell} / b,30 / c,40"
    cohort = people(lines)
    assert cohort.table.age.tolist() == [30, 40]
    assert cohort.excluded[["participant_id", "row"]].to_numpy().tolist() == [["a", 2]]
    assert reason in cohort.excluded.reason[0]
    assert "excluded 1 of 3 rows" in caplog.text
    assert cohort.where(0) == "t.csv, row 3 (b)"
    kept = read_cohort(source(lines), need_age=False, need_images=False)
    np.testing.assert_array_equal(kept.table.age, [np.nan, 30, 40])


@pytest.mark.parametrize(
    ("head", "keys"),
    [
        ("id,age", {"age_unit": "months"}),
        ("id,age_months", {}),
        ("id,age / ,(months)", {}),
        ("hca,1 / subjectkey,interview_age", {}),
        ("subjectkey,interview_age / The NDAR GUID,Age in months at the time of the interview", {}),
    ],
)
def test_months_are_converted_and_the_hcp_aging_code_is_not_an_age(people, head, keys):
    cohort = people(f"{head} / a,438 / b,1200 / c,1080", **keys)
    assert cohort.table.age.tolist() == [36.5, 90]
    assert "HCP Aging" in cohort.excluded.reason.item()


@pytest.mark.parametrize("ages", [(438, 700, 1080), (108, 115, 119), (70, 80, 90, 95, 110, 125, 130)])
def test_ages_that_look_like_months_are_questioned(people, ages):
    with pytest.raises(InputError, match="looks like months.*data.age_unit=months"):
        people("id,age" + "".join(f" / p{age},{age}" for age in ages))


@pytest.mark.parametrize(
    ("head", "years"),
    [
        ("id,age_wk", 14 * 7 / 365.25),
        ("id,Age (week)", 14 * 7 / 365.25),
        ("id,age_day", 14 / 365.25),
        ("id,AGEDAYS", 14 / 365.25),
        ("id,agemos", 14 / 12),
        ("id,age / ,mo", 14 / 12),
        ("id,age_m / ,months", 14 / 12),
        ("id,age_year_2", 14),
        ("id,age / ,Age on the day of the scan", 14),
        ("id,age / ,Age to the nearest week", 14),
    ],
)
def test_every_unit_that_a_header_may_name_is_converted(people, head, years):
    assert people(f"{head} / a,14 / b,15").table.age[0] == pytest.approx(years)


@pytest.mark.parametrize("head", ["age_m", "Age (m)", "age / ,(m)", "age_day_1", "age_at_scan_day"])
def test_a_doubtful_unit_is_asked_for(people, head):
    with pytest.raises(InputError, match="unit of .* is unclear. Set data.age_unit"):
        people(f"id,{head} / a,24 / b,36")
    assert people(f"id,{head} / a,24 / b,36", age_unit="months").table.age.tolist() == [2, 3]


def test_codes_are_told_from_real_months_by_the_other_ages(people):
    children = people("id,interview_age / a,120 / b,125 / c,999 / d,130 / e,888")
    assert children.excluded.participant_id.tolist() == ["c", "e"]
    assert '"999", far from all other ages' in children.excluded.reason[0]
    assert len(people("id,interview_age / a,250 / b,777 / c,999 / d,840 / e,888")) == 5
    assert len(people("id,age_days / a,20000 / b,999 / c,25000")) == 2


def test_ids_that_are_nearly_the_same_are_warned_of(people, caplog):
    people("id,age,family_id / S01,30,1_11 / S10,30,11_1 / S100,30,10 / sub-S01,31,1 / T01,30,")
    assert "taken for different" not in caplog.text
    people("id,age,family_id / S01,30,F1 / s01,30,f1 / a,30,1 / b,30,1.0")
    assert '"S01", "s01" are taken for different people' in caplog.text
    assert '"1", "1.0" are taken for different families' in caplog.text
    assert "2 such sets" in caplog.text


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("FID", {"family_id": "none"}),
        ("Center (city)", {"site": "none"}),
        ("Gender", {"sex": "none"}),
        ("Visit", {"session_id": "none"}),
        ("Age", {"age": "none"}),
        ("Site", {"site": "scanner"}),
    ],
)
def test_a_disowned_column_stays_so_in_the_tables_that_we_write(source, tmp_path, header, keys):
    given = source(f"id,scanner,{header} / a,x,3 / b,y,3", columns=Columns(**keys))
    cohort = read_cohort(given, need_age=False, need_images=False)
    write_table(tmp_path / "back.tsv", cohort.table)
    back = read_cohort(tmp_path / "back.tsv", need_age=False, need_images=False)
    pd.testing.assert_frame_equal(back.table, cohort.table)
    assert len(set(back.groups)) == 2
    for each in (cohort, back):
        assert each.column(header) == f"{header}_as_given"
        assert each.numbers(each.column(header)).tolist() == [3, 3]


def test_very_old_people_are_not_questioned(people, caplog):
    assert len(people("id,age / a,88 / b,97 / c,104")) == 3
    assert len(people("id,age / a,101 / b,107", age_unit="years")) == 2
    assert not caplog.text


def test_the_hcp_aging_code_in_years_is_warned_of(people, caplog):
    people("id,age / a,100 / b,100 / c,89 / d,50 / e,60")
    assert "2 ages are exactly 100" in caplog.text


@pytest.mark.parametrize("codes", [("1", "2"), ("0", "1"), ("H", "M")])
def test_sex_codes_are_never_guessed(people, caplog, codes):
    lines = f"id,age,sex / a,30,{codes[0]} / b,40,{codes[1]}"
    table = people(lines).table
    assert "sex" not in table
    assert tuple(table.sex_as_given) == codes
    assert "data.sex_codes.female" in caplog.text
    assert people(lines, sex_codes=SexCodes(female=codes[1], male=codes[0])).table.sex.tolist() == ["M", "F"]


def test_a_table_may_explain_its_own_codes_and_units(people, tmp_path):
    assert people('id,age,"SEX_ID (1=f, 2=m)" / a,30,1 / b,40,2.0').table.sex.tolist() == ["F", "M"]
    legend = {"sex": {"Levels": {"0": "male", "1": "female"}}, "age": {"Units": "months"}}
    (tmp_path / "t.json").write_text(json.dumps(legend))
    assert people("id,age,sex / a,6,0").table.iloc[0].tolist() == ["a", 0.5, "M"]


def test_missing_codes_and_summary_rows_are_not_data(people):
    cohort = people("id,age,iq / a,30,-9999 / b,40,100 / ,50,90 / Mean,40,95")
    np.testing.assert_array_equal(cohort.table.iq, [np.nan, 100])
    np.testing.assert_array_equal(cohort.numbers("iq"), [np.nan, 100])
    assert cohort.excluded.row.tolist() == [4, 5]


def test_copies_merge_conflicts_go_and_visits_stay(people, caplog):
    cohort = people(
        "id,age,visit,height / same,30,1,170 / same,30,1,170 / near,35,1,160 / near,35,1,0"
        " / clash,40,1,150 / clash,45,1,150 / twice,50,1,180 / twice,52,2,180"
    )
    assert cohort.table.participant_id.tolist() == ["same", "near", "twice", "twice"]
    np.testing.assert_array_equal(cohort.table.height, [170, np.nan, 180, 180])
    assert cohort.excluded.participant_id.tolist() == ["clash", "clash"]
    assert "rows 6 and 7 repeat the id but conflict in age" in cohort.excluded.reason[0]
    assert "merged 2 repeated" in caplog.text
    assert cohort.scan_names == ("same", "near", "twice_ses-1", "twice_ses-2")


@pytest.mark.parametrize("column", ["task,x,y", "bold,1.nii,2.nii", "interview_date,1/1/20,1/1/22"])
def test_runs_tasks_and_dates_are_separate_scans(people, column):
    assert len(people("id,age,{} / a,30,{} / a,30,{}".format(*column.split(",")))) == 2


def test_repeated_images_are_reported_together_or_collected(source):
    table = source("id,age,image / a,30,a.nii / a,30,a.nii / b,40,x/../a.nii / a,32,a2.nii")
    with pytest.raises(
        InputError, match=r"(?s)row 3 \(a\): is a repeated row.*row 4 \(b\): has the same image"
    ):
        read_cohort(table)
    problems = Problems()
    assert read_cohort(table, problems=problems).table.age.tolist() == [30, 32]
    assert len(problems.found) == 2


def test_channels_come_from_columns_of_files(source, tmp_path):
    lines = "id,age,Image Left,image_T1w,image_quality / a,30,l.nii,t.nii,good / b,40,n/a,u.nii,poor"
    cohort = read_cohort(source(lines))
    assert cohort.channels == ("left", "T1w")
    assert list(cohort.table) == ["participant_id", "age", "image_quality"]
    assert cohort.excluded.reason.tolist() == ["image_left is missing (n/a)"]
    assert read_cohort(source(lines, channels=("t1w", "left"))).images == (
        (tmp_path / "t.nii", tmp_path / "l.nii"),
    )
    assert len(read_cohort(source(lines, channels=("T1w",)))) == 2
    with pytest.raises(InputError, match='asks for "right"'):
        read_cohort(source(lines, channels=("right",)))


@pytest.mark.parametrize(
    ("name", "pattern", "stem"),
    [
        ("007", "{participant_id}", "007"),
        ("01", "{participant_id}", "sub-01"),
        ("sub-01", "{participant_id}", "01"),
        ("sub-01", "sub-{participant_id}", "sub-01"),
        ("12", "sub-IXI{participant_id:03d}", "sub-IXI012"),
        ("12", "{site}_{Subject:07}", "HH_0000012"),
        ("12", "IXI{participant_id:03d}-*", "IXI012-HH-1211"),
        ("a[1]*", "{participant_id}", "a[1]*"),
        ("a", "con{row:02d}", "con01"),
    ],
)
def test_a_pattern_finds_files_and_channels(source, tmp_path, name, pattern, stem):
    files = [f"fc/{stem}_{channel}.nii" for channel in ("left", "right")]
    touch(tmp_path, *files)
    cohort = read_cohort(source(f"Subject,age,site / {name},30,HH", images=f"fc/{pattern}_{{channel}}.nii"))
    assert cohort.channels == ("left", "right")
    assert cohort.images == (tuple(tmp_path / file for file in files),)
    assert cohort.table.participant_id[0] == name


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("{participant_id", "unmatched brace"),
        ("{participant_id.__class__}.nii", "unknown field"),
        ("{participant_id:99999999999d}.nii", "unknown format"),
        ("{participant_id:03q}.nii", "unknown format"),
        ("one.nii", "same for every row"),
        ("no/{participant_id}_{channel}.nii", "matches no file"),
        ("{participant_id}_*.nii", "matches several files"),
    ],
)
def test_a_wrong_pattern_is_explained(source, tmp_path, pattern, message):
    touch(tmp_path, "1_a.nii", "1_b.nii")
    with pytest.raises(InputError, match=message):
        read_cohort(source("id,age / 1,30 / 2,40", images=pattern))


def test_people_without_files_are_skipped_only_on_request(source, tmp_path):
    touch(tmp_path, "a.nii")
    keys = {"lines": "id,age / a,30 / b,40", "images": "{participant_id}.nii"}
    assert len(read_cohort(source(**keys))) == 2
    assert "does not exist" in read_cohort(source(**keys, skip_missing=True)).excluded.reason.item()


def test_rows_are_numbered_only_when_no_column_could_be_an_id(source, people):
    cohort = read_cohort(source("score,image / 0.5,a.nii / 1.5,b.nii"), need_age=False)
    assert cohort.table.participant_id.tolist() == ["row-1", "row-2"]
    with pytest.raises(InputError, match="data.columns.participant_id"):
        read_cohort(source("Proband,image / a,a.nii / b,b.nii / c,c.nii"), need_age=False)
    assert len(people("age / 30 / 30", columns=Columns(participant_id="none"))) == 2


def test_a_missing_family_joins_nobody(people):
    cohort = people(
        "id,age,family_id / a,1,n/a / b,1,n/a / c,1,-9999 / d,1,-9999 / e,1,none / f,1,none / g,1,a"
    )
    assert len(set(cohort.groups)) == 7


def test_rescans_under_other_ids_are_one_person(people):
    cohort = people("id,age / OAS1_1_MR1,30 / OAS1_1_MR2,30 / HCA1_V1_MR,40 / sub-HCA1,42 / 07,50 / 007,60")
    assert cohort.groups.tolist() == [3, 3, 2, 2, 1, 0]


def test_a_subset_keeps_rows_files_and_places_together(source, tmp_path):
    cohort = read_cohort(source("id,age,image,t_map / a,,a.nii,ta.nii / b,2,b.nii,tb.nii / c,3,c.nii,tc.nii"))
    for part in (cohort.subset([1]), cohort.subset(cohort.table.age > 2)):
        assert (part.where(0), part.images, part.paths("t_map")) == (
            "t.csv, row 4 (c)",
            ((tmp_path / "c.nii",),),
            [tmp_path / "tc.nii"],
        )
    assert len(cohort.subset([])) == 0


def test_a_covariate_named_like_a_result_is_kept():
    table = pd.DataFrame({"participant_id": ["a"], "age": [30], "gap": [2], "iq": [99]}, index=[7])
    results = pd.DataFrame({"participant_id": ["a"], "age": [30], "gap": [-1.5]})
    assert carry_covariates(results, table).iloc[0].to_dict() == results.iloc[0].to_dict() | {
        "gap_as_given": 2,
        "iq": 99,
    }


@quick
@given(
    st.data(),
    st.lists(st.tuples(st.sampled_from("abcdefg"), st.sampled_from(["a", "y", "z", None])), min_size=1),
)
def test_groups_are_the_connected_people_whatever_the_order(data, rows):
    table = pd.DataFrame(rows, columns=["participant_id", "family_id"])
    groups = related_groups(table)
    linked = np.array([[a == c or (b is not None and b == d) for c, d in rows] for a, b in rows])
    np.testing.assert_array_equal(groups[:, None] == groups, np.linalg.matrix_power(linked, len(rows)))
    order = data.draw(st.permutations(range(len(rows))))
    np.testing.assert_array_equal(related_groups(table.iloc[order]), groups[order])


@quick
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["a", "A", "../a", "a_scan-1", "a_ses-1", "é"]), st.sampled_from(["1", None])
        )
    )
)
def test_scan_names_are_safe_and_differ_in_more_than_case(rows):
    names = name_scans(
        [name for name, _ in rows], [visit for _, visit in rows], [*map(str, range(len(rows)))]
    )
    assert len({name.casefold() for name in names}) == len(rows)
    assert not any("/" in name or name.startswith(".") for name in names)


@pytest.mark.parametrize(
    ("known", "wanted"),
    [
        ("01,02", "sub-02,sub-01"),
        ("sub-01,sub-02", "02,01"),
        ("50003,50004", "sub-0050004,sub-0050003"),
        ("12,13", "sub-IXI013,sub-IXI012"),
        ("HCA1,HCA2", "HCA2_V1_MR,HCA1_V1_MR"),
        ("NDAR_INVA,NDAR_INVB", "sub-NDARINVB,sub-NDARINVA"),
        ("7,007", "sub-007,sub-7"),
    ],
)
def test_participants_join_however_ids_are_spelled(source, known, wanted):
    joined = join_participants(source("id,age / {},30 / {},40".format(*known.split(","))), wanted.split(","))
    assert joined.to_dict("list") == {"participant_id": wanted.split(","), "age": [40, 30]}


@pytest.mark.parametrize(("known", "wanted"), [("07,007", "7"), ("1,2", "con1,pat1"), ("A1,A2", "B1")])
def test_a_doubtful_id_joins_nobody(source, caplog, known, wanted):
    joined = join_participants(source("id,age / {},30 / {},40".format(*known.split(","))), wanted.split(","))
    assert joined.age.isna().all()
    assert "has no single row" in caplog.text


def test_each_visit_joins_its_own_age_by_either_nda_id(source):
    table = source("subjectkey,src_subject_id,visit,interview_age / N1,HCA1,V1,600 / N1,HCA1,V2,624")
    joined = join_participants(
        table, ["HCA1_V2_MR", "HCA1", "HCA1_V3_MR", "HCA1"], [None, "ses-01", None, None]
    )
    np.testing.assert_array_equal(joined.age, [52, 50, np.nan, np.nan])


@pytest.mark.parametrize(("other", "warned"), [("zürich", True), ("Bern", False)])
def test_a_site_spelled_two_ways_is_questioned(tmp_path, caplog, other, warned):
    (tmp_path / "t.csv").write_text(f"participant_id,age,site\na,30,Zürich\nb,40,{other}\n", encoding="utf-8")
    read_cohort(tmp_path / "t.csv", need_images=False)
    assert ("taken for different sites" in caplog.text) == warned


@pytest.mark.parametrize(
    ("header", "n_groups"),
    [("family_user_def_id", 2), ("Family Number", 2), ("pedigree_id", 2), ("family_history_id", 3)],
)
def test_relatives_are_found_under_the_names_that_archives_use(tmp_path, header, n_groups):
    rows = f"subjectkey,interview_age,{header}\nNDAR_A,600,F1\nNDAR_B,612,F1\nNDAR_C,700,F2\n"
    (tmp_path / "ndar_subject01.csv").write_text(rows)
    assert len(set(read_cohort(tmp_path / "ndar_subject01.csv", need_images=False).groups)) == n_groups
