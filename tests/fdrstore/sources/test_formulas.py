"""Workbooks as the libraries that cannot calculate really write them."""

import io
import zipfile

import openpyxl
import pytest
import xlsxwriter

from fdrflow.model.errors import StorageError
from tests.support.reading import column, read

FORMULA = "=2*(1-NORMSDIST(ABS(D2)))"


def table(name, formula=FORMULA):
    other = "p" if name != "p" else "note"
    return [["id", "date", other, name], *([id_, "2024-03-01", 0.5, formula] for id_ in "abc")]


def by_xlsxwriter(rows, results=(0, 0, 0)):
    with xlsxwriter.Workbook(saved := io.BytesIO()) as book:
        book.add_worksheet("Notes").write("D3", "=1+1")
        sheet = book.add_worksheet("March")
        for number, cells in enumerate(rows):
            sheet.write_row(number + 1, 1, cells)
        for number, result in enumerate(results):
            sheet.write_formula(number + 2, 4, FORMULA, None, result)
    return saved.getvalue()


def by_openpyxl(rows):
    book = openpyxl.Workbook()
    book.active.title = "March"
    for cells in [[], *rows]:
        book.active.append(cells)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def saved_again(content):
    """A spreadsheet program drops the request to calculate on opening."""
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(saved := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' fullCalcOnLoad="1"', b""))
    return saved.getvalue()


@pytest.mark.parametrize("name", ["p", "effect"])
@pytest.mark.parametrize(
    "write", [by_xlsxwriter, by_openpyxl, lambda rows: saved_again(by_xlsxwriter(rows))]
)
def test_an_uncalculated_formula_decides_nothing(write, name):
    with pytest.raises(StorageError, match=rf"March row 3 .* for '{name}'.*recalculate"):
        read(write(table(name)))


def test_one_placeholder_among_results_is_found():
    with pytest.raises(StorageError, match="March row 4 has a formula"):
        read(by_xlsxwriter(table("p"), (0.1, 0, 0.3)))


def test_calculated_formulas_are_read():
    assert column("p_value", by_xlsxwriter(table("p"), (0.1, 0.2, 0.3))) == [0.1, 0.2, 0.3]
    content = saved_again(by_xlsxwriter(table("p"), (0.1234, 0, 0.3)))
    assert column("p_value", content) == [0.1234, 0, 0.3]


@pytest.mark.parametrize("write", [by_xlsxwriter, by_openpyxl])
def test_a_formula_in_a_column_that_is_not_read_does_no_harm(write):
    assert column("p_value", write([*table("days"), ["d", "2024-03-01", 0]])) == [0.5, 0.5, 0.5, 0]


def test_false_is_no_placeholder():
    content = by_xlsxwriter(table("higher_is_better"), (False, False, "FALSE"))
    assert column("higher_is_better", content) == [False] * 3
