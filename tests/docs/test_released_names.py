"""Each name in the last release's manual still works, or the changelog has its step."""

import inspect
import re
import tomllib
from operator import attrgetter
from pathlib import Path

import pytest
import typer.main

import fdrcore
import fdrflow
from docs.generate import warehouse
from fdrflow import night
from fdrflow.cli.main import app
from fdrflow.config import keys
from fdrflow.model.actions import ACTIONS
from fdrflow.model.fields import FIELDS
from fdrflow.model.notices import ADVICE
from fdrflow.model.records import Verdict, field_names
from fdrflow.reports.impact import Impact
from fdrflow.reports.status import FamilyStatus
from fdrflow.studies.comparison import BacktestRow
from fdrflow.studies.one_file import DECIDED_COLUMNS
from tests.support.manual import ROOT

RELEASED = tomllib.loads(Path(__file__).with_name("names-0.3.0.toml").read_text())
CHANGES = (ROOT / "CHANGELOG.md").read_text("utf-8").partition("\n## 0.3.0")[0].splitlines()
# For each name that has gone, the opening words of its row in the changelog.
STEPS = {
    "`register` takes no": {"register --variant --metric", "Project.register variant metric"},
    "`simulate` runs whole": {
        "simulate --one-sided --combine --directions",
        "plan --lower-is-better",
    },
    "Each experiment is one test": {"Family combine directions"},
    "`status` and `Project.status`": {"status unit directions", "decide direction"},
    "The flow has no": {"tasks assess_changes"},
}


def flags(command):
    options = typer.main.get_command(app).commands[command].params
    return [flag for option in options for flag in option.opts]


def arguments(name):
    found = attrgetter(name)(fdrflow)
    return inspect.signature(getattr(found, "fn", found)).parameters


def today():
    listings = {"status": FamilyStatus, "impact": Impact, "backtest": BacktestRow}
    return {
        "commands": {name: flags(name) for name in RELEASED["commands"]},
        "settings": {name: getattr(keys, name).keys() for name in RELEASED["settings"]},
        "python": {name: arguments(name) for name in RELEASED["python"]},
        "warehouse": {
            name: [column.name for column in columns]
            for name, columns in warehouse.published().items()
        },
        "listings": {name: field_names(kind) for name, kind in listings.items()}
        | {"decide": DECIDED_COLUMNS},
        "others": {
            "exports": [name for name in fdrflow.__all__ if getattr(fdrflow, name)],
            "procedures": fdrcore.names(),
            "columns": FIELDS,
            "events": [*ADVICE, *ACTIONS, *Verdict, "reconsider"],
            "tasks": [name for name, step in vars(night).items() if inspect.isfunction(step)],
        },
    }


def test_only_the_names_with_a_step_have_gone():
    gone = set()
    for kind, owners in today().items():
        for owner, released in RELEASED[kind].items():
            if missing := [name for name in released.split() if name not in owners[owner]]:
                gone.add(" ".join([owner, *sorted(missing)]))
    assert gone == {in_order(names) for some in STEPS.values() for names in some}


def in_order(names):
    owner, *gone = names.split()
    return " ".join([owner, *sorted(gone)])


@pytest.mark.parametrize("opening", STEPS)
def test_the_changelog_names_each_of_them(opening):
    [row] = [line for line in CHANGES if line.startswith(f"| {opening}")]
    quoted = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`(.+?)`", row))))
    assert {name for names in STEPS[opening] for name in names.split()[1:]} <= quoted
