"""Adding up the rows that differ only in a source's `add_up` columns, and so hold other users."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from fdrcore.arm_sums import Sums
from fdrflow.model import fields
from fdrflow.model.names import name_key
from fdrflow.model.wording import quoted
from fdrflow.read.headers import header_key
from fdrflow.read.questions import EVERYONE
from fdrflow.read.rows import Row
from fdrflow.read.values import Values
from fdrstore.sources.table import RawRow

Segment = tuple[str, ...]

_ARMS = ("", "control_", "treatment_")
_FIGURES = frozenset(arm + name for arm in _ARMS for name in ("users", *fields.OF_ONE_ARM))
_UNEVEN_P = 0.0001


class Segments:
    """The first row of each sum takes its figures, and the others become context."""

    def __init__(self, values: Values) -> None:
        self._values = values
        self._names = list(fields.segment_fields(values.reading.add_up))
        may_differ = {*self._names, *_FIGURES, *fields.NAMES, "version"}
        # Rows keep these as times, however a file spells them.
        may_differ |= {"completed_at", "snapshot"}
        self._shared = [field for field in values.columns if field not in may_differ]
        self._parts: dict[Row, dict[Segment, Row]] = {}

    def add_up(self, rows: Sequence[Row]) -> None:
        """Call it before the rows are paired with their baselines."""
        groups: dict[tuple[object, ...], list[Row]] = defaultdict(list)
        for row in rows if self._names else ():
            if not row.is_context:
                groups[self._key(row)].append(row)
        self._parts = {}
        for first, *others in groups.values():
            try:
                parts = self._by_segment([first, *others])
                totals = self._totals(list(parts.values()))
            except ValueError as error:
                first.blame("add_up", f"its segments cannot be added up: {error}")
            else:
                self._parts[first] = {key: replace(row) for key, row in parts.items()}
                self._write(first, totals)
                first.version = max((row.version for row in parts.values()), key=lambda v: v or 0)
            for row in others:
                row.is_context, row.running, row.is_look = True, False, False

    def check_splits(self) -> None:
        """Blame the sums whose arms have different mixes of segments, which would bias them."""
        for row, parts in self._parts.items():
            if row.control and row.control in self._parts:
                control = self._users(self._parts[row.control], "users")
                treatment = self._users(parts, "users")
            else:
                control, treatment = (self._users(parts, field) for field in fields.USERS)
            if _same_mix_p_value(control, treatment) < _UNEVEN_P:
                row.blame(
                    "add_up",
                    "its arms have different mixes of segments, so their sums cannot be compared. "
                    "Look for a missing row, or a split that differs between segments",
                )

    def _key(self, row: Row) -> tuple[object, ...]:
        names = row.family, row.experiment_id, name_key(row.variant), name_key(row.metric)
        shared = (str(row.filled.get(field)) for field in self._shared)
        return *names, row.completed_at, row.taken_at, *shared

    def _by_segment(self, rows: Sequence[Row]) -> dict[Segment, Row]:
        """Return each segment's latest row."""
        parts: dict[Segment, Row] = {}
        for row in sorted(rows, key=lambda row: -(row.version or 0)):
            if row.unreadable:
                raise ValueError(f"in {row.position}, {'; '.join(row.unreadable.values())}")
            segment = row.segment
            if whole := [name for name in segment if header_key(name) in EVERYONE]:
                raise ValueError(
                    f"{quoted(whole[0])} seems to be their total. Keep only that with `filter`, "
                    "and remove `add_up`"
                )
            kept = parts.setdefault(segment, row)
            is_copy = kept is not row and kept.version == row.version
            if is_copy and self._totals([kept]) != self._totals([row]):
                raise ValueError(
                    f"{kept.position} and {row.position} are of one segment, and differ. "
                    "Remove one, or name the column that tells them apart in `add_up` too"
                )
        return dict(sorted(parts.items()))

    def _totals(self, rows: Sequence[Row]) -> dict[str, float]:
        """Return each figure that any of the rows has, for all their users together."""
        totals: dict[str, float] = {}
        for arm in _ARMS:
            given = {
                name: self._figures(rows, arm + name)
                for name in ("users", *fields.OF_ONE_ARM)
                if any(row.has(arm + name) for row in rows)
            }
            added = {name: math.fsum(figures) for name, figures in given.items()}
            if given.keys() & {"mean", "variance", "sd"}:
                added |= self._pooled(given)
            totals |= {arm + name: added[name] for name in given}
        return totals

    def _pooled(self, given: Mapping[str, list[float]]) -> dict[str, float]:
        if not given.keys() >= {"users", "mean"}:
            raise ValueError("each needs its users and its mean")
        users, is_error = given["users"], self._values.reading.spread == "standard_error"
        deviations = given.get("sd", [0.0] * len(users))
        variances = given.get("variance") or [
            sd * sd * (count if is_error else 1)
            for sd, count in zip(deviations, users, strict=True)
        ]
        if min(variances + deviations) < 0:
            raise ValueError("a variance or a standard deviation is negative")
        segments = [
            Sums(count, count * mean, (count - 1) * variance + count * mean * mean)
            for count, mean, variance in zip(users, given["mean"], variances, strict=True)
            if count
        ]
        if not segments:
            raise ValueError("an arm has no users")
        mean, variance = sum(segments[1:], segments[0]).mean()
        sd = math.sqrt(variance / (sum(users) if is_error else 1))
        return {"mean": mean, "variance": variance, "sd": sd}

    def _figures(self, rows: Sequence[Row], field: str) -> list[float]:
        values, found = self._values, []
        parse = values.count if field.endswith(("users", "conversions")) else values.number
        for row in rows:
            try:
                found.append(values.need(row, field, parse))
            except ValueError as error:
                raise ValueError(f"in {row.position}, {error}") from None
        return found

    def _write(self, row: Row, totals: Mapping[str, float]) -> None:
        cells = list(row.original.cells)
        for field, index in self._values.columns.items():
            if field in totals:
                cells += [None] * (index + 1 - len(cells))
                cells[index] = totals[field]
        row.original = RawRow(row.position, cells)
        row.filled = self._values.filled(cells)

    def _users(self, parts: Mapping[Segment, Row], field: str) -> dict[Segment, float]:
        values = self._values
        return {key: values.glance(row, field, values.count) or 0 for key, row in parts.items()}


def _same_mix_p_value(
    control: Mapping[Segment, float], treatment: Mapping[Segment, float]
) -> float:
    """Return the p-value of Pearson's test that every segment's users are split alike."""
    from scipy import special

    totals = sum(control.values()), sum(treatment.values())
    pairs = [(control.get(key, 0), treatment.get(key, 0)) for key in {*control, *treatment}]
    # The test's approximation fails for a segment that should have hardly any users in an arm.
    pairs = [pair for pair in pairs if sum(pair) * min(totals) >= 5 * sum(totals) > 0]
    if len(pairs) < 2:
        return 1.0
    share = totals[1] / sum(totals)
    statistic = math.fsum((pair[1] - share * sum(pair)) ** 2 / sum(pair) for pair in pairs)
    return float(special.chdtrc(len(pairs) - 1, statistic / (share * (1 - share))))
