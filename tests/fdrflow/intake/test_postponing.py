"""Putting off the import of a module until it is used."""

import sys
from importlib import import_module

from fdrflow.intake.validation import postponed
from tests.support.processes import output_of

VALIDATING = """
import sys
from fdrflow.intake.validation import Expectation, validate

def check():
    small = Expectation("p", "expect_column_values_to_be_between", {"column": "p", "max_value": 1})
    [found] = validate({"p": [0.5, 7]}, [small])
    assert found.unexpected == [1]

check()
print(sorted({"altair", "scipy.stats"} & sys.modules.keys()))

import great_expectations as gx
theirs = gx.get_context(mode="ephemeral")
check()
print(gx.data_context.project_manager.get_current_project() is theirs)
"""


def test_a_module_is_imported_when_it_is_first_used(tmp_path, monkeypatch):
    (tmp_path / "weighty.py").write_text("answer = 42")
    (tmp_path / "names_it.py").write_text("import weighty")
    monkeypatch.syspath_prepend(tmp_path)
    with postponed("weighty"):
        library = import_module("names_it")
    assert "weighty" not in sys.modules
    assert library.weighty.answer == 42
    assert sys.modules["weighty"].__file__ == str(tmp_path / "weighty.py")


def test_great_expectations_does_without_them_and_keeps_the_callers_context(tmp_path):
    env = {"GX_ANALYTICS_ENABLED": "false"}
    assert output_of([sys.executable, "-c", VALIDATING], tmp_path, env).split() == ["[]", "True"]


AHEAD = """
import os, sys
from fdrflow.intake import validation

os.cpu_count = lambda: 2
bound = {"column": "p", "max_value": 1}
small = validation.Expectation("p", "expect_column_values_to_be_between", bound)
with validation.importing_ahead():
    [helper] = validation._helpers
    for _ in range(2):
        [found] = validation.validate({"p": [0.5, 7]}, [small])
        print(*found.unexpected, "great_expectations" in sys.modules)
        helper.kill()
"""


def test_a_second_process_checks_and_the_first_takes_over_if_it_dies(tmp_path):
    assert output_of([sys.executable, "-c", AHEAD], tmp_path).split() == ["1", "False", "1", "True"]
