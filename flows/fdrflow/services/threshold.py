"""What set a decision's threshold."""

from collections.abc import Iterator

import sqlalchemy as sa

import fdrcore
from fdrflow.config.settings import Settings
from fdrflow.domain.wording import counted
from fdrstore.bulk import Record
from fdrstore.ledger import history


def what_set_it(
    connection: sa.Connection, decision: Record, settings: Settings, batches: list[Record]
) -> Iterator[str]:
    procedure = fdrcore.create(settings.procedure, **settings.params)
    yield f"{procedure.name}: {procedure.summary}"
    earlier, own = batches[: decision["batch"] - 1], batches[decision["batch"] - 1]
    if procedure.batched:
        tests, found = (sum(row[key] for row in earlier) for key in ("tests", "discoveries"))
        budget = earlier[-1]["budget"] if earlier else procedure.budget
        yield (
            f"{_record(tests, found, 'batch')} and had {budget:.3g} of error budget in hand, "
            f"which gave the batch a level of {decision['level']:.3g}."
        )
        if own["tests"] > 1:
            yield (
                f"The batch's {own['tests']:,} results share that level, and each discovery "
                "among them raises the threshold for all."
            )
    else:
        key = decision["family"], decision["epoch"], decision["sequence"]
        found, last = history.discoveries_before(connection, *key)
        ago = f", the last {counted(decision['sequence'] - last, 'test')} earlier" if last else ""
        yield (
            f"{_record(decision['sequence'] - 1, found, 'test')}{ago}, which gave this test a "
            f"level of {decision['level']:.3g}."
        )
    if decision["threshold"] < 0:
        yield "With no budget to spend, no p-value could have been a discovery."
    elif decision["threshold"] == settings.params.get("max_p"):
        yield f"The threshold is capped at {decision['threshold']:g}, the family's max_p."


def _record(tests: int, found: int, unit: str) -> str:
    if not tests:
        return f"Before this {unit} the family had tested nothing"
    made = counted(found, "discovery", "discoveries")
    return f"Before this {unit} the family had made {made} in {counted(tests, 'test')}"
