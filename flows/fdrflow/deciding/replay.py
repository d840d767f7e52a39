"""Taking a family's turns again, from its facts alone."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache
from operator import attrgetter
from typing import Any

from fdrflow.deciding.nights import FamilyState, Outcome
from fdrflow.model.experiment import experiments_in
from fdrflow.model.records import Batch, Decision, Dossier, Entry, Epoch, Fact, Turn, TurnKind
from fdrflow.model.rules import Rules
from fdrstore.bulk import weighed_pieces
from fdrstore.ledger import facts, families, turns
from fdrstore.ledger.database import Connection

_TIMES = ("started_at", "decided_through", "registers_since")


@dataclass
class History:
    """All that a family's decisions follow from, and the epochs that the ledger has for it."""

    family: str
    turns: list[Turn]
    facts: list[Fact]
    """Under each of its experiments' keys, in the order of their recording."""
    rules: Mapping[str, Rules]
    epochs: list[Epoch]
    entries: list[Entry] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    batches: list[Batch] = field(default_factory=list)
    """These three are all that its turns made. A replay uses only the migrated ones."""


@dataclass
class Replay:
    epochs: list[Epoch]
    """As they should be, but for those that ended before a migration."""
    outcomes: list[Outcome]
    dossiers: dict[int, Dossier] = field(default_factory=dict)
    """With every fact, even those that came after the last turn."""


def histories(connection: Connection, names: Sequence[str]) -> Iterator[History]:
    """Yield each family's history. A few are loaded at a time."""
    keys, texts = facts.keys_by_family(connection, set(names)), turns.stored_rules(connection)
    parse = cache(Rules.parse)
    for some in weighed_pieces(names, lambda name: len(keys.get(name, ()))):
        by_key = defaultdict(list)
        for fact in facts.facts_of(connection, set().union(*(keys.get(name, ()) for name in some))):
            by_key[fact.experiment_key].append(fact)
        found = {name: History(name, [], [], {}, []) for name in some}
        for turn in turns.of_families(connection, some):
            found[turn.family].turns.append(turn)
        for epoch in families.all_epochs(connection, some):
            found[epoch.family].epochs.append(epoch)
        batches, entries, decisions = turns.made_by(connection, some)
        for batch in batches:
            found[batch.family].batches.append(batch)
        for entry in entries:
            found[entry.family].entries.append(entry)
        for decision in decisions:
            found[decision.family].decisions.append(decision)
        for name, history in found.items():
            own = (fact for key in keys.get(name, ()) for fact in by_key[key])
            history.facts = sorted(own, key=attrgetter("reading", "number"))
            used = {turn.rules_id for turn in history.turns}
            history.rules = {key: parse(text) for key, text in texts.items() if key in used}
            yield history


def replay(history: History) -> Replay:
    """Take each turn again, on the facts that had come by then and under the rules of its time."""
    dossiers: dict[int, Dossier] = defaultdict(Dossier)
    migrated = {turn.tick for turn in history.turns if turn.kind == TurnKind.MIGRATED}
    for entry in sorted(history.entries, key=attrgetter("turn")):
        if entry.turn in migrated:
            dossiers[entry.experiment_key].entries.append(entry)
    for decision in history.decisions:
        if decision.turn in migrated:
            dossiers[decision.experiment_key].decisions.append(decision)
    found = Replay([_as_migrated(epoch) for epoch in history.epochs if epoch.checkpoint][-1:], [])
    pending, taken = set(dossiers), 0
    for turn in history.turns:
        if turn.kind == TurnKind.MIGRATED:
            continue
        if turn.kind == TurnKind.RESTART:
            found.epochs.append(next_epoch(found.epochs[-1] if found.epochs else None, turn))
            continue
        found.epochs = found.epochs or [Epoch(turn.family, turn.epoch, turn.at)]
        come = bisect_left(history.facts, turn.tick, key=attrgetter("reading"))
        for fact in history.facts[taken:come]:
            dossiers[fact.experiment_key].facts.append(fact)
            pending.add(fact.experiment_key)
        taken, rules = come, history.rules[turn.rules_id or ""]
        experiments = [
            e for key in sorted(pending) for e in experiments_in(dossiers[key], turn.family, rules)
        ]
        state = FamilyState(found.epochs[-1], rules, experiments)
        found.outcomes.append(outcome := state.take(turn))
        found.epochs[-1] = outcome.epoch
        remember(outcome, rules, dossiers)
        pending = {
            e.key for e in experiments if not e.decision or state.threshold_of(e) is not None
        }
    for fact in history.facts[taken:]:
        dossiers[fact.experiment_key].facts.append(fact)
    found.dossiers = dict(dossiers)
    return found


def next_epoch(last: Epoch | None, restart: Turn) -> Epoch:
    """Return a fresh budget, which keeps only what is not the old one's."""
    epoch = Epoch(restart.family, restart.epoch, restart.at, restart.reason)
    if last:
        epoch.decided_through, epoch.registers_since = last.decided_through, last.registers_since
        epoch.metrics = dict(last.metrics)
    return epoch


def remember(outcome: Outcome, rules: Rules, dossiers: Mapping[int, Dossier]) -> None:
    """Add what a turn made to the dossiers, as the ledger would give it back."""
    for entry in outcome.entries.values():
        dossier = dossiers[entry.experiment_key]
        dossier.entries.append(entry)
        if entry.claims:
            dossier.first_rules.setdefault((entry.family, entry.experiment_id), rules.text)
    for decision in outcome.decisions.values():
        known = dossiers[decision.experiment_key].decisions
        known[:] = [*(old for old in known if old.decision_id != decision.decision_id), decision]


def _as_migrated(epoch: Epoch) -> Epoch:
    """Return an epoch as the migration left it."""
    then: dict[str, Any] = dict(epoch.checkpoint or {})
    then |= {name: datetime.fromisoformat(then[name]) for name in _TIMES if then.get(name)}
    return replace(
        Epoch(epoch.family, epoch.epoch, epoch.started_at, checkpoint=epoch.checkpoint), **then
    )
