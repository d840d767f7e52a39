"""Putting off the import of a module until it is used."""

import sys
from importlib import import_module

from fdrflow.intake.expectations import postponed


def test_a_module_is_imported_when_it_is_first_used(tmp_path, monkeypatch):
    (tmp_path / "weighty.py").write_text("answer = 42")
    (tmp_path / "names_it.py").write_text("import weighty")
    monkeypatch.syspath_prepend(tmp_path)
    with postponed("weighty"):
        library = import_module("names_it")
    assert "weighty" not in sys.modules
    assert library.weighty.answer == 42
    assert sys.modules["weighty"].__file__ == str(tmp_path / "weighty.py")
