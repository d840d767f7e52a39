"""Plays the fault campaign with one bug at a time planted in fdrflow, and prints what it says."""

import json
from unittest import mock

from benchmarks.faults.campaign import campaign, play
from fdrstore.ledger import families, outbox

SEEDS = (0, 2, 3, 5, 6, 8)
save_epochs, note_failure = families.save_epochs, outbox.note_failure


def save_state_apart(connection, epochs):
    """Commit a procedure's state before its decisions, which only a fault can show."""
    save_epochs(connection, epochs)
    connection.exec_driver_sql("COMMIT")


def give_up_on_digests(connection, entries, error):
    if entries[0].destination == outbox.WAREHOUSE:
        return note_failure(connection, entries, error)
    return outbox.remove(connection, entries)


BUGS = {
    "state saved apart": mock.patch.object(families, "save_epochs", save_state_apart),
    "refused digest dropped": mock.patch.object(outbox, "note_failure", give_up_on_digests),
}


def main():
    said = {}
    with campaign() as server:
        for name, bug in BUGS.items():
            with bug:
                found = (play(server, seed, days=6)["difference"] for seed in SEEDS)
                said[name] = next(filter(None, found), None)
    print(json.dumps(said))


if __name__ == "__main__":
    main()
