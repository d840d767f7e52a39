"""Undoing a run: its facts go, and each family that saw them returns to the turn before."""

from collections import defaultdict
from dataclasses import dataclass, field
from operator import attrgetter

from fdrflow import audiences
from fdrflow.config.keys import Config
from fdrflow.deciding.replay import History, histories, replay
from fdrflow.deciding.step import retraction_of
from fdrflow.model.errors import UsageError
from fdrflow.model.notices import OF_STANDINGS
from fdrflow.model.records import Decision, Entry, FactKind, Retraction, Stamp, Turn, TurnKind
from fdrstore.ledger import facts, families, notices, outbox, retractions, standings, turns, units
from fdrstore.ledger.database import Connection
from fdrstore.ledger.facts import Known


@dataclass
class Reach:
    """How far an undo went."""

    retracted: list[Retraction] = field(default_factory=list)
    rows: int = 0
    """The results and looks that the run read, which must come from the sources once more."""
    families: set[str] = field(default_factory=set)


def undo_run(
    connection: Connection, run_id: str, family: str | None, reason: str, stamp: Stamp
) -> Reach:
    """Void a run's facts, and take back its turns with every later one of the same families.

    The caller must then derive the stale standings.
    """
    own_turns = [t for t in turns.of_run(connection, run_id) if family in (None, t.family)]
    voided = facts.read_by(connection, run_id, family)
    if any(t.kind == TurnKind.MIGRATED for t in own_turns) or any(f.is_migrated for f in voided):
        raise UsageError(
            f"run {run_id} is from before the ledger was upgraded, and an undo reaches no further "
            "back than that. Correct its rows instead, and its verdicts will be reconsidered"
        )
    stale, first_ticks = _who_saw(connection, voided)
    for turn in own_turns:
        first_ticks[turn.family] = min(turn.tick, first_ticks.get(turn.family, turn.tick))
    facts.void(connection, run_id, family, stamp.at)

    rows = sum(fact.kind in (FactKind.RESULT, FactKind.LOOK) for fact in voided)
    reach = Reach(rows=rows, families=set(first_ticks))
    for history in histories(connection, sorted(first_ticks)):
        later = _turns_to_take_back(history, first_ticks[history.family])
        ticks = {turn.tick for turn in later}
        in_order = sorted(history.decisions, key=attrgetter("turn", "sequence"))
        latest = {decision.decision_id: decision for decision in in_order}
        gone = [decision for decision in latest.values() if decision.turn in ticks]
        reach.retracted += (retraction_of(decision, stamp, reason, run_id) for decision in gone)
        made: list[Decision | Entry] = [*history.decisions, *history.entries]
        changed = {record.experiment_key for record in made if record.turn in ticks}
        stale[history.family] |= changed
        restored = {record.run_id for record in made if record.experiment_key in changed}
        for name in ("decisions", "registrations"):
            outbox.queue_for_warehouse(connection, name, restored, stamp.at)
        _go_back(connection, history, later, stamp)
    for name, keys in standings.pending_keys(connection, first_ticks).items():
        stale[name] |= keys
    facts.mark_stale(connection, stale)
    ids = {retraction.decision_id for retraction in reach.retracted}
    standings.drop_revisions(connection, run_id, family, ids, stamp.at)
    outbox.forget(connection, ids)
    if reach.families:
        _end_notices(connection, run_id, family, stamp)
        units.read_again(connection, stamp)
    return reach


def _who_saw(
    connection: Connection, voided: list[Known]
) -> tuple[dict[str, set[int]], dict[str, int]]:
    """Return, by family, the experiments that these facts bear on, and the tick of the first."""
    first_read = min((fact.reading for fact in voided), default=0)
    filed_in, claimed_in = defaultdict(set), defaultdict(set)
    for fact in facts.known(connection, {fact.experiment_key for fact in voided}):
        filed_in[fact.experiment_key].add(fact.family)
        if fact.role == "primary" and fact.p_value is not None:
            claimed_in[fact.experiment_key].add(fact.family)
    stale: dict[str, set[int]] = defaultdict(set)
    first_ticks = {fact.family: first_read for fact in voided}
    for key, names in filed_in.items():
        for name in names:
            stale[name].add(key)
        # A guardrail that is filed in another family than its experiment ties the two together.
        if names != claimed_in[key]:
            first_ticks |= dict.fromkeys(names, first_read)
    return stale, first_ticks


def _turns_to_take_back(history: History, first_tick: int) -> list[Turn]:
    """Return the turns from a tick on. A restart stays if it still has a budget to end."""
    earlier = [turn for turn in history.turns if turn.tick < first_tick]
    later = history.turns[len(earlier) :]
    restarts = [turn for turn in later if turn.kind == TurnKind.RESTART]
    if restarts and earlier and earlier[-1].kind != TurnKind.RESTART:
        later.remove(restarts[0])
    return later


def tell_of(connection: Connection, config: Config, reach: Reach, stamp: Stamp) -> None:
    """Keep an undo's retractions, and queue them for all who heard the verdicts."""
    new = retractions.add(connection, reach.retracted)
    audiences.announce(connection, config, stamp, new)
    if audiences.were_emitted(connection) and any(map(audiences.is_event, new)):
        audiences.queue_events(connection, stamp)


def _go_back(connection: Connection, history: History, later: list[Turn], stamp: Stamp) -> None:
    """Leave a family's epochs as its other turns do. With none, its settings are free again."""
    if not later:
        return
    turns.remove(connection, later, stamp.at)
    ticks = {turn.tick for turn in later}
    history.turns = [turn for turn in history.turns if turn.tick not in ticks]
    checkpoints = [epoch.epoch for epoch in history.epochs if epoch.checkpoint]
    replayed = [epoch for epoch in history.epochs if epoch.epoch >= max(checkpoints, default=0)]
    families.drop_epochs(connection, replayed)
    families.save_epochs(connection, replay(history).epochs)


def _end_notices(connection: Connection, run_id: str, family: str | None, stamp: Stamp) -> None:
    raised = [
        told for told in notices.raised_by(connection, run_id) if family in (None, told.family)
    ]
    notices.resolve(connection, (told for told in raised if told.kind != notices.FAILURE), stamp.at)
    # Advice is told once, so it must be forgotten to be told of the right data.
    notices.forget(connection, (told for told in raised if told.kind in OF_STANDINGS))
