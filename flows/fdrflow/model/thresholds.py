"""Thresholds in the kind of p-value that people see on their platforms."""

from fdrflow.model.records import NO_HARM, Entry, Epoch
from fdrflow.model.rules import Settings
from fdrflow.model.wording import threshold_text


def p_needed(threshold: float, epoch: Epoch | None) -> float:
    """Return a family's threshold as the p-value that a platform shows for one comparison.

    Thresholds are stored one-sided, unless the family has only ever tested bare p-values.
    """
    if epoch and epoch.tests and not epoch.is_signed:
        return threshold
    settings = Settings(**epoch.settings) if epoch and epoch.settings else Settings({}, cap=1)
    return settings.for_one_comparison(threshold)


def threshold_told(entry: Entry, epoch: Epoch | None = None) -> str:
    """Say what a registered experiment can count on."""
    if entry.aim == NO_HARM:
        return "it aims at no harm, so it spends no budget"
    if entry.threshold is None:
        return "its threshold will be set by the next run"
    threshold = threshold_text(p_needed(entry.threshold, epoch))
    if entry.fixed:
        return f"its threshold is fixed at {threshold}"
    if entry.level:
        return f"its threshold is at least {threshold}"
    return f"its threshold is estimated at {threshold}, and moves with every decision"
