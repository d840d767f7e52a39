"""One row as evidence: its one-sided p-values, its z-score and its precision."""

import math
from dataclasses import replace
from decimal import Decimal
from statistics import NormalDist
from typing import NamedTuple

from fdrcore.experiments import Comparison
from fdrcore.summary_tests import margin_z
from fdrflow.model.metrics import OF_SIGN, doubt_on, is_better
from fdrflow.model.precision import Pair
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Fact, Margin
from fdrflow.model.sentences import change, metric_name

_QUANTILE = NormalDist().inv_cdf
_SMALLEST_TAIL = 1e-300


class Estimate(NamedTuple):
    """A change that is above 0 where it is good, and its standard error."""

    gain: float
    error: float

    def worst(self, level: float) -> float:
        """Return the loss beyond which a one-sided test at this level rules everything out."""
        return z_of(level) * self.error - self.gain


class Weighed(NamedTuple):
    """A row with its test."""

    row: Fact
    comparison: Comparison
    given_fault: Reason | None = None

    @property
    def fault(self) -> Reason:
        """What to say if it keeps its arm from being clear."""
        worse = Code.METRIC_WORSE, metric_name(self.row), change(self.row)
        return self.given_fault or because(*worse)


def weigh_claim(row: Fact, arm: object, alpha: float, share: float) -> Weighed:
    """Test a primary row, on a look that has this `share` of the threshold."""
    better, worse, doubt = _signed(row, alpha)
    if share < 1 and not row.is_sequential:
        better = min(better / share, 1.0)
    return Weighed(row, Comparison(arm, better, worse, "claim", doubt is not None), doubt)


def weigh_guardrail(
    row: Fact, arm: str | None, name: str, margin: Margin | None, alpha: float, share: float
) -> Weighed:
    """Test a row that must not get worse, or not by more than its margin."""
    better, worse, doubt = _signed(row, alpha)
    if doubt or (margin and doubt_on(row) and not _is_adjusted(row)):
        fault = because(Code.GUARDRAIL_IN_DOUBT, name, str(doubt or row.doubt))
        return Weighed(row, Comparison(arm, better, worse, "guardrail", doubted=True), fault)
    if margin is None:
        fault = because(Code.GUARDRAIL_HARMED, name, change(row))
        return Weighed(row, Comparison(arm, better, worse, "guardrail"), fault)
    limit, share = margin.spelled(margin.size), 1.0 if row.is_sequential else share
    if (z := score(row, margin)) is None:
        fault = because(Code.NO_STANDARD_ERROR, name)
        if margin.is_relative and row.relative_effect is None:
            fault = because(Code.NO_CONTROL_MEAN, name, limit)
        better = min(better / share, 1.0)  # One that is shown to be better is within any margin.
        return Weighed(row, Comparison(arm, better, worse, "margin", better > alpha), fault)
    tested = Comparison(arm, min(upper_tail(z) / share, 1.0), upper_tail(-z), "margin")
    if (found := estimate(row, relative=margin.is_relative)) is None:
        fault = because(Code.GUARDRAIL_HARMED, name, change(row))
        if tested.worse > alpha:
            fault = because(Code.MARGIN_NOT_SHOWN, name, "any amount", limit)
    elif tested.worse <= alpha:
        fault = because(Code.PAST_MARGIN, name, margin.spelled(-found.gain), limit)
    else:
        worst = max(found.worst(alpha * share), margin.size)
        fault = because(Code.MARGIN_NOT_SHOWN, name, margin.spelled(worst), limit)
    return Weighed(row, tested, fault)


def allowing_for(weighed: Weighed, bias: float, why: Reason, alpha: float, share: float) -> Weighed:
    """Return a test that holds if its effect is off by this share of the control's mean."""
    row, raw = weighed.row, weighed.comparison
    slack, share = in_errors(row, bias), 1.0 if row.is_sequential else share
    better = min(upper_tail(z_of(raw.better * share) - slack) / share, 1.0)
    tested = replace(raw, better=max(better, raw.better), worse=upper_tail(z_of(raw.worse) - slack))
    may_be_harmed = raw.kind != "margin" and (score(row) or 0) - slack <= -z_of(alpha / 2)
    if may_be_harmed and tested.clears(alpha):
        tested = replace(tested, doubted=True)
    is_own_fault = tested.worse <= alpha / 2 or raw.doubted
    return Weighed(row, tested, weighed.given_fault if is_own_fault else why)


def in_errors(row: Fact, share_of_mean: float) -> float:
    """Express a share of the control's mean in standard errors; infinite if that is not known."""
    if not share_of_mean:
        return 0.0
    found = estimate(row, relative=True)
    return share_of_mean / found.error if found else math.inf


def is_too_tight(row: Fact, margin: Margin) -> bool:
    """Say whether a margin is under three standard errors, which costs harmless arms their ship."""
    found = estimate(row, relative=margin.is_relative)
    return found is not None and margin.size < 3 * found.error


def estimate(row: Fact, *, relative: bool) -> Estimate | None:
    """Return a row's gain and its error, as a share of the control's mean or in its own units."""
    effect = row.relative_effect if relative else row.effect
    error = row.relative_error if relative else row.std_error
    if effect and not error and row.effect:
        # The last digits of both figures are taken at their least precise.
        digit = 10.0 ** min(int(Decimal(repr(row.effect)).normalize().as_tuple().exponent), 0)
        implied = implied_error(row, row.p_step / 2)
        own = row.std_error or (implied and implied * (1 + digit / 2 / abs(row.effect)))
        error = own and own * abs(effect / row.effect)
    if effect is None or not error or not math.isfinite(error):
        return None
    if _is_adjusted(row):
        return Estimate(-abs(effect), error)
    return Estimate(effect if row.higher_is_better else -effect, error)


def implied_error(row: Fact, slack: float = 0) -> float | None:
    """Return the standard error at which a z-test gives the row's effect its p-value."""
    tail = min(tails(row)) + slack
    if not row.effect or row.e_value is not None or tail >= 0.5:
        return None
    return abs(row.effect) / z_of(tail)


def score(row: Fact, margin: Margin | None = None) -> float | None:
    """Return a row's z-score, above 0 where it is better than the control, or than its margin."""
    if margin:
        return _score_from_margin(row, margin)
    if row.e_value is not None or row.effect is None:
        return None
    better, worse = tails(row)
    if min(better, worse) < _SMALLEST_TAIL and row.std_error:
        return (row.effect if row.higher_is_better else -row.effect) / row.std_error
    return z_of(better) if better < worse else -z_of(worse)


def tails(row: Fact) -> tuple[float, float]:
    """Return the one-sided p-values of a row's being better, and of its being worse."""
    p, is_gain = 1.0 if row.p_value is None else row.p_value, is_better(row)
    if row.e_value is not None:
        return (p, 1.0) if is_gain else (1.0, p)
    if row.sides is None:
        return (p / 2, 1 - p / 2) if is_gain else (1 - p / 2, p / 2)
    if (row.sides == "greater") != row.higher_is_better:
        return 1.0, p  # It looked only for a harm, and its 1 may be a rounding.
    return max(p, 0.5) if is_gain is False else p, min(1 - p + row.p_step / 2, 1.0)


def z_of(tail: float) -> float:
    """Return the z-score that has this chance above it."""
    return -_QUANTILE(min(max(tail, _SMALLEST_TAIL), 1 - 1e-12))


def upper_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def arms_of(row: Fact) -> tuple[Pair | None, Pair | None, Pair | None, Pair | None]:
    """Return the arms' users, conversions, means and variances, where both arms have them."""
    return (
        both(row.control_users, row.treatment_users),
        both(row.control_conversions, row.treatment_conversions),
        both(row.control_mean, row.treatment_mean),
        both(row.control_variance, row.treatment_variance),
    )


def both(control: float | None, treatment: float | None) -> Pair | None:
    return None if control is None or treatment is None else (control, treatment)


def _score_from_margin(row: Fact, margin: Margin) -> float | None:
    """Return the z-score of a row's distance from its margin.

    The arms' own figures give a better test, unless the effect was adjusted away from them.
    """
    users, conversions, means, variances = arms = arms_of(row)
    levels = means
    if users and conversions and min(users) > 0 and not (means and variances):
        levels = conversions[0] / users[0], conversions[1] / users[1]
    is_plain = levels and math.isclose(row.effect or 0, levels[1] - levels[0], rel_tol=1e-6)
    if is_plain and not row.is_sequential:
        size, is_relative = margin
        z = margin_z(
            *arms, margin=size, relative=is_relative, higher_is_better=row.higher_is_better
        )
        if z is not None:
            return z
    found = estimate(row, relative=margin.is_relative)
    return found and (found.gain + margin.size) / found.error


def _is_adjusted(row: Fact) -> bool:
    """Say whether an effect goes against its arms, as variance reduction can make it.

    Such an effect is taken as a loss.
    """
    return row.doubt is not None and row.doubt.code == Code.EFFECT_AGAINST_ARMS


def _signed(row: Fact, alpha: float) -> tuple[float, float, Reason | None]:
    """Return a row's one-sided p-values of being better and worse, and any doubt about them.

    A doubt about the sign alone matters only if the row is significant one way or the other.
    """
    (better, worse), doubt = tails(row), row.doubt and doubt_on(row)
    if row.effect and not doubt:
        return better, worse, None
    either = min(better, worse)
    if either > alpha / 2 and (not doubt or doubt.code in OF_SIGN):
        return 1.0, either, None
    return either, either, doubt or because(Code.NO_SIGN)
