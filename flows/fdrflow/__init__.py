"""Decides a company's A/B tests under one error budget for each family of experiments.

The names below are the whole Python interface; docs/python.md describes them. Each is imported
when it is first used, so that `import fdrflow` loads neither pandas nor Prefect.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fdrflow.admin.register import Registered
    from fdrflow.api import Project, RunSummary, backtest, decide
    from fdrflow.model.errors import Error, RunError, UsageError
    from fdrflow.orchestration.blocks import ProjectBlock
    from fdrflow.orchestration.review import review
    from fdrflow.orchestration.subflow import nightly

__all__ = [
    "Error",
    "Project",
    "ProjectBlock",
    "Registered",
    "RunError",
    "RunSummary",
    "UsageError",
    "backtest",
    "decide",
    "nightly",
    "review",
]

_HOMES = {
    "Error": "fdrflow.model.errors",
    "Project": "fdrflow.api",
    "ProjectBlock": "fdrflow.orchestration.blocks",
    "Registered": "fdrflow.admin.register",
    "RunError": "fdrflow.model.errors",
    "RunSummary": "fdrflow.api",
    "UsageError": "fdrflow.model.errors",
    "backtest": "fdrflow.api",
    "decide": "fdrflow.api",
    "nightly": "fdrflow.orchestration.subflow",
    "review": "fdrflow.orchestration.review",
}

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'fdrflow' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
