"""Files appear, change, move and vanish at random, with copies, versions and bad rows.

After a change to the intake, try more of them: FDRFLOW_TEST_SCENARIOS=100.
"""

import os
import random
from collections import defaultdict

import pytest

from tests.support.project import INBOX, Project, row

pytestmark = pytest.mark.ledger_only


NIGHTS = 7
NAMES = [f"{letter}.csv" for letter in "abcde"]


def inboxes(seed):
    """Yield each night's files. A row is (experiment, version, result); result None is bad."""
    chance, files = random.Random(seed), {}
    for _ in range(NIGHTS):
        for name in chance.sample(NAMES, 3):
            action, other = chance.random(), chance.choice(NAMES)
            if action < 0.2:
                files.pop(name, None)
            elif action < 0.3 and other in files:
                files[name] = files.pop(other)
            elif action < 0.4 and other in files:
                files[name] = files[other]
            else:
                files[name] = [one for one in files.get(name, ()) if chance.random() < 0.7] + [
                    (
                        chance.randrange(60),
                        chance.randrange(3),
                        chance.choice([1, 1, 1, 2, 3, None]),
                    )
                    for _ in range(12)
                ]
        yield dict(files)


def play(folder, seed, p_values):
    """Return, by experiment, its result and the night of its decision; then the quarantine."""
    project = Project(folder)
    project.configure(sources=INBOX + 'version = "version"')
    before, nights = {}, []
    for night, files in enumerate(inboxes(seed)):
        for name in before.keys() - files.keys():
            (folder / "inbox" / name).unlink()
        for name, rows in files.items():
            if rows != before.get(name):
                cells = [row(e, p_values[r], closes_on(e), version=v) for e, v, r in rows]
                project.write(cells, name)
        before = files
        nights.append(project.night(f"2024-03-{night + 2:02}").run_id)
    results = {p: result for result, p in p_values.items()}
    decisions = project.decisions()
    decided = {
        int(one["experiment_id"]): (results[one["p_value"]], nights.index(one["run_id"]))
        for one in decisions
    }
    assert len(decided) == len(decisions)
    listed = {int(one["experiment_id"]) for one in project.quarantine()}
    assert project.night(reconcile=True).decisions == 0
    # A bad row that a newer version outranked comes back only when its file is read again.
    held = {int(one["experiment_id"]) for one in project.quarantine()}
    assert listed - decided.keys() <= held
    return decided, held


def closes_on(experiment):
    return 1 + experiment % (NIGHTS - 1) if experiment % 2 else NIGHTS


@pytest.mark.parametrize("seed", range(int(os.environ.get("FDRFLOW_TEST_SCENARIOS", 1))))
def test_no_hypothesis_is_lost_decided_twice_or_chosen_by_its_p_value(tmp_path, seed):
    decided, held = play(tmp_path / "one", seed, {1: 1e-6, 2: 0.04, 3: 0.9, None: "n.s."})
    mirrored = play(tmp_path / "two", seed, {1: 0.9, 2: 0.04, 3: 1e-6, None: "n.s."})
    assert mirrored == (decided, held)

    history = list(inboxes(seed))
    seen = defaultdict(set)
    for night, files in enumerate(history):
        for experiment, version, result in (one for rows in files.values() for one in rows):
            seen[experiment].add((night, version, result))
    for experiment, sightings in seen.items():
        last = max(night for night, _, _ in sightings)
        if experiment in decided:
            result, when = decided[experiment]
            # No copy that was there that night is newer than every copy with the chosen result.
            chosen = max(v for night, v, r in sightings if night <= when and r == result)
            assert all(v <= chosen for night, v, _ in sightings if night == when)
        elif last == NIGHTS - 1:
            assert experiment in held
        else:
            # Only what was bad or in dispute can be taken back.
            results = {result for _, _, result in sightings}
            assert None in results or len(results) > 1
        assert last == NIGHTS - 1 or experiment not in held
