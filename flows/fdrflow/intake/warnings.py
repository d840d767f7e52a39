"""Warnings about rows that have just arrived. None of them holds a row back."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from fdrflow.config.keys import Config, as_rules
from fdrflow.intake.pull import Claimed
from fdrflow.job import Job
from fdrflow.model.metrics import Metrics, as_key, doubt_if_unstated
from fdrflow.model.names import near_names, stored_name
from fdrflow.model.notices import Kind, notice, notice_id
from fdrflow.model.records import Fact, FactKind, Fault, Notice
from fdrflow.model.wording import counted, examples, quoted, suggestion
from fdrflow.read.baselines import GUESSED_BASELINE
from fdrflow.read.rows import Row
from fdrstore.ledger import families, runs
from fdrstore.ledger.database import Connection
from fdrstore.ledger.facts import Known

_METRICS_SEEN = "metrics seen"


class Warnings:
    """Gathers them portion by portion.

    Attributes:
        causes: By unit, the causes of the warnings that last while it stays as it is.
    """

    def __init__(self, connection: Connection, job: Job, claimed: Claimed, first_tick: int) -> None:
        self._connection, self._config, self._first_tick = connection, job.config, first_tick
        # By family, its new experiments that are in several families, each with all of those.
        self._shared: dict[str, dict[str, set[str]]] = defaultdict(dict)
        self._raised: list[Notice] = []
        self._families: set[str] = set()
        self._metrics: set[str] = set()
        self.causes: dict[str, set[str]] = defaultdict(set)
        for unit in claimed.units:
            for kind, text, family in unit.read.warnings if unit.read else ():
                subject = [unit.unit_id, text] if family else unit.unit_id
                # Each night's file would otherwise say it again.
                subject = [unit.source, text] if kind == GUESSED_BASELINE else subject
                text = f"{unit.label or unit.source}: {text}."
                self._raise_on(unit.unit_id, kind, subject, text, family)

    def on_rows(self, rows: Sequence[Row]) -> None:
        """Take all the rows that were read, be they new or not."""
        self._metrics.update(row.metric for row in rows)
        if teams := self._config.teams:
            named = {(r.unit_id, r.family, r.team) for r in rows if r.team and not r.reasons}
            for unit_id, family, spelt in sorted(named):
                team = stored_name(spelt)
                if team not in teams and (hint := suggestion(team, teams, 0.8)):
                    text = f"The team {quoted(team)} is not declared{hint}, so it gets no digest."
                    self._raise_on(unit_id, Kind.UNKNOWN_TEAM, team, text, family)
        for row in rows:
            if row.p_is_bound:
                self.causes[row.unit_id].add(f"{Kind.BOUND}:{row.family}")
        stated = {(row.unit_id, row.family, row.metric) for row in rows if row.direction_stated}
        for unit_id, family, metric in stated:
            if doubt_if_unstated(metric):
                self.causes[unit_id].add(stated_direction(family, metric))

    def on_facts(self, new: Sequence[Fact], known: Mapping[int, list[Known]]) -> None:
        """Take the new facts, and those that the ledger had under their keys."""
        self._raised += _left_out(fact for fact in new if fact.fault == Fault.NO_P_VALUE)
        results = [fact for fact in new if fact.result_id]
        self._raised += _bounds(fact for fact in results if fact.p_is_bound)
        self._families.update(fact.family for fact in results)
        looks = (fact for fact in new if fact.kind == FactKind.LOOK and fact.p_value is not None)
        self._note_second_families([f for f in (*results, *looks) if f.role == "primary"], known)

    def _note_second_families(
        self, claims: Sequence[Fact], known: Mapping[int, list[Known]]
    ) -> None:
        stored = [fact for facts in known.values() for fact in facts]
        arrivals = {(fact.experiment_id, fact.family) for fact in claims}
        homes: dict[str, set[str]] = defaultdict(set)
        for name, family in arrivals | families_with_claims(stored):
            homes[name].add(family)
        # Those of the run's earlier portions are new too.
        recorded = (fact for fact in stored if fact.result_id and fact.reading >= self._first_tick)
        for name, family in arrivals | families_with_claims(recorded):
            if len(homes[name]) > 1:
                self._shared[family][name] = homes[name]

    def finish(self) -> list[Notice]:
        config, connection = self._config, self._connection
        for family, shared in sorted(self._shared.items()):
            others = sorted(set().union(*shared.values()) - {family})
            self._raised.append(_second_family(family, sorted(shared), others))
        decided = families.current_epochs(connection).keys()
        if self._families and not decided:
            self._raised += misplaced_timezone(config)
        self._raised += _new_families(config, self._families - decided, decided)
        if not self._metrics <= (seen := metrics_seen(connection)):
            runs.leave_marks(connection, {_METRICS_SEEN: json.dumps(sorted(self._metrics | seen))})
        return [*self._raised, *unused_sections(config, self._metrics | seen)]

    def _raise_on(self, unit_id: str, kind: str, subject: object, text: str, family: str) -> None:
        self.causes[unit_id].add(cause := notice_id(kind, family, subject))
        self._raised.append(notice(kind, subject, text, family=family, cause=cause))


def families_with_claims(stored: Iterable[Known]) -> set[tuple[str, str]]:
    """Return each experiment and family that has a primary result, under the names it has now."""
    latest = {(fact.unit_id, fact.series): fact for fact in stored if fact.kind != FactKind.REMOVED}
    results = (fact for fact in latest.values() if fact.kind in (FactKind.RESULT, FactKind.LOOK))
    return {
        (f.experiment_id, f.family)
        for f in results
        if f.role == "primary" and f.p_value is not None
    }


def metrics_seen(connection: Connection) -> set[str]:
    return set(json.loads(runs.mark_of(connection, _METRICS_SEEN) or "[]"))


def unused_sections(config: Config, seen: Collection[str]) -> Iterator[Notice]:
    """Warn of the [metrics] sections that match no metric.

    A guardrail whose section matches nothing is being tested, and shipped, as a primary.
    """
    layers = {"metrics": config.metrics}
    layers |= {f"families.{as_key(name)}.metrics": f.metrics for name, f in config.families.items()}
    for heading, sections in layers.items():
        if seen and sections and (unused := Metrics(as_rules(sections)).unused(seen)):
            text = (
                f"No metric matches {examples(unused)} under [{heading}]"
                f"{suggestion(unused[0], seen)}, so nothing follows from what is said there. "
                "Correct the name, or remove the section."
            )
            subject = unused if heading == "metrics" else [heading, unused]
            yield notice(Kind.UNUSED_METRIC, subject, text)


def stated_direction(family: str, metric: str) -> str:
    """Return what a unit lists among its causes when its rows give this metric's direction."""
    return notice_id(Kind.POINTING, family, metric)


def misplaced_timezone(config: Config) -> Iterator[Notice]:
    """Warn of a source's `timezone` that may have been meant for the whole project.

    In TOML, a key that is typed below [[sources]] belongs to that source.
    """
    zones = {source.timezone for source in config.sources} - {None, "UTC"}
    if zones and config.timezone is None:
        zone = min(map(str, zones))
        yield notice(
            Kind.TIMEZONE,
            zone,
            f'`timezone = "{zone}"` stands under [[sources]], where it only says how to read '
            "times. Days and weeks begin in UTC, and that freezes at a family's first decision. "
            "To have them begin there, move the line to the top of the file; to keep UTC, "
            'write `timezone = "UTC"` at the top.',
        )


def _left_out(lacking: Iterable[Fact]) -> Iterator[Notice]:
    for family, rows in _by_family(lacking).items():
        yield notice(
            Kind.LEFT_OUT,
            min(row.raw or "" for row in rows),
            f"{counted(len(rows), 'row has', 'rows have')} no number for a p-value. Leaving out "
            "non-significant results voids the guarantee: report every experiment's exact p-value.",
            family=family,
        )


def _bounds(bounded: Iterable[Fact]) -> Iterator[Notice]:
    for family, rows in _by_family(bounded).items():
        yield notice(
            Kind.BOUND,
            min(row.series for row in rows),
            f"{counted(len(rows), 'p-value')} given as a bound, like <0.001, will be tested at "
            f"that bound ({examples(sorted(row.experiment_id for row in rows))}). That is "
            "conservative, but can cost a discovery: report exact p-values.",
            family=family,
            cause=f"{Kind.BOUND}:{family}",
        )


def _new_families(config: Config, new: set[str], decided: Iterable[str]) -> Iterator[Notice]:
    undeclared, known = new - config.families.keys(), {*decided, *config.families}
    similar = dict(near_names(undeclared, known)) if undeclared else {}
    for family in sorted(undeclared):
        if other := similar.get(family):
            text = (
                f"The families {quoted(family)} and {quoted(other)} are spelt nearly alike, and "
                "each gets a budget of its own. If they are one family, correct its rows. Declare "
                "the real ones under [families], and a misspelt one is held back instead."
            )
            yield notice(Kind.SIMILAR_FAMILY, other, text, family=family)
        elif known:
            text = "This is a new family, and it starts with a whole budget."
            yield notice(Kind.NEW_FAMILY, "", text, family=family)


def _second_family(family: str, experiment_ids: list[str], others: list[str]) -> Notice:
    return notice(
        Kind.SECOND_FAMILY,
        experiment_ids,
        f"{counted(len(experiment_ids), 'experiment is', 'experiments are')} also in another "
        f"family: {examples(experiment_ids)}, in {examples(others)}. Each family tests it "
        "afresh, which gives a false result two chances. Keep an experiment in one family.",
        family=family,
    )


def _by_family(rows: Iterable[Fact]) -> dict[str, list[Fact]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.family].append(row)
    return dict(sorted(grouped.items()))
