"""Recording the looks at running experiments, and the plans that they first come with."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import cache

from fdrflow.config.keys import Config
from fdrflow.config.settings import settings_in_force
from fdrflow.intake.checks import mismatches
from fdrflow.job import Job
from fdrflow.model import fields
from fdrflow.model.looks import DAY, Plan, chained, is_usable, series_of
from fdrflow.model.names import combined_id, derive_id, rounded
from fdrflow.model.notices import Kind, notice
from fdrflow.model.reasons import Code, because
from fdrflow.model.records import Look, Named, Notice, Stamp, Watch, part_of
from fdrflow.model.settings import Settings
from fdrflow.model.table import Table
from fdrflow.model.wording import moment, quoted, row_name, storable
from fdrflow.read.rows import Row
from fdrstore.bulk import pieces
from fdrstore.ledger import families, intake, outbox, watches
from fdrstore.ledger.database import Connection

_FIGURES = (*fields.USERS, *fields.CONVERSIONS, *fields.MEANS, *fields.VARIANCES)
_SHORTEST_SILENCE = timedelta(days=3)
_EXPERIMENTS_AT_ONCE = 200


def record_looks(connection: Connection, job: Job, read: Table[Row], stamp: Stamp) -> list[Notice]:
    """Keep the looks that are new. Return the warnings about plans that have changed."""
    rows = read[read.flags("is_look")]
    if not rows:
        return []
    config = job.config
    is_known = rows.among("family", config.families) | (
        config.allow_new_families or not config.families
    )
    longest = max(rows.lengths(name).max() for name in fields.NAMES)
    fits = longest <= config.limits.identifier_length or [
        max(map(len, names)) <= config.limits.identifier_length
        for names in rows.each(*fields.NAMES)
    ]
    rows = rows[
        is_known & fits & (rows.numbers("completed_at") <= job.latest_completion.timestamp())
    ]
    ids = [
        # One that only the run dates is no new look until its figures change.
        derive_id(key, None if first_seen else at, is_last, bool(reasons), *map(rounded, figures))
        for key, first_seen, at, is_last, reasons, *figures in rows.each(
            "hypothesis_id",
            "first_seen",
            "completed_at",
            "is_last",
            "reasons",
            "p_value",
            "effect",
            "std_error",
            *_FIGURES,
        )
    ]
    known = watches.known_looks(connection, ids)
    new = {key: at for at, key in reversed(list(enumerate(ids))) if key not in known}
    fresh = rows[list(new.values())]
    looks = _as_looks(fresh, list(new), stamp)
    stored = watches.of_experiments(connection, rows.distinct("experiment_key"))
    followed, raised = _watches(connection, rows, stored, stamp)
    replanned = {k for k, one in followed.items() if k in stored and one != stored[k]}
    theirs = defaultdict(list)
    for look in looks:
        theirs[combined_id(look.family, look.experiment_id)].append(look)
    touched = [one for key, one in followed.items() if key in theirs or one != stored.get(key)]
    if touched:
        outbox.owe_warehouse(connection, outbox.UNPUBLISHED, [stamp.run_id], stamp.at)
    follow = Follower(connection, config)
    for some in pieces(touched, _EXPERIMENTS_AT_ONCE):
        follow.extend(some, theirs, replanned)
    return raised


def _as_looks(rows: Table[Row], ids: list[str], stamp: Stamp) -> list[Look]:
    """A look that fails a check is kept with a doubt, and never goes to the quarantine."""
    p_values = [p if p is not None and 0 <= p <= 1 else None for p in rows.column("p_value")]
    blank = dict.fromkeys(("added", "totals", "alarms", "superseded_at"))
    looks = list(
        rows.cast(
            Look,
            look_id=ids,
            read_by=stamp.run_id,
            seen_at=stamp.at,
            number=0,
            jumped=False,
            **blank,
        )
    )
    given = rows.each("origin", "reasons", *_FIGURES)
    kept = []
    for look, p, split, (origin, reasons, *figures) in zip(
        looks, p_values, mismatches(rows), given, strict=True
    ):
        if not origin.reading.cumulative and None not in figures[:2] and sum(figures[:2]):
            look.added, reasons = figures, reasons if p is not None else ()
        elif p is None or not origin.reading.cumulative:
            look.effect = look.relative_effect = None
            reasons = reasons or ("a day's figures need each arm's users",)
        look.p_value = 1.0 if p is None else p
        if split is not None and look.effect is not None:
            look.doubt = because(Code.SAMPLE_RATIO, split)
        elif reasons:
            look.doubt = because(Code.LOOK_UNUSABLE, storable("; ".join(reasons)))
        kept.append(look)
    return kept


def _watches(
    connection: Connection, rows: Table[Row], stored: dict[str, Watch], stamp: Stamp
) -> tuple[dict[str, Watch], list[Notice]]:
    """Return the experiments to follow. One that was decided unwatched has no use for looks."""
    found, raised = {}, []
    in_order = rows.sorted_by("completed_at")
    firsts = list(in_order.firsts("family", "experiment_id"))
    keys = [combined_id(row.family, row.experiment_id) for row in firsts]
    unwatched = {
        row.experiment_key for row, key in zip(firsts, keys, strict=True) if key not in stored
    }
    decided = {
        (d.family, d.experiment_id) for d in intake.decisions_of_experiments(connection, unwatched)
    }
    for row, key in zip(firsts, keys, strict=True):
        if key in stored or (row.family, row.experiment_id) not in decided:
            found[key] = replace(stored[key]) if key in stored else watch_from(row, stamp.run_id)
        if key in stored and stored[key].next_look_by is None and stored[key].threshold is None:
            # One that was recovered from the warehouse may now be given its earlier looks.
            found[key].first_seen_at = min(
                filter(None, (stored[key].first_seen_at, row.completed_at))
            )
    planned = in_order[in_order.flags("planned_end")]
    for row in planned.firsts("family", "experiment_id", "planned_end"):
        watch = found.get(combined_id(row.family, row.experiment_id))
        if watch and row.started_at and watch.planned_end is None:
            watch.started_at, watch.planned_end = row.started_at, row.planned_end
        elif (
            watch
            and watch.planned_end
            and row.planned_end
            and abs(row.planned_end - watch.planned_end) >= DAY
        ):
            text = (
                f"The planned end of {quoted(row.experiment_id)} has changed to "
                f"{moment(row.planned_end)}. A plan that follows the results would void the "
                f"guarantee, so it stays {moment(watch.planned_end)}."
            )
            subject = [watch.watch_id, row.planned_end.timestamp()]
            raised.append(
                notice(Kind.PLAN_CHANGED, subject, text, family=row.family, team=row.team)
            )
    return found, raised


def watch_from(first: Row | Look, read_by: str) -> Watch:
    assert first.completed_at is not None
    return Watch(
        **part_of(replace(first, variant="", metric=""), Named),
        watch_id=combined_id(first.family, first.experiment_id),
        started_at=first.started_at or first.completed_at,
        planned_end=first.planned_end,
        first_seen_at=first.completed_at,
        read_by=read_by,
    )


class Follower:
    """Keeps what follows from the order of each experiment's looks up to date."""

    def __init__(self, connection: Connection, config: Config) -> None:
        self._connection, self._metrics = connection, config.metric_rules()
        epochs = families.current_epochs(connection)
        self._settings = cache(lambda family: settings_in_force(config, family, epochs.get(family)))

    def extend(
        self, some: Sequence[Watch], new: dict[str, list[Look]], afresh: Collection[str]
    ) -> None:
        """Earlier looks are read only for a late look, a correction or a new plan."""
        latest = self._stored(some, latest=True)

        def is_in_order(watch: Watch) -> bool:
            last = {series_of(one): one.completed_at for one in latest[watch.watch_id]}
            late = (
                series_of(o) in last and o.completed_at <= last[series_of(o)]
                for o in new.get(watch.watch_id, ())
            )
            return watch.watch_id not in afresh and not any(late)

        redone = [one for one in some if not is_in_order(one)]
        whole, changed = self._stored(redone, latest=False), []
        for watch in some:
            key = watch.watch_id
            before = whole.get(key, latest[key]) if watch in redone else latest[key]
            kept = [] if watch in redone else before
            looks = self._chained(
                watch, [*(before if watch in redone else ()), *new.get(key, ())], kept
            )
            unchanged = {one.look_id: one for one in before}
            changed += [one for one in looks if one != unchanged.get(one.look_id)]
            _expect_next(watch, looks)
        watches.save_looks(self._connection, changed)
        watches.save(self._connection, some)

    def renew(self) -> None:
        """Work everything out again, as when [metrics] has changed or looks were taken back."""
        for some in pieces(watches.every(self._connection), _EXPERIMENTS_AT_ONCE):
            self.extend(some, {}, {one.watch_id for one in some})

    def differences(self) -> Iterator[str]:
        """Name each look that is not what its experiment's looks, taken in order, give."""
        for some in pieces(watches.every(self._connection), _EXPERIMENTS_AT_ONCE):
            stored = self._stored(some, latest=False)
            for watch in some:
                theirs = {one.look_id: one for one in stored[watch.watch_id]}
                for look in self._chained(watch, list(theirs.values()), []):
                    if _summary(look) != _summary(theirs[look.look_id]):
                        name = f"{watch.family}, {quoted(row_name(look))}"
                        day = moment(look.completed_at)
                        yield f"{name}: its look of {day} is not what the replay gives"

    def _stored(self, some: Sequence[Watch], *, latest: bool) -> dict[str, list[Look]]:
        found = defaultdict(list)
        keys = {one.experiment_key for one in some}
        for look in sorted(
            watches.looks_of(self._connection, keys, latest=latest), key=lambda o: o.completed_at
        ):
            found[combined_id(look.family, look.experiment_id)].append(look)
        return found

    def _chained(self, watch: Watch, looks: Iterable[Look], kept: Iterable[Look]) -> list[Look]:
        settings = self._settings(watch.family) or Settings({"alpha": 0.05})
        series: dict[object, tuple[list[Look], list[Look]]] = defaultdict(lambda: ([], []))
        for side, theirs in enumerate((looks, kept)):
            for look in theirs:
                series[series_of(self._metrics.applied(look))][side].append(look)
        plan, metrics = Plan.of(watch), self._metrics
        return [
            o
            for new, old in series.values()
            for o in chained(new, plan, metrics, settings, kept=old)
        ]


def _summary(look: Look) -> tuple[object, ...]:
    alarms = [(at, rounded(size)) for at, size in look.alarms or ()]
    return look.number, look.jumped, look.superseded_at, alarms, rounded(look.p_value)


def _expect_next(watch: Watch, looks: Sequence[Look]) -> None:
    """Its looks have stopped after three days, or twice their usual gap if that is longer."""
    usable = [one for one in looks if one.number and is_usable(one)]
    due = None
    if usable:
        last = max(usable, key=lambda one: (one.completed_at, one.number))
        gap = (last.completed_at - watch.first_seen_at) / max(last.number - 1, 1)
        due = last.completed_at + max(_SHORTEST_SILENCE, 2 * gap) + DAY
    if due != watch.next_look_by:
        watch.next_look_by, watch.is_silent = due, False
