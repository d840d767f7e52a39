"""Keeping what the sources said, and interpreting it afresh when [metrics] changes."""

import json
from collections.abc import Collection, Iterable, Mapping
from itertools import starmap

from fdrflow.config.keys import Config
from fdrflow.config.settings import setting
from fdrflow.intake.looks import Follower
from fdrflow.intake.pull import Claimed
from fdrflow.model.fields import CONVERSIONS, MEANS, USERS, VARIANCES
from fdrflow.model.names import (
    combined_id,
    derive_id,
    hypothesis_id,
    name_key,
    rounded,
)
from fdrflow.model.notices import Kind, notice
from fdrflow.model.records import Copy, CopyStatus, Notice, Running, SourceResult, Stamp
from fdrflow.model.table import Table
from fdrflow.model.wording import examples, suggestion
from fdrflow.read.rows import Row
from fdrstore.bulk import ROWS_HELD
from fdrstore.ledger import evidence, families, intake, runs
from fdrstore.ledger.database import Connection

INTERPRETED = "interpreted under"
"""The mark that says which [metrics] the stored rows and standings follow."""
_METRICS_SEEN = "metrics seen"


def reinterpret(connection: Connection, config: Config) -> None:
    """Bring the undecided rows into line with [metrics], whether or not their files remain."""
    if is_interpreted(connection, config):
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
    Follower(connection, config).renew()
    evidence.mark_stale(connection, evidence.all_keys(connection))
    runs.leave_marks(connection, {INTERPRETED: _digest(config)})


def is_interpreted(connection: Connection, config: Config) -> bool:
    return runs.mark_of(connection, INTERPRETED) == _digest(config)


def _digest(config: Config) -> str:
    sections = {"": config.defaults, **config.families}
    rules = {name: [one.unit, one.min_days] for name, one in sections.items()}
    return derive_id(config.model_dump(include={"metrics"}), rules)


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


def keep(
    connection: Connection, claimed: Claimed, read: Table[Row], accepted: Table[Row], stamp: Stamp
) -> set[str]:
    """Keep the valid and the running rows that were read. Return the experiments to reassess."""
    hashes = {
        one.unit_id: one.marker.content for one in claimed.units if one.marker.stamp is not None
    }
    for start in range(0, len(accepted), ROWS_HELD):
        some = accepted[start : start + ROWS_HELD]
        evidence.add_results(connection, _as_given(some, hashes, stamp), stamp)
    _note_metrics(connection, read.distinct("metric"))
    evidence.add_running(connection, running := _running(read))
    return running.distinct("experiment_key") | _come_back(connection, accepted)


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


def _as_given(
    rows: Table[Row], hashes: Mapping[str, str | None], stamp: Stamp
) -> Table[SourceResult]:
    given = rows.each(
        "hypothesis_id", "role", "p_value", "effect", *USERS, *CONVERSIONS, *MEANS, *VARIANCES
    )
    return rows.cast(
        SourceResult,
        result_id=[derive_id(key, role, *map(rounded, figures)) for key, role, *figures in given],
        doubt=[one and json.dumps([one.code, *one.arguments]) for one in rows.column("doubt")],
        file_hash=list(map(hashes.get, rows.column("unit_id"))),
        seen_at=stamp.at,
        run_id=stamp.run_id,
    )


def _running(rows: Table[Row]) -> Table[Running]:
    names = "unit_id", "family", "experiment_id"
    running = rows[rows.flags("running") & rows.flags("experiment_id")].firsts(*names)
    ids = list(starmap(derive_id, running.each(*names)))
    return running.cast(Running, running_id=ids, variant="", metric="")


def _come_back(connection: Connection, rows: Table[Row]) -> set[str]:
    """Stop awaiting what is read again, be it with another result or under a mended name."""

    def likenesses(row: Row | Copy) -> Iterable[tuple[object, ...]]:
        name = name_key(row.experiment_id)
        yield name, name_key(row.variant), name_key(row.metric), bool(row.metric) or row.role
        yield name, rounded(row.p_value), rounded(row.effect)

    if not (awaited := evidence.awaited(connection)):
        return set()
    theirs = rows[rows.among("experiment_key", {copy.experiment_key for copy in awaited})]
    read = {one for row in theirs for one in likenesses(row)}
    back = [copy for copy in awaited if not read.isdisjoint(likenesses(copy))]
    evidence.save_awaited(connection, (), back)
    return {copy.experiment_key for copy in back}
