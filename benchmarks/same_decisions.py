"""A project of release 0.3.0 goes on to the same verdicts: `python -m benchmarks.same_decisions`.

The release runs the first half of a history, whose folder is then copied.
The release and this checkout each run the rest, as processes of their own. A complete result
must get the same test and verdict. A watched experiment may not, since the rule for looks is new.
"""

import csv
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from pathlib import Path
from random import Random
from statistics import NormalDist
from typing import Any, NamedTuple

from tests.support.processes import CHECKOUT
from tests.support.project import INBOX, Project

RELEASE = "6ead9ed"
DATA = CHECKOUT.parent / "shared" / "data"
_FIRST_DAY = date(2024, 3, 1)
_SETTINGS = '[defaults]\nunit = "experiment"\nprocedure = "step-down-investing"\n'
_GUARDRAIL = '[metrics.speed]\nrole = "guardrail"\nhigher_is_better = true\n'
_COMPARED = ("verdict", "variant", "epoch", "sequence", "p_value", "threshold", "discovery")
_SERVING = """
import json, sys
from typer.testing import CliRunner
import fdrflow.cli.main

assert fdrflow.__file__.startswith(sys.argv[1])
for line in sys.stdin:
    result = CliRunner().invoke(fdrflow.cli.main.app, json.loads(line), catch_exceptions=False)
    print(json.dumps([result.exit_code, result.output, result.stdout]), flush=True)
"""

Row = dict[str, Any]


class Version:
    """One version of fdrflow, which takes commands for as long as its process lives."""

    def __init__(self, root: Path) -> None:
        paths = os.pathsep.join(str(root / part) for part in ("", "storage", "flows"))
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVING, str(root)],
            env=os.environ | {"PYTHONPATH": paths},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def command(self, project: Project, *words: object) -> str:
        """Return what a command printed. It must succeed."""
        assert self.process.stdin and self.process.stdout
        line = json.dumps([*map(str, words), "--config", str(project.path)])
        print(line, file=self.process.stdin, flush=True)
        status, output, printed = json.loads(self.process.stdout.readline())
        assert status == 0, output
        return str(printed)

    def decisions(self, project: Project) -> list[Row]:
        return list(json.loads(self.command(project, "decisions", "--format", "json")))


class History(NamedTuple):
    settings: str
    source: str
    nights: Sequence[date]
    rows_by: Callable[[date], list[Row]]
    """Gives all that the source holds on a night."""


class Outcome(NamedTuple):
    before: int
    """The decisions that the release had made by the upgrade."""
    after: int
    verdicts: Counter[tuple[str, str]]
    """Those that differ, as the release's and this checkout's."""
    differences: list[str]


def extracted(folder: Path, commit: str = RELEASE) -> Path:
    archive = ["git", "-C", str(CHECKOUT), "archive", commit]
    packed = subprocess.run(archive, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=packed.stdout, check=True)
    return folder


def compared(begun: int, theirs: Sequence[Row], ours: Sequence[Row]) -> Outcome:
    def is_same(old: object, new: object) -> bool:
        if isinstance(old, float) and isinstance(new, float):
            return math.isclose(old, new, rel_tol=1e-9)
        return old == new

    old, new = ({row["experiment_id"]: row for row in rows} for rows in (theirs, ours))
    found = Outcome(begun, len(theirs) - begun, Counter(), [])
    if len(new) < len(ours):
        found.differences.append("an experiment was tested twice")
    undecided = dict.fromkeys(_COMPARED, "undecided")
    for name in sorted(old.keys() | new.keys()):
        then, now = old.get(name, undecided), new.get(name, undecided)
        if changed := [key for key in _COMPARED if not is_same(then[key], now[key])]:
            found.differences.append(f"{name}: {', '.join(changed)}")
        if "verdict" in changed:
            found.verdicts[then["verdict"], now["verdict"]] += 1
    return found


def upgraded(release: Version, checkout: Version, folder: Path, history: History) -> Outcome:
    def play(version: Version, project: Project, nights: Sequence[date]) -> list[Row]:
        for night in nights:
            project.write(history.rows_by(night))
            version.command(project, "run", "--direct", "--as-of", night)
        return version.decisions(project)

    theirs, ours = Project(folder / "theirs"), Project(folder / "ours")
    theirs.configure(history.settings, sources=INBOX + history.source)
    half = len(history.nights) // 2
    begun = play(release, theirs, history.nights[:half])
    shutil.copytree(theirs.folder, ours.folder, dirs_exist_ok=True)
    checkout.command(ours, "verify")
    old = play(release, theirs, history.nights[half:])
    new = play(checkout, ours, history.nights[half:])
    checkout.command(ours, "verify")
    assert {json.dumps(row, sort_keys=True) for row in begun} <= {
        json.dumps({key: row[key] for key in begun[0]}, sort_keys=True) for row in new
    }, "the upgrade has changed a decision"
    return compared(len(begun), old, new)


def complete_results(seed: int, count: int = 200) -> History:
    """Arms and guardrails. Some rows come late, some are corrected, and old ones leave the file."""
    chance, timed = Random(seed), []
    for number in range(count):
        end = _FIRST_DAY + timedelta(days=chance.randrange(16))
        comes = end + timedelta(days=chance.choice([-1, 1, 1, 1, 5]))
        names = {"experiment_id": f"e{number}", "family": chance.choice("ab"), "completed_at": end}
        for arm in "bcd"[: chance.choice([1, 1, 2, 3])]:
            for metric, shifts in (("sales", [0, 0, 4, -4]), ("speed", [0] * 9 + [-4])):
                z = chance.gauss(chance.choice(shifts), 1)
                row = names | {"variant": arm, "metric": metric}
                correction = _figures(chance.gauss(0, 1)) if chance.random() < 0.03 else {}
                timed.append((comes, row | _figures(z), correction))

    def rows_by(night: date) -> list[Row]:
        return [
            row | (correction if (night - comes).days > 3 else {})
            for comes, row, correction in timed
            if 0 <= (night - comes).days < 8
        ]

    nights = [_FIRST_DAY + timedelta(days=day) for day in range(3, 22, 3)]
    return History(_SETTINGS + _GUARDRAIL, "", nights, rows_by)


def watched_experiments(seed: int, count: int = 60) -> History:
    """Each is planned for 14 days, and has a look on every one of them."""
    chance, looks = Random(seed), list[Row]()
    for number in range(count):
        start = _FIRST_DAY + timedelta(days=chance.randrange(20))
        drift, total = chance.choice([0, 0, 3.5, -3.5]) / 14, 0.0
        for day in range(1, 15):
            total += chance.gauss(drift, 14**-0.5)
            at = start + timedelta(days=day)
            looks.append(
                {
                    "experiment_id": f"e{number}",
                    "started_at": start,
                    "planned_days": 14,
                    "as_of": at,
                }
                | {"status": "running" if day < 14 else "completed"}
                | {"completed_at": at if day == 14 else ""}
                | _figures(total / math.sqrt(day / 14))
            )
    nights = [_FIRST_DAY + timedelta(days=day) for day in (10, 20, 30, 40)]
    source = 'snapshot = "as_of"\n'
    return History(
        _SETTINGS, source, nights, lambda night: [r for r in looks if r["as_of"] < night]
    )


def upworthy(file: Path) -> History:
    """Bare p-values with no settings, so a family of rows that goes on in its epoch."""
    with file.open(encoding="utf-8") as lines:
        rows = list(csv.DictReader(lines))
    return History("", "", [date(2014, 7, 1), date(2016, 1, 1)], lambda _: rows)


def _figures(z: float) -> Row:
    return {"p_value": 2 * NormalDist().cdf(-abs(z)), "effect": z}


def _histories() -> Iterator[tuple[str, History]]:
    if (file := DATA / "upworthy_tests.csv").exists():
        yield "Upworthy", upworthy(file)
    for seed in range(3):
        yield "Complete results", complete_results(seed)
        yield "Watched experiments", watched_experiments(seed)


def main() -> None:
    outcomes: dict[str, list[Outcome]] = {}
    with tempfile.TemporaryDirectory() as code, tempfile.TemporaryDirectory() as scratch:
        versions = Version(extracted(Path(code))), Version(CHECKOUT)
        for number, (subject, history) in enumerate(_histories()):
            outcome = upgraded(*versions, Path(scratch, str(number)), history)
            outcomes.setdefault(subject, []).append(outcome)
        for version in versions:
            version.process.communicate()
    print("| Results | Decided before | After | Other tests | Other verdicts |")
    print("|---|--:|--:|--:|---|")
    for subject, found in outcomes.items():
        verdicts = sum((outcome.verdicts for outcome in found), Counter[tuple[str, str]]())
        changes = ", ".join(f"{count} {old} to {new}" for (old, new), count in verdicts.items())
        counts = zip(*((o.before, o.after, len(o.differences)) for o in found), strict=True)
        print(f"| {subject} | {' | '.join(f'{sum(c):,}' for c in counts)} | {changes or 'None'} |")
    del outcomes["Watched experiments"]
    differences = [text for found in outcomes.values() for o in found for text in o.differences]
    sys.exit("\n".join(differences) or None)


if __name__ == "__main__":
    main()
