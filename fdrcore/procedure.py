"""The contract that every procedure keeps."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Final, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fdrcore import validation
from fdrcore.gamma import Gamma
from fdrcore.guarantee import Guarantee
from fdrcore.validation import Floats

REJECT_NOTHING: Final = -1.0
"""The threshold at a level of 0. A threshold of 0 would still reject p = 0."""

STATE_FORMAT: Final = 1


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    """The decisions on one batch, with one entry per p-value in the order given.

    Attributes:
        rejected: Whether each is a discovery; always equal to `p <= thresholds`.
        levels: The paper's alpha_t; for a batch rule, the level of the whole batch.
        thresholds: The cut-off that was applied; `REJECT_NOTHING` where the level is 0.
    """

    rejected: NDArray[np.bool_]
    levels: NDArray[np.float64]
    thresholds: NDArray[np.float64]


class Procedure(ABC):
    """A rule that decides a stream of hypotheses under one error budget.

    Attributes:
        name: The name that `fdrcore.create` takes.
        summary: What the procedure does, in one sentence.
        batched: Whether it matters how the stream is cut into batches. If not, this is an online
            rule, which takes one p-value after another.
        takes_e_values: Whether `test` takes e-values in place of p-values.
        conflict_keywords: The keywords of `test` that state which tests overlap, if it has any.
        suits_separate_directions: Whether two copies can share a family, each taking the
            two-sided p-values of the results on its side.
        guarantee: The error rate that is controlled, and under what conditions.
    """

    name: ClassVar[str]
    summary: ClassVar[str]
    batched: ClassVar[bool]
    takes_e_values: ClassVar[bool] = False
    conflict_keywords: ClassVar[tuple[str, ...]] = ()
    suits_separate_directions: ClassVar[bool] = True
    guarantee: ClassVar[Guarantee]

    def __new__(cls, /, *_args: object, **params: object) -> Self:
        # Python's own TypeError for a misspelt keyword would not suggest the right one.
        validation.refuse_unknown(f"parameter of {cls.name}", params, cls.parameter_names())
        return super().__new__(cls)

    def __init__(self, *, alpha: float, max_p: float | None) -> None:
        # A subclass keeps each of its parameters as `_<name>`, where `params` finds it.
        self._alpha = validation.fraction("alpha", alpha)
        self._max_p = None if max_p is None else validation.fraction("max_p", max_p, allow_one=True)
        self._largest_threshold = self._max_p or 1.0
        self._tests = 0
        self._discoveries = 0

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value!r}" for name, value in self.params.items())
        return f"{type(self).__name__}({params})"

    @classmethod
    def parameter_names(cls) -> tuple[str, ...]:
        """Return the names of the parameters that this procedure takes."""
        return _keywords(cls)

    @property
    def params(self) -> dict[str, Any]:
        """The parameters as plain values, every default resolved, as `create` takes them."""
        values = {name: getattr(self, f"_{name}") for name in self.parameter_names()}
        return {
            name: value.to_param() if isinstance(value, Gamma) else value
            for name, value in values.items()
        }

    @property
    def alpha(self) -> float:
        """The bound on the error rate."""
        return self._alpha

    @property
    def tests(self) -> int:
        """The number of hypotheses tested so far."""
        return self._tests

    @property
    def discoveries(self) -> int:
        """The number of hypotheses rejected so far."""
        return self._discoveries

    @property
    @abstractmethod
    def budget(self) -> float:
        """The error budget that remains; never negative. Each kind of rule defines its own."""

    @property
    @abstractmethod
    def stopped(self) -> str | None:
        """Why the procedure can never reject again, or None while it still can."""

    def test(self, p: ArrayLike) -> Outcome:
        """Decide one batch of p-values. An online rule takes them in the order given.

        An empty batch changes nothing. With `takes_e_values` the entries are e-values, and the
        thresholds apply to min(1, 1 / e).

        Raises:
            ValueError: If any entry is not a number in [0, 1], or for e-values is not 0 or more.
                Nothing is tested then.
        """
        values = validation.e_values_as_p(p) if self.takes_e_values else validation.p_values(p)
        if not len(values):
            return Outcome(np.empty(0, dtype=np.bool_), np.empty(0), np.empty(0))
        return self._conclude(values, *self._decide(values))

    def next_threshold(self, batch_size: int = 1) -> float:
        """Return the threshold that the next test can count on. Changes nothing.

        A p-value at or under it is a discovery whatever the rest of its batch holds. For a
        rule that gives each test its own level, this is the threshold of the batch's first test,
        at any `batch_size`.
        """
        return self._next_threshold(validation.whole_number("batch_size", batch_size, minimum=1))

    def to_dict(self) -> dict[str, Any]:
        """Return JSON-safe values from which `fdrcore.restore` carries on exactly."""
        return {
            "format": STATE_FORMAT,
            "procedure": self.name,
            "params": self.params,
            "tests": self._tests,
            "discoveries": self._discoveries,
            "state": self._save_state(),
        }

    @classmethod
    def _from_dict(cls, saved: Mapping[str, Any]) -> Self:
        procedure = cls(**saved["params"])
        procedure._discoveries = validation.whole_number("discoveries", saved["discoveries"])
        procedure._tests = validation.whole_number(
            "tests", saved["tests"], minimum=procedure._discoveries
        )
        procedure._load_state(saved["state"])
        return procedure

    def _conclude(self, p: Floats, levels: Floats, thresholds: Floats) -> Outcome:
        """Apply the thresholds to a batch and count it."""
        rejected = p <= thresholds
        self._tests += len(p)
        self._discoveries += int(np.count_nonzero(rejected))
        return Outcome(rejected, levels, thresholds)

    def _threshold(self, cut_off: float) -> float:
        """Turn a rule's own cut-off into the threshold to apply."""
        if cut_off > self._largest_threshold:
            return self._largest_threshold
        return cut_off if cut_off > 0 else REJECT_NOTHING

    @abstractmethod
    def _decide(self, p: Floats) -> tuple[Floats, Floats]:
        """Advance over a valid, non-empty batch and return its levels and thresholds.

        `tests` and `discoveries` do not count the batch until this has returned.
        """

    @abstractmethod
    def _next_threshold(self, batch_size: int) -> float:
        """Answer `next_threshold` for a valid batch size."""

    @abstractmethod
    def _save_state(self) -> dict[str, Any]:
        """Return what the rule remembers beyond its parameters and counts."""

    @abstractmethod
    def _load_state(self, state: Mapping[str, Any]) -> None:
        """Take up what `_save_state` returned."""


@cache
def _keywords(procedure: type) -> tuple[str, ...]:
    signature = inspect.signature(inspect.getattr_static(procedure, "__init__"))
    return tuple(signature.parameters)[1:]
