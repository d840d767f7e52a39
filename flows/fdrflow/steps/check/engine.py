"""The one place that calls Great Expectations. It is imported late, because that takes seconds."""

import logging
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from fdrflow.domain.errors import CheckError
from fdrflow.domain.summary import CheckResult
from fdrflow.domain.wording import shortened, suggestion
from fdrflow.steps.check.postponing import postponed

# Its context is a global, and validations that overlap can check each other's data.
_validating = threading.RLock()
_RESULT_FORMAT = {
    "result_format": "COMPLETE",
    "partial_unexpected_count": 0,
    "return_unexpected_index_query": False,
    "exclude_unexpected_values": True,
}


class Expectation(NamedTuple):
    name: str
    type: str
    kwargs: Mapping[str, Any]


@dataclass(frozen=True)
class Result:
    name: str
    rows: int
    success: bool
    unexpected: Sequence[int]
    """The rows at fault. An expectation on a whole column names none."""

    def counted(self) -> CheckResult:
        return CheckResult(self.name, self.success, self.rows, len(self.unexpected))


def between(name: str, low: float | None, high: float | None) -> Expectation:
    bounds = {"column": name, "min_value": low, "max_value": high}
    return Expectation(name, "expect_column_values_to_be_between", bounds)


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


def validate(columns: Mapping[str, Any], expectations: Sequence[Expectation]) -> list[Result]:
    """Run a suite on a table given as columns, and return the results in the suite's order."""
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


def _result(name: str, rows: int, found: Any) -> Result:
    if found is None:
        raise CheckError(f"{name} gave no result")
    info = found.exception_info or {}
    for failure in [info] if "raised_exception" in info else info.values():
        if failure["raised_exception"]:
            raise CheckError(f"{name} raised {shortened(str(failure['exception_message']), 300)}")
    unexpected = [] if found.success else found.result.get("unexpected_index_list") or []
    return Result(name, rows, bool(found.success), unexpected)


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

        # It has no public way to ask for the current context without building one.
        context = getattr(project_manager, "_ProjectManager__project", None)
        try:
            yield
        finally:
            project_manager.set_project(context)
            logger.setLevel(level)
