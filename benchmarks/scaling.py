"""How the cost of `run`, `verify` and `undo` grows with ten times the families, arms or looks.

Run it as `python -m benchmarks.scaling`. All is in one process, so imports are not counted.
"""

import argparse
import gc
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path
from random import Random

import pandas as pd

from fdrflow.admin.undo import undo
from fdrflow.admin.verify import audit
from fdrflow.config.loading import load_config
from fdrflow.job import Job, parse_as_of
from fdrflow.night import run_night

_START = date(2020, 1, 1)
_Rows = Iterator[dict[str, object]]


def _result(chance: Random, name: str, **more: object) -> dict[str, object]:
    effect = chance.gauss() + chance.choice([0, 0, 0, 0, 0, 0, 7, -7])
    return {"experiment_id": name, "completed_at": _START, "effect": effect, "std_error": 1} | more


def families(count: int, chance: Random) -> _Rows:
    return (_result(chance, f"e{n}", family=f"f{n}") for n in range(count))


def arms(count: int, chance: Random) -> _Rows:
    return (_result(chance, "e", variant=f"arm-{n}") for n in range(count))


def looks(count: int, chance: Random) -> _Rows:
    """Twenty experiments, which run for longer."""
    days = count // 20
    for number in range(20):
        total = 0.0
        for day in range(1, days + 1):
            total, at = total + chance.gauss(), _START + timedelta(days=day)
            yield {
                "experiment_id": f"e{number}",
                "started_at": _START,
                "planned_end": _START + timedelta(days=days),
                "ds": at,
                "completed_at": at if day == days else None,
                "effect": total / day,
                "std_error": day**-0.5,
            }


SHAPES: dict[str, Callable[[int, Random], _Rows]] = {
    "Families": families,
    "Arms of one experiment": arms,
    "Looks": looks,
}


def costs(shape: str, count: int) -> list[float]:
    """Return the seconds of CPU that each command takes."""
    make = SHAPES[shape]
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(make(count, Random(0))).to_csv(Path(folder, "results.csv"), index=False)
        snapshot = 'snapshot = "ds"' if make is looks else ""
        path = Path(folder, "fdrflow.toml")
        path.write_text(f'[[sources]]\npath = "results.csv"\n{snapshot}')
        config, times = load_config(path), [time.process_time()]
        summary = run_night(Job(config, parse_as_of(None, config)))
        times.append(time.process_time())
        found = audit(config)
        times.append(time.process_time())
        undone = undo(config, "last", "To measure it", None, dry_run=False)
        times.append(time.process_time())
    assert found.decisions and summary.read == count, summary.as_text()
    differences = [*found.ledger, *found.state, *found.warehouse.differences]
    assert not (summary.failures or differences or undone.failures)
    return [later - earlier for earlier, later in pairwise(times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1_000, help="the smaller size")
    count = parser.parse_args().count
    gc.set_threshold(2_000_000, 50)  # As the command line does.
    costs("Looks", 100)
    print(f"| From {count:,} to {10 * count:,} | `run` | `verify` | `undo` |\n|---|--:|--:|--:|")
    for shape in SHAPES:
        pairs = zip(costs(shape, count), costs(shape, 10 * count), strict=True)
        cells = (f"{large / small:.1f} times, {large:.1f} s" for small, large in pairs)
        print(f"| {shape} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
