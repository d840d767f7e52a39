"""An experiment's looks in order: which day each is, its share of the threshold, and its alarms.

Each look depends only on those before it, so a night can take them as far as its own date.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from operator import attrgetter
from statistics import median_low
from typing import NamedTuple

from fdrcore import day_shares, watching
from fdrflow.model.changes import OF_THE_SETTING, Change, Follower, changes_in_result
from fdrflow.model.comparisons import implied_error, in_errors, score, tails
from fdrflow.model.daily import running_totals
from fdrflow.model.design import DAY, Design, Plan
from fdrflow.model.facts import Series, date_of, figures_of, is_valid_result, series_of
from fdrflow.model.metrics import OF_SIGN, Metrics
from fdrflow.model.names import name_key
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import NO_HARM, Fact, FactKind, Margin
from fdrflow.model.rules import Rules
from fdrflow.model.sentences import change, metric_name
from fdrflow.model.wording import hypothesis_name, labelled

LONGEST_LAG = 2.5 * DAY
"""How far a guardrail may be behind its claims before a person is told."""

_USUAL_OVER_DAYS = 7
_NO_WORSE = Margin(0.0, is_relative=False)


class Alarm(NamedTuple):
    """Clear evidence that one arm is harmed on one metric."""

    series: Series
    row: Fact
    """The row on which it rang."""
    day: int


@dataclass(slots=True)
class Look:
    """An experiment's rows of one date. A result that was never seen running is its only look."""

    at: datetime
    rows: list[Fact]
    is_final: bool = True
    day: int | None = None
    """The days that count. One counts once half of the usual day's users have come."""
    share: float = 1.0
    """Its share of the threshold. A look that has none is held, and weighed with the whole."""
    checkpoint: int | None = None
    """The day whose large share it has, if any."""
    users: float | None = None
    new_users: float | None = None
    """On its latest day, in all arms."""
    untimely: Reason | None = None
    """Why nothing can ship on this day."""
    problems: list[Reason] = field(default_factory=list)
    """What is wrong with the looks so far. It holds every arm back, and needs a person."""
    has_jumped: bool = False
    alarms: tuple[Alarm, ...] = ()
    """All that have rung so far."""
    unsure: tuple[tuple[Fact, Reason], ...] = ()
    """The harms that would have rung on this date, but for a jump or a doubt."""
    apart: tuple[Fact, ...] = ()
    """Each guardrail's latest row, if of another date. It can hold a ship, but never clear one."""
    updates: tuple[tuple[datetime, "Look"], ...] = ()
    """This look again, as of each date before the next on which only guardrails came."""
    guarded: frozenset[Series] = frozenset()
    """The guardrails that it has had so far."""
    unfinished: tuple[Fact, ...] = ()
    """The guardrails that are still running, of an experiment that was first seen as ended."""
    changes: tuple[Change, ...] = ()
    """How the looks so far are not one comparison. Those that void every arm are `problems` too."""

    @property
    def has_guardrails(self) -> bool:
        """Whether each of its arms has every guardrail that it has had so far."""
        missing = self.guarded and self.guarded - set(map(series_of, self.rows))
        return not any(
            arm in ("", name_key(row.variant)) for arm, _ in missing for row in self.rows
        )

    def updated(self, until: datetime | None = None) -> "Look":
        """Return it with what its guardrails have shown since, or before some time."""
        known = (look for at, look in reversed(self.updates) if until is None or at < until)
        return next(known, self)

    def change_for(self, arm: str) -> Change | None:
        """Return the change that may bias an arm the most. An empty key stands for all."""
        own = (change for change in self.changes if not arm or change.arm in (arm, None))
        return max((change for change in own if change.bias), key=attrgetter("bias"), default=None)


def only_look(rows: list[Fact], plan: Plan | None) -> Look:
    """Return the look of an experiment that was first seen after it had ended."""
    if len(rows) == 1:
        look = Look(date_of(rows[0]), rows)
    else:
        primary = [row for row in rows if row.role == "primary"]
        look = Look(max(map(date_of, primary or rows)), list(filter(is_final_row, rows)))
        ended = set(map(series_of, look.rows))
        latest = {series_of(row): row for row in rows if row.role == "guardrail"}
        look.unfinished = tuple(row for key, row in latest.items() if key not in ended)
        look.rows += look.unfinished
        look.apart = tuple(row for row in latest.values() if row not in look.rows)
    look.changes = changes_in_result(rows)
    if plan:
        look.day = plan.day(look.at)
        _give_share(look, plan, passed=[day for day in plan.checkpoints if day < look.day])
    return look


def looks_of(
    rows: Sequence[Fact],
    primary: Collection[str],
    design: Design,
    rules: Rules,
    first_metrics: Metrics,
) -> list[Look]:
    """Return the looks of a watched experiment, from its rows in order of date.

    `first_metrics` are the sections that were in force when it was first seen.
    """
    plan = design.plan
    assert plan is not None
    rows = running_totals(rows, rules.metrics, plan.zone)
    rows = _as_first_declared(rows, primary, rules, first_metrics)
    dates = list(_by_date(rows, primary, plan, rules))
    looks = [look for look in dates if _has_claim(look, primary)]
    _count_days(looks, plan)
    _give_shares(looks, plan, design.spent_on)
    _hold_stuck_guardrails(looks, rules.metrics)
    follower = Follower(plan, design.claims)
    for look in looks:
        look.changes = follower.changes_by([row for row in look.rows if _is_claim(row, primary)])
        if follower.may_be_totals and not (look.checkpoint or look.untimely or look.problems):
            look.untimely = because(Code.MAY_BE_CUMULATIVE)
        look.rows = list(map(follower.cleared, look.rows))
        look.problems += (change.reason for change in look.changes if change.arm is None)
    # A guardrail is missing too if it has had no figures, or only on days with no claim.
    named = {series_of(row): date_of(row) for row in reversed(rows) if row.role == "guardrail"}
    for look in looks if named else ():
        is_end = look is looks[-1] and look.is_final
        look.guarded |= {series for series, since in named.items() if is_end or since <= look.at}
    _follow_series(dates, primary, design, rules)
    return looks


def outdated_guardrails(look: Look, facts: Sequence[Fact]) -> Iterator[Reason]:
    """Name those whose final results are of an earlier end, after which the experiment ran on."""
    ends = {series_of(row): date_of(row) for row in look.rows if row.role == "primary"}
    results = (f for f in facts if is_valid_result(f) and not f.is_undated)
    earlier = [date_of(f) for f in results if date_of(f) + DAY < ends.get(series_of(f), date_of(f))]
    for row in look.rows if earlier else ():
        if row.role == "guardrail" and any(abs(date_of(row) - end) < DAY for end in earlier):
            yield because(Code.GUARDRAIL_MISSING, metric_name(row))


def _as_first_declared(
    rows: Sequence[Fact], primary: Collection[str], rules: Rules, first_metrics: Metrics
) -> list[Fact]:
    """Keep a row from slipping its test, by a wider margin or a lesser role than it first had."""
    margins: dict[Series, Margin | None] = {}
    kept = []
    for row in rows:
        series, is_guard = series_of(row), False
        if series not in margins:
            then = first_metrics.applied(row).role
            is_guard = then == "guardrail"
            if is_guard or (then == "primary" and first_metrics.states_role(row)):
                margins[series] = first_metrics.margin_of(row)
            elif _is_tested(row, primary):
                margins[series] = rules.metrics.margin_of(row)
        if series in margins:
            is_demoted = not _is_tested(row, primary) and row.role != "holdout"
            if is_demoted or (is_guard and row.role != "guardrail"):
                # A section that was deleted takes the metric's direction with it.
                row = row if row.direction_stated else first_metrics.applied(row)
                row = replace(row, role="guardrail")
            if _is_looser(row, margins[series], rules):
                row = replace(row, margin=margins[series] or _NO_WORSE)
        kept.append(row)
    return kept


def _is_looser(row: Fact, then: Margin | None, rules: Rules) -> bool:
    """Say whether a row's margin is easier on it than the one, or none, of its first look."""
    if (now := rules.metrics.margin_of(row)) == then:
        return False
    if then is None:
        return row.role == "guardrail" and tails(row)[1] <= rules.settings.alpha / 2
    z_then, z_now = score(row, then), now and score(row, now)
    # A margin that the row's figures cannot test may give way to one that they can.
    return z_now is None or (z_then is not None and z_now >= z_then)


def _by_date(
    rows: Sequence[Fact], primary: Collection[str], plan: Plan, rules: Rules
) -> Iterator[Look]:
    """Group the rows that have figures. A date with only guardrails is no look of its own."""
    rows = [row for row in rows if row.p_value is not None]
    latest = {series_of(row): row for row in rows}
    claims = [row for row in latest.values() if _is_claim(row, primary)]
    has_ended = bool(claims) and all(map(is_final_row, claims))
    ends = [date_of(row) for row in rows if is_final_row(row) and _is_claim(row, primary)]
    # A day has one share, so a family that is decided several times a day takes its first look.
    takes_first = rules.settings.batch == "run"
    dates: dict[date, dict[Series, Fact]] = defaultdict(dict)
    for row in rows:
        series, at = series_of(row), date_of(row)
        if (
            has_ended
            and is_final_row(row)
            and latest[series] is row
            and not _is_claim(row, primary)
        ):
            # A guardrail's final result may be dated a little apart from the others.
            at = min(reversed(ends), key=lambda end: abs(end - date_of(row)))
        of_date = dates[at.astimezone(plan.zone).date()]
        if not (takes_first and series in of_date) or is_final_row(row):
            of_date[series] = row
    for _, of_date in sorted(dates.items()):
        if claims := [row for row in of_date.values() if _is_claim(row, primary)]:
            at, users = max(map(date_of, claims)), _users(claims)
            yield Look(at, list(of_date.values()), all(map(is_final_row, claims)), users=users)
        elif guardrails := [row for row in of_date.values() if row.role == "guardrail"]:
            yield Look(max(map(date_of, guardrails)), guardrails, is_final=False)


def _is_claim(row: Fact, primary: Collection[str]) -> bool:
    return row.role == "primary" and name_key(row.metric) in primary


def _is_tested(row: Fact, primary: Collection[str]) -> bool:
    return row.role == "guardrail" or _is_claim(row, primary)


def _has_claim(look: Look, primary: Collection[str]) -> bool:
    return any(_is_claim(row, primary) for row in look.rows)


def is_final_row(row: Fact) -> bool:
    return row.kind == FactKind.RESULT or row.is_last


def _users(claims: Sequence[Fact]) -> float | None:
    """Count the control and the largest treatment, so that dropping an arm is no pause."""
    sizes = [(row.control_users or 0) + (row.treatment_users or 0) for row in claims]
    return max(sizes) or None


def _count_days(looks: Sequence[Look], plan: Plan) -> None:
    day, calendar_day, users_counted, users_before = 0, 0, 0.0, 0.0
    paces: list[float] = []
    has_same_users, is_cohort = True, False
    for look in looks:
        passed = plan.day(look.at) - calendar_day
        counted = passed
        # All of a mailing's users come at once, and its results then mature without new ones.
        has_same_users &= math.isclose(look.users or 0, looks[0].users or 0, rel_tol=0.02)
        is_cohort = has_same_users and (is_cohort or _figures(look) != _figures(looks[0]))
        if look.users is not None and passed and not is_cohort:
            pace = max(look.users - users_before, 0) / passed
            # The usual day is that of the last week that counted, since traffic ramps and fades.
            usual = median_low([*paces[-_USUAL_OVER_DAYS:], pace] if pace else paces or [0])
            if usual:
                counted = min(passed, int(2 * max(look.users - users_counted, 0) / usual))
            if counted:
                paces.append(max(look.users - users_counted, 0) / counted)
                users_counted = look.users
            look.new_users, users_before = pace, look.users
        day, calendar_day = day + counted, calendar_day + passed
        look.day = day


def _figures(look: Look) -> set[object]:
    return {figures_of(row) for row in look.rows if row.role == "primary"}


def _hold_stuck_guardrails(looks: Sequence[Look], metrics: Metrics) -> None:
    """Note each guardrail that only repeats an old look under new dates, while its arm grows."""
    first_said: dict[tuple[object, ...], tuple[datetime, float]] = {}
    for look in looks:
        claims = (row for row in look.rows if row.role == "primary")
        sizes = {name_key(row.variant): row.treatment_users or 0 for row in claims}
        for row in (row for row in look.rows if row.role == "guardrail" and row.control_users):
            size = sizes.get(name_key(row.variant), 0)
            said = series_of(row), row.control_users, row.treatment_users, figures_of(row)
            since, size_then = first_said.setdefault(said, (look.at, size))
            is_stuck = 0 < size_then < size and look.at - since > LONGEST_LAG
            if is_stuck and metrics.setting(row.metric, "required") is not False:
                look.problems.append(
                    because(Code.GUARDRAIL_STUCK, metric_name(row), f"{since:%Y-%m-%d}")
                )


def _give_shares(looks: Sequence[Look], plan: Plan, spent_on: Collection[int]) -> None:
    """Give each share to one look at most. Nights have spent large ones on the days `spent_on`."""
    # One that is first seen past a checkpoint has only the shares that are left.
    passed = [day for day in plan.checkpoints if looks and day < (looks[0].day or 0)]
    was_sequential = False
    for before, look in zip([None, *looks], looks, strict=False):
        day, calendar_day = look.day or 0, plan.day(look.at)
        is_passed_over = calendar_day not in spent_on and calendar_day < max(spent_on, default=0)
        if is_passed_over and not look.is_final:
            # The later look that came first has had any large share that was due.
            _give_share(look, plan, passed=list(plan.checkpoints))
        else:
            _give_share(look, plan, passed)
        if before and day == before.day and calendar_day and not look.checkpoint:
            look.share, look.untimely = 1.0, because(Code.PAUSED, day)
        claims = [row for row in look.rows if row.role == "primary"]
        was_sequential = was_sequential or any(row.is_sequential for row in claims)
        is_extended = day > plan.days and look.checkpoint != plan.days
        if was_sequential and is_extended and not all(map(_is_still_sequential, claims)):
            look.share, look.checkpoint, look.untimely = 1.0, None, past_plan(plan)


def _is_still_sequential(row: Fact) -> bool:
    """Say whether a row's p-value is a sequential one, and not a plain one so labelled.

    A sequential p-value may spend the whole threshold, so no plain one can follow it.
    """
    implied = implied_error(row)
    is_plain = implied and row.std_error and not row.test and implied < 1.02 * row.std_error
    return row.is_sequential and not is_plain


def _give_share(look: Look, plan: Plan, passed: list[int]) -> None:
    """Give a look its day's share. `passed` has the checkpoints that are used, and grows."""
    assert look.day is not None
    reached = [day for day in plan.checkpoints if day <= look.day and day not in passed]
    ends_as_planned = look.is_final and plan.day(look.at) == plan.days and look.day >= plan.min_days
    # A plan of a few hours ends on its day 0.
    ends_as_planned |= look.is_final and not plan.day(look.at) and look.at >= plan.end
    if ends_as_planned and not passed:
        reached = [plan.days]
    passed += reached
    # A share passes on to the next look, but a team must not pick its day by ending on it.
    if reached and (not look.is_final or reached[-1] == look.day or ends_as_planned):
        look.checkpoint, look.share = reached[-1], plan.share(reached[-1])
    elif look.day < plan.min_days:
        look.untimely = because(Code.TOO_EARLY, look.day, plan.min_days)
    elif look.day >= plan.checkpoints[-1]:
        look.untimely = past_plan(plan)
    elif look.day in plan.checkpoints:
        look.untimely = because(Code.PAUSED, look.day)
    else:
        look.share = plan.share(look.day)


def past_plan(plan: Plan) -> Reason:
    return because(Code.PAST_PLAN, f"{plan.end.astimezone(plan.zone):%Y-%m-%d}")


def margin_for(row: Fact, design: Design, rules: Rules) -> Margin | None:
    """Return the margin from which a row's harm is measured, if it has one."""
    is_guarded = row.role == "guardrail" or design.aim == NO_HARM
    return rules.metrics.margin_of(row) if is_guarded else None


def _follow_series(
    dates: Sequence[Look], primary: Collection[str], design: Design, rules: Rules
) -> None:
    """Give each look the jumps and the alarms of all dates so far, and its updates."""
    plan = design.plan
    assert plan is not None
    last: dict[Series, tuple[Fact, float, int]] = {}
    jumps: dict[Series, Reason] = {}
    alarms: dict[Series, Alarm] = {}
    guardrails: dict[Series, Fact] = {}
    latest: Look | None = None
    for dated in dates:
        latest = dated if _has_claim(dated, primary) else latest
        look = latest or dated
        tested = [row for row in dated.rows if _is_tested(row, primary)]
        ringing = math.log(len(tested) / rules.settings.alpha)
        day, unsure = plan.day(dated.at), []
        if any(problem.code in OF_THE_SETTING for problem in look.problems):
            alarms.clear()  # They rang on misread counts.
        for row in tested:
            series, z = series_of(row), score(row)
            if row.role == "guardrail":
                guardrails[series] = row
            else:
                guardrails.pop(series, None)
            if z is not None:
                if series in last and _jumps(*last[series], row, z, day):
                    jumps.setdefault(series, because(Code.JUMPED, _named(row)))
                last[series] = row, z, day
            if margin := margin_for(row, design, rules):
                z = score(row, margin)
            if z is not None and look.changes and (bias := look.change_for(series[0])):
                z += in_errors(row, bias.bias)
            if row.doubt and row.doubt.code in OF_SIGN:
                z = -abs(score(row) or 0)
            if z is None or z >= 0 or series in alarms:
                continue
            if watching.harm_evidence(z, day / plan.days) >= ringing:
                if row.doubt:
                    unsure.append(
                        (row, because(Code.GUARDRAIL_IN_DOUBT, metric_name(row), str(row.doubt)))
                    )
                elif series in jumps:
                    unsure.append((row, because(Code.JUMPED_TO_HARM, _named(row), change(row))))
                else:
                    alarms[series] = Alarm(series, row, day)
        if look is not dated:
            update = replace(look, updates=(), problems=list(look.problems))
            look.updates += ((dated.at, update),)
            look = update
        own = set(map(id, look.rows))
        look.apart = tuple(row for row in guardrails.values() if id(row) not in own)
        look.has_jumped, look.alarms = bool(jumps), tuple(alarms.values())
        look.unsure = tuple(unsure)
        if not look.checkpoint:
            look.problems += [why for row, why in unsure if not row.doubt] or jumps.values()


def _jumps(before: Fact, z_before: float, day_before: int, row: Fact, z: float, day: int) -> bool:
    kept = day_before / day if day else 0.0
    if (size := _size(row)) and (size_before := _size(before)):
        kept = min(kept, size_before / size)
    return day_shares.jumps(z_before, z, kept)


def _size(row: Fact) -> float | None:
    """Return what a comparison's precision grows with."""
    control, treatment = row.control_users, row.treatment_users
    return control * treatment / (control + treatment) if control and treatment else None


def _named(row: Fact) -> str:
    return hypothesis_name(None, labelled("arm", row.variant), metric_name(row))


def without_timing(look: Look) -> Look:
    """Return a look as it would be weighed by itself, to ask what now speaks against a verdict."""
    return replace(look, share=1.0, untimely=None, guarded=frozenset())
