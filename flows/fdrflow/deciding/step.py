"""The decide step: take a turn for each family of a shard, and derive its standings afresh."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

from fdrflow import audiences
from fdrflow.config.keys import Config
from fdrflow.config.secrets import describe
from fdrflow.config.settings import rules_for, rules_in_force, settings_for
from fdrflow.deciding import warnings
from fdrflow.deciding.nights import Batcher, FamilyState, Outcome
from fdrflow.deciding.standings import save_standings
from fdrflow.job import Job
from fdrflow.model.errors import FamilyError, UnavailableError
from fdrflow.model.experiment import experiments_in
from fdrflow.model.names import derive_id
from fdrflow.model.records import (
    Decision,
    Dossier,
    Epoch,
    Retraction,
    Stamp,
    Turn,
    TurnKind,
    Verdict,
    part_of,
)
from fdrflow.model.rules import Rules
from fdrflow.model.summary import Findings
from fdrstore.bulk import weighed_pieces
from fdrstore.ledger import facts, families, outbox, retractions, runs, standings, turns
from fdrstore.ledger.database import Connection, family_lock

Shard = list[str]
"""The families that one transaction decides."""

INTERPRETED = "interpreted under"
"""The mark that says which [metrics] the stored standings follow."""
_FACTS_WHILE_RUNNING = 100
"""About how many an undecided experiment has, over its arms, metrics and days."""
_OVERTAKEN = "An undo came while this run was reading, so the next run decides its rows."


def note_changed_metrics(connection: Connection, config: Config) -> None:
    """Have every standing derived afresh if [metrics] has changed since the last run."""
    if have_metrics_changed(connection, config):
        facts.mark_stale(connection, facts.keys_by_family(connection))
        runs.leave_marks(connection, {INTERPRETED: _metrics_id(config)})


def have_metrics_changed(connection: Connection, config: Config) -> bool:
    return runs.mark_of(connection, INTERPRETED) != _metrics_id(config)


def _metrics_id(config: Config) -> str:
    own = [
        (name, family.model_dump(include={"metrics"}))
        for name, family in config.families.items()
        if family.metrics
    ]
    return derive_id(config.model_dump(include={"metrics"}), own)


def find_shards(job: Job, held: Collection[str]) -> list[Shard]:
    """Group the families with new facts, undecided experiments, deposits or changed settings."""
    with job.ledger.read() as connection:
        due = facts.count_stale(connection).keys() | standings.count_pending(connection).keys()
        due |= families.with_deposits(connection)
        epochs = families.current_epochs(connection)
    for family in epochs.keys() - due:
        try:
            settings_for(job.config, family, epochs[family].settings)
        except FamilyError:
            due.add(family)  # Deciding it reports that.
    shards = defaultdict(list)
    for family in sorted(due - set(held)):
        # By lock, so that one run's shards never wait for each other.
        shards[family_lock(family) % job.config.runner.shards].append(family)
    return list(shards.values())


def decide(job: Job, shard: Shard) -> Findings:
    try:
        with job.ledger.write(shard) as connection:
            # An undo has taken facts away that this run saw as read, so the next run must decide.
            is_overtaken = runs.count_undos(connection) != job.undos
            kind = None if is_overtaken else TurnKind.NIGHT
            found = TurnTaker(job, connection, job.stamp(), kind).take_all(shard)
            found.remarks += [_OVERTAKEN] if is_overtaken else []
            return found
    except UnavailableError:
        raise
    except Exception as error:
        if len(shard) == 1:
            return Findings(failures=[f"family {shard[0]}: {describe(error)}"])
    # Be it the database's refusal or a fault of ours, the others must not go down with one family.
    found = decide(job, shard[: len(shard) // 2])
    found.add(decide(job, shard[len(shard) // 2 :]))
    return found


def refresh(job: Job, connection: Connection, stamp: Stamp) -> None:
    """Derive the standings that are stale as of the last run, and test nothing."""
    if last := runs.last_run(connection):
        job = replace(job, as_of=last.as_of)
    TurnTaker(job, connection, stamp, None).take_all(sorted(facts.count_stale(connection)))


@dataclass
class Taken:
    """What became of some families."""

    states: list[FamilyState]
    outcomes: list[Outcome]
    findings: Findings


@dataclass
class TurnTaker:
    """Takes one transaction's turns. With no `kind`, it only derives standings."""

    job: Job
    connection: Connection
    stamp: Stamp
    kind: TurnKind | None
    batcher: Batcher | None = None
    stores: bool = True
    """A study that needs only the families' states saves half of its time by storing nothing."""
    _rules: list[Rules] = field(default_factory=list)

    def take_all(self, names: Sequence[str]) -> Findings:
        found = Findings()
        for taken in self.take(names):
            found.add(taken.findings)
        return found

    def take(self, names: Sequence[str]) -> Iterator[Taken]:
        """Work through the families a few at a time, so that memory holds only their facts."""
        connection = self.connection
        stale, pending = facts.count_stale(connection), standings.count_pending(connection)
        tick = facts.next_tick(connection)
        sizes = {n: stale.get(n, 0) + _FACTS_WHILE_RUNNING * pending.get(n, 0) for n in names}
        for some in weighed_pieces(names, sizes.__getitem__):
            keys = facts.take_stale(connection, some)
            if self.kind:
                for family, its_keys in standings.pending_keys(connection, some).items():
                    keys[family] |= its_keys
            dossiers = facts.dossiers(connection, set().union(*keys.values()))
            epochs = families.epochs_with_state(connection, some)
            taken = Taken([], [], Findings())
            for family in some:
                epoch = epochs.get(family) or Epoch(family, 1, self.stamp.at)
                own = [dossiers[key] for key in sorted(keys[family]) if key in dossiers]
                self._take_turn(epoch, own, tick, taken)
            if self.stores:
                self._save(taken)
                fates = save_standings(self.job, connection, self.stamp, taken.states, keys)
                taken.findings.rows = fates
            yield taken

    def _take_turn(self, epoch: Epoch, dossiers: list[Dossier], tick: int, taken: Taken) -> None:
        config, family, kind = self.job.config, epoch.family, self.kind
        try:
            rules = rules_for(config, family, settings_for(config, family, epoch.settings))
        except FamilyError as error:
            if kind:
                taken.findings.failures.append(f"family {family}: {describe(error)}")
            rules, kind = rules_in_force(config, family, epoch), None
        rules = self._shared(rules)
        experiments = [e for dossier in dossiers for e in experiments_in(dossier, family, rules)]
        taken.states.append(state := FamilyState(epoch, rules, experiments))
        if kind:
            outcome = state.take(self._turn(epoch, rules, kind, tick), self.batcher)
            taken.outcomes += [] if outcome.is_empty else [outcome]

    def _shared(self, rules: Rules) -> Rules:
        """Return the last rules if these equal them, so that families share what they cache."""
        if rules not in self._rules[-1:]:
            self._rules = [rules]
        return self._rules[0]

    def _turn(self, epoch: Epoch, rules: Rules, kind: TurnKind, tick: int) -> Turn:
        job, stamp = self.job, self.stamp
        return Turn(
            epoch.family,
            tick,
            kind.value,
            epoch.epoch,
            stamp.run_id,
            stamp.commit_id,
            stamp.at,
            job.as_of,
            rules.id,
            rules.settings.procedure,
            rules.settings.alpha,
            job.has_unread,
            _announce_from(job, epoch.family),
        )

    def _save(self, taken: Taken) -> None:
        job, connection, stamp, outcomes = self.job, self.connection, self.stamp, taken.outcomes
        if not outcomes:
            return
        used = {outcome.turn.rules_id for outcome in outcomes}
        turns.save_rules(
            connection, {s.rules.id: s.rules.text for s in taken.states if s.rules.id in used}
        )
        save_outcomes(connection, outcomes)
        decisions = [decision for outcome in outcomes for decision in outcome.decisions.values()]
        told = [e for outcome in outcomes for e in outcome.entries.values() if e.is_news]
        taken_back = [
            retraction_of(earlier, stamp, "The experiment resumed, and was decided again.")
            for outcome in outcomes
            for earlier in outcome.superseded
            if earlier.verdict == Verdict.ROLL_BACK
            and outcome.decisions[earlier.decision_id].verdict != Verdict.ROLL_BACK
        ]
        taken_back = retractions.add(connection, taken_back)
        audiences.announce(connection, job.config, stamp, [*decisions, *told, *taken_back])
        raised = (found for state in taken.states for found in warnings.on_decisions(state, stamp))
        audiences.raise_notices(connection, job.config, stamp, raised)
        if job.emits_events and any(d.announced and d.is_conclusive for d in decisions):
            audiences.queue_events(connection, stamp)


def save_outcomes(connection: Connection, outcomes: Sequence[Outcome]) -> None:
    """Store some turns with all that they made, and tell nobody but the warehouse."""
    families.save_epochs(connection, [outcome.epoch for outcome in outcomes])
    turns.add(
        connection,
        [outcome.turn for outcome in outcomes],
        [batch for outcome in outcomes for batch in outcome.batches],
        [entry for outcome in outcomes for entry in outcome.entries.values()],
        [decision for outcome in outcomes for decision in outcome.decisions.values()],
    )
    for outcome in outcomes:
        run_ids = (earlier.run_id for earlier in outcome.superseded)
        outbox.queue_for_warehouse(connection, "decisions", run_ids, outcome.turn.at)


def retraction_of(
    decision: Decision, stamp: Stamp, reason: str, undone_run_id: str | None = None
) -> Retraction:
    own: dict[str, Any] = {
        "run_id": stamp.run_id,
        "commit_id": stamp.commit_id,
        "retracted_at": stamp.at,
    }
    return Retraction(
        **part_of(decision, Retraction) | own,
        retraction_id=derive_id(decision.decision_id, decision.commit_id),
        decided_run_id=decision.run_id,
        decided_commit_id=decision.commit_id,
        undone_run_id=undone_run_id,
        reason=reason,
    )


def _announce_from(job: Job, family: str) -> datetime | None:
    days = job.config.family_setting(family, "announce_within_days")
    longest = (job.as_of - datetime(1970, 1, 1, tzinfo=UTC)).days
    return job.as_of - timedelta(days=min(days, longest)) if days else None
