"""This checkout's decisions beside those of release 0.2.0: `python -m benchmarks.same_decisions`.

Both run as processes of their own, on the same files and through the same commands. A test's
threshold and outcome must be the same. The only verdict that may differ is a ship that is now
held for review, and those are counted.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from benchmarks.faults.model import RULES
from benchmarks.faults.sources import SOURCES, Sources
from benchmarks.nights import ROOT
from tests.support.project import OF_ONE_RUN, Project

RELEASE = "119eb06"
DATA = ROOT.parent / "shared" / "data"
_FIRST_NIGHT = datetime(2024, 3, 2, 2, tzinfo=UTC)
_RECOMMENDED = '[defaults]\nprocedure = "step-down-investing"\ndirections = "separate"\n'
_SETTINGS = {
    "no settings": "",
    "recommended": _RECOMMENDED,
    "combined": _RECOMMENDED + 'combine = "simes"\n',
    "guardrails": _RECOMMENDED + '[metrics."[34]"]\nrole = "guardrail"\n',
}
_SERVING = """
import json, os, sys
from typer.testing import CliRunner
import fdrflow.cli.main

assert fdrflow.__file__.startswith(sys.argv[1])
for line in sys.stdin:
    result = CliRunner().invoke(fdrflow.cli.main.app, json.loads(line), catch_exceptions=False)
    print(json.dumps([result.exit_code, result.stdout]), flush=True)
"""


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

    def command(self, project: Project, *words: object) -> tuple[int, str]:
        assert self.process.stdin and self.process.stdout
        line = json.dumps([*map(str, words), "--config", str(project.path)])
        print(line, file=self.process.stdin, flush=True)
        status, printed = json.loads(self.process.stdout.readline())
        return status, printed

    def decisions(self, project: Project) -> list[dict[str, Any]]:
        return json.loads(self.command(project, "decisions", "--format", "json")[1])


class Outcome(NamedTuple):
    decisions: int
    held: int
    """Ships of the release that are now review."""
    differences: list[str]


def extracted(folder: Path, commit: str = RELEASE) -> Path:
    packed = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=packed.stdout, check=True)
    return folder


def compared(before: Sequence[dict[str, Any]], now: Sequence[dict[str, Any]]) -> Outcome:
    differences = [f"{len(before)} decisions are now {len(now)}"] * (len(before) != len(now))
    held = 0
    for theirs, ours in zip(before, now, strict=False):
        changed = {key for key in theirs.keys() - OF_ONE_RUN if theirs[key] != ours[key]}
        if changed == {"verdict"} and (theirs["verdict"], ours["verdict"]) == ("ship", "review"):
            held += 1
        elif changed:
            differences.append(f"{theirs['experiment_id']}: {', '.join(sorted(changed))}")
    return Outcome(len(before), held, differences)


def on_file(versions: Sequence[Version], folder: Path, file: Path, settings: str) -> Outcome:
    undated = "constants = { completed_at = 2021-01-01 }" * ("asos" in file.name)
    found = []
    for number, version in enumerate(versions):
        project = Project(folder / str(number))
        project.configure(settings, sources=f"[[sources]]\npath = '{file}'\n{undated}")
        version.command(project, "run", "--direct")
        found.append(version.decisions(project))
    return compared(*found)


def on_history(
    versions: Sequence[Version], folder: Path, seed: int, nights: int = 12, upgrade: bool = False
) -> Outcome:
    """Play the fault campaign's changing sources, with restarts and undoing but with no faults.

    With `upgrade`, the release plays the first half for both, and the checkout takes over.
    """
    found = []
    for number, version in enumerate(versions):
        project, chance = Project(folder / str(number)), Random(f"commands {seed}")
        sections = (
            f"[families.{name}]\n" + "".join(f'{k} = "{v}"\n' for k, v in rule._asdict().items())
            for name, rule in RULES.items()
        )
        project.configure("".join(sections), sources=SOURCES)
        sources = Sources(project, Random(f"rows {seed}"))
        for night in range(nights):
            player = versions[0] if upgrade and night < nights // 2 else version
            now = _FIRST_NIGHT + timedelta(days=night)
            sources.change(now)
            run = "run", "--direct", "--as-of", now.isoformat()
            assert player.command(project, *run)[0] == 0
            if chance.random() < 0.12:
                player.command(project, "restart", chance.choice(list(RULES)), "--reason", "New")
            if chance.random() < 0.2:
                player.command(project, "undo", "last", "--reason", "Wrong data")
                assert player.command(project, *run)[0] == 0
        assert version.command(project, "verify")[0] == 0
        found.append(version.decisions(project))
    return compared(*found)


def _outcomes(versions: Sequence[Version], folder: Path) -> Iterator[tuple[str, Outcome]]:
    for file in (DATA / "upworthy_tests.csv", DATA / "asos_final.csv"):
        for name in list(_SETTINGS)[: 4 if "asos" in file.name else 2]:
            yield f"{file.name}, {name}", on_file(versions, folder, file, _SETTINGS[name])
            shutil.rmtree(folder)
    for seed in range(20):
        upgrade = seed >= 10
        subject = "10 histories" + ", upgraded halfway" * upgrade
        yield subject, on_history(versions, folder, seed, upgrade=upgrade)
        shutil.rmtree(folder)


def main() -> None:
    decisions, held, differing = Counter[str](), Counter[str](), Counter[str]()
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as scratch:
        versions = Version(extracted(Path(release))), Version(ROOT)
        for subject, outcome in _outcomes(versions, Path(scratch, "projects")):
            decisions[subject] += outcome.decisions
            held[subject] += outcome.held
            differing[subject] += len(outcome.differences)
            for difference in outcome.differences:
                print(f"{subject}: {difference}", file=sys.stderr)
        for version in versions:
            version.process.communicate()
    print("| Results | Decisions | Ships now held | Other differences |\n|---|--:|--:|--:|")
    for subject, count in decisions.items():
        print(f"| {subject} | {count:,} | {held[subject]} | {differing[subject]} |")
    sys.exit(bool(differing.total()))


if __name__ == "__main__":
    main()
