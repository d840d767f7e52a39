"""Working out the keys that read an export, by reading it and taking the reader's advice."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from fdrflow.config.loading import parse_config
from fdrflow.intake import pull
from fdrflow.job import Job
from fdrflow.model.errors import SettingNeededError, StorageError, UsageError
from fdrflow.model.metrics import doubt_if_unstated
from fdrflow.model.names import name_key
from fdrflow.model.reasons import Code
from fdrflow.model.wording import counted, examples, quoted, shortened
from fdrflow.read import presets
from fdrflow.read.headers import Keys, Setting, header_key, pasteable
from fdrflow.read.reader import ReadRows
from fdrflow.read.rows import Row
from fdrflow.read.selection import advice_on_copies, difference_among
from fdrflow.read.untested import is_untested
from fdrstore.ledger.database import scratch_ledger

_SNAPSHOT_NAMES = ("asof", "asofdate", "snapshot", "snapshotdate", "snapshotat")
_ASKED = (
    Code.P_TOO_SMALL,
    Code.MAY_BE_ERRORS,
    Code.MARKED_FAILED,
    Code.IS_CONTROL,
    Code.NO_CONTROL,
)
_ASSUMPTIONS = {
    "id_from_filename": "It names no experiment, so the file's name is the id",
    "completed_at_from": "It has no end date, so its experiments are taken to have ended",
    "columns": "Some columns were guessed from their names",
    "p_scale": "Its significance is not written as a plain p-value",
    "snapshot": "It holds daily rows, each of which is a look at its experiment",
    "cumulative": "Their counts do not grow, so each is taken for one day's new users",
    "filter": "It holds segments, of which only the whole is tested",
}


class MetricSeen(NamedTuple):
    name: str
    role: str | None
    """As its rows give it, or as far as it can be guessed."""
    lower_is_better: bool | None
    """None where the rows say; otherwise what its name suggests."""


@dataclass
class Survey:
    keys: dict[str, Setting] = field(default_factory=dict)
    found: list[str] = field(default_factory=list)
    open_questions: list[str] = field(default_factory=list)
    metrics: list[MetricSeen] = field(default_factory=list)
    is_undated: bool = False
    is_readable: bool = False


def survey(export: Path) -> Survey:
    if not export.exists():
        raise UsageError(f"{export} does not exist")
    keys: dict[str, Setting] = {}
    while True:
        try:
            read = _read(export, keys)
            advised = _advised_keys(read.rows)
        except SettingNeededError as error:
            read, advised, fault = None, error.keys, error
        except StorageError as error:
            raise UsageError(f"{export}: {error}") from None
        widened = _merged(keys, advised)
        if widened == keys:
            break
        keys = widened
    assumed = [
        f"{text}: {pasteable({key: keys[key]})}"
        for key, text in _ASSUMPTIONS.items()
        if key in keys
    ]
    if read is None:
        return Survey(keys, assumed, [f"It cannot be read yet: {fault}"])
    if not read.rows:
        raise UsageError(f"{export} has no rows")
    results = [row for row in read.rows if row.is_result]
    metrics = list(_metrics([row for row in read.rows if row.is_result or row.is_look]))
    return Survey(
        keys,
        [_described(read.rows, keys), *assumed],
        [
            *(one.text[0].upper() + one.text[1:] for one in read.warnings),
            *_questions(results, metrics),
            *_on_plans(read.rows),
        ],
        metrics,
        is_undated=any(row.first_seen for row in results),
        is_readable=True,
    )


def _read(export: Path, keys: Keys) -> ReadRows:
    document = {"sources": [{"path": str(export), **keys}], "defaults": {"unit": "experiment"}}
    config = parse_config(document, Path.cwd(), origin=str(export))
    job = Job(config, datetime.now(UTC), rehearsal=scratch_ledger())
    pulled = pull.read(job, config.sources[0])
    if pulled.refusals:
        raise pulled.refusals[0]
    if pulled.failures:
        raise UsageError("\n".join(pulled.failures))
    reads = [unit.read for unit in pulled.units if unit.read]
    warnings = dict.fromkeys(one for found in reads for one in found.warnings)
    return ReadRows([part for found in reads for part in found.parts], list(warnings))


def _merged(keys: Keys, advised: Keys) -> dict[str, Setting]:
    """Add to the keys and change none, so that taking advice comes to an end."""
    merged = {**advised, **keys}
    for key in keys.keys() & advised.keys():
        old, new = keys[key], advised[key]
        if isinstance(old, dict) and isinstance(new, dict):
            merged[key] = new | old
    return {key: merged[key] for key in (*keys, *advised)}


def _advised_keys(rows: Sequence[Row]) -> Keys:
    if not rows:
        return {}
    origin = rows[0].origin
    keys: dict[str, Setting] = {}
    if not origin.reading.snapshot and (daily := _daily(rows)):
        return daily
    if preset := presets.detect(origin.table.header):
        # Spelt out, so that the configuration shows what is assumed.
        keys["format"] = preset.name
        keys |= {} if "experiment_id" in origin.columns else {"id_from_filename": True}
        keys |= {} if "completed_at" in origin.columns else {"completed_at_from": "first_seen"}
    for index, name in enumerate(origin.table.header):
        if header_key(name) in _SNAPSHOT_NAMES and index not in origin.columns.values():
            keys["snapshot"] = name
    for copies in _copies(rows):
        if (difference := difference_among(copies)) and difference.is_clear:
            return {**difference.keys, **keys}
    return keys


def _daily(rows: Sequence[Row]) -> Keys:
    for copies in _copies(rows):
        if (found := difference_among(copies)) and found.is_clear and "snapshot" in found.keys:
            return found.keys
    return {}


def _on_plans(rows: Sequence[Row]) -> Iterator[str]:
    ended = {row.experiment_id for row in rows if row.is_result or row.is_last or row.planned_end}
    if endless := sorted({row.experiment_id for row in rows if row.is_look} - ended):
        yield (
            f"When {examples(endless)} will end. Until it has a `completed_at`, or a `started_at` "
            "with `planned_days`, it is watched for harm and cannot ship"
        )


def _copies(rows: Sequence[Row]) -> Iterator[list[Row]]:
    """Yield the rows that share a hypothesis, where no version tells them apart."""
    grouped = defaultdict(list)
    for row in rows:
        if row.is_result:
            grouped[row.hypothesis_id, row.version].append(row)
    return (copies for copies in grouped.values() if len(copies) > 1)


def _described(rows: Sequence[Row], keys: Keys) -> str:
    results = [row for row in rows if row.is_result]
    experiments = counted(len({row.experiment_id for row in results}), "experiment")
    running = sum(row.running for row in rows)
    return (
        (f"It is an export of {keys['format']}, with " if "format" in keys else "It has ")
        + f"{counted(len(results), 'result')} of {experiments}"
        + (f", and {counted(running, 'running row')}" if running else "")
        + "".join(f". p-values are computed by {test}" for test in _tests(results))
    )


def _tests(results: Sequence[Row]) -> list[str]:
    return sorted({row.test for row in results if row.test})


def _questions(results: Sequence[Row], metrics: Sequence[MetricSeen]) -> Iterator[str]:
    if copies := next(_copies(results), None):
        advice = advice_on_copies(copies) or "If one corrects another, name a `version` column"
        yield f"Which of the rows for {quoted(copies[0].experiment_id)} counts. {advice}"
    if bad := [row for row in results if row.unreadable or row.p_value is None]:
        fault = next(iter(bad[0].unreadable.values()), "p_value is missing")
        yield f"How to read {counted(len(bad), 'row')}, such as {bad[0].raw.position}: {fault}"
    good = [row for row in results if row.p_value is not None]
    doubts = {
        row.doubt.code: row for row in reversed(good) if row.doubt and row.doubt.code in _ASKED
    }
    for row in doubts.values():
        yield f"Whether to trust {row.raw.position}, as {row.doubt}"
    if good and all(row.effect is None for row in good):
        yield (
            "Which way the results point. Until `columns` names an `effect`, a discovery is "
            "`review` and never `ship`"
        )
    if unstated := {row.metric for row in good if not row.direction_stated}:
        names = shortened(", ".join(map(quoted, sorted(filter(None, unstated)))), 200)
        fix = "see [metrics]" if names else "add `constants = { higher_is_better = false }`"
        yield f"Whether a rise is good in {names or 'its metric'}. Where a fall is good, {fix}"
    if len(metrics) > 1 and not all(row.said.row_role for row in results):
        guessed = ", ".join(f"{quoted(one.name)} is {one.role}" for one in metrics if one.role)
        yield (
            "Which metric decides an experiment, and which are its guardrails. Confirm each "
            f"`role` under [metrics]{f' (guessed: {shortened(guessed, 200)})' if guessed else ''}"
            + ". An experiment waits until one of its metrics is primary"
            * (not all(o.role for o in metrics))
        )


def _metrics(results: Sequence[Row]) -> Iterator[MetricSeen]:
    """A metric that sounds like a cost is taken for a guardrail, if it never stands alone."""
    rows, experiments = defaultdict(list), defaultdict(set)
    for row in results:
        if row.metric and not is_untested(row.variant):
            rows[name_key(row.metric)].append(row)
            if row.role == "primary":
                experiments[row.family, row.experiment_id].add(name_key(row.metric))
    costs = {key for key, theirs in rows.items() if doubt_if_unstated(theirs[0].metric)}
    guardrails = costs.difference(*(keys for keys in experiments.values() if keys <= costs))
    rivals = set().union(*(k - guardrails for k in experiments.values() if len(k - guardrails) > 1))
    for key, theirs in sorted(rows.items()):
        said = {row.said.row_role or row.said.source_role for row in theirs}
        said -= {"holdout"}
        role = "guardrail" if key in guardrails else None if key in rivals else "primary"
        if said - {None}:
            role = said.pop() if len(said) == 1 else None
        directed = all(row.direction_stated for row in theirs)
        yield MetricSeen(theirs[0].metric, role, None if directed else key in costs)
