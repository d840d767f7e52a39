"""How release 0.1.0 read a row, so that what it decided is not taken for revised or new.

This is a record of the past. It must not follow improvements to the rest of the reader.
"""

from collections.abc import Callable, Mapping
from zoneinfo import ZoneInfo

from fdrcore import two_sample
from fdrcore.summary_tests import Method
from fdrflow.config.keys import Reading
from fdrflow.model import fields
from fdrflow.model.names import hypothesis_id, stored_name
from fdrflow.read.cells import AmbiguousError, is_undefined, parse_flag, parse_p_value, parse_role
from fdrflow.read.columns import Layout
from fdrflow.read.evidence import FamilyRules
from fdrflow.read.rows import Origin, Released, Row
from fdrflow.read.times import in_utc
from fdrflow.read.values import Values

_SAME_TESTS = (None, Method.Z_TEST.value, Method.WELCH.value)
_CHANGE_NO_RESULT = {"status", "started_at", "snapshot", "is_baseline", "margin"}


def released_readings(
    origin: Origin,
    layout: Layout,
    rules_of: Callable[[str], FamilyRules],
    stem: str,
    *,
    has_metrics: bool,
) -> Callable[[list[Row]], None] | None:
    """Return what sets `released` on the rows that the release read as other results."""
    if layout.released is None:
        return None
    reading = origin.reading
    release = _Release(origin, layout.released, reading, rules_of, stem)
    if not release.given >= {"experiment_id", "completed_at"}:
        return None
    changed = {name for name, _ in layout.columns.items() ^ layout.released.items()}
    every_row = (
        changed - _CHANGE_NO_RESULT - fields.WITNESS_FIELDS.keys()
        or reading.constants.keys() - fields.RELEASED_FIELDS.keys()
        or layout.p_scale in ("confidence", "log10")
        or layout.effect_scale == "ratio"
        or layout.preset
        or reading.timezone
        or has_metrics
        or changed & {"snapshot", "started_at"}  # They may settle the order of day and month.
    )

    def add_to(rows: list[Row]) -> None:
        for row in rows:
            recomputed = row.p_is_bound or row.test not in _SAME_TESTS
            if every_row or recomputed or not row.is_result or release.had_no_effect(row):
                then = release.read(row)
                figures = row.completed_at, row.p_value, row.effect, row.higher_is_better
                row.released += (then,) if then and then != (row.hypothesis_id, *figures) else ()

    return add_to


class _Release:
    def __init__(
        self,
        origin: Origin,
        columns: Mapping[str, int],
        reading: Reading,
        rules_of: Callable[[str], FamilyRules],
        stem: str,
    ) -> None:
        fallback: dict[str, object] = {"family": reading.family} if reading.family else {}
        fallback |= {k: v for k, v in reading.constants.items() if k in fields.RELEASED_FIELDS}
        if reading.id_from_filename:
            columns = {name: index for name, index in columns.items() if name != "experiment_id"}
            fallback["experiment_id"] = stem
        self._values = Values(origin.table, reading, columns, fallback)
        self._rules_of = rules_of
        self._zone = ZoneInfo(reading.timezone) if reading.timezone else None
        self._percent = reading.p_scale == "percent"
        self.given = self._values.given
        self._has_arms = not self.given.isdisjoint((*fields.CONVERSIONS, *fields.MEANS))

    def had_no_effect(self, row: Row) -> bool:
        """Say whether a row's effect may come from the arms beside its given p-value."""
        if not self._has_arms or row.test:
            return False
        cell = self._values.cell(row, "effect")
        return cell is None or is_undefined(cell)

    def read(self, row: Row) -> Released | None:
        try:
            return None if "row" in row.unreadable else self._read(row)
        except (ValueError, AmbiguousError):
            return None

    def _read(self, row: Row) -> Released | None:
        values = self._values
        family, experiment_id, variant, metric = (
            values.name(row, name) for name in ("family", "experiment_id", "variant", "metric")
        )
        family = stored_name(family) or "default"
        rules = self._rules_of(family)
        role = parse_role(values.cell(row, "role") or "primary")
        ended = in_utc(values.need(row, "completed_at", values.time), self._zone or rules.zone)
        cell = values.cell(row, "effect")
        effect = None if cell is None or is_undefined(cell) else values.number(cell)
        cell = values.cell(row, "higher_is_better")
        higher_is_better = cell is None or parse_flag(cell)
        p_value, computed_effect = self._p_value(row, rules, role)
        if not experiment_id or not 0 <= p_value <= 1:
            return None
        return Released(
            hypothesis_id(family, experiment_id, variant, metric, role),
            ended,
            p_value,
            computed_effect if effect is None else effect,
            higher_is_better,
        )

    def _p_value(self, row: Row, rules: FamilyRules, role: str) -> tuple[float, float | None]:
        values = self._values
        if not (rules.takes_e_values and role == "primary"):
            if (cell := values.cell(row, "p_value")) is not None:
                return parse_p_value(cell, percent=self._percent).value, None
            if values.has(row, *fields.CONVERSIONS, *fields.MEANS):
                return self._compare(row, rules.alternative if role == "primary" else "two-sided")
            if role == "primary":
                raise ValueError("p_value is missing")
        if (e := values.need(row, "e_value", values.number)) < 0:
            raise ValueError("e_value is negative")
        return 1.0 if e <= 1 else 1.0 / e, None

    def _compare(self, row: Row, alternative: two_sample.Alternative) -> two_sample.Comparison:
        values = self._values

        def pair(names: tuple[str, str], parse: Callable[[object], float]) -> tuple[float, float]:
            return values.need(row, names[0], parse), values.need(row, names[1], parse)

        users = pair(fields.USERS, values.count)
        if values.has(row, *fields.CONVERSIONS) and not values.has(row, *fields.VARIANCES):
            conversions = pair(fields.CONVERSIONS, values.count)
            return two_sample.compare_rates(users, conversions, alternative)
        means, variances = pair(fields.MEANS, values.number), pair(fields.VARIANCES, values.number)
        return two_sample.compare_means(users, means, variances, alternative)
