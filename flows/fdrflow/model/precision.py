"""What two arms' own figures say of the size and the precision of an effect."""

import math

from fdrflow.model.records import Fact

Pair = tuple[float, float]
"""The control's figure, and then the treatment's."""


def note_precision(
    row: Fact,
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
