import pytest

from fdrflow.read.selection import advice_on_copies
from tests.support.reading import pasted, read, results


def advice(column, *values):
    lines = [f"a,2025-04-02,0.0{n},{n}0000,{value}" for n, value in enumerate(values, 4)]
    return advice_on_copies(read("\n".join([f"id,date,p,reach,{column}", *lines])).rows)


@pytest.mark.parametrize(
    ("column", "values", "line"),
    [
        ("segment", ["Mobile", "All", "Desktop"], '`filter = { segment = "All" }`'),
        ("User type", ["new", "", "old"], '`filter = { "User type" = "" }`'),
        ("country", ["FR", "DE"], '`filter = { country = "FR" }`'),
        ("as_of", ["2025-04-01", "2025-04-02"], '`snapshot = "as_of"`'),
    ],
)
def test_the_column_that_differs_is_named_with_the_line_to_add(column, values, line):
    assert repr(column) in advice(column, *values)
    assert line in advice(column, *values)


def test_copies_that_differ_only_in_their_numbers_get_no_advice():
    assert advice("segment", "All", "All") == ""


def test_the_advice_keeps_the_filter_that_there_is():
    text = "id,date,p,os,country\na,2025-04-02,0.1,All,All\na,2025-04-02,0.2,All,FR\n"
    text += "a,2025-04-02,0.3,iOS,All"
    fix = pasted(advice_on_copies(results(text, filter={"os": "All"})))
    assert [row.p_value for row in results(text, **fix)] == [0.1]
