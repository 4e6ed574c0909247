import gzip
import logging
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hippoage.errors import InputError
from hippoage.io import sheet
from hippoage.io.cell_values import MISSING, clean
from hippoage.io.tables import read_table, write_table

CLEAN = "id,age,site\n007,63.5,Zürich\n012,41.25,Köln\n113,70,Köln\n"
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def read(folder, content, name="t.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(folder / name, **options)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return book


SAVED_AS = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas in a TSV": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("63.5", '"63,5"').replace("41.25", '"41,25"'),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "one Windows byte in UTF-8": CLEAN.encode().replace("ü".encode(), b"\xfc"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n  \n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("Köln", "\xa0Köln "),
    "spaces around quotes": CLEAN.replace("63.5", ' "63.5" '),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "title": "Ageing study\n\n" + CLEAN,
    "title with a comma": "Ageing study, 2024\n" + CLEAN.replace(",", "\t"),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "units": CLEAN.replace("site\n", "site\n,(years),\n"),
    "descriptions": CLEAN.replace("site\n", "site\nThe GUID,Age at the interview,Site\n"),
    "header repeated": CLEAN.replace("113", "id,age,site\n113"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_table(tmp_path, form):
    assert read(tmp_path, SAVED_AS[form]).typed().to_dict("list") == {
        "id": ["007", "012", "113"],
        "age": [63.5, 41.25, 70],
        "site": ["Zürich", "Köln", "Köln"],
    }


def test_rows_are_numbered_as_in_the_file(tmp_path):
    table = read(tmp_path, 'Title\n\nid,note\na,"two\nlines"\n\nb,x\n')
    assert [table.where(0), table.where(1)] == ["t.csv, row 4", "t.csv, row 7"]
    assert table.cells("note") == ["two lines", "x"]


@pytest.mark.parametrize("first", ["s1,unknown,F", "s1,89+,F", "s1,n/a,F", "s1,old,F", "ann,>89,X"])
def test_a_first_row_without_a_number_is_not_taken_for_descriptions(tmp_path, first):
    assert len(read(tmp_path, f"id,age,sex\n{first}\ns2,30,M\ns3,40,M\n")) == 3


def test_nda_descriptions_are_known_even_with_a_number_among_them(tmp_path):
    table = read(tmp_path, "interview_age,item\nAge in months at the time of the interview,1\n600,3\n")
    assert table.typed().to_dict("list") == {"interview_age": [600], "item": [3]}


def test_a_row_that_lacks_a_cell_is_warned_of(tmp_path, caplog):
    read(tmp_path, "id,age,iq\na,30,\n")
    assert not caplog.text
    assert read(tmp_path, "id,age,iq\na,30,99\nb,101\n").cells("iq") == ["99", None]
    assert "row 3: has 2 cells under 3 column names" in caplog.text


def test_export_details_as_wide_as_the_table_are_skipped_when_names_are_expected(tmp_path):
    table = read(tmp_path, "Exported,today\nid,age\na,3\n", expected={"id", "age"}.__contains__)
    assert table.frame.to_dict("list") == {"id": ["a"], "age": ["3"]}


def test_another_code_page_is_warned_of_and_can_be_named(tmp_path, caplog):
    content = "id,site\na,Москва\n".encode("cp1251")
    read(tmp_path, content, key="data")
    assert "row 2: not UTF-8" in caplog.text
    assert "data.encoding" in caplog.text
    assert read(tmp_path, content, encoding="cp1251").cells("site") == ["Москва"]


@pytest.mark.parametrize("mark", ['"tall', '"'])
def test_a_stray_quote_swallows_no_row(tmp_path, mark):
    table = read(tmp_path, f"id\tnote\na\t{mark}\nb\tx\nc\t{mark}\nd\ty\n")
    assert table.cells("id") == list("abcd")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "2,345"], [1234.5, 2345]),
        (["1.234,5", "2.345"], [1234.5, 2345]),
        (["1\xa0234,5", "−2"], [1234.5, -2]),
        (["0,696", "1,306"], [0.696, 1.306]),
        (["39,5", "41.25"], [39.5, 41.25]),
        (["1.234", "5e-1"], [1.234, 0.5]),
        (["６３", "n/a", "None"], [63, np.nan, np.nan]),
    ],
)
def test_numbers_are_read_by_the_evidence_of_their_column(tmp_path, cells, values):
    table = read(tmp_path, "id\tx\n" + "".join(f"a\t{cell}\n" for cell in cells))
    np.testing.assert_array_equal(table.numbers("x"), values)


def test_a_comma_that_nothing_settles_is_not_guessed(tmp_path):
    content = "id\tx\na\t1,234\nb\t5,678\n"
    with pytest.raises(InputError, match='row 2: x is "1,234", whose mark may be decimal or for thousands'):
        read(tmp_path, content).numbers("x")
    assert read(tmp_path, content, decimal="comma").numbers("x")[0] == 1.234
    assert read(tmp_path, content, decimal="point").numbers("x")[0] == 1234


@pytest.mark.parametrize("cell", ["1_000", "inf", "1e999", "12 mm", "0x10", "1,2,3"])
def test_text_among_numbers_is_named(tmp_path, cell):
    with pytest.raises(InputError, match=f'row 3: x is "{cell}", not a number'):
        read(tmp_path, f"id\tx\na\t1\nb\t{cell}\n").numbers("x")


def test_missing_codes_are_no_numbers_and_are_counted_once(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    table = read(tmp_path, "id,score,z\n-999,-9999,-99\nb,-999.0,999\nc,3,-999.5\n")
    assert table.numbers("z").tolist() == [-99, 999, -999.5]
    assert not caplog.text
    for values in (table.numbers("score"), table.numbers("Score"), table.typed().score):
        np.testing.assert_array_equal(values, [np.nan, np.nan, 3])
    assert caplog.messages == ['t.csv: cells with -999 or -9999 were read as missing: 2 of "score".']
    assert (table.typed().id[0], table.cells("score")[0]) == ("-999", "-9999")


def test_ids_and_codes_stay_text(tmp_path):
    typed = read(tmp_path, "SubjectID,zip,fluid,barcode\n1,01234,5,12345678901234567890\n").typed()
    assert typed.iloc[0].tolist() == ["1", "01234", 5, "12345678901234567890"]


def test_blank_and_repeated_headers_lose_no_column(tmp_path):
    assert list(read(tmp_path, ",id,x,x\n0,a,1,2\n").frame) == [
        "column 1",
        "id",
        "x (column 3)",
        "x (column 4)",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,age,sex\na,39,5,F\nb,40,M\n", "row 2: has 4 cells under 3 column names"),
        ("1,2\n3,4\n", "holds numbers, not column names"),
        (b"\x5c\x01" + bytes(400), "binary file"),
        (b"PK\x03\x04 cut short", "not a readable xlsx or xls"),
        (b"\xd0\xcf\x11\xe0 cut short", "not a readable xlsx or xls"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
        ("id,x\na," + "y" * 200_000, "not a table"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_is_not_a_table_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "x")
    with pytest.raises(InputError, match="name is too long"):
        read_table(tmp_path / ("x" * 300))
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)


def test_oversized_tables_are_refused_in_little_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_BYTES", 2**22)
    with (tmp_path / "big.tsv").open("wb") as file:
        file.truncate(2**30)
    (tmp_path / "big.tsv.gz").write_bytes(gzip.compress(b"a" * 2**25, 1))
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", b"a" * 2**25)
    (tmp_path / "long.tsv").write_bytes(b"1\n" * 1_000_002)
    tracemalloc.start()
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="too large"):
            read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    rows = [["Study"], [], ["id", "age", "day"], [7, 63.5, pd.Timestamp("2020-03-14")], [12, 70.0, "#N/A"]]
    book = workbook(tmp_path / "t.xlsx", people=rows)
    book["people"]["A4"].number_format = book["people"]["A5"].number_format = "000"
    book["people"]["XFD5"].number_format = "0.0"
    book.save(tmp_path / "misnamed.csv")
    table = read_table(tmp_path / "misnamed.csv")
    assert [table.cells(column) for column in table.frame] == [
        ["007", "012"],
        ["63.5", "70"],
        ["2020-03-14", None],
    ]
    assert table.where(0).endswith("row 4")


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
def test_a_merged_cell_counts_in_every_row_that_it_spans(tmp_path, kind):
    path = Path(__file__).parents[1] / "fixtures/merged.xls"
    if kind == "xlsx":
        rows = [["a", "F1", 30], ["b", None, 32], ["c", 7, 40], ["d", None, 41, "moved"], ["e", None, 50]]
        head = [["Sibling study"], [], ["id", "family_id", "age", "note"]]
        book = workbook(path := tmp_path / "t.xlsx", people=head + rows)
        for cells in ("A1:D2", "B4:B5", "B6:B7", "D7:D8"):
            book.active.merge_cells(cells)
        book.save(path)
    table = read_table(path)
    assert table.row_numbers == (4, 5, 6, 7, 8)
    assert table.cells("family_id") == ["F1", "F1", "7", "7", None]
    assert table.cells("note") == [None, None, None, "moved", "moved"]


def test_merges_make_no_rows_and_spread_no_header(tmp_path):
    rows = [["id", "age", "scores"], [None, None, "recall"], ["a", 30, 1], [], ["b", 40, 2]]
    book = workbook(tmp_path / "t.xlsx", people=rows)
    for cells in ("A1:A2", "A3:A4", "B3:B4", "A5:A9"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx").cells("id") == [None, "a", "b"]


def test_the_sheet_with_the_expected_names_is_chosen_or_asked_for(tmp_path):
    path, options = tmp_path / "t.xlsx", {"expected": {"id", "age"}.__contains__, "key": "data"}
    first, second = [["id", "age"], ["a", 1]], [["id", "age"], ["b", 2]]
    workbook(path, notes=[["id", "text"], ["a", "x"]], first=first)
    assert read_table(path, **options).cells("age") == ["1"]
    workbook(path, first=first, second=second)
    with pytest.raises(InputError, match='"first", "second". Set data.sheet'):
        read_table(path, **options)
    assert read_table(path, sheet="Second", **options).cells("id") == ["b"]
    with pytest.raises(InputError, match='has no sheet "third"'):
        read_table(path, sheet="third")


def test_paths_are_found_from_the_table_however_they_were_typed(tmp_path):
    (tmp_path / "real/tables/fc").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "real/tables")
    files = [tmp_path / "real/up.nii", tmp_path / "link/fc/a.nii", tmp_path / "link/e\u0301.nii"]
    for file in files:
        file.touch()
    table = read(tmp_path / "link", "id,image\na,../up.nii\nb,fc\\a.nii\nc,é.nii\nd,/x.nii\ne,n/a\n")
    assert [path and str(path) for path in table.paths("image")] == [*map(str, files), "/x.nii", None]


def test_formulas_are_disarmed_and_numbers_are_not(tmp_path):
    texts = ["=1+1", "@SUM(A1)", "-2+3", " +cmd", "'=kept", "-1.5"]
    write_table(tmp_path / "t.tsv", pd.DataFrame({"=head": texts, "gap": -2.5}))
    written = pd.read_csv(tmp_path / "t.tsv", sep="\t")
    assert written["'=head"].tolist() == ["'=1+1", "'@SUM(A1)", "'-2+3", "'+cmd", "''=kept", "-1.5"]
    assert written["gap"].tolist() == [-2.5] * 6
    assert read_table(tmp_path / "t.tsv").cells("=head") == [text.strip() for text in texts]


def test_gaps_of_every_type_are_written_as_na(tmp_path):
    frame = pd.DataFrame(
        {"f": np.float32([0.1, np.nan]), "i": pd.array([1, None]), "s": ["a", None], "b": [True, False]}
    )
    write_table(tmp_path / "t.tsv", frame)
    assert (tmp_path / "t.tsv").read_text() == "f\ti\ts\tb\n0.1\t1\ta\tTrue\nn/a\tn/a\tn/a\tFalse\n"


@quick
@given(
    st.lists(
        st.tuples(st.text(max_size=8) | st.text("=+-@'\",;\t\n `1.", max_size=6), st.floats()), max_size=6
    )
)
@example([("```", 1.0), ("a,b;c", -0.0)])
def test_any_table_survives_writing_and_reading(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round-trip.tsv"
    write_table(path, pd.DataFrame(rows, columns=["text", "number"]))
    table = read_table(path)
    texts = [clean(text) for text, _ in rows]
    assert table.cells("text") == [None if text.casefold() in MISSING else text for text in texts]
    np.testing.assert_array_equal(table.typed()["number"], [number for _, number in rows])


@quick
@given(st.binary(max_size=60) | st.text('ab1,;\t"\n\r \0', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_a_message(tmp_path_factory, content):
    try:
        table = read(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        assert "t.csv" in str(error)
    else:
        assert table.frame.columns.is_unique
        assert len(table.typed()) == len(table.row_numbers)
