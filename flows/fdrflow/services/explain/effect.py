"""What `explain` says of the size of an effect."""

from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from fdrflow.domain import reasons
from fdrflow.domain.directions import is_better
from fdrflow.domain.wording import counted
from fdrflow.services.metric_history import MetricHistory, stored_histories
from fdrstore.records import Decision, Epoch, Result


def measured(row: Result) -> str:
    if row.effect is None:
        return "No effect was given."
    direction = {True: ", the good direction", False: ", the bad direction", None: ""}[
        None if row.doubt else is_better(row)
    ]
    return f"The effect is {row.effect:+.3g}{direction}."


class Sizes:
    """Fits each metric's prior once, however many of an experiment's arms ask for it."""

    def __init__(self, connection: sa.Connection, epochs: Sequence[Epoch]) -> None:
        self._connection, self._epochs = connection, epochs
        self._histories: dict[tuple[str, str], MetricHistory] = {}

    def of(self, decision: Decision) -> Iterator[tuple[str, str]]:
        if interval := reasons.interval_text(decision).strip(" ()"):
            zero = "leaves out" if decision.discovery else "includes"
            yield (
                "Interval",
                f"{interval.capitalize()}: the effects that this result does not rule out at its "
                f"threshold. That {zero} 0.",
            )
        if decision.effect is not None:
            yield "Adjusted", self._adjusted(decision)

    def _adjusted(self, decision: Decision) -> str:
        history = self._history(decision.family, decision.metric)
        name = decision.experiment_id, decision.variant
        place = next(
            place
            for place, row in enumerate(history.rows)
            if (row.experiment_id, row.variant) == name and row.epoch == decision.epoch
        )
        if obstacle := history.obstacle([place]):
            return f"No estimate ({obstacle})."
        return (
            f"About {history.adjusted(place):+.3g} once luck is allowed for, judging by the "
            f"family's {counted(len(history.rows), 'result')} on this metric. It is an estimate "
            "that moves as results come in, and no part of the decision."
        )

    def _history(self, family: str, metric: str) -> MetricHistory:
        if (family, metric) not in self._histories:
            epochs = [epoch for epoch in self._epochs if epoch.family == family]
            found = stored_histories(self._connection, epochs, metric)
            self._histories[family, metric] = found[metric]
        return self._histories[family, metric]
