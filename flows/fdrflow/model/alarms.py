"""What each arm and metric shows from look to look: a harm, a jump, or figures that are stuck."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime

from fdrcore import day_shares, watching
from fdrflow.model.changes import OF_THE_SETTING
from fdrflow.model.comparisons import in_errors, score
from fdrflow.model.design import DAY, Design
from fdrflow.model.facts import Series, figures_of, series_of
from fdrflow.model.looks import (
    Alarm,
    Look,
    has_claim,
    is_tested,
)
from fdrflow.model.metrics import OF_SIGN, Metrics
from fdrflow.model.names import name_key
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import NO_HARM, Fact, Margin
from fdrflow.model.rules import Rules
from fdrflow.model.sentences import change, metric_name
from fdrflow.model.wording import hypothesis_name, labelled

LONGEST_LAG = 2.5 * DAY
"""How far a guardrail may be behind its claims before a person is told."""


def margin_for(row: Fact, design: Design, rules: Rules) -> Margin | None:
    """Return the margin from which a row's harm is measured, if it has one."""
    is_guarded = row.role == "guardrail" or design.aim == NO_HARM
    return rules.metrics.margin_of(row) if is_guarded else None


def follow_series(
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
        latest = dated if has_claim(dated, primary) else latest
        look = latest or dated
        tested = [row for row in dated.rows if is_tested(row, primary)]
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


def hold_stuck_guardrails(looks: Sequence[Look], metrics: Metrics) -> None:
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
