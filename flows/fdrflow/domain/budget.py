"""A family's error budget: its procedure, or one copy of it for each direction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import fdrcore
from fdrflow.domain.errors import FamilyError
from fdrflow.domain.hypotheses import Direction, Hypothesis
from fdrflow.domain.settings import Settings
from fdrstore.records import Epoch

Overlaps = Mapping[str, Sequence[int]]
"""A file's `lags` or `decision_times`, for the procedures that take them."""


class Tested(NamedTuple):
    level: float
    threshold: float
    discovery: bool


class Budget:
    """`gains` tests every hypothesis, unless there is a procedure for `harms`."""

    def __init__(self, gains: fdrcore.Procedure, harms: fdrcore.Procedure | None) -> None:
        self.gains = gains
        self.harms = harms
        self._procedures = [gains, harms] if harms else [gains]

    @classmethod
    def fresh(cls, settings: Settings) -> Self:
        def create() -> fdrcore.Procedure:
            return fdrcore.create(settings.procedure, **settings.params)

        return cls(create(), create() if settings.separate else None)

    @classmethod
    def of(cls, epoch: Epoch, settings: Settings) -> Self:
        """Return an epoch's budget as it stands."""
        try:
            if epoch.state is None:
                return cls.fresh(settings)
            harms = fdrcore.restore(epoch.harm_state or {}) if settings.separate else None
            budget = cls(fdrcore.restore(epoch.state), harms)
        except ValueError as error:
            raise FamilyError(str(error)) from None
        if (budget.tests, budget.discoveries) != (epoch.tests, epoch.discoveries):
            raise FamilyError("its stored state does not match its decisions; run `fdrflow verify`")
        return budget

    @property
    def tests(self) -> int:
        """Those that are decided."""
        return sum(procedure.tests for procedure in self._procedures) - len(_unfinished(self.gains))

    def start(self) -> fdrcore.Started:
        """Fix a threshold for a test that has no result yet."""
        if not isinstance(self.gains, fdrcore.OverlapProcedure):
            raise ValueError(f"{self.gains.name} cannot fix a threshold before a result")
        return self.gains.start()

    @property
    def discoveries(self) -> int:
        return sum(procedure.discoveries for procedure in self._procedures)

    @property
    def harm_budget(self) -> float | None:
        return self.harms.budget if self.harms else None

    def test(self, batch: Sequence[Hypothesis], overlaps: Overlaps | None = None) -> list[Tested]:
        """Spend budget on one batch, and return an outcome for each hypothesis in its order."""
        if self.harms is None:
            return _test(self.gains, batch, overlaps or {})
        outcomes = {
            side: iter(_test(procedure, [one for one in batch if one.direction == side], {}))
            for side, procedure in zip(Direction, self._procedures, strict=True)
        }
        return [next(outcomes[Direction(str(one.direction))]) for one in batch]

    def next_threshold(self, batches: int) -> float:
        return self.gains.next_threshold(self.usual_batch_size(batches))

    def usual_batch_size(self, batches: int) -> int:
        return max(round(self.gains.tests / batches), 1) if batches else 1

    def saved_in(self, epoch: Epoch, batches: int) -> Epoch:
        """Return the epoch with all that follows from this budget."""
        stopped = self.harms and self.harms.stopped
        return replace(
            epoch,
            state=self.gains.to_dict(),
            harm_state=self.harms.to_dict() if self.harms else None,
            batches=batches,
            tests=self.tests,
            discoveries=self.discoveries,
            next_threshold=self.next_threshold(batches),
            budget=self.gains.budget,
            stopped=self.gains.stopped or (f"For harms only: {stopped}" if stopped else None),
        )


def _unfinished(procedure: fdrcore.Procedure) -> tuple[fdrcore.Started, ...]:
    return procedure.unfinished if isinstance(procedure, fdrcore.OverlapProcedure) else ()


def _test(
    procedure: fdrcore.Procedure, batch: Sequence[Hypothesis], overlaps: Overlaps
) -> list[Tested]:
    """Those with no fixed threshold go first, so that no level follows from their own batch."""
    fresh = [one.result for one in batch if one.place is None]
    evidence = [one.e_value if procedure.takes_e_values else one.p_value for one in fresh]
    outcome = procedure.test(evidence, **overlaps)  # type: ignore[arg-type]
    columns = outcome.levels.tolist(), outcome.thresholds.tolist(), outcome.rejected.tolist()
    tested = map(Tested, *columns)
    if len(fresh) == len(batch):
        return list(tested)
    started = {one.position: one for one in _unfinished(procedure)}

    def finish(place: int, p: float) -> Tested:
        if place not in started or not isinstance(procedure, fdrcore.OverlapProcedure):
            raise ValueError(f"no test is unfinished at place {place}")
        return Tested(started[place].level, started[place].threshold, procedure.finish(place, p))

    return [
        next(tested) if one.place is None else finish(one.place, one.result.p_value)
        for one in batch
    ]
