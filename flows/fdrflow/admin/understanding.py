"""Showing how a source was understood, so that a misreading is seen before a night freezes it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from zoneinfo import ZoneInfo

from fdrflow.config.keys import Config
from fdrflow.model.wording import counted, examples, quoted, shortened
from fdrflow.read.headers import listed
from fdrflow.read.rows import Origin, Row

_SHOWN = 3


def understanding(config: Config, rows: Iterable[Row]) -> Iterator[str]:
    """Yield a few experiments as they were read, a bad row, and the columns that were ignored."""
    experiments, bad = defaultdict(list), []
    origins: dict[Origin, None] = {}
    for row in rows:
        origins[row.origin] = None
        if not (row.is_baseline or row.is_context):
            experiments[row.family, row.experiment_id].append(row)
            if row.is_result and (fault := _fault(row)):
                bad.append(f"In {quoted(row.experiment_id)}, {fault}")
    yield from islice(_unlike_examples(config, experiments), _SHOWN)
    if bad:
        yield f"At least {counted(len(bad), 'row')} would go to the quarantine. {bad[0]}."
    ignored = {
        name: None
        for origin in origins
        for index, name in enumerate(origin.table.header)
        if name and index not in origin.columns.values()
        if name not in (*origin.reading.filter, *origin.reading.add_up)
    }
    if ignored:
        yield f"No result is read from the columns {listed(list(ignored))}."


def _unlike_examples(
    config: Config, experiments: Mapping[tuple[str, str], list[Row]]
) -> Iterator[str]:
    """Describe the largest experiment of each kind, and leave out what has been said already."""
    kinds, said = set(), {""}
    for family, name in sorted(experiments, key=lambda key: (-len(experiments[key]), key)):
        own = experiments[family, name]
        kind = family, frozenset((row.baseline, row.metric, row.running) for row in own)
        if kind in kinds:
            continue
        kinds.add(kind)
        parts = _arms(own), _metrics(config, own), _end(config, own)
        if new := [part for part in parts if part not in said]:
            said.update(new)
            yield f"{quoted(name)} {'; '.join(new)}."


def _fault(row: Row) -> str | None:
    if row.unreadable or row.p_value is None:
        return next(iter(row.unreadable.values()), "p_value is missing").rstrip(".")
    return None if 0 <= row.p_value <= 1 else f"p_value {row.p_value} is outside 0 to 1"


def _arms(rows: Sequence[Row]) -> str:
    treatments = sorted({row.variant for row in rows if row.role == "primary"} - {""})
    controls = sorted({row.baseline for row in rows} - {""})
    control = f"the control {examples(controls)}" if controls else "its control"
    return f"compares {examples(treatments) or 'one treatment'} with {control}"


def _metrics(config: Config, rows: Sequence[Row]) -> str:
    rules, by_role = config.metric_rules(rows[0].family), defaultdict(set)
    for row in rows:
        meaning = rules.meaning(row.metric, row.said)
        better = f"{'higher' if meaning.higher_is_better else 'lower'} is better"
        if not meaning.direction_stated:
            better += ", as nobody has said"
        by_role[meaning.role].add(
            f"{quoted(row.metric) if row.metric else 'its result'} ({better})"
        )
    return "; ".join(
        f"{verb} {shortened(', '.join(sorted(by_role[role])), 200)}"
        for role, verb in (("primary", "is judged on"), ("guardrail", "is guarded by"))
        if role in by_role
    )


def _end(config: Config, rows: Sequence[Row]) -> str:
    """Say when an experiment ended, both as written and as read, which gives a wrong zone away."""
    dated = [(row.completed_at, row) for row in rows if row.completed_at and not row.running]
    if not dated:
        return "is still running"
    end, row = max(dated, key=lambda pair: pair[0])
    if row.is_undated:
        return "counts as ended when a run first reads it"
    zone, cell = config.timezone or "UTC", row.cell("completed_at")
    written = f", written {quoted(cell)}" if cell else ""
    return f"ended on {end.astimezone(ZoneInfo(zone)):%Y-%m-%d at %H:%M} {zone}{written}"
