"""Which of an experiment's facts count: later ones supersede, and copies that differ conflict.

Nothing here chooses between facts by their results.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from operator import attrgetter
from typing import NamedTuple

from fdrflow.model.names import digest, name_key, rounded
from fdrflow.model.records import Decision, Fact, FactKind, Fault, order_of_reading

_COMMANDS = (FactKind.REGISTERED, FactKind.WITHDRAWN, FactKind.ABANDONED)
# A correction may move a completion time a little; an experiment that runs again takes longer.
_RERUN_AFTER = timedelta(days=7)

Series = tuple[str, str]
"""The keys of an arm and a metric, which are the same however they are spelt."""
_Subject = tuple[Series, datetime | None]
"""What two copies must share to be of one result. It has a date if the experiment was watched."""


def series_of(fact: Fact) -> Series:
    # With no metric to tell them apart, a guardrail would pass for a copy of its primary row.
    return name_key(fact.variant), name_key(fact.metric) or _unnamed(fact.role)


def series_id(fact: Fact) -> int:
    """Identify what a fact speaks of within its file or table. Ledgers store it: keep the recipe.

    A result is one series, which a correction replaces. Each look is a series of its own.
    """
    names = fact.family, fact.experiment_id, fact.variant, fact.metric
    if fact.kind == FactKind.RESULT:
        return series_id_of(*names, fact.role)
    # One that only the run dates is no new look until its figures change.
    date = fact.content if fact.is_undated else date_of(fact).timestamp()
    return series_id_of(*names, fact.role, fact.kind, str(date))


def series_id_of(
    family: str, experiment_id: str, variant: str, metric: str, role: str, *details: str
) -> int:
    """Identify the series of a result with these names, or with `details` that of a look."""
    return digest("\0".join([family, experiment_id, variant, metric or _unnamed(role), *details]))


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


class _Copy(NamedTuple):
    fact: Fact
    removal: Fact | None = None
    """The fact that took it out of its file or table, if one has."""


def runs_of(facts: list[Fact], decision: Decision | None = None) -> list[list[Fact]]:
    """Split the facts under one id wherever a later start comes with counts that begin again.

    A migrated `decision` has tested every run that began before it.
    """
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
    if decision and decision.is_migrated:
        starts = [start for start in starts if start >= decision.completed_at]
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
    ended, began = max(map(date_of, earlier)), min(map(date_of, later))
    if began <= ended:
        return False  # The start was only corrected.
    last, first = _claims_on(max, earlier), _claims_on(min, later)
    if any(fact.kind == FactKind.RESULT for fact in last):
        # A metric that did not move has the same figures in any run.
        known = {figures_of(fact) for fact in earlier if fact.p_value != 1}
        return start >= ended and known.isdisjoint(map(figures_of, first))
    before, after = (max(fact.control_users or 0 for fact in rows) for rows in (last, first))
    if any(fact.is_daily for fact in first) or not (before and after):
        return start > ended
    return after <= before or start > ended


def _claims_on(pick: Callable[[Iterable[datetime]], datetime], facts: list[Fact]) -> list[Fact]:
    """Return the primary rows of the date that `pick` chooses, or any rows if none is primary."""
    claims = [fact for fact in facts if fact.role == "primary"] or facts
    date = pick(map(date_of, claims))
    return [fact for fact in claims if date_of(fact) == date]


def date_of(fact: Fact) -> datetime:
    """Return the date of a fact that has no `problem`."""
    assert fact.completed_at is not None
    return fact.completed_at


def current_facts(facts: list[Fact], decided: int | None) -> Current:
    """Settle one experiment's facts. `decided` is the tick of its decision, if it has one.

    `facts` are in the order of their recording.
    """
    is_changed = decided is not None and bool(facts) and facts[-1].reading >= decided
    if len(facts) == 1 and is_valid_result(facts[0]) and not is_changed:
        return Current(facts, list(facts))
    facts = _dated_by_last_look(_without_overtaken(facts))
    is_watched = any(look.p_value is not None for look in watching_looks(facts, decided))
    if decided is None or not is_changed:
        return _Settler(facts, is_watched).settled()
    earlier = [fact for fact in facts if fact.reading < decided]
    seen = _Settler(earlier, is_watched).settled().rows
    return _Settler(facts, is_watched).revised(seen, decided)


def watching_looks(facts: Sequence[Fact], decided: int | None) -> list[Fact]:
    """Return the looks by which an experiment is followed from day to day.

    A metric that only runs on after the claims have ended must not turn their result into an early
    look. After the tick `decided` it no longer can.
    """
    looks = [fact for fact in facts if fact.kind == FactKind.LOOK]
    ends = (date_of(fact) for fact in facts if is_valid_result(fact) and fact.role == "primary")
    if not (looks and (end := min(ends, default=None))):
        return looks
    if decided is not None and any(look.reading >= decided for look in looks):
        return looks
    return [f for f in looks if f.role == "primary" or f.is_daily or date_of(f) <= end]


class _Settler:
    """Gathers what each file or table says of one experiment, and chooses among the copies."""

    def __init__(self, facts: list[Fact], is_watched: bool) -> None:
        self._facts, self._is_watched = facts, is_watched
        commands = (fact for fact in facts if fact.kind in _COMMANDS)
        self._current = Current(facts, commands=[c for c in commands if not _is_revived(c, facts)])
        self._slots: dict[tuple[str, int], list[Fact]] = defaultdict(list)
        for fact in facts:
            if fact.kind not in _COMMANDS and fact.kind != FactKind.ARCHIVED:
                self._slots[fact.unit_id, fact.series].append(fact)
        self._copies: dict[_Subject, list[_Copy]] = defaultdict(list)
        self._bad: list[_Copy] = []
        for slot in self._slots.values():
            for copy in _statement(slot, is_watched):
                if copy.fact.problem:
                    self._bad.append(copy)
                else:
                    self._copies[self._subject(copy.fact)].append(copy)
        self._bad = [copy for copy in self._bad if not self._is_corrected(copy.fact)]
        self._chosen: list[_Copy] = []

    def settled(self) -> Current:
        """Return what counts, if no decision has seen any of it."""
        current = self._current
        current.unusable += (copy.fact for copy in self._bad if not copy.removal)
        disputing = {series_of(fact): fact for fact in current.unusable}
        taken_back = [copy for copy in self._bad if copy.removal]
        for (series, _), copies in self._copies.items():
            taken_back += self._choose(copies, disputing.get(series))
        current.rows += (copy.fact for copy in self._chosen)
        if taken_back:
            current.unusable += self._left_with_their_file(taken_back)
        return current

    def revised(self, seen: list[Fact], decided: int) -> Current:
        """Return what counts after a decision, which saw the rows `seen`."""
        current = self._current
        later = defaultdict(list)
        for slot in self._slots.values():
            for fact in slot if slot[-1].kind != FactKind.RENAMED else ():
                if fact.reading >= decided and is_valid_result(fact):
                    later[self._subject(fact)].append(fact)
        for row in filter(is_valid_result, seen):
            subject = self._subject(row)
            copies = self._copies.pop(subject, [])
            is_renamed = self._slots[row.unit_id, row.series][-1].kind == FactKind.RENAMED
            if copies or later[subject] or not is_renamed:
                self._revise(row, later[subject], copies)
        self.settled()
        # A row that only got another name has the figures of one that the decision saw.
        known = set(map(_finding, seen))
        for row in (copy.fact for copy in self._chosen if not self._is_watched):
            if row.kind == FactKind.RESULT and _finding(row) not in known:
                current.corrections.append((None, row))
        return current

    def _subject(self, fact: Fact) -> _Subject:
        is_dated = self._is_watched or fact.kind == FactKind.LOOK
        return series_of(fact), fact.completed_at if is_dated else None

    def _is_corrected(self, bad: Fact) -> bool:
        """Say whether a later version, or a later run's new figures, have replaced a bad row.

        A valid copy that only moved to another file corrects nothing.
        """
        series = series_of(bad)
        said_by_then = {
            _content(fact)
            for fact in self._facts
            if fact.reading <= bad.reading or fact.run_id == bad.run_id
            if is_valid_result(fact) and series_of(fact) == series
        }
        return any(
            _is_older(bad, fact) or not (_content(fact) in said_by_then or _is_older(fact, bad))
            for (its_series, _), copies in self._copies.items()
            for fact in (copy.fact for copy in copies)
            if its_series == series and fact.kind == FactKind.RESULT
            if fact.reading > bad.reading or _is_older(bad, fact)
        )

    def _choose(self, copies: list[_Copy], bad: Fact | None) -> list[_Copy]:
        """Choose among the copies of one arm, metric and date, or quarantine those that differ.

        A bad row counts as a copy that differs, since taking whichever is readable would favour
        the results that get printed as numbers. Return the copies that were removed in dispute.
        """
        if len(copies) == 1 and not bad:
            self._chosen += copies
            return []
        # A final result outranks a look of its date, and a look with figures one without.
        rank = max(_rank(copy.fact) for copy in copies)
        copies = [copy for copy in copies if _rank(copy.fact) == rank]
        newest = _with_newest_version(copy.fact for copy in copies)
        rivals = [copy for copy in copies if not _is_older(copy.fact, newest)]
        if bad and (newest.kind == FactKind.LOOK or _is_older(bad, newest)):
            bad = None
        if bad and _is_older(newest, bad):
            return []
        present = [copy for copy in rivals if not copy.removal]
        rivals = sorted(present or _removed_last(rivals), key=lambda copy: _preference(copy.fact))
        first = rivals[0].fact
        other = next((copy.fact for copy in rivals if _content(copy.fact) != _content(first)), bad)
        if other is None:
            self._chosen.append(rivals[0])
            return []
        disputed = [
            _Copy(
                _in_conflict(fact, other if _content(fact) == _content(first) else first), removal
            )
            for fact, removal in rivals
        ]
        if present:
            self._current.unusable += (copy.fact for copy in disputed)
            return []
        older = [copy for copy in copies if _is_older(copy.fact, newest)]
        return disputed + (self._choose(older, bad) if older else [])

    def _left_with_their_file(self, taken_back: list[_Copy]) -> Iterator[Fact]:
        """Yield the removed rows that stay in quarantine, as the rows beside them still count.

        Otherwise emptying an inbox would ship an experiment without its unreadable guardrail.
        """
        results = [copy for copy in self._chosen if copy.fact.kind == FactKind.RESULT]
        emptying_runs = {copy.removal.run_id for copy in results if copy.removal}
        known = (*self._current.rows, *self._current.unusable)
        come = {series_of(fact) for fact in known if fact.kind == FactKind.RESULT}
        for fact, removal in taken_back:
            is_emptied = removal and removal.run_id in emptying_runs
            if is_emptied and fact.role == "guardrail" and series_of(fact) not in come:
                yield fact

    def _revise(self, seen: Fact, later: list[Fact], copies: list[_Copy]) -> None:
        """Take the latest word on a decided result, wherever it came from."""
        current, words = self._current, [seen]
        for fact in sorted(later, key=attrgetter("reading", "number")):
            if _is_rerun(fact, seen):
                current.reruns.append((seen, fact))
            else:
                words.append(fact)
        newest = _with_newest_version(words)
        words = [fact for fact in words if not _is_older(fact, newest)]
        latest = words[-1]
        if _finding(latest) == _finding(seen):
            # The old figures may only have moved to another file, so a correction outlasts them
            # for as long as it is there.
            present = {(copy.fact.reading, copy.fact.number) for copy in copies if not copy.removal}
            standing = (fact for fact in reversed(words) if (fact.reading, fact.number) in present)
            latest = next((fact for fact in standing if _finding(fact) != _finding(seen)), latest)
        if latest.is_undated:
            latest = replace(latest, completed_at=seen.completed_at)
        current.rows.append(latest)
        if _finding(latest) != _finding(seen):
            current.corrections.append((seen, latest))


def is_news(row: Fact, facts: Sequence[Fact]) -> bool:
    """Say whether a row says more than a migration had kept, though it has been read again."""
    for old in facts:
        if not old.content and old.kind == row.kind and series_of(old) == series_of(row):
            is_same_look = row.kind == FactKind.LOOK and old.completed_at == row.completed_at
            if is_same_look or _finding(old) == _finding(row):
                return False
    return True


def _is_revived(command: Fact, facts: list[Fact]) -> bool:
    """Say whether it abandoned an experiment that its platform has since reported again."""
    later = (f for f in facts if f.reading > command.reading and f.run_id != command.run_id)
    return command.kind == FactKind.ABANDONED and any(fact.p_value is not None for fact in later)


def _without_overtaken(facts: list[Fact]) -> list[Fact]:
    """Leave out the looks that only lagged behind their experiment's end."""
    results = list(filter(is_valid_result, facts))
    if not results:
        return facts
    of_series = _by_series(results)

    def is_overtaken(look: Fact) -> bool:
        own = of_series.get(series_of(look), [])
        if not look.is_undated:
            return any(_repeats_or_outgrows(look, result) for result in own)
        # A guardrail may well run on after the claims have ended.
        may_run_on = look.role == "guardrail" and look.p_value is not None
        return any(
            date_of(result) <= date_of(look)
            for result in (own if may_run_on else results)
            if result.reading > look.reading or result.run_id == look.run_id
        )

    return [fact for fact in facts if fact.kind != FactKind.LOOK or not is_overtaken(fact)]


def _repeats_or_outgrows(look: Fact, result: Fact) -> bool:
    """Say whether a look after its series' end is a copy of the result, or was cut off by it."""
    if date_of(result) > date_of(look):
        return False
    grown = (look.control_users or 0) - (result.control_users or 0)
    is_copy = figures_of(result) == figures_of(look) and not grown
    return is_copy or (grown > 0 and _is_backdated(result, look))


def _dated_by_last_look(facts: list[Fact]) -> list[Fact]:
    """Move a backdated result up to its last look, which would otherwise pass for a resumption."""
    if not any(map(is_valid_result, facts)):
        return facts
    looks = _by_series(f for f in facts if f.kind == FactKind.LOOK and f.p_value is not None)

    def dated(result: Fact) -> Fact:
        own = looks.get(series_of(result), [])
        dates = [date_of(look) for look in own if _is_backdated(result, look)]
        return replace(result, completed_at=max(dates)) if dates else result

    return [dated(fact) if looks and is_valid_result(fact) else fact for fact in facts]


def _is_backdated(result: Fact, look: Fact) -> bool:
    """Say whether a result was copied after its series' look, and yet says that it ended before."""
    is_copied_later = _is_older(look, result) and date_of(look).timestamp() <= (result.version or 0)
    return is_copied_later and date_of(result) < date_of(look)


def _by_series(facts: Iterable[Fact]) -> dict[Series, list[Fact]]:
    found = defaultdict(list)
    for fact in facts:
        found[series_of(fact)].append(fact)
    return found


def is_valid_result(fact: Fact) -> bool:
    return fact.kind == FactKind.RESULT and not fact.problem


def _statement(slot: list[Fact], is_watched: bool) -> Iterator[_Copy]:
    """Yield what one file or table says of one series, given all that it has ever said."""
    last = slot[-1]
    if len(slot) == 1 and last.kind in (FactKind.RESULT, FactKind.LOOK):
        yield _Copy(last)
        return
    results = [fact for fact in slot if fact.kind in (FactKind.RESULT, FactKind.LOOK)]
    if last.kind == FactKind.RENAMED or not results:
        return
    removal = last if last.kind == FactKind.REMOVED else None
    latest = [fact for fact in results if fact.reading == results[-1].reading]
    for fact in latest:
        if fact.is_undated and not fact.problem:
            fact = replace(fact, completed_at=results[0].completed_at or fact.completed_at)
        # A result counts even when its file has gone, so that an inbox can be emptied.
        if not removal or fact.p_value is not None or fact.problem:
            yield _Copy(fact, removal)
    if is_watched and (end := latest[0].completed_at):
        # It ended once before, and then resumed. That day's share has been used.
        earlier = {date_of(fact): fact for fact in results if not fact.problem}
        yield from (_Copy(fact, last) for date, fact in earlier.items() if date < end)


def _removed_last(copies: list[_Copy]) -> list[_Copy]:
    removals = (copy.removal for copy in copies if copy.removal)
    last_run = max(removals, key=attrgetter("reading")).run_id
    return [copy for copy in copies if copy.removal and copy.removal.run_id == last_run]


def _with_newest_version(facts: Iterable[Fact]) -> Fact:
    return max(facts, key=lambda fact: (fact.version is not None, fact.version or 0))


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


def _in_conflict(fact: Fact, other: Fact) -> Fact:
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
    problem = f"it differs from another copy of the same result ({place}). {advice}"
    return replace(fact, problem=problem, fault=Fault.CONFLICT.value)
