"""The decide step: test the closed windows of a shard of families, under their locks."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from fdrcore.step_down import DAYS_TO_SETTLE
from fdrflow import audiences
from fdrflow.audiences import announce, raise_notices
from fdrflow.config.secrets import describe
from fdrflow.config.settings import overdue_after, settings_for, settings_in_force
from fdrflow.deciding.advance import (
    Advance,
    Occasion,
    advance,
    decisions_of,
    is_pending,
    judged,
    unstated_direction,
    with_intervals,
)
from fdrflow.deciding.hypotheses import SettingsOf, Window, closed_windows, hypotheses_of
from fdrflow.deciding.running import Due, Followed, follow
from fdrflow.job import Job
from fdrflow.model.claims import Claims
from fdrflow.model.errors import FamilyError, UnavailableError
from fdrflow.model.names import name_key
from fdrflow.model.notices import Kind, notice
from fdrflow.model.records import (
    ORDER_OF_TESTING,
    Copy,
    Decision,
    Epoch,
    Hypothesis,
    Member,
    Notice,
    Revision,
    Stamp,
    Watch,
)
from fdrflow.model.registration import UNREPORTED, stand_ins, unreported
from fdrflow.model.summary import Findings
from fdrflow.model.table import Table
from fdrflow.model.verdicts import Evidence, same_arm
from fdrflow.model.wording import examples, shortened
from fdrstore.bulk import weighed_pieces
from fdrstore.ledger import evidence, families, intake, outbox, registrations, watches
from fdrstore.ledger.database import Connection, family_lock

Shard = list[str]
"""The families that one transaction decides."""

_Names = tuple[str, str]
_UNSETTLED = timedelta(days=DAYS_TO_SETTLE + 14)  # A weekly window closes that much later.

Cutter = Callable[[Table[Hypothesis], list[int], Occasion], list[Window]]
"""Cuts a family's waiting hypotheses, given by position, into the batches to test now."""


@dataclass
class Planned:
    """All that deciding some families adds to the ledger."""

    advances: list[Advance] = field(default_factory=list)
    decisions: Table[Decision] = field(default_factory=lambda: Table(Decision))
    members: Table[Member] = field(default_factory=lambda: Table(Member))
    failures: dict[str, str] = field(default_factory=dict)
    """Why a family has no decisions."""
    watches: list[Watch] = field(default_factory=list)
    revisions: list[Revision] = field(default_factory=list)

    @contextmanager
    def noting_failure(self, family: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Even a fault of ours is only this family's failure.
            self.failures[family] = describe(error)


class Lacking(NamedTuple):
    """What must wait, as what could not be read may hold its guardrails."""

    notices: list[Notice]
    families: set[str]
    """A family of rows waits whole, since holding back only its winners would choose by results."""
    experiments: set[_Names]


def lacking_guardrails(job: Job, failures: Sequence[str], unread: set[str]) -> Lacking:
    """`unread` names the sources that may have more to give."""
    config, found = job.config, Lacking([], set(), set())
    if not failures:
        return found
    metrics = config.metric_rules()
    declared = metrics.guardrails().keys()
    by_source = any(str(one.constants.get("role")).lower() == "guardrail" for one in config.sources)
    with job.ledger.read() as connection:
        usual, epochs = families.guardrail_metrics(connection), families.current_epochs(connection)
        # A platform gives an experiment's metrics together, so its own failure hides none.
        units = intake.read_units(connection).values()
        whole = {one.unit_id for one in units if one.marker.remote and unread <= {one.source}}
        for family in sorted(families.count_waiting(connection)):
            waiting = families.waiting_rows(connection, [family])
            rows = [r for r in waiting if r.completed_at <= job.as_of and r.unit_id not in whole]
            expected = {name_key(metric) for name, metric in usual if name == family}
            if not (declared or by_source or expected or any(row.said.row_role for row in rows)):
                continue
            known = evidence.experiments_of(connection, {row.experiment_key for row in rows})
            lacking = set()
            for row in rows:
                theirs = (one for one in known[row.experiment_key].copies if same_arm(one, row))
                has = {one.metric for one in theirs if one.role == "guardrail"}
                if not has or expected - set(map(name_key, has)) or declared & metrics.unused(has):
                    lacking.add(row.experiment_id)
            if not lacking:
                continue
            settings = settings_in_force(config, family, epochs.get(family))
            if settings and settings.by_experiment:
                found.experiments.update((family, name) for name in lacking)
            else:
                found.families.add(family)
            text = (
                f"{'The family waits' if family in found.families else 'Experiments wait'}, "
                f"because {examples(sorted(lacking))} may have guardrails in what could not be "
                f"read ({shortened(failures[0], 150)}). Mend or remove that."
            )
            found.notices.append(notice(Kind.UNREAD_GUARDRAILS, "", text, family=family))
    return found


def find_shards(job: Job, held: Collection[str]) -> list[Shard]:
    """Group the families with waiting rows, running experiments or changed settings."""
    with job.ledger.read() as connection:
        due = set(families.count_waiting(connection))
        due |= {one.family for one in registrations.undecided(connection)}
        due |= watches.families_following(connection, job.as_of - _UNSETTLED)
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


def by_calendar(job: Job) -> Cutter:
    def cut(hypotheses: Table[Hypothesis], theirs: list[int], occasion: Occasion) -> list[Window]:
        through = occasion.epoch.decided_through
        return closed_windows(hypotheses, theirs, occasion.settings, through, job.as_of)

    return cut


def decide(job: Job, shard: Shard) -> Findings:
    try:
        with job.ledger.write(shard) as connection:
            stamp = job.stamp()
            failures: dict[str, str] = {}
            waiting = families.count_waiting(connection)
            for some in weighed_pieces(shard, lambda family: waiting.get(family, 0)):
                planned = plan(job, connection, some, stamp, by_calendar(job))
                failures |= planned.failures
                if planned.advances:
                    apply(job, connection, planned, stamp)
            return Findings(failures=[f"family {name}: {why}" for name, why in failures.items()])
    except UnavailableError:
        raise
    except Exception as error:
        if len(shard) == 1:
            return Findings(failures=[f"family {shard[0]}: {describe(error)}"])
    # Be it the database's refusal or a fault of ours, the others must not go down with one family.
    found = decide(job, shard[: len(shard) // 2])
    found.add(decide(job, shard[len(shard) // 2 :]))
    return found


def plan(job: Job, connection: Connection, shard: Shard, stamp: Stamp, cut: Cutter) -> Planned:
    """Work out each family's decisions, or why it has none. Nothing is written."""
    epochs, planned, occasions = families.epochs_with_state(connection, shard), Planned(), {}
    for family in shard:
        epoch = epochs.get(family) or Epoch(family, 1, stamp.at)
        try:
            rules = settings_for(job.config, family, epoch.settings)
            occasions[family] = Occasion(epoch, rules, stamp, announce_from(job, family))
        except FamilyError as error:
            planned.failures[family] = describe(error)
    settings = {family: one.settings for family, one in occasions.items()}
    rows, registered = families.waiting_rows(connection, settings), defaultdict(list)
    for one in registrations.undecided(connection, [f for f in settings if settings[f].register]):
        registered[one.family].append(one)
    followed = _followed(job, connection, occasions)
    watched = {
        (one.watch.family, one.watch.experiment_id): one
        for theirs in followed.values()
        for one in theirs
    }
    planned_out = {names for names, one in watched.items() if one.plan.end}
    absent: list[Copy] = []
    for family, theirs in registered.items():
        missing = unreported(theirs, rows[rows.among("family", [family])], settings[family])
        # One that is watched under a plan is decided when that ends.
        unplanned = (one for one in missing if (family, one.experiment_id) not in planned_out)
        absent += stand_ins(unplanned, overdue_after(job.config, family), job.as_of, stamp)
    for given_up in absent:
        if its_watch := watched.get((given_up.family, given_up.experiment_id)):
            followed[given_up.family].remove(its_watch)
    whole = rows.among("family", [name for name, one in settings.items() if one.by_experiment])
    ready = dict(_ready(job, connection, rows[whole], settings, watched))
    held = families.held_rows_of(connection, rows[~whole].distinct("experiment_key"))
    due = Table.joined(Copy, [rows[~whole], Table.of(Copy, absent)])
    claims = [member for one in ready.values() for member in one.members()]
    hypotheses, members = hypotheses_of(due, settings, held, claims)
    positions, windows, ended = hypotheses.grouped("family"), {}, list[Due]()
    for family, occasion in occasions.items():
        with planned.noting_failure(family):
            found = cut(hypotheses, positions.get(family, []), occasion)
            if followed[family] or (occasion.epoch.state or {}).get("state", {}).get("deposits"):
                found, its_ended = follow(job, occasion, hypotheses, found, followed[family])
                ended += its_ended
            windows[family] = found
    hypotheses = _with_ended(hypotheses, ended)
    members = Table.joined(
        Member, [members, Table.of(Member, [m for one in ended for m in one.members])]
    )
    ready |= {(one.hypothesis.family, one.hypothesis.experiment_id): one.claims for one in ended}
    for family, found in windows.items():
        with planned.noting_failure(family):
            occasion, undecided = occasions[family], registered[family]
            if found or any(is_pending(one, occasion.epoch) for one in undecided):
                made = advance(occasion, hypotheses, found, undecided)
                planned.advances.append(made)
                planned.watches += [
                    replace(one.watch, threshold=threshold)
                    for one in followed[family]
                    if (threshold := made.thresholds.get(one.watch.watch_id))
                    not in (None, one.watch.threshold)
                ]
    planned.revisions = [r for one in ended for r in one.later if r.family not in planned.failures]
    decisions = decisions_of(hypotheses, planned.advances, stamp)
    planned.members = members[members.among("decision_id", decisions.distinct("decision_id"))]
    planned.decisions = with_intervals(
        _judged(job, connection, decisions, ready, planned), settings
    )
    return planned


def _ready(
    job: Job,
    connection: Connection,
    rows: Table[Copy],
    settings: SettingsOf,
    watched: Collection[_Names],
) -> Iterator[tuple[_Names, Claims]]:
    """Yield the experiments that are their families' unit, and that wait for nothing more."""
    experiments = evidence.experiments_of(connection, rows.distinct("experiment_key"))
    metrics = job.config.metric_rules()
    for row in rows.firsts("family", "experiment_id"):
        if (names := (row.family, row.experiment_id)) in watched or names in job.incomplete:
            continue
        weighed = Evidence(experiments[row.experiment_key], metrics)
        claims = Claims(weighed, row, settings[row.family], job.config.min_days(row.family))
        if not claims.waits:
            yield names, claims


def _followed(
    job: Job, connection: Connection, occasions: Mapping[str, Occasion]
) -> dict[str, list[Followed]]:
    """Load each family's running experiments, with the looks that no night has taken yet."""
    open_watches, found = defaultdict(list), defaultdict(list)
    for one in watches.undecided(
        connection, [f for f, o in occasions.items() if o.settings.by_experiment]
    ):
        open_watches[one.family].append(one)
    for family, theirs in open_watches.items():
        occasion, keys = occasions[family], {one.experiment_key for one in theirs}
        experiments = evidence.experiments_of(connection, keys)
        for look in watches.earlier_looks(connection, keys, occasion.epoch.decided_through):
            experiments[look.experiment_key].looks.append(look)
        in_order = sorted(theirs, key=lambda one: one.watch_id)
        found[family] = [
            Followed(job, occasion, one, experiments[one.experiment_key]) for one in in_order
        ]
    return found


def _with_ended(hypotheses: Table[Hypothesis], ended: Sequence[Due]) -> Table[Hypothesis]:
    """Add the followed experiments to the table, and each to its window."""
    joined = Table.joined(
        Hypothesis, [hypotheses, Table.of(Hypothesis, [one.hypothesis for one in ended])]
    )
    for position, one in enumerate(ended, len(hypotheses)):
        one.window.positions.append(position)
    for window in {id(one.window): one.window for one in ended}.values():
        order = (joined.at(name, window.positions) for name in ORDER_OF_TESTING)
        window.positions = [row[-1] for row in sorted(zip(*order, window.positions, strict=True))]
    return joined


def _judged(
    job: Job,
    connection: Connection,
    decisions: Table[Decision],
    ready: Mapping[_Names, Claims],
    planned: Planned,
) -> Table[Decision]:
    """Give their verdicts to the discoveries and the experiments, and raise what those ask."""
    reported = ~decisions.among("source", [UNREPORTED])
    chosen = decisions.flags("discovery") | (decisions.flags("claims") & reported)
    found, metrics = list(decisions[chosen]), job.config.metric_rules()
    keys = {one.experiment_key for one in found if not one.claims}
    weighed = {
        k: Evidence(e, metrics) for k, e in evidence.experiments_of(connection, keys).items()
    }
    notices = {made.epoch.family: made.notices for made in planned.advances}
    for index, one in enumerate(found):
        if one.claims:
            claims = ready[one.family, one.experiment_id]
            notices[one.family] += claims.notices()
        found[index] = (
            claims.judged(one) if one.claims else judged(one, weighed[one.experiment_key])
        )
        notices[one.family] += unstated_direction(found[index])
    return decisions.updated(chosen, found)


def apply(job: Job, connection: Connection, planned: Planned, stamp: Stamp) -> None:
    advances, decisions = planned.advances, planned.decisions
    families.save_epochs(connection, [one.epoch for one in advances if one.epoch.settings])
    families.add_decisions(
        connection,
        [batch for one in advances for batch in one.batches],
        decisions,
        planned.members,
    )
    watches.save(connection, planned.watches)
    intake.supersede_copies(connection, planned.revisions)
    registered = [registration for one in advances for registration in one.registrations]
    registrations.save(connection, registered, stamp.at)
    for table, any_new in (("decisions", decisions), ("batches", any(o.batches for o in advances))):
        outbox.owe_warehouse(connection, table, [job.run_id] if any_new else [], stamp.at)
    announce(connection, job.config, stamp, [*decisions.firsts("family", "team"), *registered])
    raise_notices(connection, job.config, stamp, [n for one in advances for n in one.notices])
    conclusive = decisions[~decisions.among("verdict", ["inconclusive"])]
    if job.emits_events and conclusive.flags("announced").any():
        audiences.owe_events(connection, stamp)


def announce_from(job: Job, family: str) -> datetime | None:
    days = job.config.family_setting(family, "announce_within_days")
    longest = (job.as_of - datetime(1970, 1, 1, tzinfo=UTC)).days
    return job.as_of - timedelta(days=min(days, longest)) if days else None
