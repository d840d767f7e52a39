"""Keeping what the sources said, and interpreting it afresh when [metrics] changes."""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence

from fdrflow.config.keys import Config
from fdrflow.config.settings import setting
from fdrflow.intake.claims import Claimed
from fdrflow.intake.pull import UnitRead
from fdrflow.model.names import (
    combined_id,
    derive_id,
    experiment_key,
    hypothesis_id,
    name_key,
    rounded,
)
from fdrflow.model.notices import Kind, notice
from fdrflow.model.records import Copy, CopyStatus, Notice, Running, SourceResult, Stamp
from fdrflow.model.wording import examples, suggestion
from fdrflow.read.rows import Row
from fdrstore.bulk import ROWS_HELD, pieces
from fdrstore.ledger import evidence, families, intake, runs
from fdrstore.ledger.database import Connection

INTERPRETED = "interpreted under"
"""The mark that says which [metrics] the stored rows and standings follow."""
_METRICS_SEEN = "metrics seen"


def reinterpret(connection: Connection, config: Config) -> None:
    """Bring the undecided rows into line with [metrics], whether or not their files remain."""
    digest = derive_id(config.model_dump(include={"metrics"}))
    if runs.mark_of(connection, INTERPRETED) == digest:
        return
    metrics, epochs = config.metric_rules(), families.current_epochs(connection)
    pairs = ((copy, metrics.applied(copy)) for copy in intake.all_copies(connection))
    changed = [(then, now) for then, now in pairs if now != then]
    for then, now in changed:
        if now.role != then.role:
            stored = epochs[now.family].settings if now.family in epochs else None
            _recast(connection, now, then.role, setting(config, now.family, "alternative", stored))
    intake.save_copies(connection, [now for _, now in changed], (c.copy_id for c, _ in changed))
    _note_metrics(connection, intake.known_metrics(connection))
    evidence.mark_stale(connection, evidence.all_keys(connection))
    runs.leave_marks(connection, {INTERPRETED: digest})


def _recast(connection: Connection, copy: Copy, was: str, alternative: str) -> None:
    """Change all that follows from a copy's role."""
    names = copy.family, copy.experiment_id
    copy.hypothesis_id = hypothesis_id(*names, copy.variant, copy.metric, copy.role)
    if copy.status in (CopyStatus.WAITING, CopyStatus.CONTEXT):
        tested = intake.results_used(connection, [copy.hypothesis_id, combined_id(*names)])
        waits = copy.role == "primary" and not tested
        copy.status = CopyStatus.WAITING if waits else CopyStatus.CONTEXT
    if was == "primary" and copy.test and alternative != "two-sided":
        # A harm has a one-sided p-value near 1, which would clear a guardrail.
        copy.p_value = 2 * min(copy.p_value, 1 - copy.p_value)


def keep(connection: Connection, claimed: Claimed, held: Collection[str], stamp: Stamp) -> set[str]:
    """Keep the valid and the running rows that were read. Return the experiments to reassess."""
    for unit in claimed.units:
        for some in pieces(
            [r for r in unit.rows if _is_valid(r) and r.family not in held], ROWS_HELD
        ):
            evidence.add_results(connection, [_as_given(unit, row, stamp) for row in some], stamp)
    rows = [row for unit in claimed.units for row in unit.rows]
    _note_metrics(connection, {row.metric for row in rows})
    running = {one.running_id: one for unit in claimed.units for one in _running(unit)}
    units = claimed.gone | {unit.unit_id for unit in claimed.units}
    changed = evidence.replace_running(connection, units, list(running.values()))
    return changed | _come_back(connection, [row for row in rows if row.family not in held])


def unused_sections(config: Config, seen: Collection[str]) -> Notice | None:
    """A guardrail whose section matches nothing is being tested, and shipped, as a primary."""
    unused = config.metric_rules().unused(seen) if seen else []
    if not unused:
        return None
    hint = suggestion(unused[0], seen)
    text = (
        f"No metric matches {examples(unused)} under [metrics]{hint}, so nothing follows from "
        "what is said there. Correct the name, or remove the section."
    )
    return notice(Kind.UNUSED_METRIC, unused, text)


def metrics_seen(connection: Connection) -> set[str]:
    return set(json.loads(runs.mark_of(connection, _METRICS_SEEN) or "[]"))


def _note_metrics(connection: Connection, names: set[str]) -> None:
    if not names <= (seen := metrics_seen(connection)):
        runs.leave_marks(connection, {_METRICS_SEEN: json.dumps(sorted(names | seen))})


def _is_valid(row: Row) -> bool:
    return row.is_result and not row.reasons


def _as_given(unit: UnitRead, row: Row, stamp: Stamp) -> SourceResult:
    assert row.completed_at is not None and row.p_value is not None
    figures = map(rounded, (row.p_value, row.effect, *row.arms))
    return SourceResult(  # type: ignore[misc]  # It cannot count the arms' figures.
        derive_id(row.hypothesis_id, row.role, *figures),
        row.family,
        row.team,
        row.experiment_id,
        row.variant,
        row.metric,
        row.role,
        row.completed_at,
        row.p_value,
        row.p_is_bound,
        row.test,
        row.effect,
        *row.arms,
        source=row.origin.label,
        position=row.raw.position,
        file_hash=unit.marker.content if unit.marker.stamp is not None else None,
        seen_at=stamp.at,
        run_id=stamp.run_id,
    )


def _running(unit: UnitRead) -> Iterator[Running]:
    for row in unit.rows:
        if row.running and row.experiment_id:
            names = row.family, row.team, row.experiment_id, "", ""
            place = experiment_key(row.experiment_id), row.origin.label, row.raw.position
            key = derive_id(unit.unit_id, row.family, row.experiment_id)
            yield Running(*names, *place, key, unit.unit_id, row.started_at)


def _come_back(connection: Connection, rows: Sequence[Row]) -> set[str]:
    """Stop awaiting what is read again, be it with another result or under a mended name."""

    def likenesses(row: Row | Copy) -> Iterable[tuple[object, ...]]:
        name = name_key(row.experiment_id)
        yield name, name_key(row.variant), name_key(row.metric), bool(row.metric) or row.role
        yield name, rounded(row.p_value), rounded(row.effect)

    if not (awaited := evidence.awaited(connection)):
        return set()
    read = {one for row in filter(_is_valid, rows) for one in likenesses(row)}
    back = [copy for copy in awaited if not read.isdisjoint(likenesses(copy))]
    evidence.save_awaited(connection, (), back)
    return {copy.experiment_key for copy in back}
