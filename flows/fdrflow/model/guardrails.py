"""Which of an arm's guardrails have not come, and what follows from that."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from fdrflow.model.facts import series_of
from fdrflow.model.metrics import Metrics, is_pattern
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Fact


class Missing(NamedTuple):
    awaited: list[str]
    """The required ones, for which the whole experiment waits."""
    holds: list[Reason]
    """Why the arm cannot ship."""
    unchecked: list[str]
    """Those that a ship only mentions."""


def missing_from(
    rows: Sequence[Fact],
    metrics: Metrics,
    reported: Collection[str],
    earlier: Collection[str],
    new_name: str | None,
) -> Missing:
    """Say what one arm's rows of one look lack.

    Args:
        rows: All of them, whatever their roles.
        metrics: What is declared.
        reported: The metrics that its family has ever had.
        earlier: The keys of the guardrails that its own earlier looks had.
        new_name: A metric with no role, which may be a guardrail that was renamed.
    """
    missing = Missing([], [], [])
    usual = {section for metric in reported for section in metrics.sections_of(metric)}
    come = {section for row in rows for section in metrics.sections_of(row.metric)}
    for name, is_required in metrics.guardrails.items():
        if name in come:
            continue
        if is_required:
            missing.awaited.append(name)
        elif is_required is None and name in usual and not is_pattern(name):
            missing.holds.append(because(Code.GUARDRAIL_MISSING, name))
        elif new_name:
            missing.holds.append(because(Code.GUARDRAIL_RENAMED, name, new_name))
        elif not is_pattern(name):
            missing.unchecked.append(name)
    for metric in sorted(set(earlier) - {series_of(row)[1] for row in rows}):
        if metrics.setting(metric, "required") is not False:
            name = next(iter(metrics.sections_of(metric)), metric.strip())
            missing.holds.append(because(Code.GUARDRAIL_MISSING, name))
    return missing
