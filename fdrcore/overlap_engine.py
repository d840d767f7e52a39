"""The engine of the rules for overlapping tests, of Zrnic, Ramdas and Jordan (2021).

Positions count from 1 over the whole stream. Test i may use the result of test j once j has
finished (decision_times[j] < i) and is independent of it (j < i - lags[i]). Until then the two
conflict and the result waits. A result that has been usable once must stay usable.
"""

import copy
import heapq
from abc import abstractmethod
from array import array
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from fdrcore import validation
from fdrcore.procedure import Outcome, Procedure
from fdrcore.validation import Floats, Integers


class Result(NamedTuple):
    """A discovery, or a candidate that was not one. Other results change no later level."""

    position: int
    decision_time: int
    rejected: bool


class OverlapProcedure(Procedure):
    """An online rule whose levels use only the results that a test does not conflict with."""

    # Where the stream is cut matters, since a batch conflicts with itself by default.
    batched = True
    conflict_keywords = ("decision_times", "lags")
    # A threshold is fixed when the test starts, before there is a sign to choose a copy by.
    suits_separate_directions = False

    def __init__(self, *, alpha: float, max_p: float | None) -> None:
        super().__init__(alpha=alpha, max_p=max_p)
        self._independent_before = 1
        self._spent = 0.0
        # Two heaps of waiting results: by decision time and then, once that is past, by position.
        self._running: list[tuple[int, Result]] = []
        self._finished: list[Result] = []

    def test(
        self,
        p: ArrayLike,
        *,
        decision_times: ArrayLike | None = None,
        lags: ArrayLike | None = None,
    ) -> Outcome:
        """Decide one batch of p-values, given in the order in which their tests started.

        With neither keyword, the tests of the batch all conflict with each other.

        Args:
            p: The p-values.
            decision_times: For each test, the position of the last test to start before it
                finished; its own position if none did. Positions count from 1 over all calls.
            lags: For each test, how many of the tests just before it, in any call, it may depend
                on. A lag may exceed the one before it by at most 1.

        Raises:
            ValueError: If a p-value or a conflict is not valid. Nothing is tested then.
        """
        if decision_times is None and lags is None:
            return super().test(p)
        values = validation.p_values(p)
        positions = self._positions(len(values))
        ends = positions if decision_times is None else _read_times(decision_times, positions)
        bounds = positions if lags is None else self._read_lags(lags, positions)
        return self._conclude(values, *self._advance(values, ends, bounds))

    @abstractmethod
    def _due(self, position: int) -> float:
        """Return what the test at `position` may spend, given the results learnt so far."""

    @abstractmethod
    def _level(self, due: float) -> float:
        """Return the level that `due` buys."""

    @abstractmethod
    def _learn(self, results: list[Result], position: int) -> None:
        """Take in results, earliest first, that the test at `position` is the first to use.

        It must rebind attributes and not change them in place: `_knowing` relies on that.
        """

    def _is_candidate(self, p: float) -> bool:
        """Say whether a test with this p-value turns out to cost nothing."""
        return False

    def _positions(self, count: int) -> Integers:
        return np.arange(self._tests + 1, self._tests + count + 1, dtype=np.int64)

    def _read_lags(self, lags: ArrayLike, positions: Integers) -> Integers:
        """Return, for each test, the position before which all tests are independent of it."""
        values = validation.whole_numbers("lags", lags, len(positions))
        bounds: Integers = np.maximum(positions - values, 1)
        previous = np.concatenate([[self._independent_before], bounds[:-1]])
        for i in np.flatnonzero(bounds < previous)[:1]:
            raise ValueError(
                f"lags[{i}] must be at most {positions[i] - previous[i]}, not {values[i]}: a lag "
                "may exceed the one before it by at most 1. Nothing was tested; raise the "
                "earlier lags to cover the same tests."
            )
        return bounds

    def _decide(self, p: Floats) -> tuple[Floats, Floats]:
        positions = self._positions(len(p))
        return self._advance(p, positions, np.full_like(positions, positions[0]))

    def _advance(self, p: Floats, ends: Integers, bounds: Integers) -> tuple[Floats, Floats]:
        levels, thresholds = array("d"), array("d")
        tests = zip(p.tolist(), ends.tolist(), bounds.tolist(), strict=True)
        for position, (value, end, bound) in enumerate(tests, self._tests + 1):
            self._independent_before = bound
            self._release(position)
            due = self._due(position)
            level = self._level(due)
            threshold = self._threshold(level)
            levels.append(level)
            thresholds.append(threshold)
            rejected, candidate = value <= threshold, self._is_candidate(value)
            if not candidate:
                self._spent += due
            if rejected or candidate:
                heapq.heappush(self._running, (end, Result(position, end, rejected)))
        return np.array(levels), np.array(thresholds)

    def _release(self, position: int) -> None:
        while self._running and self._running[0][0] < position:
            heapq.heappush(self._finished, heapq.heappop(self._running)[1])
        usable = []
        while self._finished and self._finished[0].position < self._independent_before:
            usable.append(heapq.heappop(self._finished))
        if usable:
            self._learn(usable, position)

    def _waiting(self) -> list[Result]:
        return sorted([*self._finished, *(result for _, result in self._running)])

    def _knowing(self, results: list[Result]) -> Self:
        """Return a throwaway copy whose next test can use these results."""
        ahead = copy.copy(self)
        ahead._learn(results, self._tests + 1)
        return ahead

    def _next_threshold(self, batch_size: int) -> float:
        finished = [result for result in self._waiting() if result.decision_time <= self._tests]
        ahead = self._knowing(finished)
        return self._threshold(ahead._level(ahead._due(self._tests + 1)))

    def _save_state(self) -> dict[str, Any]:
        return {
            "independent_before": self._independent_before,
            "spent": self._spent,
            "waiting": [list(result) for result in self._waiting()],
        }

    def _load_state(self, state: Mapping[str, Any]) -> None:
        self._independent_before = validation.whole_number(
            "independent_before", state["independent_before"], minimum=1
        )
        self._spent = validation.non_negative("spent", state["spent"])
        for saved_position, saved_end, rejected in state["waiting"]:
            position = validation.whole_number("a waiting position", saved_position, minimum=1)
            end = validation.whole_number("a decision time", saved_end, minimum=position)
            if position > self._tests or not isinstance(rejected, bool):
                raise ValueError(f"the waiting result at position {position} is not a past test's.")
            heapq.heappush(self._running, (end, Result(position, end, rejected)))
        if self._usable_discoveries() < 0:
            raise ValueError("more discoveries are waiting than were made.")

    def _usable_discoveries(self) -> int:
        """Count the discoveries that no longer wait. Only right between calls to `test`."""
        return self._discoveries - sum(result.rejected for result in self._waiting())


def _read_times(decision_times: ArrayLike, positions: Integers) -> Integers:
    ends = validation.whole_numbers("decision_times", decision_times, len(positions))
    for i in np.flatnonzero(ends < positions)[:1]:
        raise ValueError(
            f"decision_times[{i}] must be at least {positions[i]}, the test's own position, not "
            f"{ends[i]}. Nothing was tested; count positions from 1 over the whole stream."
        )
    return ends
