"""Running steps with retries. The Prefect flow swaps in tasks, and changes nothing else."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import tenacity

from fdrflow.config.model import Config
from fdrflow.config.secrets import describe
from fdrflow.domain.errors import EXPLAINED
from fdrstore.errors import UnavailableError

_T = TypeVar("_T")
_MOST_THREADS = 16
_LONGEST_PAUSE = 30.0


class UnexpectedError(Exception):
    """Stands for an exception of a library or of ours, whose own text might hold a secret."""


@dataclass(frozen=True)
class Failed:
    reason: str


class Step(Generic[_T]):
    """One call. Not a dataclass, so that Prefect does not walk through the rows that it holds."""

    def __init__(self, name: str, subject: str, function: Callable[..., _T], *args: Any) -> None:
        self.name = name
        self.subject = subject
        self._function = function
        self._args = args

    def __call__(self) -> _T:
        try:
            return self._function(*self._args)
        except Exception as error:
            kind = type(error) if isinstance(error, EXPLAINED) else UnexpectedError
            # A fresh exception keeps the frames, and drops the causes and their texts.
            safe = kind.__new__(kind)
            safe.args = (describe(error),)
            frames = error.__traceback__
        raise safe.with_traceback(frames)


class Steps:
    """Runs steps in this process. A step that raises UnavailableError is tried again."""

    def __init__(self, config: Config, progress: Callable[[str], None]) -> None:
        self.progress = progress
        attempts = config.delivery.attempts
        self._pauses = [min(2.0**number, _LONGEST_PAUSE) for number in range(attempts - 1)]

    def run(self, step: Step[_T]) -> _T | Failed:
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(UnavailableError),
            stop=tenacity.stop_after_attempt(len(self._pauses) + 1),
            wait=tenacity.wait_chain(*map(tenacity.wait_fixed, [*self._pauses, 0])),
            reraise=True,
        )
        try:
            return retrying(step)
        except Exception as error:
            return failed(error)

    def side_by_side(self, steps: Sequence[Step[_T]]) -> list[_T | Failed]:
        """Run steps that mostly wait, so that a slow one holds up no other."""
        with ThreadPoolExecutor(_MOST_THREADS) as pool:
            futures = [pool.submit(copy_context().run, self.run, step) for step in steps]
            return [future.result() for future in futures]

    def spread(self, steps: Sequence[Step[_T]]) -> Iterator[_T | Failed]:
        """Run steps that any worker could run."""
        return map(self.run, steps)


def failed(error: BaseException) -> Failed:
    return Failed(str(error) if isinstance(error, UnexpectedError) else describe(error))
