"""An experiment's arms and metrics, each as an interval beside its margin."""

import math
from typing import NamedTuple

from fdrflow.model import comparisons
from fdrflow.model.alarms import margin_for
from fdrflow.model.experiment import Experiment
from fdrflow.model.facts import series_of
from fdrflow.model.metrics import doubt_on
from fdrflow.model.names import name_key
from fdrflow.model.records import Fact, Margin, Standing
from fdrflow.model.sentences import lift

_Z_OF_95_PERCENT = 1.96
_ROLES = ("primary", "guardrail", "secondary", "holdout")


class ArmLine(NamedTuple):
    """One arm on one metric. With `is_relative`, its figures are shares of the control's level.

    Its interval is a 95% one, but where it has a margin it ends at the bound that was tested.
    """

    variant: str
    metric: str
    role: str
    remark: str
    higher_is_better: bool = True
    is_relative: bool = False
    effect: float | None = None
    low: float | None = None
    high: float | None = None
    margin: float | None = None
    """The change that would be too much."""
    p_value: str = ""
    """As its platform shows it: 0.03, or <0.001."""
    lift: str = ""
    """Its effect as the sentences spell it."""
    needed: float | None = None
    needed_on: int | None = None
    """The day on which that will be needed, while the experiment runs."""


def lines_of(experiment: Experiment, standing: Standing) -> list[ArmLine]:
    """Return a line for each arm and metric, with the standing's own arm first."""
    looks, current = experiment.looks, experiment.current
    # Looks after the one that it speaks of matter only to a standing that is reconsidered.
    spoken_of = [look for look in looks if look.at == standing.evidence_at]
    look = next(reversed(looks if standing.reconsider else spoken_of or looks), None)
    rows = look.rows if look else [row for row in current.rows if row.p_value is not None]
    alpha, share = experiment.rules.settings.alpha, look.share if look else 1
    lines = {}
    for row in rows:
        margin = margin_for(row, experiment.design, experiment.rules)
        lines[series_of(row)] = line_of(row, margin, alpha, share)
    for row in current.unusable:
        held = ArmLine(row.variant, row.metric, row.role, "in quarantine")
        lines.setdefault(series_of(row), held)

    def order(line: ArmLine) -> tuple[bool, str, int, str]:
        is_other_arm = name_key(line.variant) != name_key(standing.variant)
        return is_other_arm, name_key(line.variant), _ROLES.index(line.role), line.metric

    return sorted(lines.values(), key=order)


def line_of(row: Fact, margin: Margin | None, alpha: float, share: float) -> ArmLine:
    """Return the line of a row, on a look that has this `share` of the threshold."""
    is_relative = row.relative_effect is not None and (margin is None or margin.is_relative)
    effect, low, high = interval(row, is_relative=is_relative)
    remark, too_much = _remark(row, margin, alpha, share), None
    if margin and margin.is_relative == is_relative:
        to_worse = -1 if row.higher_is_better else 1
        too_much = to_worse * margin.size
        if effect is not None and (found := comparisons.estimate(row, relative=is_relative)):
            loss = found.worst(alpha if row.is_sequential else alpha * share)
            # The margin's own test may be finer than this estimate, and says on which side it is.
            if remark != "in doubt":
                loss = min(loss, margin.size) if remark == "cleared" else max(loss, margin.size)
            reach = abs(to_worse * loss - effect)
            low, high = effect - reach, effect + reach
    return ArmLine(
        row.variant,
        row.metric,
        row.role,
        remark,
        row.higher_is_better,
        is_relative,
        brief(effect),
        brief(low),
        brief(high),
        brief(too_much),
        "" if row.p_value is None else f"{'<' if row.p_is_bound else ''}{row.p_value:.2g}",
        "" if effect is None else lift(effect, is_relative=is_relative),
    )


def interval(row: Fact, *, is_relative: bool) -> tuple[float | None, float | None, float | None]:
    """Return its effect and 95% interval, by its stated error or the one that its p-value gives."""
    effect = row.relative_effect if is_relative else row.effect
    error = row.relative_error if is_relative else row.std_error
    if effect and row.effect and not error:
        slack = 0 if row.p_value else row.p_step / 2  # "0.000" is no proof of an exact effect.
        own = row.std_error or comparisons.implied_error(row, slack)
        error = own and own * abs(effect / row.effect)
    if effect is None or not error:
        return effect, None, None
    return effect, effect - _Z_OF_95_PERCENT * error, effect + _Z_OF_95_PERCENT * error


def brief(number: float | None) -> float | None:
    """Drop the digits that nothing shows, since on the page they do not compress."""
    return float(f"{number:.5g}") if number is not None and math.isfinite(number) else None


def _remark(row: Fact, margin: Margin | None, alpha: float, share: float) -> str:
    if row.role != "guardrail" and margin is None:
        return "in doubt" if doubt_on(row) else ""
    tested = comparisons.weigh_guardrail(row, None, "", margin, alpha, share).comparison
    if tested.doubted:
        return "in doubt"
    if tested.clears(alpha):
        return "cleared" if margin else "no harm shown"
    return "harmed" if tested.worse <= alpha else "not cleared"
