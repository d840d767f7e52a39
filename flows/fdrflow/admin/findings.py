"""What an export's rows show beside their columns: metrics, usual length, and doubts."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fdrflow.admin.survey import Survey, conflicts
from fdrflow.model.metrics import doubt_if_unstated
from fdrflow.model.names import name_key
from fdrflow.model.reasons import Code
from fdrflow.model.wording import counted, examples, quoted, shortened
from fdrflow.read.headers import pasteable
from fdrflow.read.rows import Row
from fdrflow.read.untested import is_untested

_SHOWN_DOUBTS = (
    Code.P_TOO_SMALL,
    Code.MAY_BE_ERRORS,
    Code.MARKED_FAILED,
    Code.IS_CONTROL,
    Code.NO_CONTROL,
)
_ASSUMPTIONS = {
    "id_from_filename": "The file's name is the experiment's id",
    "completed_at_from": "It has no end date, so its experiments are taken to have ended",
}


class MetricSeen(NamedTuple):
    name: str
    role: str | None
    """As its rows give it, or as far as it can be guessed."""
    lower_is_better: bool | None
    """None where the rows say; otherwise what its name suggests."""
    is_everywhere: bool
    """Whether every experiment has it."""


def described(seen: Survey) -> Iterator[str]:
    """Yield what the export holds, and what was assumed of it."""
    if not seen.refusals:
        results = [row for row in seen.rows if row.is_result]
        experiments = counted(len({row.experiment_id for row in results}), "experiment")
        opening = "It has"
        if seen.reading.format:
            opening = f"It is an export of {seen.reading.format}, with"
        text = f"{opening} {counted(len(results), 'result')} of {experiments}"
        if running := sum(row.running for row in seen.rows):
            text += f", and {counted(running, 'running row')}"
        tests = sorted({row.test for row in results if row.test})
        yield text + "".join(f". p-values are computed by {test}" for test in tests)
    for key, text in _ASSUMPTIONS.items():
        if seen.keys.get(key):
            yield f"{text}: {pasteable({key: seen.keys[key]})}"


def usual_days(rows: Sequence[Row]) -> int | None:
    """Return the median length of the experiments that have both a start and an end.

    It is in days of the calendar from day 0, as a plan counts them: one that is a day longer than
    its experiments would never reach its checkpoint.
    """
    lengths = {
        (row.family, row.experiment_id): (row.completed_at.date() - row.started_at.date()).days
        for row in rows
        if (row.is_result or row.is_last) and not row.is_undated
        if row.started_at and row.completed_at and row.started_at < row.completed_at
    }
    return max(1, round(statistics.median(lengths.values()))) if lengths else None


def doubts(seen: Survey, metrics: Sequence[MetricSeen]) -> Iterator[str]:
    """Yield what a person should confirm, though a night could run without it."""
    yield from (text[0].upper() + text[1:] for text in seen.warnings)
    results = [row for row in seen.rows if row.is_result]
    if copies := next(conflicts(results), None):
        yield (
            f"Which of the rows for {quoted(copies[0].experiment_id)} counts. Remove the others, "
            "or name a `version` column"
        )
    if bad := [row for row in results if row.unreadable or row.p_value is None]:
        fault = next(iter(bad[0].unreadable.values()), "p_value is missing")
        yield f"How to read {counted(len(bad), 'row')}, such as {bad[0].position}: {fault}"
    good = [row for row in results if row.p_value is not None]
    for code in _SHOWN_DOUBTS:
        if row := next((row for row in good if row.doubt and row.doubt.code == code), None):
            yield f"Whether to trust {row.position}, as {row.doubt}"
    if good and all(row.effect is None for row in good):
        yield (
            "Which way the results point. Until `columns` names an `effect`, a discovery is "
            "`review` and never `ship`"
        )
    elif unstated := {row.metric for row in good if not row.direction_stated}:
        names = shortened(", ".join(map(quoted, sorted(filter(None, unstated)))), 200)
        fix = "see [metrics]" if names else "add `constants = { higher_is_better = false }`"
        yield f"Whether a rise is good in {names or 'its metric'}. Where a fall is good, {fix}"
    if len(metrics) > 1 and not all(row.said.row_role for row in results):
        yield _on_roles(metrics)
    planned = (row for row in seen.rows if row.is_result or row.is_last or row.started_at)
    running = {row.experiment_id for row in seen.rows if row.is_look}
    if undated := sorted(running - {row.experiment_id for row in planned}):
        yield f"When {examples(undated)} will end. Export a `started_at` or a `completed_at`"


def _on_roles(metrics: Sequence[MetricSeen]) -> str:
    text = (
        "Which metric decides an experiment, and which are its guardrails. Confirm each `role` "
        "under [metrics]"
    )
    guesses = [f"{quoted(metric.name)} is {metric.role}" for metric in metrics if metric.role]
    if guesses:
        text += f" (guessed: {shortened(', '.join(guesses), 200)})"
    if len(guesses) < len(metrics):
        text += ". An experiment waits until one of its metrics is primary"
    return text


def metrics_of(rows: Sequence[Row]) -> Iterator[MetricSeen]:
    """Yield each metric. One that sounds like a cost is a guardrail, if it never stands alone."""
    by_metric, by_experiment = defaultdict(list), defaultdict(set)
    for row in rows:
        if (row.is_result or row.is_look) and row.metric and not is_untested(row.variant):
            by_metric[name_key(row.metric)].append(row)
            if row.role == "primary":
                by_experiment[row.family, row.experiment_id].add(name_key(row.metric))
    costs = {key for key, own in by_metric.items() if doubt_if_unstated(own[0].metric)}
    guardrails = costs.difference(*(keys for keys in by_experiment.values() if keys <= costs))
    claims = (keys - guardrails for keys in by_experiment.values())
    rivals = {key for keys in claims if len(keys) > 1 for key in keys}
    for key, own in sorted(by_metric.items()):
        stated_roles = {row.said.row_role or row.said.source_role for row in own} - {"holdout"}
        role = "guardrail" if key in guardrails else None if key in rivals else "primary"
        if stated_roles - {None}:
            role = stated_roles.pop() if len(stated_roles) == 1 else None
        is_directed = all(row.direction_stated for row in own)
        is_everywhere = {(row.family, row.experiment_id) for row in own} >= by_experiment.keys()
        yield MetricSeen(own[0].metric, role, None if is_directed else key in costs, is_everywhere)
