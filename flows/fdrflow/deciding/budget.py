"""A family's error budget: its procedure, fed with one-sided or with bare p-values."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import fdrcore
from fdrcore.step_down import Deposit, Start
from fdrflow.model.errors import FamilyError
from fdrflow.model.records import Epoch
from fdrflow.model.rules import Settings

Overlaps = Mapping[str, Sequence[int]]
"""A file's `lags` or `decision_times`, for the procedures that take them."""

_NO_DEPOSITS: Mapping[str, Deposit] = {}


class Test(NamedTuple):
    """One experiment, as far as the budget knows it."""

    p_value: float
    claims: int = 1
    weight: float = 1.0
    is_bare: bool = False
    place: int | None = None
    """The started test that it finishes, where a registration fixed its threshold."""


class Tested(NamedTuple):
    level: float
    threshold: float


def in_days(time: datetime) -> float:
    """Return a time on the clock of the deposits."""
    return time.timestamp() / 86_400


class Budget:
    """An epoch's procedure.

    Bare p-values are tested as given, until the family has a result with a direction. From then on
    it `is_signed`: thresholds are capped for one-sided tests, and a bare discovery pays as a miss,
    so that a harm can never fund a ship.
    """

    def __init__(self, settings: Settings, epoch: Epoch | None = None) -> None:
        self._settings = settings
        self.is_signed = bool(epoch and epoch.is_signed)
        try:
            if epoch and epoch.state is not None:
                self.procedure = fdrcore.restore(epoch.state)
            else:
                self.procedure = fdrcore.create(settings.procedure, **settings.params)
        except ValueError as error:
            raise FamilyError(f"{error}. Run `fdrflow verify`") from None

    @property
    def deposits(self) -> Mapping[str, Deposit]:
        """Return the unsettled deposits, by the ids of their experiments' decisions."""
        investing = self._investing
        return investing.deposits if investing else _NO_DEPOSITS

    def sign(self) -> None:
        """Take one-sided p-values from now on."""
        if not (self.is_signed or self._investing):
            saved = self.procedure.to_dict()
            saved["params"]["max_p"] = self._settings.cap
            self.procedure = fdrcore.restore(saved)
        self.is_signed = True

    def test(
        self,
        tests: Sequence[Test],
        night: datetime | None = None,
        starts: Mapping[str, Start] | None = None,
        overlaps: Overlaps | None = None,
    ) -> list[Tested]:
        """Test one batch. While experiments hold deposits, also settle and raise those."""
        if investing := self._investing:
            return self._invest(investing, tests, night, starts or {})
        p_values = [1.0 if test.is_bare and self.is_signed else test.p_value for test in tests]
        # Those with no fixed threshold go first, so that no level follows from their own batch.
        fresh = [p for p, test in zip(p_values, tests, strict=True) if test.place is None]
        if self.procedure.takes_e_values:
            fresh = [1 / p if p else math.inf for p in fresh]
        tested = iter(_tested(self.procedure.test(fresh, **overlaps or {})))
        return [
            next(tested) if test.place is None else self._finish(test.place, p)
            for p, test in zip(p_values, tests, strict=True)
        ]

    def close(self, key: str, test: Test | None) -> None:
        """Decide an experiment that holds a deposit for good: as a discovery, given its test."""
        assert self._investing is not None
        if test is None or (test.is_bare and self.is_signed):
            test = Test(1.0)
        self._investing.look(key, test.p_value, claims=test.claims, last=True)

    def start(self) -> fdrcore.Started:
        """Fix a threshold for a test that has no result yet."""
        assert isinstance(self.procedure, fdrcore.OverlapProcedure)
        return self.procedure.start()

    def next_threshold(self, batch_size: int, weight: float = 1.0) -> float:
        """Return what the next result can count on. It is taken to be of the kind so far."""
        is_capped = self.is_signed or not self.procedure.tests
        cap = self._settings.cap if is_capped else None
        if investing := self._investing:
            return investing.next_threshold(batch_size, weight, cap=cap)
        return min(self.procedure.next_threshold(batch_size), cap or 1.0)

    @property
    def _investing(self) -> fdrcore.StepDownInvesting | None:
        return self.procedure if isinstance(self.procedure, fdrcore.StepDownInvesting) else None

    def _invest(
        self,
        investing: fdrcore.StepDownInvesting,
        tests: Sequence[Test],
        night: datetime | None,
        starts: Mapping[str, Start],
    ) -> list[Tested]:
        has_deposits = bool(starts or investing.deposits)
        if not (tests or has_deposits):
            return []
        p_values = [test.p_value for test in tests]
        claims = [1 if test.is_bare else test.claims for test in tests]
        weights = [test.weight for test in tests]
        earns = [not (test.is_bare and self.is_signed) for test in tests]
        options: dict[str, Any] = {
            # The usual batch has none of these, and is much quicker without them.
            "claims": claims if max(claims, default=1) > 1 else None,
            "weights": weights if set(weights) - {1.0} else None,
            "earns": None if all(earns) else earns,
            "cap": self._settings.cap if self.is_signed or has_deposits else None,
        }
        if not has_deposits:
            return _tested(investing.test(p_values, **options))
        day = in_days(night) if night else None
        return _tested(investing.night(day, starts=starts, p=p_values, **options))

    def _finish(self, place: int, p_value: float) -> Tested:
        assert isinstance(self.procedure, fdrcore.OverlapProcedure)
        [started] = (test for test in self.procedure.unfinished if test.position == place)
        self.procedure.finish(place, p_value)
        return Tested(started.level, started.threshold)


def usual_batch_size(epoch: Epoch) -> int:
    return max(round(epoch.tests / epoch.batches), 1) if epoch.batches else 1


def _tested(outcome: fdrcore.Outcome) -> list[Tested]:
    return list(map(Tested, outcome.levels.tolist(), outcome.thresholds.tolist()))
