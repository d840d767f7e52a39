"""The engine of the rules for overlapping tests, of Zrnic, Ramdas and Jordan (2021).

Positions count from 1 over the whole stream. Test i may use the result of test j once j has
finished (decision_times[j] < i) and is independent of it (j < i - lags[i]). Until then the two
conflict and the result waits. A result that has been usable once must stay usable.

`test` takes p-values and their conflicts together. `start` and `finish` take them as they happen:
a test's decision time is then the number of tests that have started when it finishes.
"""

import copy
import heapq
import math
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


class Started(NamedTuple):
    """A test whose threshold is fixed. Positions count from 1 over all of a procedure's tests."""

    position: int
    level: float
    threshold: float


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
        # By position, each test that has no p-value yet, and what it will pay unless it is free.
        self._unfinished: dict[int, tuple[Started, float]] = {}

    @property
    def unfinished(self) -> tuple[Started, ...]:
        """The tests that have started and not finished, earliest first."""
        return tuple(started for started, _ in self._unfinished.values())

    def start(self) -> Started:
        """Fix the next test's threshold, from the results that are in. It counts in `tests` now.

        Until `finish` is given its p-value, later tests assume the worst of it.
        """
        self._check_conflicts_allowed()
        self._tests += 1
        due, level = self._offer(self._tests, self._tests)
        started = Started(self._tests, level, self._threshold(level))
        self._unfinished[self._tests] = started, due
        return started

    def finish(self, position: int, p: float) -> bool:
        """Judge a started test against its threshold, and say whether it is a discovery.

        Tests may finish in any order. Finish one that was abandoned with a p-value of 1.

        Raises:
            ValueError: If no such test is unfinished, or p is not in [0, 1]. Nothing changes then.
        """
        if validation.whole_number("position", position, minimum=1) not in self._unfinished:
            raise ValueError(
                f"No test is unfinished at position {position}. Give a position that start() "
                "returned, and finish each test once."
            )
        if not 0 <= (value := validation.number("p", p)) <= 1:
            raise ValueError(f"p must be in [0, 1], not {value}. The test is still unfinished.")
        started, due = self._unfinished.pop(position)
        rejected = value <= started.threshold
        self._record(value, due, started.position, self._tests, rejected)
        self._discoveries += rejected
        return rejected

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
        self._check_conflicts_allowed()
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

    def _check_conflicts_allowed(self) -> None:
        """Raise a ValueError if the parameters void the guarantee once tests conflict."""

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
            due, level = self._offer(position, bound)
            threshold = self._threshold(level)
            levels.append(level)
            thresholds.append(threshold)
            self._record(value, due, position, end, value <= threshold)
        return np.array(levels), np.array(thresholds)

    def _offer(self, position: int, bound: int) -> tuple[float, float]:
        """Return what is due and the level, for a test independent of all those before `bound`."""
        self._release(position, bound)
        due = self._due(position)
        return due, self._level(due)

    def _record(self, p: float, due: float, position: int, end: int, rejected: bool) -> None:
        candidate = self._is_candidate(p)
        if not candidate:
            self._spent += due
        if rejected or candidate:
            heapq.heappush(self._running, (end, Result(position, end, rejected)))

    def _release(self, position: int, bound: int) -> None:
        self._independent_before = bound
        while self._running and self._running[0][0] < position:
            heapq.heappush(self._finished, heapq.heappop(self._running)[1])
        usable = []
        while self._finished and self._finished[0].position < bound:
            usable.append(heapq.heappop(self._finished))
        if usable:
            self._learn(usable, position)

    def _waiting(self) -> list[Result]:
        return sorted([*self._finished, *(result for _, result in self._running)])

    def _committed(self) -> float:
        """Return the payments so far, and those that the unfinished tests may yet make."""
        return self._spent + math.fsum(due for _, due in self._unfinished.values())

    def _may_yet_reject(self) -> bool:
        return any(started.level for started in self.unfinished)

    def _at_best(self) -> Self:
        """Return a throwaway copy that knows all results, with the unfinished tests as free."""
        free = [Result(position, self._tests, False) for position in self._unfinished]
        return self._knowing(sorted([*self._waiting(), *free]))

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
        state: dict[str, Any] = {
            "independent_before": self._independent_before,
            "spent": self._spent,
            "waiting": [list(result) for result in self._waiting()],
        }
        if self._unfinished:
            state["unfinished"] = [
                [started.position, started.level, due] for started, due in self._unfinished.values()
            ]
        return state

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
        taken = {result.position for result in self._waiting()}
        for saved_position, saved_level, due in state.get("unfinished", ()):
            position = validation.whole_number("an unfinished position", saved_position, minimum=1)
            if position > self._tests or position in taken:
                raise ValueError(f"the test at position {position} cannot be unfinished.")
            taken.add(position)
            level = validation.non_negative("a level", saved_level)
            started = Started(position, level, self._threshold(level))
            self._unfinished[position] = started, validation.non_negative("a payment", due)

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
