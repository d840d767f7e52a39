"""Which of an experiment's facts count: later ones supersede, and copies that differ conflict.

Nothing here chooses between facts by their results.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from operator import attrgetter

from fdrflow.model.names import digest, name_key, rounded
from fdrflow.model.records import Fact, FactKind, Fault, order_of_reading

_COMMANDS = (FactKind.REGISTERED, FactKind.WITHDRAWN, FactKind.ABANDONED)
# A correction may move a completion time a little; an experiment that runs again takes longer.
_RERUN_AFTER = timedelta(days=7)

Series = tuple[str, str]
"""The keys of an arm and a metric, which are the same however they are spelt."""


def series_of(fact: Fact) -> Series:
    # With no metric to tell them apart, a guardrail would pass for a copy of its primary row.
    return name_key(fact.variant), name_key(fact.metric) or _unnamed(fact.role)


def series_id(fact: Fact) -> int:
    """Identify what a fact speaks of within its file or table. Ledgers store it: keep the recipe.

    A result is one series, which a correction replaces. Each look is a series of its own.
    """
    names = [fact.family, fact.experiment_id, fact.variant, fact.metric or _unnamed(fact.role)]
    if fact.kind != FactKind.RESULT:
        # One that only the run dates is no new look until its figures change.
        names += fact.kind, str(fact.content if fact.is_undated else date_of(fact).timestamp())
    return digest("\0".join(names))


def _unnamed(role: str) -> str:
    return "" if role == "primary" else f" {role}"


def figures_of(fact: Fact) -> tuple[str | None, str | None]:
    """Return what makes two results the same, without the digits that saving a file changes."""
    return rounded(fact.p_value), rounded(fact.effect)


@dataclass(slots=True)
class Current:
    """The facts that count."""

    facts: Sequence[Fact] = ()
    """All that they were chosen from."""
    rows: list[Fact] = field(default_factory=list)
    """At most one result or look for each arm, metric and date."""
    unusable: list[Fact] = field(default_factory=list)
    """Those for the quarantine, each with its `problem`."""
    commands: list[Fact] = field(default_factory=list)
    corrections: list[tuple[Fact | None, Fact]] = field(default_factory=list)
    """Each result that changed after the decision, behind the one that the decision saw."""
    reruns: list[tuple[Fact, Fact]] = field(default_factory=list)
    """Likewise for those that ended so much later that they are no evidence."""
    is_shared: bool = False
    """Whether they are only another experiment's guardrails, under another spelling or family."""


@dataclass(slots=True)
class _Copy:
    fact: Fact
    removal: Fact | None = None
    """The fact that took it out of its file or table, if one has."""


def runs_of(facts: list[Fact]) -> list[list[Fact]]:
    """Split the facts under one id wherever a later start comes with counts that begin again."""
    if len(facts) == 1:
        return [facts]
    by_start: dict[datetime, list[Fact]] = defaultdict(list)
    for fact in facts:
        if fact.started_at and fact.p_value is not None and not fact.problem:
            by_start[fact.started_at].append(fact)
    starts, run = list[datetime](), list[Fact]()
    for start, started_then in sorted(by_start.items()):
        if run and _begins_again(run, start, started_then):
            starts.append(start)
            run = []
        run += started_then
    if not starts:
        return [facts]
    runs: list[list[Fact]] = [[] for _ in range(len(starts) + 1)]
    last_in_slot: dict[tuple[str, int], int] = {}
    for fact in facts:
        slot = fact.unit_id, fact.series
        if fact.kind not in (FactKind.REMOVED, FactKind.RENAMED):
            if fact.started_at:
                last_in_slot[slot] = sum(start <= fact.started_at for start in starts)
            else:
                last_in_slot[slot] = sum(start < (fact.completed_at or start) for start in starts)
        runs[last_in_slot.get(slot, 0)].append(fact)
    return runs


def _begins_again(earlier: list[Fact], start: datetime, later: list[Fact]) -> bool:
    last, first = max(earlier, key=date_of), min(later, key=date_of)
    if date_of(first) <= date_of(last):
        return False  # The start was only corrected.
    if last.kind == FactKind.RESULT:
        return start >= date_of(last) and figures_of(first) not in map(figures_of, earlier)
    if first.is_daily or not (first.control_users and last.control_users):
        return start > date_of(last)
    return first.control_users <= last.control_users or start > date_of(last)


def date_of(fact: Fact) -> datetime:
    """Return the date of a fact that has no `problem`."""
    assert fact.completed_at is not None
    return fact.completed_at


def current_facts(facts: list[Fact], decided: int | None) -> Current:
    """Settle one experiment's facts. `decided` is the tick of its decision, if it has one."""
    if len(facts) == 1 and facts[0].kind == FactKind.RESULT and not (decided or facts[0].problem):
        return Current(facts, list(facts))
    current, slots = Current(facts), defaultdict(list)
    for fact in facts:
        if fact.kind in _COMMANDS:
            current.commands.append(fact)
        elif fact.kind != FactKind.ARCHIVED:
            slots[fact.unit_id, fact.series].append(fact)
    if current.commands:
        current.commands = [fact for fact in current.commands if not _is_revived(fact, facts)]
    is_watched = any(fact.kind == FactKind.LOOK and fact.p_value is not None for fact in facts)

    def subject(fact: Fact) -> tuple[Series, datetime | None]:
        is_dated = is_watched or fact.kind == FactKind.LOOK
        return series_of(fact), fact.completed_at if is_dated else None

    copies, histories, bad = defaultdict(list), defaultdict(list), []
    for slot in slots.values():
        for copy in _statement(slot, is_watched):
            if copy.fact.problem:
                bad.append(copy.fact)
            else:
                copies[subject(copy.fact)].append(copy)
        if decided and slot[-1].kind != FactKind.RENAMED:
            for fact in filter(_is_valid_result, slot):
                histories[subject(fact)].append(fact)

    for key, history in histories.items():
        history.sort(key=attrgetter("reading", "number"))
        if decided and (history[0].reading < decided or not is_watched):
            copies.pop(key, None)
            _settle_decided(history, facts, decided, current)
    bad = _uncorrected(bad, [fact for fact in facts if bad and _is_valid_result(fact)], copies)
    disputing = {series_of(fact): fact for fact in bad}
    for (series, _), rivals in copies.items():
        _settle(rivals, disputing.get(series), current)
    current.unusable += bad
    return current


def _is_revived(command: Fact, facts: list[Fact]) -> bool:
    """Say whether it abandoned an experiment that its platform has since reported again."""
    later = (f for f in facts if f.reading > command.reading and f.run_id != command.run_id)
    return command.kind == FactKind.ABANDONED and any(fact.p_value is not None for fact in later)


def _is_valid_result(fact: Fact) -> bool:
    return fact.kind == FactKind.RESULT and not fact.problem


def _statement(slot: list[Fact], is_watched: bool) -> Iterator[_Copy]:
    """Yield what one file or table says of one series, given all that it has ever said."""
    last = slot[-1]
    if len(slot) == 1 and last.kind in (FactKind.RESULT, FactKind.LOOK):
        yield _Copy(last)
        return
    said = [fact for fact in slot if fact.kind in (FactKind.RESULT, FactKind.LOOK)]
    if last.kind == FactKind.RENAMED or not said:
        return
    removal = last if last.kind == FactKind.REMOVED else None
    latest = [fact for fact in said if fact.reading == said[-1].reading]
    for fact in latest:
        if fact.is_undated and not fact.problem:
            fact = replace(fact, completed_at=said[0].completed_at or fact.completed_at)
        # A result counts even when its file has gone, so that an inbox can be emptied.
        if not removal or (fact.p_value is not None and not fact.problem):
            yield _Copy(fact, removal)
    if is_watched and (end := latest[0].completed_at):
        # It ended once before, and then resumed. That day's share has been used.
        earlier = {date_of(fact): fact for fact in said if not fact.problem}
        yield from (_Copy(fact, last) for date, fact in earlier.items() if date < end)


def _uncorrected(
    bad: list[Fact], valid: list[Fact], copies: dict[tuple[Series, datetime | None], list[_Copy]]
) -> list[Fact]:
    """Leave out the bad rows that a later version, or a later run's valid row, has replaced."""
    standing = {(c.fact.unit_id, c.fact.reading) for rivals in copies.values() for c in rivals}
    corrections = defaultdict(list)
    for fact in valid:
        if not standing or (fact.unit_id, fact.reading) in standing:
            corrections[series_of(fact)].append(fact)

    def replaces(fact: Fact, row: Fact) -> bool:
        is_later = fact.reading > row.reading and fact.run_id != row.run_id
        return _is_older(row, fact) or (is_later and not _is_older(fact, row))

    return [row for row in bad if not any(replaces(f, row) for f in corrections[series_of(row)])]


def _settle(copies: list[_Copy], bad: Fact | None, current: Current) -> None:
    """Choose among the copies of one arm, metric and date, or quarantine those that differ.

    A bad row counts as a copy that differs, since taking whichever is readable would favour the
    results that get printed as numbers.
    """
    if len(copies) == 1 and not bad:
        current.rows.append(copies[0].fact)
        return
    # A final result outranks a look of its date, and a look with figures one without.
    best = max(_rank(copy.fact) for copy in copies)
    copies = [copy for copy in copies if _rank(copy.fact) == best]
    copies = [copy for copy in copies if not any(_is_older(copy.fact, c.fact) for c in copies)]
    if bad and (copies[0].fact.kind == FactKind.LOOK or _is_older(bad, copies[0].fact)):
        bad = None
    if bad and _is_older(copies[0].fact, bad):
        return
    present = sorted((copy.fact for copy in copies if not copy.removal), key=_preference)
    if not present:
        removals = [copy.removal for copy in copies if copy.removal]
        last_run = max(removals, key=attrgetter("reading")).run_id
        last = [copy.fact for copy in copies if copy.removal and copy.removal.run_id == last_run]
        if not bad and len(set(map(_content, last))) == 1:
            current.rows.append(min(last, key=_preference))
        return
    first = present[0]
    rival = next((fact for fact in present if _content(fact) != _content(first)), bad)
    if rival is None:
        current.rows.append(first)
        return
    for fact in present:
        other = rival if _content(fact) == _content(first) else first
        current.unusable.append(
            replace(fact, problem=_conflict(fact, other), fault=Fault.CONFLICT.value)
        )


def _settle_decided(
    history: list[Fact], facts: Sequence[Fact], decided: int, current: Current
) -> None:
    """Take the latest word on a decided result, wherever it came from and whatever became of it."""
    before = [fact for fact in history if fact.reading < decided]
    seen = _last_word(before, None) if before else None
    later = []
    for fact in history[len(before) :]:
        if seen and _is_rerun(fact, seen):
            current.reruns.append((seen, fact))
        elif not (seen and _is_older(fact, seen)):
            later.append(fact)
    if not (latest := _last_word(later, seen) if later else seen):
        return
    current.rows.append(latest)
    # A row that only got another name has the figures of one that the decision saw.
    known = [seen] if seen else [fact for fact in facts if fact.reading < decided]
    if _finding(latest) not in map(_finding, known):
        current.corrections.append((seen, latest))


def _last_word(facts: list[Fact], seen: Fact | None) -> Fact:
    """Of several in the latest run, prefer one that is not what the decision saw."""
    newest = [fact for fact in facts if not any(_is_older(fact, other) for other in facts)]
    last_run = [fact for fact in newest if fact.run_id == newest[-1].run_id]
    differing = [fact for fact in last_run if seen and _finding(fact) != _finding(seen)]
    return (differing or last_run)[-1]


def _is_rerun(fact: Fact, seen: Fact) -> bool:
    is_much_later = date_of(fact) - date_of(seen) >= _RERUN_AFTER
    is_dated_by_end = not (fact.is_undated or fact.started_at)
    return is_much_later and is_dated_by_end and figures_of(fact) != figures_of(seen)


def _is_older(fact: Fact, other: Fact) -> bool:
    return fact.version is not None and other.version is not None and fact.version < other.version


def _rank(fact: Fact) -> tuple[bool, bool]:
    return fact.kind == FactKind.RESULT, fact.p_value is not None


def _finding(fact: Fact) -> tuple[object, ...]:
    return *figures_of(fact), fact.higher_is_better if fact.effect else None


def _content(fact: Fact) -> tuple[object, ...]:
    date = None if fact.is_undated else fact.completed_at
    return *_finding(fact), date, fact.role


def _preference(fact: Fact) -> tuple[object, ...]:
    return date_of(fact), not fact.doubt, not fact.team, fact.team, *order_of_reading(fact)


def _conflict(fact: Fact, other: Fact) -> str:
    if fact.advice:
        advice = fact.advice
    elif other.completed_at not in (None, fact.completed_at):
        # A `version` would make the first day's look final.
        advice = "Remove the wrong one. If they are daily rows, name their date as the `snapshot`"
    else:
        advice = (
            "Remove the wrong one, or tell them apart by variant or metric. If one corrects the "
            "other, name a `version` column; if they are daily copies, a `snapshot` column"
        )
    place = f"{other.source}, {other.position}"
    return f"it differs from another copy of the same result ({place}). {advice}"
