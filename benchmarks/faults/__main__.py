"""Run with `python -m benchmarks.faults`. It ends with status 1 if any history differs."""

import argparse
import json
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from benchmarks.faults.campaign import KINDS, campaign, play
from benchmarks.faults.trial import DAYS
from benchmarks.papers.page import table

Played = Mapping[str, Any]

_HEADINGS = {"faults": "Fault", "kills": "Killed while", "events": "What happened"}
_LABELS = {
    "kill": "The process gets SIGKILL",
    "overlapping run": "A second run starts while the first is part-way",
    "ledger": "The ledger fails",
    "warehouse": "The warehouse fails",
    "hang": "The warehouse never answers",
    "restore": "The ledger is restored from an old backup",
    "listener": "Listeners refuse their digests",
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.faults", description=__doc__)
    parser.add_argument("log", type=Path, help="a line for each history; give it again to resume")
    parser.add_argument("--faults", type=int, default=10_000, help="stop once the log has so many")
    parser.add_argument("--first-seed", type=int, default=0, help="differs for each core's process")
    parser.add_argument("--seeds", type=int, nargs="+", help="play these histories instead")
    parser.add_argument("--days", type=int, default=DAYS, help="in each history")
    options = parser.parse_args(argv)
    options.log.touch()
    with campaign() as server:
        for seed in options.seeds or _seeds_left(options.log, options.first_seed, options.faults):
            played = play(server, seed, options.days)
            with options.log.open("a", encoding="utf-8") as log:
                log.write(f"{json.dumps(played)}\n")
            print(f"Seed {seed}: {_faults([played])} faults", file=sys.stderr)
            if played["difference"]:
                print(f"Seed {seed} differs from the model:\n{played['difference']}", flush=True)
    logged = _read(options.log).values()
    differing = [played["seed"] for played in logged if played["difference"]]
    seconds = sum(played["seconds"] for played in logged)
    print(*_tables(list(logged)), sep="\n\n")
    print(f"\n{_faults(list(logged)):,} faults in {seconds:,.0f} s.")
    print(f"Seeds that differ: {differing or 'none'}")
    return 1 if differing else 0


def _read(log: Path) -> dict[int, Played]:
    """Return each seed's latest line."""
    lines = map(json.loads, log.read_text(encoding="utf-8").splitlines())
    return {played["seed"]: played for played in lines}


def _seeds_left(log: Path, first: int, faults: int) -> Iterator[int]:
    for seed in count(first):
        logged = _read(log)  # Another process may be adding to it.
        if _faults(list(logged.values())) >= faults:
            return
        if seed not in logged:
            yield seed


def _faults(logged: Sequence[Played]) -> int:
    return sum(sum(played["faults"].values()) for played in logged)


def _tables(logged: Sequence[Played]) -> Iterator[str]:
    for part, heading in _HEADINGS.items():
        columns = [
            sum((Counter(played[part]) for played in logged if played["kind"] == kind), Counter())
            for kind in KINDS
        ]
        rows = (
            [_LABELS.get(key, key.capitalize()), *(f"{column[key]:,}" for column in columns)]
            for key, _ in sum(columns, Counter()).most_common()
        )
        yield table([heading, *KINDS], rows)


if __name__ == "__main__":
    sys.exit(main())
