"""Files that release 0.1.0 read. The expected values are what that release gives."""

from datetime import UTC, datetime

import pytest

from fdrflow.model.names import hypothesis_id
from fdrflow.read.rows import Released
from tests.support.reading import read, read_one

ID = hypothesis_id("default", "a", "", "", "primary")
THEN = Released(ID, datetime(2024, 3, 1, tzinfo=UTC), 0.01, None, True)
UNEVEN = {"n_c": 19000, "conversions_c": 95, "n_t": 1000, "conversions_t": 14}
EVEN = {"n_c": 1000, "conversions_c": 5, "n_t": 1000, "conversions_t": 14}


@pytest.mark.parametrize(
    ("config", "source", "cells", "then"),
    [
        (
            {},
            {},
            UNEVEN | {"p": ""},
            {"p_value": pytest.approx(0.000164, rel=0.01), "effect": pytest.approx(0.009)},
        ),
        ({}, {}, {"p": "0.00"}, {"p_value": 0}),
        ({}, {}, EVEN, {}),
        ({}, {}, {"estimate": 2}, {}),
        ({}, {}, {"directionality": "decrease"}, {}),
        ({}, {}, {"status": "running"}, {}),
        ({}, {"effect_scale": "ratio"}, {"effect": 0.9}, {"effect": 0.9}),
        ({}, {"p_scale": "confidence"}, {}, {}),
        ({"metrics": {"*": {"higher_is_better": False}}}, {}, {}, {}),
        ({"metrics": {"*": {"role": "guardrail"}}}, {}, {}, {}),
        ({"timezone": "America/New_York"}, {"timezone": "UTC"}, {}, {}),
        ({}, {}, {"level_1": "x", "level_2": "y", "difference": 1, "p": None, "p-value": 0.01}, {}),
    ],
)
def test_a_row_that_is_now_read_otherwise_keeps_its_released_reading(config, source, cells, then):
    cells = {name: cell for name, cell in ({"p": 0.01} | cells).items() if cell is not None}
    assert read_one(config, source, **cells).released == (THEN._replace(**then),)


@pytest.mark.parametrize(
    "cells",
    [EVEN, {"p": "<0.01", "effect": 1}, {"p": 0.1, "effect": "2%**"}, {"estimate": 1, "se": 1}],
)
def test_a_row_that_is_read_as_before_or_was_not_read_has_none(cells):
    assert read_one(**cells).released == ()


def test_a_new_name_yields_to_a_released_one_and_to_a_constant():
    row = read_one(p=0.1, estimate=5, effect=1, experiment_name="x", group="y")
    assert (row.experiment_id, row.variant, row.effect) == ("a", "", 1)
    assert read_one(source={"constants": {"effect": 1}}, p=0.1, estimate=5).effect == 1


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("status", "QA"),
        ("estimate", "big"),
        ("estimate", '"1,234"'),
        ("start_date", "01/02/2024"),
        ("directionality", "?"),
        ("is_control", "?"),
    ],
)
def test_an_unknown_value_in_a_newly_read_column_only_warns(header, cell):
    found = read(f"id;date;p;{header}\na;2024-03-01;1e-3;{cell}")
    [row], [warning] = found.rows, found.warnings
    assert (row.is_result, row.unreadable, row.released) == (True, {}, ())
    assert header in warning.text
    assert cell.strip('"') in warning.text
