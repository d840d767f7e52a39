"""What every kind of source must do. Platforms have their own tests."""

import sqlite3
from contextlib import closing

import pandas as pd
import pytest

from fdrflow import preflight
from fdrflow.night import run_night
from fdrflow.read import sources
from tests.support.project import row

pytestmark = [pytest.mark.ledger_only, pytest.mark.usefixtures("no_warehouse")]


def in_a_file(project, rows):
    project.write(rows)


def in_a_table(project, rows):
    project.configure(sources='[[sources]]\nurl = "sqlite:///source.db"\ntable = "results"')
    with closing(sqlite3.connect(project.folder / "source.db")) as connection:
        pd.DataFrame(rows).to_sql("results", connection, if_exists="replace", index=False)


def in_a_frame(project, rows):
    project.configure(sources="")
    return pd.DataFrame(rows)


# Each puts rows where its kind finds them, and returns what the caller passes as `results`.
OFFERS = {sources.Files: in_a_file, sources.Sql: in_a_table, sources.Frame: in_a_frame}


@pytest.mark.parametrize("kind", OFFERS)
def test_it_is_read_once_is_then_quiet_and_shows_an_edit(project, kind):
    def night(results):
        job = preflight.prepare(project.config, None, results=results)
        [given] = job.sources
        assert type(sources.source_of(job.config, given, job.results)) is kind
        summary = run_night(job)
        assert summary.failures == []
        return +summary.rows

    results = OFFERS[kind](project, [row("a", 0.5), row("b", 7)])
    assert night(results) == {"decided": 1, "quarantined": 1}

    # No run can tell that it has seen a frame before, but it knows the rows.
    assert night(results) == ({"duplicate": 1, "quarantined": 1} if kind is sources.Frame else {})
    assert (project.decided(), len(project.quarantine())) == ({"a": 0.5}, 1)

    edited = OFFERS[kind](project, [row("a", 0.5), row("b", 0.7)])
    assert night(edited) == {"decided": 1, "duplicate": 1}
    assert project.decided() == {"a": 0.5, "b": 0.7}
