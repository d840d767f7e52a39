"""Warnings about rows that have just arrived. None of them holds a row back."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple, TypeVar

import fdrcore
from fdrflow.config.keys import Config
from fdrflow.config.settings import setting
from fdrflow.intake.placing import Placed
from fdrflow.intake.pull import UnitRead
from fdrflow.job import Job
from fdrflow.model.metrics import doubt_if_unstated
from fdrflow.model.names import near_names, stored_name
from fdrflow.model.notices import Kind, notice, notice_id
from fdrflow.model.records import Copy, Fault, Named, Notice, Quarantined
from fdrflow.model.wording import counted, examples, quoted, suggestion
from fdrflow.read.rows import Row
from fdrstore.bulk import ROWS_HELD, pieces
from fdrstore.ledger import families, intake
from fdrstore.ledger.database import Connection
from fdrstore.ledger.intake import Sighting

_N = TypeVar("_N", bound=Named | Row)


class UnitWarnings(NamedTuple):
    notices: list[Notice]
    causes: list[str]


def of_unit(config: Config, unit: UnitRead) -> UnitWarnings:
    """Return the warnings that last for as long as this file or table stays as it is."""
    raised = []
    for kind, text, family in unit.read.warnings if unit.read else ():
        subject = [unit.unit_id, text] if family else unit.unit_id
        label = unit.rows[0].origin.label if unit.rows else unit.source
        cause = notice_id(kind, family, subject)
        raised.append(notice(kind, subject, f"{label}: {text}.", family=family, cause=cause))
    teams = {
        (row.family, stored_name(row.team)) for row in unit.rows if row.team and not row.reasons
    }
    for family, team in sorted(teams):
        if team not in config.teams and (hint := suggestion(team, config.teams, 0.8)):
            text = f"The team {quoted(team)} is not declared{hint}, so it gets no digest."
            cause = notice_id(Kind.UNKNOWN_TEAM, family, team)
            raised.append(notice(Kind.UNKNOWN_TEAM, team, text, family=family, cause=cause))
    bounds = {f"{Kind.BOUND}:{row.family}" for row in unit.rows if row.p_is_bound}
    stated = {(row.family, row.metric) for row in unit.rows if row.direction_stated}
    directions = {stated_direction(*names) for names in stated if doubt_if_unstated(names[1])}
    return UnitWarnings(raised, sorted(bounds | directions | {str(one.cause) for one in raised}))


def stated_direction(family: str, metric: str) -> str:
    """Return what a unit lists among its causes when its rows give this metric's direction."""
    return notice_id(Kind.POINTING, family, metric)


def on_arrival(
    connection: Connection, job: Job, placed: Placed, lone: list[Row], accompanied: set[str]
) -> Iterator[Notice]:
    """Call it once the rows are saved, since it compares them with all the ledger's.

    `accompanied` has the keys of those `lone` rows' experiments that have other rows too.
    """
    config = job.config
    arrivals: list[Copy | Row] = [*placed.arrivals, *lone]
    yield from _left_out(placed.opened)
    yield from _bounds(arrivals)
    if not arrivals:
        return
    epochs = families.current_epochs(connection)
    if not epochs:
        yield from misplaced_timezone(config)
    keys = accompanied | {copy.experiment_key for copy in placed.arrivals}
    spread, with_arms = _spread_and_arms(connection, keys)
    by_family = _by_family(arrivals)
    yield from _new_families(config, by_family.keys() - epochs.keys(), epochs.keys())
    for family, theirs in by_family.items():
        stored = epochs[family].settings if family in epochs else None
        ids = {row.experiment_id for row in theirs if row.role == "primary"}
        if shared := sorted(name for name in ids if name in spread):
            others = sorted({other for name in shared for other in spread[name]} - {family})
            yield _second_family(family, shared, others)
        several = sorted(ids & with_arms[family])
        if several and setting(config, family, "combine", stored) == "none":
            yield from _dependence(family, setting(config, family, "procedure", stored), several)


def _spread_and_arms(
    connection: Connection, keys: Iterable[str]
) -> tuple[dict[str, set[str]], dict[str, set[str]]]:
    """Return each experiment's families if several, and each family's experiments with arms."""
    spread, with_arms = {}, defaultdict(set)
    for some in pieces(sorted(keys), ROWS_HELD):
        for name, rows in _sightings(connection, some).items():
            if len(theirs := {row.family for row in rows}) > 1:
                spread[name] = theirs
            for family in theirs:
                if _arms(rows, family) > 1:
                    with_arms[family].add(name)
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


def _bounds(arrivals: Iterable[Copy | Row]) -> Iterator[Notice]:
    for family, copies in _by_family(copy for copy in arrivals if copy.p_is_bound).items():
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
            'family, set `combine = "simes"` if they are arms that share a control, and '
            '`combine = "bonferroni"` otherwise. Or mark the extra metrics as secondary, or choose '
            "a procedure that tolerates dependence from `fdrflow procedures`.",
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
