"""An experiment's arms and metrics, each as an interval beside its margin."""

from typing import NamedTuple

from fdrflow.model import comparisons
from fdrflow.model.experiment import Experiment, experiments_in
from fdrflow.model.facts import series_of
from fdrflow.model.looks import Look, margin_for
from fdrflow.model.metrics import doubt_on
from fdrflow.model.names import name_key
from fdrflow.model.records import Dossier, Fact, Margin, Standing
from fdrflow.model.rules import Rules

Z_OF_95_PERCENT = 1.96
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
    p_value: float | None = None
    """As its platform shows it."""
    p_is_bound: bool = False


def experiment_of(standing: Standing, dossier: Dossier | None, rules: Rules) -> Experiment | None:
    runs = experiments_in(dossier, standing.family, rules) if dossier else []
    return next((run for run in runs if run.experiment_id == standing.experiment_id), None)


def _look_of(experiment: Experiment, standing: Standing) -> Look | None:
    """Return the look that a standing speaks of. Later ones matter to one that is reconsidered."""
    looks = experiment.looks
    spoken_of = [look for look in looks if look.at == standing.evidence_at]
    return next(reversed(looks if standing.reconsider else spoken_of or looks), None)


def lines_of(experiment: Experiment, standing: Standing) -> list[ArmLine]:
    """Return a line for each arm and metric, with the standing's own arm first."""
    look, current = _look_of(experiment, standing), experiment.current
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
    effect = row.relative_effect if is_relative else row.effect
    remark, reach, too_much = _remark(row, margin, alpha, share), None, None
    if effect is not None and (error := _error(row, effect, is_relative=is_relative)):
        reach = Z_OF_95_PERCENT * error
    if margin and margin.is_relative == is_relative:
        to_worse = -1 if row.higher_is_better else 1
        too_much = to_worse * margin.size
        if effect is not None and (found := comparisons.estimate(row, relative=is_relative)):
            loss = found.worst(alpha if row.is_sequential else alpha * share)
            # The margin's own test may be finer than this estimate, and says on which side it is.
            if remark != "in doubt":
                loss = min(loss, margin.size) if remark == "cleared" else max(loss, margin.size)
            reach = abs(to_worse * loss - effect)
    low, high = (
        (None, None) if effect is None or reach is None else (effect - reach, effect + reach)
    )
    return ArmLine(
        row.variant,
        row.metric,
        row.role,
        remark,
        row.higher_is_better,
        is_relative,
        effect,
        low,
        high,
        too_much,
        row.p_value,
        row.p_is_bound,
    )


def _error(row: Fact, effect: float, *, is_relative: bool) -> float | None:
    """Return the standard error that it states, or else the one that agrees with its p-value."""
    if stated := row.relative_error if is_relative else row.std_error:
        return stated
    slack = 0 if row.p_value else row.p_step / 2  # "0.000" is no proof of an exact effect.
    error = row.std_error or comparisons.implied_error(row, slack)
    return error * abs(effect / row.effect) if error and row.effect else None


def _remark(row: Fact, margin: Margin | None, alpha: float, share: float) -> str:
    if row.role != "guardrail" and margin is None:
        return "in doubt" if doubt_on(row) else ""
    tested = comparisons.weigh_guardrail(row, None, "", margin, alpha, share).comparison
    if tested.doubted:
        return "in doubt"
    if tested.clears(alpha):
        return "cleared" if margin else "no harm shown"
    return "harmed" if tested.worse <= alpha else "not cleared"
