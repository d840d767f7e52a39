"""Every ordinary form of a file gives the rows of the clean one."""

import gzip
import io
import json
import uuid
from datetime import UTC, datetime

import openpyxl
import pandas as pd
import pytest

from fdrflow.model.errors import StorageError
from fdrstore.sources.files import parse
from fdrstore.sources.table import FileOptions
from tests.support.reading import column, read

HEADER = ["experiment_id", "team", "completed_at", "p_value", "effect"]
ROWS = [
    ["007", "Café", datetime(2024, 3, 1, 12), 0.05, 1250.5],
    ["1e5", "Zürich", datetime(2024, 3, 14), 3e-05, -0.25],
    ["b-3", "web", datetime(2024, 3, 25, 9, 30), 1.0, 2.0],
]
FRAME = pd.DataFrame(ROWS, columns=HEADER)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
RECORDS = json.loads(FRAME.to_json(orient="records", date_format="iso"))


def assert_clean(content, name="results.csv", **keys):
    rows = read(content, name, **keys).rows
    assert [row.unreadable for row in rows] == [{}] * len(ROWS)
    expected = [[*row[:2], row[2].replace(tzinfo=UTC), *row[3:]] for row in ROWS]
    assert [[getattr(row, field) for field in HEADER] for row in rows] == expected


def workbook(merged=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for cells in rows:
            sheet.append(cells)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_a_byte_order_mark_outranks_the_setting(encoding):
    assert_clean(("\ufeff" + CLEAN).encode(encoding))
    assert_clean(("\ufeff" + CLEAN).encode(encoding), encoding="cp1251")


@pytest.mark.parametrize("team", ["€5", "Ärger ÖÜ", "ÀÉÎÕÜ", "→✓★", "検索", "charset=latin1 é"])
def test_valid_utf8_is_never_taken_for_another_encoding(team):
    found = read(f"id;team;date;p\na;{team};2024-03-01;0,5\n")
    assert (found.rows[0].team, found.warnings) == (team, [])


@pytest.mark.parametrize("text", [CLEAN, "id,date,p\na,2024-03-01,0.05\n"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_with_no_mark_needs_the_setting(encoding, text):
    with pytest.raises(StorageError, match="set `encoding`"):
        read(text.encode(encoding))
    assert column("p_value", text.encode(encoding), encoding=encoding)[0] == 0.05


@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_a_file_of_two_encodings_is_refused(mark):
    start = f"{mark}team,id,date,p\nDvořak,a,2024-03-01,0.5\n".encode()
    with pytest.raises(StorageError, match="set `encoding`"):
        read(start + "Café,b,2024-03-01,0.5\n".encode("cp1252"))


def test_a_western_code_page_is_read_with_a_warning():
    assert_clean(CLEAN.encode("cp1252"))
    assert "Windows-1252, giving 'Café'" in read(CLEAN.encode("cp1252")).warnings[0].text
    assert read(CLEAN.encode("cp1252"), encoding="cp1252").warnings == []


@pytest.mark.parametrize(
    ("encoding", "team"),
    [("cp1251", "Поиск"), ("cp1250", "Łódź"), ("shift_jis", "検索"), ("gbk", "搜索")],
)
def test_another_code_page_must_be_declared(encoding, team):
    content = f"id,team,date,p\na,{team},2024-03-01,0.5".encode(encoding)
    with pytest.raises(StorageError, match=r"line 2 is not UTF-8.*`encoding`"):
        read(content)
    assert column("team", content, encoding=encoding) == [team]


def test_a_code_page_does_not_matter_in_a_column_that_is_not_used():
    found = read("id,note,date,p\na,Поиск,2024-03-01,0.5".encode("cp1251"))
    assert (found.rows[0].p_value, found.warnings) == (0.5, [])


def test_a_utf8_file_in_a_source_of_code_page_files_keeps_its_letters():
    assert_clean(CLEAN, encoding="cp1252")


TEXT_FORMS = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "padded": CLEAN.replace(",", " , "),
    "sep line": "sep=;\r\n" + CLEAN.replace(",", ";"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "titles": 'Results of the 5" banner,,,,\nDate,2024-04-01\nalpha,,,5\n\n' + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
    "index column": FRAME.to_csv(),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "joined files": "".join("\ufeff" + FRAME[n : n + 1].to_csv(index=False) for n in range(3)),
    "zeros kept by formula": CLEAN.replace("007", '="007"'),
    "notes over two lines": FRAME.assign(note='one,\n"two"').to_csv(index=False),
    **{
        f"R's write.table with {separator!r}": FRAME.rename(index=lambda n: str(n + 1))
        .astype({"completed_at": str})
        .to_csv(sep=separator, index_label=False, quoting=2)
        for separator in " \t,"
    },
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_delimited_text(form):
    assert_clean(TEXT_FORMS[form])


@pytest.mark.parametrize("separator", ["^", " "])
def test_an_unusual_separator_needs_the_setting(separator):
    text = FRAME.to_csv(index=False, sep=separator)
    with pytest.raises(StorageError, match="no column for"):
        read(text)
    assert_clean(text, separator=separator)


@pytest.mark.parametrize("header", ["", "p_value\n"])
def test_a_lone_column_is_not_split_at_its_decimal_commas(header):
    options = FileOptions(lambda names: names.count("p_value"), max_bytes=99, max_rows=9)
    table = parse(f'{header}0,03\n\n"0,5"\n'.encode(), ".csv", options)
    assert [row.cells for row in table.rows] == [["0,03"], ["0,5"]]


@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table"])
def test_json_in_each_layout_of_pandas(orient):
    assert_clean(FRAME.to_json(orient=orient, date_format="iso"), "results.json")


JSON_LINES = "".join(json.dumps(record) + "\r\n\n" for record in RECORDS)


@pytest.mark.parametrize("name", ["results.jsonl", "results.json", "000000000000"])
@pytest.mark.parametrize("text", [JSON_LINES, json.dumps(RECORDS, indent=1)], ids=["lines", "list"])
def test_json_and_json_lines_are_told_apart_by_content(text, name):
    assert_clean(text, name)


def test_what_stands_beside_a_json_list_holds_for_its_rows():
    text = json.dumps({"family": "Checkout", "count": 3, "results": RECORDS})
    assert_clean(text, "results.json")
    assert column("family", text, "results.json") == ["checkout"] * 3


def test_nested_json_is_named_with_dots():
    text = '{"id": 101.0, "date": 1709294400000, "stats": {"p": 0.03}}'
    [row] = read(text, "results.json", columns={"p_value": "stats.p"}).rows
    assert (row.experiment_id, row.p_value) == ("101", 0.03)


def test_a_broken_json_line_spoils_only_itself():
    faults = column("unreadable", JSON_LINES + '{"experiment_id": "x", \n7', "results.jsonl")
    assert faults[:3] == [{}] * 3
    assert "not valid JSON" in faults[3]["row"]
    assert "not a JSON object" in faults[4]["row"]


def test_json_keys_that_differ_on_every_row_do_not_widen_the_table():
    rows = [{"id": n, "date": "2024-03-01", "p": 0.5, f"key {n}": 1} for n in range(1000)]
    rows[-1]["team"] = "web"
    last = read(json.dumps(rows), "results.json").rows[-1]
    assert (len(last.original.cells), last.team) == (201, "web")


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("experiment_id"),
        FRAME.astype({"p_value": "float32", "team": "category", "completed_at": "datetime64[ns]"}),
        FRAME.assign(
            completed_at=FRAME.completed_at.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
        ),
    ],
    ids=["plain", "indexed", "narrow types", "zoned"],
)
def test_parquet(frame):
    assert_clean(frame.to_parquet(), "results.parquet")


def test_gzip_is_unpacked():
    packed = gzip.compress(CLEAN.encode())
    assert_clean(packed, "results.csv.gz")
    assert column("experiment_id", packed, "x.csv.gz", id_from_filename=True) == ["x"] * 3


def test_a_workbook_with_titles_blank_rows_a_margin_and_other_sheets():
    rows = [["Results"], [], *([None, *cells] for cells in (HEADER, ROWS[0], [], *ROWS[1:]))]
    content = workbook(Notes=[["Read me"]], March=rows, Empty=[])
    assert_clean(content, "results.xlsx")
    assert read(content).rows[1].position == "March row 6"


def test_a_merged_cell_belongs_to_each_of_its_rows():
    rows = [[], [None, "family", *HEADER], *([None, "checkout", *cells] for cells in ROWS)]
    found = column("family", workbook(merged=["B3:B4"], Sheet=rows))
    assert found == ["checkout"] * 3


def test_two_sheets_of_results_need_the_sheet_named():
    content = workbook(Old=[HEADER, ROWS[0]], New=[HEADER, *ROWS])
    with pytest.raises(StorageError, match=r"\['Old', 'New'\].*`sheet`"):
        read(content)
    assert_clean(content, sheet="New")


def test_ids_that_a_workbook_stores_as_numbers():
    rows = [HEADER, *([id_, *ROWS[0][1:]] for id_ in (101, 1.5, 1.2345678901234567e18))]
    whole, fraction, long = read(workbook(Sheet=rows)).rows
    assert (whole.experiment_id, fraction.experiment_id) == ("101", "1.5")
    assert "has lost digits" in long.unreadable["experiment_id"]


def test_a_spreadsheet_error_is_no_p_value():
    assert column("p_value", workbook(Sheet=[HEADER, [*ROWS[0][:3], "#DIV/0!", 1]])) == [None]


@pytest.mark.parametrize(
    ("text", "family"),
    [
        ('"id","family","date","p"\n"a",NA,2024-03-01,0.5', "default"),
        ('"id","family","date","p"\n"a","NA",2024-03-01,0.5', "na"),
        ("id,family,date,p\na,NA,2024-03-01,0.5", "na"),
        ("id,family,date,p\na,\\N,2024-03-01,0.5", "default"),
        ("id,family,date,p\na,\\\\N,2024-03-01,0.5", "default"),
    ],
)
def test_a_missing_name_is_told_from_a_name_that_looks_missing(text, family):
    assert column("family", text) == [family]


@pytest.mark.parametrize(
    ("lines", "fault"),
    [
        ("a,2024-03-01,0,03,1.5", "5 cells and the header has 4"),
        ("a,2024-03-01,0,03,", "'0,03' may be one number"),
        ("a,2024-03-01,0.0", "may be cut short"),
        ('"a,2024-03-01,0.1,1\nb",2024-03-01,0.2,1', "stray quote"),
    ],
)
def test_cells_that_do_not_line_up_are_not_read(lines, fault):
    bad, good = read(f"id,date,p,effect\n{lines}\nz,2024-03-01,0.5,1").rows
    assert fault in bad.unreadable["row"]
    assert (bad.p_value, good.p_value) == (None, 0.5)


def test_a_file_that_ends_in_the_middle_of_a_row_gives_no_part_of_its_p_value():
    text = "id,date,p,team\na,2024-03-01,0.5,web\nb,2024-03-01,0.0"
    assert column("p_value", text) == [0.5, None]
    assert column("p_value", text + "7\n") == [0.5, 0.07]


@pytest.mark.parametrize("cut", ["0", "0.", "0.0", "0.00"])
@pytest.mark.parametrize(
    "start", ["id,date,p\na,2024-03-01,0.512\nb,2024-03-01,", "p_value\n0.512\n"]
)
def test_a_last_p_value_that_stops_at_zero_needs_its_line_end(start, cut):
    keys = {"constants": {"experiment_id": "a", "completed_at": "2024-03-01"}}
    assert "add a line end" in column("unreadable", start + cut, **keys)[1]["row"]
    assert column("unreadable", start + cut + "\n", **keys) == [{}, {}]


def test_a_last_zero_is_whole_where_the_column_is_written_so_or_is_no_p_value():
    assert column("unreadable", "id,date,p\na,2024-03-01,0.51\nb,2024-03-01,0.00") == [{}, {}]
    assert column("effect", "id,date,p,lift\na,2024-03-01,1,0.5\nb,2024-03-01,1,0") == [0.5, 0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", 'id,date,p\na,2024-03-01,0.1\n"b,2024-03-01,0.2', "line 3 opens a quote"),
        ("a.csv", "a,2024-03-01,0.1", "no column for experiment_id"),
        ("a.csv", "a,2024-03-01,0.1\nid,date,p\nz,2024-03-01,0.2", "line 1 .* above the header"),
        ("a.csv", "id,date,p,lift\nid,date,lift,p\na,2024-03-01,0.01,0.9", "line 2 is a second"),
        ("a.csv", b"\x00\x01\x02binary", "this is not text"),
        ("a.csv.gz", gzip.compress(CLEAN.encode())[:-20], "cannot be unpacked"),
        ("a.xlsx", workbook(Sheet=[HEADER])[:200], "workbook cannot be opened"),
        ("a.xlsx", workbook(Sheet=[ROWS[0], HEADER]), "Sheet row 1 .* above the header"),
        ("a.parquet", FRAME.to_parquet()[:200], "Parquet file cannot be read"),
        ("a.json", '[{"id": 1},]', "not valid JSON.*line 1 column 1[12]"),
        ("a.json", '[{"p": 0.1, "p": 0.9}]', "the key 'p' twice"),
        ("a.json", json.dumps({"old": RECORDS, "new": RECORDS}), "both 'old' and 'new' hold rows"),
        ("a.json", '{"p": 1e99999999999999999999}', "a number is out of range"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.jsonl", "id,date,p", "line 1: not valid JSON"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_damaged_or_ambiguous_file_is_refused_with_its_cause(name, content, message):
    with pytest.raises(StorageError, match=message):
        read(content, name)


@pytest.mark.parametrize("text", ["", "\r\n", "\ufeff", "id,date,p\n", "[]", '{"results": []}'])
def test_a_file_with_no_rows_is_no_fault(text):
    assert read(text).rows == []


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", TEXT_FORMS["blank rows"]),
        ("a.json", json.dumps(RECORDS)),
        ("a.jsonl", JSON_LINES),
        ("a.xlsx", workbook(Sheet=[["Title"], HEADER, *ROWS])),
        ("a.parquet", FRAME.to_parquet()),
    ],
    ids=["csv", "json", "jsonl", "xlsx", "parquet"],
)
def test_the_row_limit_is_exact_in_every_form(name, content):
    assert_clean(content, name, config={"limits": {"rows": 3}})
    with pytest.raises(StorageError, match=r"raise `rows` under \[limits\]"):
        read(content, name, config={"limits": {"rows": 2}})


@pytest.mark.parametrize(
    "content",
    [
        workbook(Sheet=[HEADER, *[ROWS[0]] * 1000]),
        gzip.compress(CLEAN.encode() * 1000),
        pd.DataFrame({"id": [f"{n:0>999}" for n in range(200)]}).to_parquet(compression="zstd"),
    ],
    ids=["xlsx", "gzip", "parquet"],
)
def test_the_size_limit_counts_what_a_file_unpacks_to(content):
    assert len(content) < 100_000
    with pytest.raises(StorageError, match=r"unpacks to .* limit of 100,000.*`file_bytes`"):
        read(content, config={"limits": {"file_bytes": 100_000}})


@pytest.mark.parametrize(
    ("ids", "read_as"),
    [
        ([uuid.UUID(int=255).bytes, None], ["00000000-0000-0000-0000-0000000000ff", ""]),
        ([b"checkout-test-01"] * 2, ["checkout-test-01"] * 2),
    ],
)
def test_sixteen_bytes_are_a_uuid_unless_they_are_text(ids, read_as):
    assert column("experiment_id", FRAME[:2].assign(experiment_id=ids).to_parquet()) == read_as


def test_a_long_cell_is_read():
    assert_clean(FRAME.assign(note="x" * 200_000).to_csv(index=False))
