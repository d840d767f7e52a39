"""An experiment's arms and metrics, each as an interval beside its margin."""

from typing import NamedTuple

from fdrflow.model import comparisons
from fdrflow.model.metrics import Margin, doubt_on
from fdrflow.model.records import Copy, CopyStatus, Member, Result
from fdrflow.model.settings import Settings
from fdrflow.model.standing import Assessment
from fdrflow.model.verdicts import Evidence

_Z_OF_95_PERCENT = 1.96
_ROLES = ("primary", "guardrail", "secondary", "holdout")
_ANY_SETTINGS = Settings({"alpha": 0.05})


class Line(NamedTuple):
    """With `is_relative`, the figures are shares of the control's level."""

    variant: str
    metric: str
    role: str
    higher_is_better: bool = True
    is_relative: bool = False
    effect: float | None = None
    low: float | None = None
    high: float | None = None
    margin: float | None = None
    """The change that would be too much."""
    p_value: float | None = None
    remark: str = ""


def lines_of(found: Assessment, settings: Settings | None) -> list[Line]:
    evidence, standing = found.evidence, found.standing
    if evidence is None:
        return []
    names = standing.family, standing.experiment_id
    latest = {
        (row.variant, row.metric, row.role): row
        for row in evidence.results
        if (row.family, row.experiment_id) == names
        or (row.role == "guardrail" and evidence.concerns(row, standing.family))
        if not (isinstance(row, Copy) and row.status == CopyStatus.CONFLICT)
        if not (isinstance(row, Member) and row.quarantined)
    }
    lines = [_line(row, evidence, settings or _ANY_SETTINGS) for row in latest.values()]
    lines += {
        Line(e.variant, e.metric, evidence.role_of(e), remark="in quarantine")
        for e in evidence.held
        if (e.family, e.experiment_id) == names
    }
    return sorted(
        lines,
        key=lambda o: (o.variant != standing.variant, o.variant, _ROLES.index(o.role), o.metric),
    )


def _line(row: Result, evidence: Evidence, settings: Settings) -> Line:
    margin: Margin | None = evidence.metrics.setting(row.metric, "margin")
    margin = margin if row.role == "guardrail" and settings.by_experiment else None
    is_relative = row.relative_effect is not None and (margin is None or margin.is_relative)
    effect = row.relative_effect if is_relative else row.effect
    found = comparisons.estimate(row, settings, relative=is_relative)
    reach = _Z_OF_95_PERCENT * found.error if found else None
    low, high = (effect - reach, effect + reach) if effect is not None and reach else (None, None)
    limit = margin.size if margin and margin.is_relative == is_relative else None
    return Line(
        row.variant,
        row.metric,
        row.role,
        row.higher_is_better,
        is_relative,
        effect,
        low,
        high,
        limit and (-limit if row.higher_is_better else limit),
        row.p_value,
        _remark(row, margin, evidence, settings),
    )


def _remark(row: Result, margin: Margin | None, evidence: Evidence, settings: Settings) -> str:
    if row.role == "guardrail":
        share = evidence.timeline.share_of(row)
        tested = comparisons.guardrail(row, None, "", margin, settings, share).comparison
        if tested.doubted:
            return "in doubt"
        if tested.clears(settings.alpha):
            return "cleared" if margin else "no harm shown"
        return "harmed" if tested.worse <= settings.alpha else "not cleared"
    return "in doubt" if doubt_on(row) else ""
