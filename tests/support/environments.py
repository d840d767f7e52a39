"""Virtual environments for what cannot be installed beside the tests' own packages."""

import sys

from tests.support.processes import output_of


def uv(venv, *words):
    """Run `uv pip` on an environment, which is created if it is new."""
    command = [sys.executable, "-m", "uv", "--quiet"]
    if not (venv / "pyvenv.cfg").exists():
        output_of([*command, "venv", "--python", sys.executable, venv], venv.parent)
    return output_of([*command, "pip", *words, "--python", venv], venv)
