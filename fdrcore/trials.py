"""Runs the trials of a simulation on several cores, with the same results as on one."""

import os
import signal
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import closing
from typing import TypeVar

import numpy as np

from fdrcore import validation

_T = TypeVar("_T")

# Fixed, so that sums are taken in the same order whatever the number of workers.
_TRIALS_PER_TASK = 10


def generator_for(seed: int, trial: int) -> np.random.Generator:
    """Return one trial's own random numbers."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(trial,)))


def run_trials(
    work: Callable[[range], _T],
    trials: int,
    workers: int | None,
    progress: Callable[[int], object] | None,
) -> list[_T]:
    """Call `work` on the trials' numbers, a few at a time, and return its results in order."""
    trials = validation.whole_number("trials", trials, minimum=2)
    workers = validation.whole_number(
        "workers", _cores() if workers is None else workers, minimum=1
    )
    tasks = [range(trials)[i : i + _TRIALS_PER_TASK] for i in range(0, trials, _TRIALS_PER_TASK)]
    done = []
    with closing(_run(work, tasks, min(workers, len(tasks)))) as results:
        for task, result in zip(tasks, results, strict=True):
            done.append(result)
            if progress:
                progress(task.stop)
    return done


def _run(
    work: Callable[[range], _T], tasks: Sequence[range], workers: int
) -> Generator[_T, None, None]:
    if workers == 1:
        yield from map(work, tasks)
        return
    # Ctrl-C is left to this process, or every worker would print a traceback of its own.
    ignoring = (signal.SIGINT, signal.SIG_IGN)
    pool = ProcessPoolExecutor(workers, initializer=signal.signal, initargs=ignoring)
    try:
        yield from pool.map(work, tasks)
    except BrokenExecutor as error:
        error.add_note(
            'Call simulate under `if __name__ == "__main__":`, with a scenario that other '
            "processes can import, or pass workers=1."
        )
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):  # A container may be allowed fewer than the machine has.
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
