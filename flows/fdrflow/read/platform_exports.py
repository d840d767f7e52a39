"""Reading GrowthBook's and Statsig's exported files by the rules that hold for their APIs."""

import math

from fdrcore import summary_tests
from fdrcore.two_sample import Alternative
from fdrflow.model import fields
from fdrflow.model.precision import note_precision
from fdrflow.model.reasons import Code, because
from fdrflow.read.platform_figures import (
    ArmSummary,
    Figures,
    Lift,
    MetricSetup,
    from_growthbook,
    sides_of,
)
from fdrflow.read.rows import Row
from fdrflow.read.values import Values


def read_growthbook(row: Row, values: Values, alternative: Alternative) -> bool:
    """Test a row by its arms' figures, and say whether they allowed that.

    The export does not say whether it is sequential, so a claim's p-value is never smaller than
    GrowthBook's own. Its effect stays a share of the control's mean.
    """
    assert row.control is not None
    control, treatment = _summary(row.control, values), _summary(row, values)
    if control is None or treatment is None:
        return False
    setup, lift = MetricSetup(), _lift(row, values)
    p_value = values.glance(row, "p_value", values.number)
    if row.has("p_value") and (p_value is None or not 0 <= p_value <= 1):
        return False  # It was edited, so it is read, or refused, as any other table's is.
    if level := values.reading.confidence_level:
        setup = setup._replace(level=level)
    if all(
        math.isclose(arm.total, arm.users * arm.mean, rel_tol=1e-3) for arm in (control, treatment)
    ):
        setup = setup._replace(counted_users=(control.users, treatment.users))
    figures = from_growthbook(control, treatment, lift, setup)
    if figures is None:
        row.suspect(because(Code.NO_VALID_TEST))
        return False
    try:
        _test(row, figures, alternative)
    except ValueError as error:
        row.blame("p_value", f"no p-value can be computed: {error}")
        return True
    if row.role == "primary" and (figures.sequential_p_value or 0) > (row.p_value or 0):
        row.p_value, row.test = figures.sequential_p_value, None
    if row.relative_effect is not None:
        row.effect, row.std_error = row.relative_effect, row.relative_error
        if lift and abs(lift.size - row.effect) < (row.std_error or 0) / 100:
            row.effect = lift.size  # The same but for rounding, and it is what people saw.
    return True


def is_one_sided(row: Row, values: Values) -> bool:
    """Say whether Statsig's p-value is one-sided, by its interval. Doubt a row that is unclear."""
    reach = values.glance(row, "reach", values.number)
    p_value = values.glance(row, "p_value", values.number)
    if not (reach and p_value and row.effect):
        return False
    if p_value > 0.5 and abs(row.effect) > reach:
        return True  # It moved the way that the test did not look.
    sides = sides_of(p_value, row.effect, reach)
    # The sides make no odds to a result that is overwhelming, or far from significant.
    if sides is None and p_value > 1e-12 and abs(row.effect) > reach / 2:
        row.suspect(because(Code.SIDES_UNKNOWN))
    return sides == 1


def ran_to_its_target(row: Row, values: Values) -> bool:
    """Say whether it ran as long as planned. Statsig then makes no allowance for peeking."""
    target = values.glance(row, "target_duration", values.number)
    actual = values.glance(row, "actual_duration", values.number)
    return bool(target and actual and actual >= target)


def _summary(row: Row, values: Values) -> ArmSummary | None:
    users = values.glance(row, "users", values.count)
    total, mean, deviation = (
        values.glance(row, name, values.number) for name in ("total", "mean", "sd")
    )
    if not users or total is None or mean is None or deviation is None:
        return None
    return ArmSummary(users, total, mean, deviation) if 0 <= deviation < 1e150 else None


def _lift(row: Row, values: Values) -> Lift | None:
    ends = [values.glance(row, end, values.effect) for end in fields.INTERVAL]
    low, high = ends[0] or 0, ends[1] or 0
    if row.effect is None or (row.effect == 0 and low == high):
        return None
    p_value, chance = (
        values.glance(row, name, values.number) for name in ("p_value", "chance_to_win")
    )
    return Lift(row.effect, p_value, chance, (high - low) / 2)


def _test(row: Row, figures: Figures, alternative: Alternative) -> None:
    users, conversions, means, variances = figures[:4]
    assert users
    if conversions:
        found = summary_tests.from_rates(users, conversions, alternative)
    else:
        assert means and variances
        found = summary_tests.from_means(users, means, variances, alternative)
    row.p_value, row.effect, row.test = found.p_value, found.effect, found.method.value
    row.control_conversions, row.treatment_conversions = conversions or (None, None)
    row.control_mean, row.treatment_mean = means or (None, None)
    row.control_variance, row.treatment_variance = variances or (None, None)
    note_precision(row, users, conversions, means, variances)
    row.suspect(figures.doubt)
