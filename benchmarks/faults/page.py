"""The campaign's figures, and benchmarks/faults/README.md."""

from collections import Counter
from collections.abc import Mapping

from benchmarks.faults.history import NIGHTS
from benchmarks.faults.ordeal import Tally
from benchmarks.papers.page import blocks, table

_FAULTS = {
    "kill": "The process gets SIGKILL",
    "overlapping run": "A second run starts while the first is part-way",
    "ledger outage": "The ledger fails",
    "warehouse outage": "The warehouse fails",
    "source outage": "A source is gone, or its API fails part-way",
    "hang": "The warehouse never answers",
    "restore": "The ledger is restored from an old backup",
    "listener outage": "Listeners refuse their digests",
}
_EVENTS = {
    "histories": "Histories",
    "commands": "Commands",
    "decisions": "Decisions that stood at the end",
    "late rows": "Of those, late rows",
    "looks": "Looks at running experiments",
    "actions": "Actions",
    "revisions": "Revisions",
    "restarts": "Restarts",
    "undos": "Undos",
    "retractions": "Decisions that they retracted",
    "digests": "Digests delivered",
    "repeats": "Further deliveries, under the same id",
}


def tables(tallies: Mapping[str, Tally]) -> list[str]:
    def counts(heading: str, labels: Mapping[str, str], counters: list[Counter[str]]) -> str:
        columns = [*counters, sum(counters, Counter())]
        rows = ([label, *(f"{one[key]:,}" for one in columns)] for key, label in labels.items())
        return table([heading, *tallies, "In all"], rows)

    kinds = tallies.values()
    faults = [one.faults + Counter(all=one.faults.total()) for one in kinds]
    steps = sum((one.kills for one in kinds), Counter()).most_common()
    labels = {step: step.capitalize() for step, _ in steps}
    return [
        counts("Fault", _FAULTS | {"all": "All faults"}, faults),
        counts("Killed while", labels, [one.kills for one in kinds]),
        counts("What happened", _EVENTS, [one.events for one in kinds]),
    ]


def text(tallies: Mapping[str, Tally]) -> str:
    faults, kills, events = tables(tallies)
    total = sum(one.faults.total() for one in tallies.values())
    page = blocks(
        "# The fault campaign",
        "Runs get killed, overlap, and lose their databases. This campaign does all that to "
        "fdrflow at random, and compares what is left with a plain model of "
        "[the rules](../../docs/guarantees.md#what-the-pipeline-ensures). In "
        f"{total:,} faults, no decision was lost, doubled or changed, and every digest was "
        "delivered.",
        "`python -m benchmarks.faults --out benchmarks/faults/README.md` writes this page, "
        "unless a "
        "history differs from the model. It needs Linux and the `dev` extra, and `--seeds` plays "
        "single histories. A seed fixes the rows and the random draws, but overlaps and some kills "
        "depend on timing, so the counts vary a little. `make release-check` plays a few short "
        "histories, and checks that the comparison catches bugs that are planted in fdrflow.",
        "## The histories",
        f"A history has {NIGHTS} nights, three families with different procedures, two teams, and "
        "two sources: a folder of CSV files and a SQLite table. Each night, rows arrive on time, "
        "late or unreadable, earlier rows are edited, and a file may be removed. Then come up to "
        "five runs, and sometimes a `restart` or an `undo`. A night may be missed, or be left as a "
        "fault left it. A last run with no fault ends the history.",
        "Every second history has running experiments instead, as the family's unit. Their looks "
        "come from a file or from a listener that answers as Statsig's API does, and people record "
        "actions on them. Digests and undos are counted only in the other histories.",
        events,
        "Two histories in three have a SQLite ledger and a DuckDB warehouse. The others have "
        "both on a real PostgreSQL server. Digests go to a real HTTP listener.",
        "## The faults",
        "Each command is a process of its own, and may meet several faults. A fault counts only if "
        "it fired: the process died of the signal, the first run was part-way, or the part gave an "
        "error. An outage counts once, however many errors it caused.",
        faults,
        "A kill or a database's outage begins at a random write or commit. Half the kills come up "
        "to 10 ms later, so that they can fall inside the database's own work. In an outage, "
        "PostgreSQL ends that database's sessions and refuses new ones. For a database in a file, "
        "the system refuses its writes, as on a full disk. Some outages end in time for the run's "
        "own retry. A hang is a statement that never returns. After a restore, the ledger is "
        "recovered as the manual says, and a kill may cut that short.",
        kills,
        "## The comparison",
        "The model is `benchmarks/faults/model.py`. Running experiments have theirs in "
        "`running.py`. They share no code with the pipeline, and take "
        "their thresholds from a fresh procedure of `fdrcore`.",
        table(
            ["When", "What must hold"],
            [
                [
                    "After every command",
                    "The ledger's decisions, thresholds, verdicts, waiting rows, revisions, "
                    "retractions and epochs are the model's. A command that was killed or lost its "
                    "ledger may have done only some of its transactions, but each whole",
                ],
                ["When a command reports a failure", "It names a part that had an outage"],
                [
                    "After a run or an undo that succeeded",
                    "Nothing is still owed, and the warehouse has exactly the ledger's decisions. "
                    "Each family and team, reading a digest's id once, has heard every standing "
                    "discovery and revision once, and believes no verdict that was retracted",
                ],
                ["After a restore", "Every decision, retraction and action is back as it was"],
                ["At the end", "`verify` finds no difference"],
            ],
        ),
        "## What it does not cover",
        "It kills processes, and does not cut a machine's power. It runs the steps directly, with "
        "no Prefect server. It has no registrations, guardrails, arms or conflicting copies of "
        "a row. Runs that overlap see the same sources and meet no outage of the ledger, and no "
        "run overlaps an undo.",
    )
    return f"{page}\n"
