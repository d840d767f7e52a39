"""The one place that calls Great Expectations."""

import gc
import logging
import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from subprocess import DEVNULL, PIPE
from types import ModuleType
from typing import Any, NamedTuple

from fdrflow.model.errors import CheckError
from fdrflow.model.wording import shortened, suggestion

# Its context is a global, and validations that overlap can check each other's data.
_validating = threading.RLock()
_RESULT_FORMAT = {
    "result_format": "COMPLETE",
    "partial_unexpected_count": 0,
    "return_unexpected_index_query": False,
    "exclude_unexpected_values": True,
}


# It imports each of these if it can, though a check of numbers in a frame needs none.
_OPTIONAL = (
    "sqlalchemy pyarrow snowflake google boto3 botocore azure databricks pyspark trino psycopg2 "
    "pymysql sqlalchemy_bigquery sqlalchemy_redshift IPython"
)
_helpers: list[subprocess.Popen[bytes]] = []


class Expectation(NamedTuple):
    name: str
    type: str
    kwargs: Mapping[str, Any]


@dataclass(frozen=True)
class Validation:
    name: str
    rows: int
    success: bool
    unexpected: Sequence[int]
    """The rows at fault. An expectation on a whole column names none."""
    unchecked: Mapping[int, str] = field(default_factory=dict)
    """The rows that it passed over, each with the column that is empty."""


def build(expectation: Expectation, number: int = 0) -> Any:
    """Return Great Expectations' object, or raise CheckError if it has no such expectation."""
    with _quietly():
        from great_expectations.expectations import registry

        known = registry.list_registered_expectation_implementations()
        if expectation.type not in known:
            hint = suggestion(expectation.type, known)
            raise CheckError(f"there is no expectation {expectation.type!r}{hint}")
        try:
            kind = registry.get_expectation_impl(expectation.type)
            return kind(**expectation.kwargs, meta={"number": number})
        except Exception as error:
            raise CheckError(f"{expectation.type}: {' '.join(str(error).split())}") from None


def validate(columns: Mapping[str, Any], expectations: Sequence[Expectation]) -> list[Validation]:
    """Run a suite on a table given as columns, and return the results in the suite's order."""
    for helper in () if _is_imported() else _helpers:
        # Whatever goes wrong there is met again here, where it can be explained.
        with _validating, suppress(OSError, EOFError, pickle.PickleError):
            assert helper.stdin and helper.stdout
            helper.stdin.write(pickle.dumps((columns, expectations)))
            helper.stdin.flush()
            import_module("scipy.special")  # Deciding needs it next, and this wait is free.
            found: list[Validation] = pickle.load(helper.stdout)
            return found
    return _validate_here(columns, expectations)


@contextmanager
def importing_ahead() -> Iterator[None]:
    """Have a second process import the library, which takes seconds, and do the block's checks."""
    if _is_imported() or (os.cpu_count() or 1) < 2:
        yield
        return
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    helper = subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL)
    _helpers.append(helper)
    try:
        yield
    finally:
        _helpers.remove(helper)
        helper.kill()
        with suppress(OSError):
            helper.communicate()


def serve() -> None:
    """Answer `validate` until the pipe closes."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    sys.modules.update(dict.fromkeys(_OPTIONAL.split()))  # type: ignore[arg-type]
    gc.disable()
    with _quietly():
        gc.freeze()
        gc.enable()
    while True:
        pickle.dump(_validate_here(*pickle.load(sys.stdin.buffer)), answers)
        answers.flush()
        gc.collect()  # A validation leaves its frames in reference cycles.


def _is_imported() -> bool:
    return "great_expectations" in sys.modules


def _validate_here(
    columns: Mapping[str, Any], expectations: Sequence[Expectation]
) -> list[Validation]:
    with _quietly():
        import great_expectations as gx
        import pandas as pd
        from great_expectations.data_context.types import base

        frame = pd.DataFrame(columns)
        project = base.DataContextConfig(
            store_backend_defaults=base.InMemoryStoreBackendDefaults(),
            analytics_enabled=False,
            progress_bars=base.ProgressBarsConfig(globally=False),
        )
        context = gx.get_context(project_config=project, mode="ephemeral")
        asset = context.data_sources.add_pandas("pull").add_dataframe_asset("rows")
        batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
        built = [build(expectation, number) for number, expectation in enumerate(expectations)]
        try:
            suite = gx.ExpectationSuite("fdrflow", expectations=built)
            found = batch.validate(suite, result_format=_RESULT_FORMAT).results
        except Exception as error:
            raise CheckError(shortened(" ".join(str(error).split()), 300)) from None
    by_number = {one.expectation_config.meta["number"]: one for one in found}  # type: ignore[union-attr]
    return [
        _result(expectation.name, len(frame), by_number.get(number))
        for number, expectation in enumerate(expectations)
    ]


def _result(name: str, rows: int, found: Any) -> Validation:
    if found is None:
        raise CheckError(f"{name} gave no result")
    info = found.exception_info or {}
    for failure in [info] if "raised_exception" in info else info.values():
        if failure["raised_exception"]:
            raise CheckError(f"{name} raised {shortened(str(failure['exception_message']), 300)}")
    unexpected = [] if found.success else found.result.get("unexpected_index_list") or []
    return Validation(name, rows, bool(found.success), unexpected)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the library, and leave its log and its context as the caller had them."""
    logger = logging.getLogger("great_expectations")
    with _validating, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        # A quarter of the import, for expectations on whole distributions and their charts.
        with postponed("altair", "scipy.stats"):
            from great_expectations.data_context.data_context.context_factory import project_manager
            from great_expectations.exceptions.exceptions import DataContextRequiredError

        context = None
        with suppress(DataContextRequiredError):
            context = project_manager.get_current_project()
        try:
            yield
        finally:
            project_manager.set_project(context)
            logger.setLevel(level)


class _StandIn(ModuleType):
    """Imports the real module as soon as anything is asked of it.

    importlib's LazyLoader would not do: an `import` statement alone makes it load.
    """

    def __getattr__(self, name: str) -> Any:
        self.withdraw()
        return getattr(import_module(self.__name__), name)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            sys.modules.pop(self.__name__, None)


@contextmanager
def postponed(*names: str) -> Iterator[None]:
    """Whatever imports one of these modules in the block pays for it only on first use."""
    stand_ins = [_StandIn(name) for name in names if name not in sys.modules]
    for one in stand_ins:
        sys.modules.setdefault(one.__name__, one)
    try:
        yield
    finally:
        for one in stand_ins:
            one.withdraw()
