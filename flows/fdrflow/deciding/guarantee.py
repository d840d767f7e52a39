"""What a family's procedure promises, and the warnings when it can no longer find anything."""

import shlex

import fdrcore
from fdrflow.model.notices import Kind, notice
from fdrflow.model.records import Epoch, Notice
from fdrflow.model.thresholds import p_needed

# Under this, an experiment needs over three times the users that p <= 0.05 asks, at 80% power.
LOWEST_USEFUL_THRESHOLD = 1e-5

_KEPT_UNDER_ALPHA = {
    fdrcore.ErrorRate.FDR: "the expected share of false discoveries (FDR)",
    fdrcore.ErrorRate.MFDR: "expected false discoveries over expected discoveries (mFDR)",
    fdrcore.ErrorRate.FWER: "the chance of any false discovery (FWER)",
    fdrcore.ErrorRate.FDX: "the chance of too large a share of false discoveries (FDX)",
}


def trouble(epoch: Epoch) -> Notice | None:
    restart = (
        f"`fdrflow restart {shlex.quote(epoch.family)} --reason …` begins a new budget, "
        "with a new guarantee that does not extend the old one."
    )
    if epoch.stopped:
        text = f"{epoch.stopped} Every later experiment is inconclusive. {restart}"
        return notice(Kind.STOPPED, epoch.epoch, text, family=epoch.family)
    threshold = epoch.next_threshold
    if threshold is None or threshold >= LOWEST_USEFUL_THRESHOLD:
        return None
    return notice(
        Kind.STARVED,
        epoch.epoch,
        f"The threshold has fallen to {max(p_needed(threshold, epoch), 0):.2g}, too low for most "
        "experiments to reach. A win would raise it, and `fdrflow plan` sizes an experiment for "
        f"it. Otherwise {restart}",
        family=epoch.family,
    )


def guarantee_text(procedure: str, alpha: float) -> str:
    guarantee = fdrcore.lookup(procedure).guarantee
    promise = f"{procedure} aims at an error rate of {alpha:g}, with no proof behind it."
    if kept := _KEPT_UNDER_ALPHA.get(guarantee.error_rate):
        promise = f"{procedure} keeps {kept} at or under {alpha:g}, given {guarantee.dependence}."
    promise += " Each experiment is one test."
    if procedure != fdrcore.StepDownInvesting.name:
        promise += " A ship counts as true if any of its arms is really better."
    return f"{promise} {guarantee.conditions}".strip()
