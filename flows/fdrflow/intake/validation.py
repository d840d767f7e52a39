"""The one place that calls Great Expectations, which is imported only when it is first needed."""

import logging
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fdrflow.model.errors import CheckError
from fdrflow.model.summary import CheckResult
from fdrflow.model.wording import shortened, suggestion

if TYPE_CHECKING:
    from great_expectations.datasource.fluent.interfaces import Batch

SUITE = "fdrflow.results"

# The library's current context is a global, so validations must not overlap.
_validating = threading.RLock()
# Every other format caps the list of unexpected rows.
_EVERY_UNEXPECTED_ROW = {
    "result_format": "COMPLETE",
    "partial_unexpected_count": 0,
    "return_unexpected_index_query": False,
    "exclude_unexpected_values": True,
}
_LONGEST_ERROR = 300


@dataclass(frozen=True)
class Expectation:
    """One of Great Expectations' expectations, under the name by which a run reports it."""

    name: str
    type: str
    kwargs: Mapping[str, Any]

    @property
    def columns(self) -> list[str]:
        single = [
            self.kwargs[key] for key in ("column", "column_A", "column_B") if key in self.kwargs
        ]
        return [str(name) for name in (*single, *self.kwargs.get("column_list", ()))]


@dataclass(frozen=True)
class Validation:
    """What one expectation found. Rows are given by their positions."""

    name: str
    rows: int
    success: bool
    unexpected: Sequence[int]
    """The rows at fault. An expectation on a whole column names none."""
    unchecked: Mapping[int, str] = field(default_factory=dict)
    """The rows that it passed over, each with the column that is empty."""

    @property
    def summary(self) -> CheckResult:
        return CheckResult(self.name, self.success, self.rows, len(self.unexpected))


def spelled(kind: str, kwargs: Mapping[str, Any]) -> str:
    """Write an expectation as a call, as in `expect_column_to_exist(column='team')`."""
    arguments = ", ".join(f"{key}={value!r}" for key, value in kwargs.items())
    return f"{kind}({arguments})"


def validate(columns: Mapping[str, Any], expectations: Sequence[Expectation]) -> list[Validation]:
    """Run expectations as one suite on a table of columns, and return the results in their order.

    Raises CheckError if any of them crashes or gives no result, so none is taken to have passed.
    """
    import pandas as pd

    frame = pd.DataFrame(columns)
    numbered = dict(enumerate(expectations))
    with _own_context() as context:
        asset = context.data_sources.add_pandas("sources").add_dataframe_asset("new rows")
        batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
        # Naming the rows doubles an expectation's cost, so only those that fail are asked to.
        results = _run_suite(batch, numbered, "BOOLEAN_ONLY")
        failed = {number: numbered[number] for number in numbered if not results[number].success}
        details = _run_suite(batch, failed, _EVERY_UNEXPECTED_ROW) if failed else {}
    validations = []
    for number, expectation in numbered.items():
        found = details[number].result if number in failed else {}
        unexpected = found.get("unexpected_index_list") or []
        validations.append(
            Validation(expectation.name, len(frame), number not in failed, unexpected)
        )
    return validations


def _run_suite(
    batch: "Batch", expectations: Mapping[int, Expectation], result_format: Any
) -> dict[int, Any]:
    """Return each expectation's result by its number, since the library reorders them."""
    import great_expectations as gx

    built = [_built(expectation, number) for number, expectation in expectations.items()]
    try:
        suite = gx.ExpectationSuite(SUITE, expectations=built)
        results: list[Any] = batch.validate(suite, result_format=result_format).results
    except Exception as error:
        raise CheckError(shortened(" ".join(str(error).split()), _LONGEST_ERROR)) from None
    by_number = {result.expectation_config.meta["number"]: result for result in results}
    for number, expectation in expectations.items():
        if number not in by_number:
            raise CheckError(f"{expectation.name} gave no result")
        info = by_number[number].exception_info or {}
        for failure in [info] if "raised_exception" in info else info.values():
            if failure["raised_exception"]:
                message = shortened(str(failure["exception_message"]), _LONGEST_ERROR)
                raise CheckError(f"{expectation.name} raised {message}")
    return by_number


def _built(expectation: Expectation, number: int) -> Any:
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


@contextmanager
def _own_context() -> Iterator[Any]:
    """Yield a silent context in memory, and then give the calling program its own back."""
    logger = logging.getLogger("great_expectations")
    with _validating, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from great_expectations import get_context
        from great_expectations.data_context.data_context.context_factory import project_manager
        from great_expectations.data_context.types import base
        from great_expectations.exceptions.exceptions import DataContextRequiredError

        callers_level, callers_context = logger.level, None
        with suppress(DataContextRequiredError):
            callers_context = project_manager.get_current_project()
        settings = base.DataContextConfig(
            store_backend_defaults=base.InMemoryStoreBackendDefaults(),
            analytics_enabled=False,
            progress_bars=base.ProgressBarsConfig(globally=False),
        )
        logger.setLevel(logging.CRITICAL)
        try:
            yield get_context(project_config=settings, mode="ephemeral")
        finally:
            project_manager.set_project(callers_context)
            logger.setLevel(callers_level)
