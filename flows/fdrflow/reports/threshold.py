"""Why a threshold stands where it does, in words that need no statistics."""

from collections.abc import Iterator
from functools import cache

from fdrstore.ledger.history import count_in_batch

import fdrcore
from fdrcore.step_down import StepDownInvesting
from fdrflow.deciding.budget import Budget
from fdrflow.model.names import Direction
from fdrflow.model.records import Batch, Decision, Epoch
from fdrflow.model.settings import Settings
from fdrflow.model.wording import counted
from fdrstore.ledger import history
from fdrstore.ledger.database import Connection

_BUDGETS: dict[str | None, str] = {
    None: "the family",
    Direction.BETTER: "the budget for improvements",
    Direction.WORSE: "the budget for harms",
}


def budget_name(direction: str | None) -> str:
    return _BUDGETS[direction]


def what_set_it(
    connection: Connection, decision: Decision, settings: Settings, batches: list[Batch]
) -> Iterator[str]:
    """Account for one decision's threshold."""
    procedure = fdrcore.create(settings.procedure, **settings.params)
    if decision.place is not None:
        yield from _at_registration(decision.place, batches)
        yield _rule(procedure)
        return
    past = history.past_of(connection, decision, whole_batches=procedure.batched)
    record = f"{budget_name(decision.direction)} had {_record(past.tests, past.discoveries)}"
    if procedure.batched:
        earlier = batches[: decision.batch - 1]
        left = [one.harm_budget if decision.direction == "worse" else one.budget for one in earlier]
        in_hand = left[-1] if left else procedure.budget
        yield f"Before this batch {record}, with {in_hand:.3g} of error budget in hand."
    else:
        last = past.last_discovery
        ago = f", the last {counted(decision.sequence - last, 'test')} earlier" if last else ""
        yield f"Before this test {record}{ago}."
    yield _rule(procedure)
    if procedure.batched and (sharing := count_in_batch(connection, decision)) > 1:
        yield (
            f"{sharing:,} results drew on that budget together, and a discovery among them can "
            "loosen the threshold for the others."
        )
    if decision.threshold < 0:
        yield "With no budget to spend, no p-value could have been a discovery."
    elif decision.threshold == settings.params.get("max_p"):
        yield f"The threshold is capped at {decision.threshold:g}, the family's max_p."


def _at_registration(place: int, batches: list[Batch]) -> Iterator[str]:
    earlier = [one for one in batches if one.places < place]
    tests = sum(one.tests for one in earlier)
    record = _record(tests, sum(one.discoveries for one in earlier))
    yield f"It was fixed before the result was known, when the family had {record}."
    if running := place - 1 - tests:
        yield f"Budget was set aside for {counted(running, 'other test')} still running."


def where_it_stands(epoch: Epoch, settings: Settings) -> Iterator[str]:
    """Account for the threshold of a family's next experiment."""
    budget = Budget.of(epoch, settings)
    sides: dict[str | None, fdrcore.Procedure] = (
        {Direction.BETTER: budget.gains, Direction.WORSE: budget.harms}
        if budget.harms
        else {None: budget.gains}
    )
    if budget.harms:
        yield "Improvements and harms each have an error budget, and neither pays for the other."
    for direction, procedure in sides.items():
        size = usual_batch_size(procedure, epoch)
        threshold = procedure.next_threshold(size)
        among = f" in a batch of {size:,}" if procedure.batched and size > 1 else ""
        outlook = (
            f"Its next result{among} can count on a threshold of {threshold:.3g}."
            if threshold > 0
            else "It has nothing to spend on its next result."
        )
        opening = "Since the restart" if epoch.epoch > 1 else "So far"
        # A procedure also counts the tests that have started and have no result yet.
        record = _record(procedure.tests if budget.harms else budget.tests, procedure.discoveries)
        yield f"{opening} {budget_name(direction)} has {record}. {outlook}"
    yield _rule(budget.gains)


def usual_batch_size(procedure: fdrcore.Procedure, epoch: Epoch) -> int:
    """Return how many results one of an epoch's budgets has had in a batch, on average."""
    return Budget(procedure, None).usual_batch_size(epoch.batches)


def _record(tests: int, found: int) -> str:
    if not tests:
        return "tested nothing"
    return f"made {counted(found, 'discovery', 'discoveries')} in {counted(tests, 'test')}"


def _rule(procedure: fdrcore.Procedure) -> str:
    if isinstance(procedure, StepDownInvesting):
        how = (
            f"each discovery adds {procedure.alpha:g} to the budget, each miss costs about its "
            "threshold, and some is always kept for later. So discoveries loosen the threshold, "
            "and a run of misses tightens it"
        )
    elif _rewards_discoveries(procedure.name):
        how = (
            "a discovery leaves more for later tests than a miss does. So the threshold is "
            "looser after discoveries, and tighter after a run of misses"
        )
    else:
        how = "each test gets a share of one fixed budget, and a discovery earns nothing back"
    return f"Under {procedure.name}, {how}."


@cache
def _rewards_discoveries(name: str) -> bool:
    """Ask the procedure itself, so that the words cannot drift from what it does."""

    def threshold_after(p: float) -> float:
        procedure = fdrcore.create(name)
        for _ in range(3):
            procedure.test([1 / p if procedure.takes_e_values else p])
        return procedure.next_threshold()

    # The miss is one that no rule sets aside as too small or too large to count.
    return threshold_after(1e-12) > threshold_after(0.4)
