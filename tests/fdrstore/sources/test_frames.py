from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from fdrstore.sources.frames import read_frame
from fdrstore.sources.table import FileOptions, TooManyRowsError

pytestmark = pytest.mark.filterwarnings("error")

OPTIONS = FileOptions(lambda names: len({"id", "p", "end_date"} & set(names)), 0, max_rows=3)
NOON = datetime(2024, 3, 1, 12)
DAYS = pd.date_range("2024-03-01", periods=2)


def read(frame):
    before = frame.copy(deep=True)
    table = read_frame(frame, OPTIONS)
    pd.testing.assert_frame_equal(frame, before)
    return table.header, [list(row.cells) for row in table.rows]


@pytest.mark.parametrize(
    ("value", "dtype"),
    [
        *((0.05, kind) for kind in ("float64", "float32", "float16", "Float32", "Float64")),
        *((0.05, kind) for kind in ("float[pyarrow]", "double[pyarrow]", "Sparse[float]")),
        *((2**60 + 1, kind) for kind in ("Int64", "int64[pyarrow]", "object")),
        *(("007", kind) for kind in ("string", "string[pyarrow]", "category", "object")),
        *((True, kind) for kind in ("boolean", "bool[pyarrow]")),
        *((NOON, kind) for kind in ("datetime64[ns]", "datetime64[s]", "category")),
        (NOON, "timestamp[ns][pyarrow]"),
        (NOON, "period[h]"),
        (NOON.replace(tzinfo=UTC), "datetime64[ns, Asia/Tokyo]"),
        (NOON.replace(tzinfo=UTC), "timestamp[us, tz=Asia/Tokyo][pyarrow]"),
        *((NOON.date(), kind) for kind in ("date32[pyarrow]", "period[D]", "period[M]")),
        (Decimal("0.050"), "object"),
    ],
)
def test_each_dtype_gives_plain_values_and_none(value, dtype):
    _, [[cell], [missing]] = read(pd.DataFrame({"p": pd.Series([value, None], dtype=dtype)}))
    assert (cell, type(cell), missing) == (value, type(value), None)


@pytest.mark.parametrize(
    ("given", "plain"),
    [
        (np.float32(0.05), 0.05),
        (np.int64(7), 7),
        (np.str_("a"), "a"),
        (np.datetime64("2024-03-01T12:00:00.000000001"), NOON),
        (pd.Period("2024-03-01"), date(2024, 3, 1)),
        *((missing, None) for missing in (pd.NA, pd.NaT, np.nan, np.datetime64("NaT", "s"))),
    ],
)
def test_a_mixed_column_gives_plain_values_too(given, plain):
    _, [[cell], _] = read(pd.DataFrame({"p": pd.Series([given, "<0.001"], dtype=object)}))
    assert (cell, type(cell)) == (plain, type(plain))


@pytest.mark.parametrize(
    ("index", "header", "first"),
    [
        (None, [], []),
        ([7, 3], [], []),
        (["a", "b"], [""], ["a"]),
        (pd.CategoricalIndex(["a", "b"]), [""], ["a"]),
        (pd.Index([7, 3], name="id"), ["id"], [7]),
        (pd.Index([0.1, 0.2], name="p"), [], []),
        (DAYS, ["date"], [datetime(2024, 3, 1)]),
        (DAYS.to_period(), ["date"], [date(2024, 3, 1)]),
        (pd.MultiIndex.from_tuples([("a", 0), ("b", 0)], names=["id", None]), ["id"], ["a"]),
    ],
)
def test_an_index_is_read_if_it_says_something(index, header, first):
    found, rows = read(pd.DataFrame({"p": [0.1, 0.2]}, index=index))
    assert (found, rows[0]) == ([*header, "p"], [*first, 0.1])


def test_an_index_of_times_gives_way_to_a_column_of_them():
    assert read(pd.DataFrame({"end_date": ["2024-04-01"] * 2}, index=DAYS))[0] == ["end_date"]


@pytest.mark.parametrize(
    ("labels", "header"),
    [
        ([0, 1], ["0", "1"]),
        (["p", "p"], ["p", "p"]),
        (["Unnamed: 0", " p"], ["", "p"]),
        (pd.MultiIndex.from_tuples([("id", ""), ("Control", "Users")]), ["id", "Control Users"]),
    ],
)
def test_labels_become_text_and_no_column_is_lost(labels, header):
    assert read(pd.DataFrame([[1, 2]], columns=labels)) == (header, [[1, 2]])


def test_rows_are_counted_from_one_up_to_the_limit():
    frame = pd.DataFrame({"p": [0.1] * 4})
    assert [row.position for row in read_frame(frame[1:], OPTIONS).rows] == [
        f"row {number}" for number in (1, 2, 3)
    ]
    with pytest.raises(TooManyRowsError):
        read_frame(frame, OPTIONS)
    assert read(pd.DataFrame()) == ([], [])
