"""Whether an experiment's looks are still one comparison: the same arms, split, start and claims.

No check asks which arm is ahead, so none can favour a result. What is found for a look depends on
no later one.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from fdrcore.day_shares import split_gap
from fdrcore.splits import fits_usual_split
from fdrflow.model.comparisons import upper_tail
from fdrflow.model.cumulative import evidence_of_totals, seem_single_days
from fdrflow.model.design import Plan
from fdrflow.model.facts import Series, date_of, series_of
from fdrflow.model.names import name_key
from fdrflow.model.precision import Pair
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Fact
from fdrflow.model.sentences import metric_name
from fdrflow.model.wording import hypothesis_name, labelled

OF_THE_SETTING = (Code.NOT_CUMULATIVE, Code.ALREADY_CUMULATIVE)
"""These show `cumulative` to be set wrongly, so that no look means what it is taken to."""

_LEAST_KEPT = 0.98  # Running totals may lose a few users, as when bots are taken out.
_SURELY_TOTALS = math.log(200)
_MISMATCH_P = 0.0001
_NEGLIGIBLE_GAP = 0.002


class Change(NamedTuple):
    """One way in which the looks so far are not one plain comparison."""

    arm: str | None
    """The key of the arm that it concerns, or None for all."""
    reason: Reason
    bias: float = math.inf
    """How far it may have moved an effect, as a share of the control's mean. A ship or a harm
    stands only if it survives that."""


class _Count(NamedTuple):
    """One comparison's users so far, on one day of the calendar."""

    day: int
    control: float
    treatment: float
    planned_split: float | None = None

    def since(self, earlier: "_Count") -> Pair:
        return max(self.control - earlier.control, 0), max(self.treatment - earlier.treatment, 0)


_NOBODY = _Count(0, 0, 0)


def changes_in_result(rows: Sequence[Fact]) -> tuple[Change, ...]:
    """Return what an experiment's only look shows, which can be no more than an odd split."""
    found: tuple[Change, ...] = ()
    for row in rows:
        control, treatment = row.control_users, row.treatment_users
        if control and treatment and row.role == "primary" and _is_odd((control, treatment)):
            found += (Change(name_key(row.variant), because(Code.ODD_SPLIT, control, treatment)),)
    return () if found and any(row.planned_split for row in rows) else found


def fails_its_split(result: Fact) -> bool:
    return (result.problem or "").startswith("sample-ratio mismatch")


def is_planned_ramp(result: Fact, rows: Sequence[Fact]) -> bool:
    """Say whether a result is in quarantine only as its totals were held to the last of its splits.

    `rows` are its experiment's looks.
    """
    if not fails_its_split(result) or "; " in (result.problem or ""):
        return False
    splits = {row.planned_split for row in rows if series_of(row) == series_of(result)}
    return bool(result.completed_at and splits - {None, result.planned_split})


class Follower:
    """Is shown an experiment's looks in order, and says what has changed by each.

    Attributes:
        may_be_totals: Whether the last look's single days are likelier to be running totals, even
            if that is too unsure to tell anybody.
    """

    def __init__(self, plan: Plan, declared: Sequence[Series] | None) -> None:
        self._plan, self._declared = plan, declared
        self._rows: dict[Series, list[Fact]] = defaultdict(list)
        self._counts: dict[Series, list[_Count]] = defaultdict(list)
        self._first_start: Fact | None = None
        self._restart_day: int | None = None
        self.may_be_totals = False

    def changes_by(self, claims: Sequence[Fact]) -> tuple[Change, ...]:
        """Take the primary rows of the next look."""
        day = self._plan.day(max(map(date_of, claims)))
        for row in claims:
            self._rows[series_of(row)].append(row)
        self.may_be_totals = False
        has_planned_split = any(row.planned_split for row in claims)
        found = [*self._of_start(claims, day), *self._of_claims(claims)]
        for row in claims:
            if row.control_users and row.treatment_users:
                count = _Count(day, row.control_users, row.treatment_users, row.planned_split)
                found += self._of_counts(row, count, has_planned_split)
        # Nothing else that the counts show means anything while they are misread.
        misread = [change for change in found if change.reason.code in OF_THE_SETTING]
        return tuple(misread[:1] or dict.fromkeys(found))

    def cleared(self, row: Fact) -> Fact:
        """Lift the doubt from a row that failed its sample ratio only by ramping as planned."""
        if row.doubt and row.doubt.code == Code.SAMPLE_RATIO and not row.is_daily:
            for (arm, _), counts in self._counts.items():
                is_ramp = len({count.planned_split for count in counts} - {None}) > 1
                if arm == name_key(row.variant) and is_ramp and not _mismatch(counts):
                    return replace(row, doubt=None)
        return row

    def _of_start(self, claims: Sequence[Fact], day: int) -> Iterator[Change]:
        """Yield a change if the experiment's start has moved.

        A start that comes with counts that begin again is a new run, and never gets here.
        """
        row = next((row for row in claims if row.started_at), None)
        first = self._first_start = self._first_start or row
        if row and first:
            dates = [
                f"{start.astimezone(self._plan.zone):%Y-%m-%d}"
                for start in (first.started_at, row.started_at)
                if start
            ]
            if dates[0] != dates[1]:
                self._restart_day = self._restart_day or day
                yield Change(None, because(Code.START_MOVED, *dates, self._restart_day))

    def _of_claims(self, claims: Sequence[Fact]) -> Iterator[Change]:
        """Yield the claims that were added or dropped.

        These bias no other claim. `Case` ships no late claim, and charges for a dropped one.
        """
        come = set(map(series_of, claims))
        for series, rows in self._rows.items():
            name = hypothesis_name(None, labelled("arm", rows[0].variant), metric_name(rows[0]))
            if series not in come:
                last_day = self._plan.day(date_of(rows[-1]))
                yield Change(series[0], because(Code.CLAIM_DROPPED, name, last_day), 0)
            elif self._declared is not None and series not in self._declared:
                first_day = self._plan.day(date_of(rows[0]))
                yield Change(series[0], because(Code.CLAIM_ADDED, name, first_day), 0)

    def _of_counts(self, row: Fact, count: _Count, has_planned_split: bool) -> Iterator[Change]:
        arm, _ = series = series_of(row)
        rows, counts = self._rows[series], self._counts[series]
        evidence = evidence_of_totals(rows) if row.is_daily else -math.inf
        self.may_be_totals |= evidence > 0
        if evidence > _SURELY_TOTALS:
            yield Change(None, because(Code.ALREADY_CUMULATIVE))
        elif not row.is_daily and seem_single_days(rows):
            yield Change(None, because(Code.NOT_CUMULATIVE))
        if counts and _has_fallen(counts[-1], count):
            before = counts[-1]
            users = before.control + before.treatment, count.control + count.treatment
            yield Change(arm, because(Code.COUNTS_FELL, users[0], before.day, users[1]))
            return
        if not counts:
            counts += self._before_joining(arm, count)
        counts.append(count)
        yield from _of_split(row, counts, has_planned_split)

    def _before_joining(self, arm: str, count: _Count) -> list[_Count]:
        """Return the last look before a late arm came, if its control has users from then."""
        if self._declared is None or any(arm == known for known, _ in self._declared):
            return []
        earlier = [old for counts in self._counts.values() for old in counts if old.day < count.day]
        last = max(earlier, default=None)
        return [_Count(last.day, last.control, 0)] if last and last.control <= count.control else []


def _has_fallen(before: _Count, count: _Count) -> bool:
    kept = _LEAST_KEPT
    return count.control < kept * before.control or count.treatment < kept * before.treatment


def _of_split(row: Fact, counts: Sequence[_Count], has_planned_split: bool) -> Iterator[Change]:
    arm, name = name_key(row.variant), labelled("arm", row.variant) or "the treatment"
    ends = _steady_stretches(counts, _NOBODY)
    stretches = [end.since(start) for start, end in pairwise([_NOBODY, *ends])]
    # Each day's users are compared within days, which no moving split can bias.
    if len(ends) > 1 and not row.is_daily:
        bias, _ = _gap(counts, _NOBODY) or (0, 0)
        before, after = (100 * users[1] / (sum(users) or 1) for users in stretches[-2:])
        reason = because(Code.SPLIT_MOVED, name, before, after, ends[-2].day)
        if not after:
            reason = because(Code.ARM_STOPPED, name, ends[-2].day)
        yield Change(arm, reason, bias)
    if has_planned_split:
        # The reader has tested each row alone, which misses a small loss on every day.
        if row.is_daily and (p_value := _mismatch(counts)):
            yield Change(arm, because(Code.SAMPLE_RATIO, p_value))
        return
    places = [-1, *map(counts.index, ends)]
    for users, (start, end) in zip(stretches, pairwise(places), strict=True):
        # The split may have moved in the middle of a look, which then has a mixture of two.
        is_mixture = len(ends) > 1 and end - start == 1
        if min(users) and not is_mixture and _is_odd(users):
            yield Change(arm, because(Code.ODD_SPLIT, *users))
            return


def _steady_stretches(counts: Sequence[_Count], start: _Count) -> list[_Count]:
    """Cut the looks after `start` wherever the split moves, and return the last of each part."""
    found = _gap(counts, start)
    if found is None:
        return [counts[-1]]
    cut = found[1] + 1
    return _steady_stretches(counts[:cut], start) + _steady_stretches(counts[cut:], counts[cut - 1])


def _gap(counts: Sequence[_Count], start: _Count) -> tuple[float, int] | None:
    control, treatment = zip(*(count.since(start) for count in counts), strict=True)
    return split_gap(control, treatment)


def _is_odd(users: Pair) -> bool:
    # Nearly all are within three standard errors of an even split, which is quick to see.
    return (users[0] - users[1]) ** 2 >= 9 * (users[0] + users[1]) and not fits_usual_split(users)


def _mismatch(counts: Sequence[_Count]) -> float | None:
    """Return the p-value of the new users against each look's planned split, if they fail it."""
    least = most = variance = treated = 0.0
    for before, count in pairwise([_NOBODY, *counts]):
        if split := count.planned_split:
            new = count.since(before)
            # A new split may have begun at any time since the look before.
            splits = split, before.planned_split or split
            least, most = least + min(splits) * sum(new), most + max(splits) * sum(new)
            variance, treated = variance + split * (1 - split) * sum(new), treated + new[1]
    excess = max(least - treated, treated - most)
    if not variance or excess <= 2 * _NEGLIGIBLE_GAP * variance:
        return None
    p_value = 2 * upper_tail(excess / math.sqrt(variance))
    return max(p_value, 1e-300) if p_value < _MISMATCH_P else None
