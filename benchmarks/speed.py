"""Measures the speed and memory of fdrcore, and prints Markdown tables.

    pip install -e '.[benchmarks]'
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python benchmarks/speed.py

Times are CPU times, and the two sides of a ratio take turns, so that other work on the machine
affects both alike.
"""

import argparse
import json
import platform
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from online_fdr import p_values as online_fdr
from scipy.special import ndtr

import fdrcore

REAL_SHARE, EFFECT, ALPHA = 0.1, 3.0, 0.05
SHORT, LONG, TONIGHT = 100_000, 1_000_000, 100
# One run of a few milliseconds would catch a single moment of a busy machine.
REPEATS = 50
CLOCK_RULES = ("lord++", "saffron", "addis")

Floats = NDArray[np.float64]


class Figure(NamedTuple):
    what: str
    measured: str


def stream(size: int, seed: int = 0, effect: float = EFFECT) -> Floats:
    """Return the p-values of one-sided z-tests."""
    rng = np.random.default_rng(seed)
    real = rng.random(size) < REAL_SHARE
    return np.asarray(ndtr(-rng.standard_normal(size) - effect * real))


def seconds(rounds: int, *jobs: Callable[[], object]) -> list[float]:
    """Return each job's median CPU time, running them in turn."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, taken in zip(jobs, times, strict=True):
            start = time.process_time()
            job()
            taken.append(time.process_time() - start)
    return [statistics.median(taken) for taken in times]


def repeat(job: Callable[[], object]) -> None:
    for _ in range(REPEATS):
        job()


def show(duration: float) -> str:
    return f"{duration:.2f} s" if duration >= 1 else f"{duration * 1000:.3g} ms"


def decide(name: str, *batches: Floats | list[float]) -> list[NDArray[np.bool_]]:
    procedure = fdrcore.create(name, alpha=ALPHA)
    return [procedure.test(batch).rejected for batch in batches]


def beside_online_fdr(rounds: int) -> Iterator[Figure]:
    # Both libraries get the same plain lists.
    tests, batches = stream(30_000).tolist(), stream(100_000).reshape(1000, 100).tolist()

    # online-fdr's time grows with the discoveries and ours hardly does, so show a case with fewer.
    weaker = stream(30_000, effect=2.5).tolist()

    def lord(tests: list[float]) -> list[list[bool]]:
        rule = online_fdr.LordPlusPlus(alpha=ALPHA, wealth=ALPHA / 10)
        return [[rule.test_one(p) for p in tests]]

    def storey() -> list[list[bool]]:
        rule = online_fdr.BatchStoreyBH(alpha=ALPHA, lambda_=0.5)
        return [rule.test_batch(batch) for batch in batches]

    def bh() -> list[list[bool]]:
        rule = online_fdr.BatchBH(alpha=ALPHA)
        return [rule.test_batch(batch) for batch in batches]

    for name, load, data, theirs in (
        ("lord++", "30,000 tests", [tests], partial(lord, tests)),
        ("lord++", "30,000 tests at effect 2.5", [weaker], partial(lord, weaker)),
        ("batch-st-bh", "1,000 batches of 100", batches, storey),
        ("batch-bh", "1,000 batches of 100", batches, bh),
    ):
        ours = partial(decide, name, *data)
        if not np.array_equal(ours(), theirs()):
            sys.exit(f"The libraries disagree on {name}, so their times cannot be compared.")
        our_time, their_time = seconds(rounds, partial(repeat, ours), theirs)
        our_time /= REPEATS
        ratio = their_time / our_time
        what = f"`{name}`, {load}, beside online-fdr"
        measured = f"{show(our_time)} against {show(their_time)}: {ratio:.0f} times faster"
        yield Figure(what, measured)


def growth(name: str, unit: str, rounds: int) -> Figure:
    p = stream(LONG)
    pieces = p.reshape(-1, SHORT)
    # All ten pieces, so that both sides run about as long and meet the same disturbances.
    short, long = seconds(
        3 * rounds, lambda: [decide(name, piece) for piece in pieces], partial(decide, name, p)
    )
    short /= len(pieces)
    return Figure(
        f"`{name}`, {unit} {SHORT:,} to {LONG:,}",
        f"{show(short)} to {show(long)}: {long / short:.1f} times",
    )


def memory(name: str) -> Figure:
    tracemalloc.start()
    decide(name, stream(LONG))
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    what = f"`{name}`, peak allocation for {LONG:,} tests"
    return Figure(what, f"{megabytes:.0f} MB")


def one_night(saved: str, p: Floats) -> str:
    procedure = fdrcore.restore(json.loads(saved))
    procedure.test(p)
    return json.dumps(procedure.to_dict())


def every_procedure(rounds: int) -> Iterator[str]:
    nights, tonight = stream(LONG).reshape(-1, TONIGHT), stream(TONIGHT, seed=1)
    for name in fdrcore.names():
        procedure = fdrcore.create(name, alpha=ALPHA)
        # 1 / p is no e-value, but it makes as much work as one.
        past, new = (1 / nights, 1 / tonight) if procedure.takes_e_values else (nights, tonight)
        start = time.process_time()
        for night in past:
            procedure.test(night)
        history = time.process_time() - start
        saved = json.dumps(procedure.to_dict())
        (resumed,) = seconds(rounds, partial(one_night, saved, new))
        note = " (stops early)" if procedure.stopped else ""
        size = f"{len(saved) / 1000:,.1f} kB"
        yield f"| `{name}`{note} | {show(history)} | {show(resumed)} | {size} |"


def figures(rounds: int) -> Iterator[Figure]:
    yield from beside_online_fdr(rounds)
    for name in CLOCK_RULES:
        yield growth(name, "stream of", rounds)
        yield memory(name)
    for name in ("batch-bh", "batch-st-bh"):
        yield growth(name, "one batch of", rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the speed and memory of fdrcore.")
    parser.add_argument("--rounds", type=int, default=5, help="runs to take each median of")
    rounds = parser.parse_args().rounds
    if rounds < 1:
        parser.error("--rounds must be 1 or more")

    versions = ", ".join(f"{package} {version(package)}" for package in ("numpy", "online-fdr"))
    print(f"Python {platform.python_version()}, {versions}\n")
    print("| Measurement | Result |\n|---|---|")
    for what, measured in figures(rounds):
        print(f"| {what} | {measured} |", flush=True)
    print(f"\n| Procedure | {LONG:,} tests | One more night | Saved state |\n|---|---|---|---|")
    for row in every_procedure(rounds):
        print(row, flush=True)


if __name__ == "__main__":
    main()
