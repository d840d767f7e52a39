"""One row as evidence under `unit = "experiment"`: its one-sided p-values, and its precision."""

import math
from dataclasses import replace
from decimal import Decimal
from statistics import NormalDist
from typing import NamedTuple, Protocol

from fdrcore.experiments import Comparison
from fdrcore.watching import watched_p_value, z_needed
from fdrflow.model.metrics import OF_SIGN, Margin, doubt_on, is_better
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Member, Result
from fdrflow.model.sentences import change
from fdrflow.model.settings import Settings
from fdrflow.model.wording import hypothesis_name, labelled

_QUANTILE = NormalDist().inv_cdf
_SMALLEST_TAIL = 1e-300
_SOONEST = 1e-3
_SCALES = {True: Margin(0, True), False: Margin(0, False)}


Pair = tuple[float, float]


class Measured(Protocol):
    effect: float | None
    relative_effect: float | None
    std_error: float | None
    relative_error: float | None
    control_share: float | None


class Estimate(NamedTuple):
    """A change that is above 0 where it is good, and its standard error."""

    gain: float
    error: float

    def worst(self, alpha: float, share: float | None = None) -> float:
        """Return the loss that a one-sided test at alpha rules out anything beyond."""
        needed = -_QUANTILE(alpha) if share is None else z_needed(alpha, max(share, _SOONEST))
        return needed * self.error - self.gain


class Weighed(NamedTuple):
    row: Result
    comparison: Comparison
    fault: Reason
    """What to say if it keeps its arm from being clear."""


def claim(row: Result, arm: str, settings: Settings) -> Weighed:
    name = labelled("metric", row.metric) or "its result"
    if isinstance(row, Member) and row.quarantined:
        unread = because(Code.CLAIM_QUARANTINED, hypothesis_name(None, row.variant, row.metric))
        return Weighed(row, Comparison(arm, 1, 1, doubted=True), unread)
    better, worse, doubt = _signed(row, settings)
    better = _watched(better, row.share if isinstance(row, Member) else None)
    fault = doubt or because(Code.METRIC_WORSE, name, _figures(row))
    return Weighed(row, Comparison(arm, better, worse, doubted=bool(doubt)), fault)


def guardrail(
    row: Result,
    arm: str | None,
    name: str,
    margin: Margin | None,
    settings: Settings,
    share: float | None = None,
) -> Weighed:
    better, worse, doubt = _signed(row, settings)
    if doubt or (margin and doubt_on(row) and not _is_adjusted(row)):
        fault = because(Code.GUARDRAIL_IN_DOUBT, name, str(doubt or row.doubt))
        return Weighed(row, Comparison(arm, better, worse, "guardrail", doubted=True), fault)
    if margin is None:
        fault = because(Code.GUARDRAIL_HARMED, name, _figures(row))
        return Weighed(row, Comparison(arm, better, worse, "guardrail"), fault)
    limit = margin.spelled(margin.size)
    if (found := estimate(row, settings, relative=margin.is_relative)) is None:
        fault = because(Code.NO_STANDARD_ERROR, name)
        if margin.is_relative and row.relative_effect is None:
            fault = because(Code.NO_CONTROL_MEAN, name, limit)
        better = _watched(better, share)  # One that is shown to be better is within any margin.
        return Weighed(
            row, Comparison(arm, better, worse, "margin", better > settings.alpha), fault
        )
    tested = Comparison.of_guardrail(
        arm, effect=found.gain, standard_error=found.error, margin=margin.size
    )
    tested = replace(tested, better=_watched(tested.better, share))
    worst = margin.spelled(found.worst(settings.alpha, share))
    fault = because(Code.MARGIN_NOT_SHOWN, name, worst, limit)
    if tested.worse <= settings.alpha:
        fault = because(Code.PAST_MARGIN, name, margin.spelled(-found.gain), limit)
    return Weighed(row, tested, fault)


def ruled_out(
    row: Result, margin: Margin | None, settings: Settings, share: float | None
) -> Reason:
    """Say what a guardrail's interval rules out."""
    scale, name = (
        margin or _SCALES[row.relative_effect is not None],
        labelled("metric", row.metric) or "the guardrail",
    )
    if (doubt := doubt_on(row)) and not _is_adjusted(row):
        return because(Code.GUARDRAIL_UNSIGNED, name, str(doubt))
    if (found := estimate(row, settings, relative=scale.is_relative)) is None:
        return because(Code.GUARDRAIL_IMPRECISE, name)
    if (worst := found.worst(settings.alpha, share)) < 0:
        return because(Code.GUARDRAIL_BETTER, name, scale.spelled(-worst))
    within = f", within its margin of {margin.spelled(margin.size)}" if margin else ""
    return because(Code.GUARDRAIL_AT_MOST, name, scale.spelled(worst), within)


def is_too_tight(row: Result, margin: Margin, settings: Settings) -> bool:
    """Say whether an arm that did no harm at all would usually fail the margin."""
    found = estimate(row, settings, relative=margin.is_relative)
    return found is not None and found._replace(gain=0).worst(settings.alpha) > margin.size


def relation(row: Result, shipped: Result, rivals: int, settings: Settings) -> str:
    """Say how another arm did beside the one to ship, at a two-sided alpha for all the `rivals`."""
    ours, theirs = (estimate(one, settings, relative=False) for one in (shipped, row))
    if ours is None or theirs is None or row.doubt:
        return "cannot be compared with it"
    # Where the control's part is not known it is left in, which tells fewer arms apart.
    shared = math.sqrt((shipped.control_share or 0) * (row.control_share or 0))
    variance = ours.error**2 + theirs.error**2 - 2 * shared * ours.error * theirs.error
    reach = -_QUANTILE(settings.alpha / 2 / rivals) * math.sqrt(max(variance, 0))
    if abs(theirs.gain - ours.gain) <= reach:
        return "cannot be told apart from it"
    return "did better" if theirs.gain > ours.gain else "did less well"


def estimate(row: Result, settings: Settings, *, relative: bool) -> Estimate | None:
    effect = row.relative_effect if relative else row.effect
    error = row.relative_error if relative else row.std_error
    if effect and not error and row.effect:
        # The last digits of both figures are taken at their least precise.
        digit = 10.0 ** min(int(Decimal(repr(row.effect)).normalize().as_tuple().exponent), 0)
        implied = implied_error(row, settings, row.p_step / 2)
        own = row.std_error or (implied and implied * (1 + digit / 2 / abs(row.effect)))
        error = own and own * abs(effect / row.effect)
    if effect is None or not error or not math.isfinite(error):
        return None
    if _is_adjusted(row):
        return Estimate(-abs(effect), error)
    return Estimate(effect if row.higher_is_better else -effect, error)


def _is_adjusted(row: Result) -> bool:
    """Variance reduction may turn a small effect against its arms. It is then taken as a loss."""
    return row.doubt is not None and row.doubt.code == Code.EFFECT_AGAINST_ARMS


def implied_error(row: Result, settings: Settings, slack: float = 0) -> float | None:
    """Return the standard error at which a z-test gives the row's effect its p-value."""
    tail = min(_tails(row, settings)) + slack
    if not row.effect or row.e_value is not None or tail >= 0.5:
        return None
    return abs(row.effect) / -_QUANTILE(max(tail, _SMALLEST_TAIL))


def score(row: Result, settings: Settings, margin: Margin | None = None) -> float | None:
    """Return a row's z-score, above 0 where it is better than the control, or than its margin."""
    if row.doubt and row.doubt.code == Code.LOOK_UNUSABLE and row.effect is None:
        return None
    if margin:
        found = estimate(row, settings, relative=margin.is_relative)
        return found and (found.gain + margin.size) / found.error
    better, worse = _tails(row, settings)
    if row.e_value is not None or row.effect is None:
        return None
    if min(better, worse) < _SMALLEST_TAIL and row.std_error:
        return (row.effect if row.higher_is_better else -row.effect) / row.std_error
    return _z_of(better) if better < worse else -_z_of(worse)


def _z_of(tail: float) -> float:
    return -_QUANTILE(min(max(tail, _SMALLEST_TAIL), 1 - 1e-12))


def _watched(p: float, share: float | None) -> float:
    return p if share is None else watched_p_value(_z_of(p), share)


def _signed(row: Result, settings: Settings) -> tuple[float, float, Reason | None]:
    """A doubt about the sign alone matters only if the row is significant one way or the other."""
    (better, worse), doubt = _tails(row, settings), doubt_on(row)
    if row.effect and not doubt:
        return better, worse, None
    either = min(better, worse)
    if either > settings.alpha / 2 and (not doubt or doubt.code in OF_SIGN):
        return 1.0, either, None
    return either, either, doubt or because(Code.NO_SIGN)


def _tails(row: Result, settings: Settings) -> tuple[float, float]:
    """Return the one-sided p-values of its being better, and of its being worse."""
    p, is_gain = row.p_value, is_better(row)
    if row.e_value is not None:
        return (p, 1.0) if is_gain else (1.0, p)
    if row.role != "primary" or settings.alternative == "two-sided":
        return (p / 2, 1 - p / 2) if is_gain else (1 - p / 2, p / 2)
    if (settings.alternative == "greater") != row.higher_is_better:
        return 1.0, p  # It looked only for a harm, and its 1 may be a rounding.
    return max(p, 0.5) if is_gain is False else p, min(1 - p + row.p_step / 2, 1.0)


def _figures(row: Result) -> str:
    return f"{change(row)}, p {'<' if row.p_is_bound else '='} {row.p_value:.3g}"


def note_precision(
    row: Measured,
    users: Pair | None,
    conversions: Pair | None,
    means: Pair | None,
    variances: Pair | None,
) -> None:
    """Give a row what its arms' figures say of its effect. Each pair has the control's first."""
    if users and conversions and min(users) > 0 and not (means and variances):
        means = conversions[0] / users[0], conversions[1] / users[1]
        # One conversion and one failure more, so that no events at all are no certainty.
        rates = (conversions[0] + 1) / (users[0] + 2), (conversions[1] + 1) / (users[1] + 2)
        variances = rates[0] * (1 - rates[0]), rates[1] * (1 - rates[1])
    if not means:
        return
    error = None
    if users and variances and min(users) > 0 and min(variances) >= 0:
        parts = variances[0] / users[0], variances[1] / users[1]
        if 0 < sum(parts) < math.inf:
            error, row.control_share = math.sqrt(sum(parts)), parts[0] / sum(parts)
    # A given effect may be in other units, or be adjusted and so more precise.
    if error and (row.effect is None or abs(row.effect - means[1] + means[0]) < error / 100):
        row.std_error = error
    if means[0] > 0 and math.isfinite(ratio := means[1] / means[0]):
        row.relative_effect, row.relative_error = ratio - 1, error and error / means[0]
