"""What the report draws of an experiment: each interval beside its bar, and each arm's path."""

from collections import defaultdict
from typing import NamedTuple, TypedDict

from fdrcore.day_shares import z_needed
from fdrflow.model.alarms import margin_for
from fdrflow.model.comparisons import estimate, score
from fdrflow.model.design import Plan
from fdrflow.model.experiment import Experiment
from fdrflow.model.facts import series_of
from fdrflow.model.looks import Look
from fdrflow.model.names import name_key
from fdrflow.model.records import Fact, Stage, Standing
from fdrflow.reports.arms import ArmLine, brief, interval

_MOST_ARMS = 12


class Point(NamedTuple):
    day: int
    lift: float | None
    low: float | None = None
    high: float | None = None
    needed: float | None = None


class Arm(TypedDict):
    name: str
    is_harmed: bool
    points: list[Point]


class Path(TypedDict):
    planned_days: int
    arms: list[Arm]
    """The first is the one that the verdict is about. Only its points have more than a lift."""


def with_needed(line: ArmLine, standing: Standing, plan: Plan | None) -> ArmLine:
    """Add the lift that would ship, to the line that the standing's own figures are of."""
    is_its_own = (line.variant, line.metric) == (standing.variant, standing.metric)
    has_its_scale = line.is_relative == (standing.relative_effect is not None)
    is_claim = is_its_own and line.role == "primary" and line.margin is None
    if standing.needed_effect is None or not (is_claim and has_its_scale):
        return line
    days = plan.checkpoints if plan and standing.verdict == Stage.RUNNING else ()
    checkpoint = next((day for day in days if day > (standing.day or 0)), None)
    return line._replace(needed=brief(standing.needed_effect), needed_on=checkpoint)


def path_of(experiment: Experiment, standing: Standing, driver: ArmLine) -> Path | None:
    """Return each arm's lift by day on the metric that the verdict rests on, if it was watched."""
    plan, looks = experiment.design.plan, experiment.looks
    if plan is None or len(looks) < 2:
        return None
    leader, metric = name_key(driver.variant), name_key(driver.metric)
    points: dict[str, list[Point]] = defaultdict(list)
    names = {}
    for look in looks:
        for row in look.rows:
            arm = name_key(row.variant)
            if name_key(row.metric) != metric or row.role != driver.role:
                continue
            lift, low, high = map(brief, interval(row, is_relative=driver.is_relative))
            if lift is None:
                continue
            names[arm], point = row.variant, Point(look.day or 0, lift)
            if arm == leader and low is not None:
                needed = _needed(experiment, standing, look, row, is_relative=driver.is_relative)
                point = Point(point.day, lift, low, high, brief(needed))
            points[arm].append(point)
    if leader not in points:
        return None
    harmed = {alarm.series[0] for alarm in looks[-1].alarms}
    in_order = sorted(points, key=lambda arm: (arm != leader, arm not in harmed, arm))
    arms = [Arm(name=names[arm], is_harmed=arm in harmed, points=points[arm]) for arm in in_order]
    return Path(planned_days=plan.days, arms=arms[:_MOST_ARMS])


def _needed(
    experiment: Experiment, standing: Standing, look: Look, row: Fact, *, is_relative: bool
) -> float | None:
    """Return the lift at which a claim would have passed on a day, if any would."""
    decision, claims = experiment.decision, experiment.design.claims or ()
    is_over = decision and not standing.is_pending and look.at > decision.completed_at
    is_migrated = decision and decision.is_migrated
    if look.untimely or look.problems or is_over or is_migrated or series_of(row) not in claims:
        return None
    margin = margin_for(row, experiment.design, experiment.rules)
    threshold = (standing.threshold or 0) / len(claims)
    if experiment.aims_at_no_harm:
        threshold = experiment.rules.settings.alpha
    found, z = estimate(row, relative=is_relative), score(row, margin)
    if found is None or z is None or (margin and margin.is_relative != is_relative):
        return None
    floor = -margin.size if margin else 0.0
    # With the error that its own test implies, the lift is past this exactly when it passed.
    error = (found.gain - floor) / z if abs(z) > 1 else found.error
    gain = floor + error * z_needed(threshold, 1 if row.is_sequential else look.share)
    return gain if row.higher_is_better else -gain
