from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fdrflow.model.errors import ReadingError
from fdrflow.read.cells import AmbiguousError
from fdrflow.read.times import in_utc, parse_time
from tests.support.reading import column, read_one

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
moments = st.datetimes(datetime(1991, 1, 1), datetime(2060, 1, 1)).map(
    lambda moment: moment.replace(microsecond=0, tzinfo=UTC)
)

AFTERNOON = [
    "2024-03-14T13:30:00Z",
    "2024-03-14T13:30",
    "20240314T133000Z",
    "2024-03-14T19:00:00+05:30",
    "2024-03-14 13:30:00+00",  # PostgreSQL
    "2024-03-14 13:30:00.000000 UTC",  # BigQuery
    "2024-03-14 06:30:00.000 -0700",  # Snowflake
    "2024-03-14 13:30:00.000000000 Z",
    "2024-03-14 13:30:00.0000000 +00:00",  # SQL Server
    "2024-03-14 09:30:00.000 America/New_York",  # Trino
    "2024-03-14T14:30+01:00[Europe/Paris]",  # Java
    "2024-03-14 13:30:00 +0000 UTC",  # Go
    "Thu Mar 14 2024 14:30:00 GMT+0100 (Central European Standard Time)",  # JavaScript
    "Thu, 14 Mar 2024 13:30:00 GMT",
    "Thu Mar 14 06:30:00 PDT 2024",
    "3/14/2024 1:30:00 PM",
    "3/14/24 13:30",
    "14.03.2024 13:30",
    "2024/3/14 13:30",
    "March 14, 2024 at 1:30\u202fpm",
    "14-Mar-24 13:30",
    "1710423000",
    "1710423000.0",
    "1710423000000",
    "1.710423E12",
    "1710423000000000",
    "20240314133000",
    "45365.5625",  # A spreadsheet's serial number
]
MIDNIGHT = ["2024-03-14", "20240314", "14th March 2024", "14MAR2024", "45365", "2024-03-14 UTC"]
NO_TIME = {
    "soon": "not a date",
    "March 2024": "not a date",
    "14 March": "not a date",
    "2024": "not a date",
    "13:30": "not a date",
    "2024-02-30": "not a date",
    "2024-03-14 13:30 PM": "not a date",
    "2024-03-14 13": "not a date",
    "2024-13-01": "not a date",
    "2024/13/01": "not a date",
    "2024-03-14 13:30 14:00": "no clear time zone",
    "19796": "not a date",
    "0": "not a date",
    "0000-00-00": "not a date",
    "1970-01-01": "placeholder",
    "9999-12-31": "placeholder",
    "2024-03-14 13:30 CST": "no clear time zone",
    "1.71042E+12": "dropped its last digits",
}


def days(*cells, **source):
    text = "id,p,date\n" + "".join(f"a,0.5,{cell}\n" for cell in cells)
    return [f"{time:%Y-%m-%d}" for time in column("completed_at", text, **source)]


@pytest.mark.parametrize("text", AFTERNOON + MIDNIGHT)
def test_time_spellings(text):
    clock = (13, 30) if text in AFTERNOON else (0, 0)
    found = read_one(completed_at=text, p_value=0.5).completed_at
    assert found == datetime(2024, 3, 14, *clock, tzinfo=UTC)


@pytest.mark.parametrize("text", NO_TIME)
def test_what_is_no_time_is_neither_guessed_nor_running(text):
    row = read_one(completed_at=text, p_value=0.5)
    assert (row.completed_at, row.running) == (None, False)
    assert NO_TIME[text] in row.unreadable["completed_at"]


@pytest.mark.parametrize("text", ["", "NA", "NaT", "NULL", "\\N"])
def test_a_row_with_no_time_is_running(text):
    assert read_one(completed_at=text, p_value="n.s.").running


def test_day_month_order_is_read_from_the_whole_column():
    assert days("01/02/2024", "13/02/2024") == ["2024-02-01", "2024-02-13"]
    assert days("01/02/2024", "02/13/2024") == ["2024-01-02", "2024-02-13"]
    assert days("02/02/2024", "2024-01-05") == ["2024-02-02", "2024-01-05"]


@pytest.mark.parametrize(
    "cells",
    [("01/02/2024",), ("1.2.2024",), ("13/01/2024", "01/13/2024"), ("24/01/15", "24/01/16")],
)
def test_an_order_that_the_column_leaves_open_must_be_declared(cells):
    with pytest.raises(ReadingError, match=r"line 2: .*`date_order"):
        days(*cells)


@pytest.mark.parametrize(
    ("order", "day"), [("dmy", "2012-11-10"), ("mdy", "2012-10-11"), ("ymd", "2010-11-12")]
)
def test_a_declared_order_is_followed(order, day):
    assert days("10/11/12", date_order=order) == [day]


def test_a_time_with_no_zone_is_in_the_sources_zone_or_else_the_configured_one():
    def hour(cell, **source):
        row = read_one({"timezone": "Europe/Paris"}, source, completed_at=cell, p_value=0.5)
        return row.completed_at.hour

    assert hour("2024-03-14 13:30") == 12
    assert hour("2024-03-14 13:30", timezone="Asia/Tokyo") == 4
    assert hour("2024-03-14 13:30Z", timezone="Asia/Tokyo") == 13
    assert hour("1710423000", timezone="Asia/Tokyo") == 13


@seeded
@given(
    moment=moments,
    quarters=st.integers(-48, 56),
    form=st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%S%z",
            "%Y-%m-%d %H:%M:%S.%f %z",
            "%a, %d %b %Y %H:%M:%S %z",
            "%a %b %d %H:%M:%S %z %Y",
            "%B %d, %Y %I:%M:%S %p %z",
            "%d/%m/%Y %H:%M:%S %z",
            "%m-%d-%y %I:%M:%S %p %z",
        ]
    ),
)
def test_any_moment_survives_any_spelling_and_offset(moment, quarters, form):
    text = moment.astimezone(timezone(timedelta(minutes=15 * quarters))).strftime(form)
    assert parse_time(text, "mdy" if form.startswith("%m") else "dmy") == moment


@seeded
@given(
    moment=moments, unit=st.sampled_from([1, 10**3, 10**6, 10**9]), kind=st.sampled_from([int, str])
)
def test_any_moment_survives_as_an_epoch_number(moment, unit, kind):
    assert parse_time(kind(int(moment.timestamp()) * unit)) == moment


@seeded
@given(moment=moments, form=st.sampled_from(["%d/%m/%Y", "%m/%d/%Y"]))
def test_an_undeclared_order_gives_the_right_day_or_none(moment, form):
    if moment.day == moment.month:
        assert parse_time(moment.strftime(form)).date() == moment.date()
    else:
        with pytest.raises(AmbiguousError):
            parse_time(moment.strftime(form))


@seeded
@given(
    st.lists(
        st.sampled_from([*"-/.:, T+Ze", "2024", "03", "14", "99", "0", "Mar", "PM", "UTC"]),
        max_size=14,
    ).map("".join)
    | st.text()
)
def test_any_text_is_a_plausible_time_or_is_refused(text):
    try:
        found = parse_time(text, "dmy")
    except ValueError as error:
        assert "is not a date or time" in str(error) or "placeholder" in str(error)
    else:
        assert 1989 <= in_utc(found, UTC).year <= 9000
