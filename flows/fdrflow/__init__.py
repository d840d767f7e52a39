"""Decides a company's A/B tests under one error budget for each family of experiments.

The names below are the whole Python interface; docs/python.md describes them. Each is imported
when it is first used, so that `import fdrflow` loads neither pandas nor Prefect.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fdrflow.api.one_file import backtest, decide
    from fdrflow.api.project import Project, RunSummary
    from fdrflow.domain.errors import RunError, UsageError
    from fdrflow.orchestration.nightly import nightly
    from fdrflow.services.register import Registered
    from fdrstore.errors import Error

__all__ = [
    "Error",
    "Project",
    "Registered",
    "RunError",
    "RunSummary",
    "UsageError",
    "backtest",
    "decide",
    "nightly",
]

_HOMES = {
    "Error": "fdrstore.errors",
    "Project": "fdrflow.api.project",
    "Registered": "fdrflow.services.register",
    "RunError": "fdrflow.domain.errors",
    "RunSummary": "fdrflow.api.project",
    "UsageError": "fdrflow.domain.errors",
    "backtest": "fdrflow.api.one_file",
    "decide": "fdrflow.api.one_file",
    "nightly": "fdrflow.orchestration.nightly",
}

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'fdrflow' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
