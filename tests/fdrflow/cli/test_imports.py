"""Importing is most of what a quiet night costs."""

import subprocess
import sys

import pytest

from tests.support.project import row

LISTING = """
import atexit, sys
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
from fdrflow.cli.main import main
main()
"""
HEAVY = {"alembic", "apprise", "great_expectations", "pandas", "prefect", "pyarrow", "scipy"}
HEAVY |= {"matplotlib"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("args", "unused"), [(["run", "--direct"], HEAVY), (["status"], HEAVY | {"duckdb"})]
)
def test_a_command_with_no_new_rows_imports_no_heavy_library(project, args, unused):
    project.write([row("decided")])
    project.night()
    command = [sys.executable, "-P", "-c", LISTING, *args]
    done = subprocess.run(command, cwd=project.folder, capture_output=True, text=True, check=True)
    imported = set(done.stderr.split())
    assert "sqlalchemy" in imported
    assert not imported & unused
