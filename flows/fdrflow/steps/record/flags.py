"""Warnings about rows that have just arrived. None of them holds a row back."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

import sqlalchemy as sa

import fdrcore
from fdrflow.config.model import Config
from fdrflow.config.settings import setting
from fdrflow.domain.hypotheses import name_key
from fdrflow.domain.notices import examples, notice
from fdrflow.domain.verdicts import guards, is_harmed
from fdrflow.domain.wording import counted, hypothesis_name, quoted, row_name, suggestion
from fdrflow.steps.job import Job
from fdrflow.steps.pull import UnitRead
from fdrstore.bulk import Record
from fdrstore.ledger import families, intake

_ENOUGH_EFFECTS = 5
_NO_NUMBER = re.compile(r"p_value (is missing|[^;]* is not a number)")


def raise_flags(
    job: Job,
    connection: sa.Connection,
    units: list[UnitRead],
    arrivals: list[Record],
    quarantined: list[Record],
) -> Iterator[Record]:
    for unit in units:
        for warning in unit.read.warnings if unit.read else ():
            yield notice(
                warning.kind,
                unit.unit_id,
                f"{unit.rows[0].origin.label}: {warning.text}.",
                family=warning.family,
            )
    yield from left_out(quarantined)
    yield from bounds(arrivals)
    if not arrivals:
        return
    yield from _misspelt_teams(job.config, arrivals)
    epochs = families.current_epochs(connection)
    seen = defaultdict(list)
    for row in intake.sightings(connection, {copy["experiment_key"] for copy in arrivals}):
        seen[row["experiment_id"]].append(row)
    for family, theirs in _by_family(arrivals):
        stored = epochs.get(family, {}).get("settings")
        ids = sorted({copy["experiment_id"] for copy in theirs if copy["role"] == "primary"})
        if shared := [id_ for id_ in ids if any(row["family"] != family for row in seen[id_])]:
            others = sorted({row["family"] for id_ in shared for row in seen[id_]} - {family})
            yield second_family(family, shared, others)
        several = [id_ for id_ in ids if len(seen[id_]) > 1 and _arms(seen[id_], family) > 1]
        if several and setting(job.config, family, "combine", stored) == "none":
            yield from dependence(family, setting(job.config, family, "procedure", stored), several)
        yield from _ratios(family, theirs)
        if stored:
            yield from _late_guardrails(theirs, seen, stored["params"]["alpha"])


def left_out(quarantined: Iterable[Record]) -> Iterator[Record]:
    missing = (entry for entry in quarantined if _NO_NUMBER.search(entry["reason"]))
    for family, entries in _by_family(missing):
        yield notice(
            "left_out",
            min(entry["quarantine_id"] for entry in entries),
            f"{counted(len(entries), 'row has', 'rows have')} no number for a p-value. Leaving out "
            "non-significant results voids the guarantee: report every experiment's exact p-value.",
            family=family,
        )


def bounds(arrivals: Iterable[Record]) -> Iterator[Record]:
    for family, copies in _by_family(copy for copy in arrivals if copy["p_is_bound"]):
        yield notice(
            "bound",
            min(copy["hypothesis_id"] for copy in copies),
            f"{counted(len(copies), 'p-value')} given as a bound, like <0.001, will be tested at "
            f"that bound ({examples(sorted(copy['experiment_id'] for copy in copies))}). That is "
            "conservative, but can cost a discovery: report exact p-values.",
            family=family,
        )


def dependence(family: str, procedure: str, experiment_ids: list[str]) -> Iterator[Record]:
    def tolerates(name: str) -> fdrcore.Dependence:
        return fdrcore.lookup(name).guarantee.dependence

    if procedure in fdrcore.names() and tolerates(procedure) is fdrcore.Dependence.INDEPENDENT:
        tolerant = [
            name
            for name in fdrcore.names()
            if tolerates(name) is not fdrcore.Dependence.INDEPENDENT
            and not fdrcore.lookup(name).takes_e_values
        ]
        yield notice(
            "dependence",
            procedure,
            f"Several arms or metrics of one experiment ({examples(experiment_ids)}) are "
            f"dependent, and {procedure} assumes independent tests. Set "
            '`combine = "bonferroni"` or `"simes"`, mark extra metrics as secondary, or use one of '
            f"{', '.join(tolerant)}.",
            family=family,
        )


def _arms(rows: list[Record], family: str) -> int:
    """Count one experiment's hypotheses in a family; copies of one count once."""
    return len({(row["variant"], row["metric"]) for row in rows if row["family"] == family})


def second_family(family: str, experiment_ids: list[str], others: list[str]) -> Record:
    return notice(
        "second_family",
        experiment_ids,
        f"{counted(len(experiment_ids), 'experiment is', 'experiments are')} also in another "
        f"family: {examples(experiment_ids)}, in {examples(others)}. Each family tests it "
        "afresh, which gives a false result two chances. Keep an experiment in one family.",
        family=family,
    )


def _late_guardrails(
    arrivals: list[Record], seen: dict[str, list[Record]], alpha: float
) -> Iterator[Record]:
    for copy in arrivals:
        if copy["role"] != "guardrail" or copy["status"] == intake.SPARE:
            continue
        for row in seen[copy["experiment_id"]] if is_harmed(copy, alpha) else ():
            if row["verdict"] == "ship" and guards(copy, row):
                name = hypothesis_name(row["experiment_id"], row["variant"], None)
                yield notice(
                    "late_guardrail",
                    [copy["hypothesis_id"], row["variant"]],
                    f"Review {quoted(name)}: it was decided as ship, and its guardrail "
                    f"{quoted(copy['metric'])} has since proved worse (p = {copy['p_value']:.3g}).",
                    family=row["family"],
                    team=row["team"],
                )


def reversals(connection: sa.Connection, revisions: list[Record]) -> Iterator[Record]:
    reversing = [row for row in revisions if row["reverses"]]
    keys = {row["experiment_key"] for row in reversing}
    decided = {row["decision_id"]: row for row in intake.decisions_of_experiments(connection, keys)}
    for row in reversing:
        if (verdict := decided[row["decision_id"]]["verdict"]) != "inconclusive":
            name = row_name(row)
            yield notice(
                "reversal",
                row["revision_id"],
                f"Review {quoted(name)}: it was decided as {verdict.replace('_', ' ')}, and its "
                "revised result points the other way.",
                family=row["family"],
                team=row["team"],
            )


def _ratios(family: str, arrivals: list[Record]) -> Iterator[Record]:
    effects = [copy["effect"] for copy in arrivals if copy["effect"] is not None]
    if len(effects) >= _ENOUGH_EFFECTS and 0.5 < min(effects) < 1 < max(effects) < 2:
        yield notice(
            "ratios",
            "",
            "Every new effect lies near 1, as ratios do. An effect is read as a signed difference, "
            "so a ratio of 0.93 would count as a gain: export the ratio less 1.",
            family=family,
        )


def _misspelt_teams(config: Config, arrivals: list[Record]) -> Iterator[Record]:
    for family, team in sorted({(copy["family"], name_key(copy["team"])) for copy in arrivals}):
        if team and team not in config.teams and (hint := suggestion(team, config.teams, 0.8)):
            text = f"The team {quoted(team)} is not declared{hint}, so it gets no digest."
            yield notice("unknown_team", team, text, family=family)


def _by_family(rows: Iterable[Record]) -> list[tuple[str, list[Record]]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row["family"]].append(row)
    return sorted(grouped.items())
