"""Warnings about rows that have just arrived. None of them holds a row back."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import Any, TypeVar

import fdrcore
from fdrflow.config.keys import Config
from fdrflow.config.settings import setting
from fdrflow.intake.placing import Placed
from fdrflow.intake.pull import Claimed
from fdrflow.job import Job
from fdrflow.model.metrics import doubt_if_unstated
from fdrflow.model.names import near_names, stored_name
from fdrflow.model.notices import Kind, notice, notice_id
from fdrflow.model.records import Copy, Fault, Named, Notice, Quarantined
from fdrflow.model.table import Table
from fdrflow.model.wording import counted, examples, quoted, suggestion
from fdrflow.read.baselines import GUESSED_BASELINE
from fdrflow.read.rows import Row
from fdrstore.bulk import ROWS_HELD, pieces
from fdrstore.ledger import families, intake
from fdrstore.ledger.database import Connection
from fdrstore.ledger.intake import Sighting

_N = TypeVar("_N", bound=Named)


class Warnings:
    """Gathers them portion by portion."""

    def __init__(self, connection: Connection, job: Job, claimed: Claimed) -> None:
        self._connection, self._job, self._config = connection, job, job.config
        self._epochs = families.current_epochs(connection)
        self._raised: list[Notice] = []
        self._families: set[str] = set()
        self._with_company: set[str] = set()
        self.causes: dict[str, set[str]] = defaultdict(set)
        """By unit, the causes of the warnings that last while it stays as it is."""
        for unit in claimed.units:
            for kind, text, family in unit.read.warnings if unit.read else ():
                subject = [unit.unit_id, text] if family else unit.unit_id
                # Each night's file would otherwise say it again.
                subject = [unit.source, text] if kind == GUESSED_BASELINE else subject
                text = f"{unit.label or unit.source}: {text}."
                self._raise_on(unit.unit_id, kind, subject, text, family)

    def on_rows(self, rows: Table[Row]) -> None:
        teams, with_teams = self._config.teams, rows[rows.flags("team") & ~rows.flags("reasons")]
        for unit_id, family, spelt in sorted(
            set(with_teams.each("unit_id", "family", "team")) if teams else ()
        ):
            team = stored_name(spelt)
            if team not in teams and (hint := suggestion(team, teams, 0.8)):
                text = f"The team {quoted(team)} is not declared{hint}, so it gets no digest."
                self._raise_on(unit_id, Kind.UNKNOWN_TEAM, team, text, family)
        for unit_id, family in set(rows[rows.flags("p_is_bound")].each("unit_id", "family")):
            self.causes[unit_id].add(f"{Kind.BOUND}:{family}")
        stated = rows[rows.flags("direction_stated")]
        for unit_id, family, metric in set(stated.each("unit_id", "family", "metric")):
            if doubt_if_unstated(metric):
                self.causes[unit_id].add(stated_direction(family, metric))

    def on_arrival(self, placed: Placed, lone: Table[Copy]) -> None:
        """Call it once the rows are saved, since it compares them with all the ledger's."""
        arrivals = Table.joined(Copy, [Table.of(Copy, placed.arrivals), lone])
        self._raised += *_left_out(placed.opened), *_bounds(arrivals[arrivals.flags("p_is_bound")])
        self._families |= arrivals.distinct("family")
        self._with_company |= intake.with_company(self._connection, lone.distinct("experiment_key"))
        self._with_company |= {copy.experiment_key for copy in placed.arrivals}
        guardrails = arrivals[arrivals.among("role", ["guardrail"])]
        for family, metric in sorted(set(guardrails.each("family", "metric"))):
            self._raised += unused_margins(self._config, family, self._stored(family), [metric])

    def all(self) -> Iterator[Notice]:
        config, epochs = self._config, self._epochs
        yield from self._raised
        if self._families and not epochs:
            yield from misplaced_timezone(config)
        yield from _new_families(config, self._families - epochs.keys(), epochs.keys())
        spread, with_arms = _spread_and_arms(self._connection, self._with_company, self._job.run_id)
        for family in sorted(spread.keys() | with_arms.keys()):
            if shared := spread[family]:
                others = sorted(set().union(*shared.values()) - {family})
                yield _second_family(family, sorted(shared), others)
            if with_arms[family] and tests_rows_apart(config, family, self._stored(family)):
                procedure = setting(config, family, "procedure", self._stored(family))
                yield from _dependence(family, procedure, sorted(with_arms[family]))

    def _stored(self, family: str) -> dict[str, Any] | None:
        return self._epochs[family].settings if family in self._epochs else None

    def _raise_on(self, unit_id: str, kind: str, subject: object, text: str, family: str) -> None:
        self.causes[unit_id].add(cause := notice_id(kind, family, subject))
        self._raised.append(notice(kind, subject, text, family=family, cause=cause))


def stated_direction(family: str, metric: str) -> str:
    """Return what a unit lists among its causes when its rows give this metric's direction."""
    return notice_id(Kind.POINTING, family, metric)


def tests_rows_apart(config: Config, family: str, stored: dict[str, Any] | None) -> bool:
    return [setting(config, family, key, stored) for key in ("unit", "combine")] == ["row", "none"]


def unused_margins(
    config: Config, family: str, stored: dict[str, Any] | None, metrics: Iterable[str]
) -> Iterator[Notice]:
    rules = config.metric_rules()
    for metric in metrics if setting(config, family, "unit", stored) == "row" else ():
        if rules.setting(metric, "margin") or rules.setting(metric, "required"):
            text = (
                f"The `margin` and `required` of {quoted(metric)} do nothing in this family, which "
                'tests rows. They need `unit = "experiment"`.'
            )
            yield notice(Kind.UNUSED_MARGIN, metric, text, family=family)


def _spread_and_arms(
    connection: Connection, keys: Iterable[str], run_id: str
) -> tuple[dict[str, dict[str, set[str]]], dict[str, set[str]]]:
    """Return, by family, its new experiments that have several families, and those with arms."""
    spread: dict[str, dict[str, set[str]]] = defaultdict(dict)
    with_arms = defaultdict(set)
    for some in pieces(sorted(keys), ROWS_HELD):
        seen = _sightings(connection, some)
        for new in intake.new_primaries(connection, run_id, some):
            rows = seen[new.experiment_id]
            if len(theirs := {row.family for row in rows}) > 1:
                spread[new.family][new.experiment_id] = theirs
            if _arms(rows, new.family) > 1:
                with_arms[new.family].add(new.experiment_id)
    return spread, with_arms


def _sightings(connection: Connection, keys: Collection[str]) -> dict[str, list[Sighting]]:
    seen = defaultdict(list)
    for row in intake.sightings(connection, keys):
        seen[row.experiment_id].append(row)
    return seen


def misplaced_timezone(config: Config) -> Iterator[Notice]:
    """In TOML, a key that is typed below [[sources]] belongs to that source."""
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


def _left_out(quarantined: Iterable[Quarantined]) -> Iterator[Notice]:
    lacking = (entry for entry in quarantined if entry.fault == Fault.NO_P_VALUE)
    for family, entries in _by_family(lacking).items():
        yield notice(
            Kind.LEFT_OUT,
            min(entry.quarantine_id for entry in entries),
            f"{counted(len(entries), 'row has', 'rows have')} no number for a p-value. Leaving out "
            "non-significant results voids the guarantee: report every experiment's exact p-value.",
            family=family,
        )


def _bounds(arrivals: Iterable[Copy]) -> Iterator[Notice]:
    for family, copies in _by_family(arrivals).items():
        yield notice(
            Kind.BOUND,
            min(copy.hypothesis_id for copy in copies),
            f"{counted(len(copies), 'p-value')} given as a bound, like <0.001, will be tested at "
            f"that bound ({examples(sorted(copy.experiment_id for copy in copies))}). That is "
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


def _dependence(family: str, procedure: str, experiment_ids: list[str]) -> Iterator[Notice]:
    def needs_independence(name: str) -> bool:
        return fdrcore.lookup(name).guarantee.dependence is fdrcore.Dependence.INDEPENDENT

    if procedure in fdrcore.names() and needs_independence(procedure):
        yield notice(
            Kind.DEPENDENCE,
            procedure,
            f"Several arms or metrics of one experiment ({examples(experiment_ids)}) are "
            f"dependent, and {procedure} assumes independent tests. For this "
            'family, set `unit = "experiment"`; or `combine = "simes"` if they are arms that share '
            'a control, and `combine = "bonferroni"` otherwise. Or mark the extra metrics as '
            "secondary, or choose a procedure that tolerates dependence from `fdrflow procedures`.",
            family=family,
        )


def _arms(rows: list[Sighting], family: str) -> int:
    """Count one experiment's hypotheses in a family; copies of one count once."""
    return len({(row.variant, row.metric) for row in rows if row.family == family})


def _second_family(family: str, experiment_ids: list[str], others: list[str]) -> Notice:
    return notice(
        Kind.SECOND_FAMILY,
        experiment_ids,
        f"{counted(len(experiment_ids), 'experiment is', 'experiments are')} also in another "
        f"family: {examples(experiment_ids)}, in {examples(others)}. Each family tests it "
        "afresh, which gives a false result two chances. Keep an experiment in one family.",
        family=family,
    )


def _by_family(rows: Iterable[_N]) -> dict[str, list[_N]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.family].append(row)
    return dict(sorted(grouped.items()))
