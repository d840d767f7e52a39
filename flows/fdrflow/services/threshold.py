"""What set a decision's threshold."""

from collections.abc import Iterator

import sqlalchemy as sa

import fdrcore
from fdrflow.domain.settings import Settings
from fdrflow.domain.wording import counted
from fdrstore.ledger import history
from fdrstore.records import Batch, Decision


def what_set_it(
    connection: sa.Connection, decision: Decision, settings: Settings, batches: list[Batch]
) -> Iterator[str]:
    procedure = fdrcore.create(settings.procedure, **settings.params)
    yield f"{procedure.name}: {procedure.summary}"
    past = history.past_of(connection, decision, whole_batches=procedure.batched)
    if procedure.batched:
        earlier, own = batches[: decision.batch - 1], batches[decision.batch - 1]
        left = [one.harm_budget if decision.direction == "worse" else one.budget for one in earlier]
        yield (
            f"{_record(past.tests, past.discoveries, 'batch')} and had "
            f"{left[-1] if left else procedure.budget:.3g} of error budget in hand, "
            f"which gave the batch a level of {decision.level:.3g}."
        )
        if own.tests > 1:
            yield (
                f"The batch's {own.tests:,} results share that level, and each discovery "
                "among them raises the threshold for all."
            )
    else:
        last = past.last_discovery
        ago = f", the last {counted(decision.sequence - last, 'test')} earlier" if last else ""
        yield (
            f"{_record(past.tests, past.discoveries, 'test')}{ago}, which gave this test a "
            f"level of {decision.level:.3g}."
        )
    if decision.threshold < 0:
        yield "With no budget to spend, no p-value could have been a discovery."
    elif decision.threshold == settings.params.get("max_p"):
        yield f"The threshold is capped at {decision.threshold:g}, the family's max_p."


def _record(tests: int, found: int, unit: str) -> str:
    if not tests:
        return f"Before this {unit} the family had tested nothing"
    made = counted(found, "discovery", "discoveries")
    return f"Before this {unit} the family had made {made} in {counted(tests, 'test')}"
