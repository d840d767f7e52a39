"""Making an experiment's looks from its rows.

Each look depends only on those before it, so a night can take them as far as its own date.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import date

from fdrflow.model.alarms import follow_series, hold_stuck_guardrails
from fdrflow.model.changes import Follower, changes_in_result
from fdrflow.model.comparisons import score, tails
from fdrflow.model.daily import running_totals
from fdrflow.model.design import DAY, Design, Plan
from fdrflow.model.facts import Series, date_of, is_valid_result, series_of
from fdrflow.model.looks import Look, has_claim, is_claim, is_final_row, is_tested
from fdrflow.model.metrics import Metrics
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Fact, Margin
from fdrflow.model.rules import Rules
from fdrflow.model.sentences import metric_name
from fdrflow.model.shares import count_days, give_share, give_shares

_NO_WORSE = Margin(0.0, is_relative=False)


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
        give_share(look, plan, passed=[day for day in plan.checkpoints if day < look.day])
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
    looks = [look for look in dates if has_claim(look, primary)]
    count_days(looks, plan)
    give_shares(looks, plan, design.spent_on)
    hold_stuck_guardrails(looks, rules.metrics)
    follower = Follower(plan, design.claims)
    for look in looks:
        look.changes = follower.changes_by([row for row in look.rows if is_claim(row, primary)])
        if follower.may_be_totals and not (look.checkpoint or look.untimely or look.problems):
            look.untimely = because(Code.MAY_BE_CUMULATIVE)
        look.rows = list(map(follower.cleared, look.rows))
        look.problems += (change.reason for change in look.changes if change.arm is None)
    # A guardrail is missing too if it has had no figures, or only on days with no claim.
    named = {series_of(row): date_of(row) for row in reversed(rows) if row.role == "guardrail"}
    for look in looks if named else ():
        is_end = look is looks[-1] and look.is_final
        look.guarded |= {series for series, since in named.items() if is_end or since <= look.at}
    follow_series(dates, primary, design, rules)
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
            elif is_tested(row, primary):
                margins[series] = rules.metrics.margin_of(row)
        if series in margins:
            is_demoted = not is_tested(row, primary) and row.role != "holdout"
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
    claims = [row for row in latest.values() if is_claim(row, primary)]
    has_ended = bool(claims) and all(map(is_final_row, claims))
    ends = [date_of(row) for row in rows if is_final_row(row) and is_claim(row, primary)]
    # A day has one share, so a family that is decided several times a day takes its first look.
    takes_first = rules.settings.batch == "run"
    dates: dict[date, dict[Series, Fact]] = defaultdict(dict)
    for row in rows:
        series, at = series_of(row), date_of(row)
        is_last_word = has_ended and is_final_row(row) and latest[series] is row
        if is_last_word and not is_claim(row, primary):
            # A guardrail's final result may be dated a little apart from the others.
            at = min(reversed(ends), key=lambda end: abs(end - date_of(row)))
        of_date = dates[at.astimezone(plan.zone).date()]
        if not (takes_first and series in of_date) or is_final_row(row):
            of_date[series] = row
    for _, of_date in sorted(dates.items()):
        if claims := [row for row in of_date.values() if is_claim(row, primary)]:
            at, users = max(map(date_of, claims)), _users(claims)
            yield Look(at, list(of_date.values()), all(map(is_final_row, claims)), users=users)
        elif guardrails := [row for row in of_date.values() if row.role == "guardrail"]:
            yield Look(max(map(date_of, guardrails)), guardrails, is_final=False)


def _users(claims: Sequence[Fact]) -> float | None:
    """Count the control and the largest treatment, so that dropping an arm is no pause."""
    sizes = [(row.control_users or 0) + (row.treatment_users or 0) for row in claims]
    return max(sizes) or None
