"""An experiment that a platform gave, as rows in fdrflow's own columns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime

from fdrflow.model.metrics import Metrics
from fdrflow.model.names import derive_id, name_key
from fdrflow.model.reasons import Code, because
from fdrflow.model.wording import storable
from fdrflow.read.platform_figures import Figures
from fdrflow.read.platforms.platform import Found, Label, Line
from fdrflow.read.reader import Reader, ReadRows
from fdrflow.read.rows import Row
from fdrstore.records import Remote
from fdrstore.sources.table import RawRow, RawTable

_NO_FIGURES = Figures(None)


@dataclass
class Comparisons:
    """An experiment's rows, before they are read. `end` is None until its results are final."""

    platform: str
    found: Found
    remote: Remote
    end: datetime | None
    metrics: Metrics

    def fingerprint(self) -> str:
        """Return a digest that changes whenever the rows would."""
        found = self.found
        records = [record for _, record in self._records(found.measured_at)]
        state = found.untested, found.is_abandoned, found.needs_a_plan, self.remote.abandoned
        return derive_id(repr((state, records, found.lines)))

    def read(self, reader: Reader, label: str) -> ReadRows:
        records = self._records(min(self.found.measured_at or reader.now, reader.now))
        read = reader.read_table(_table(record for _, record in records), label)
        # One experiment is one part, so its rows are still in memory.
        for row, (line, _) in zip(read.rows, records, strict=True):
            self._amend(row, line)
        for experiment_id in self.remote.abandoned:
            record = self._identity(experiment_id) | _cells(_NO_FIGURES)
            notice = reader.read_table(_table([record | {"ds": reader.now}]), label)
            for row in notice.rows:
                row.abandoned, row.is_look, row.completed_at, row.unreadable = True, False, None, {}
            read.parts += notice.parts
        return read

    @property
    def _planned_end(self) -> datetime | None:
        """Return the planned end, unless the plan was first seen after it had been overrun.

        Such a plan says nothing of when anybody looked.
        """
        planned_end = self.found.planned_end
        is_overrun = self.end and planned_end and self.end > planned_end
        return None if is_overrun and not self.remote.was_seen_running else planned_end

    def _identity(self, experiment_id: str) -> dict[str, object]:
        return {
            "experiment_id": experiment_id,
            "family": self.remote.family,
            "team": self.found.team,
            "completed_at": None,
        }

    def _records(self, measured_at: datetime | None) -> list[tuple[Line, dict[str, object]]]:
        found, end, records = self.found, self.end, []
        metric_names = _told_apart(line.metric for line in found.lines)
        arm_names = _told_apart([Label(found.control, ""), *(line.arm for line in found.lines)])
        for line in found.lines:
            metric = metric_names[line.metric]
            # The role of a name goes for its namesakes too, or one could be harmed unseen.
            role = (
                line.role
                or self.metrics.setting(metric, "role")
                or self.metrics.setting(line.metric.name, "role")
            )
            if line.figures is None and role in (None, "secondary"):
                continue
            record = self._identity(self.remote.experiment_id) | {
                "project": found.project,
                "started_at": found.started_at,
                "planned_end": self._planned_end,
                "completed_at": end,
                "ds": max(measured_at, end) if measured_at and end else measured_at,
                "metric": metric,
                "variant": arm_names[line.arm],
                "control_name": found.control,
                "is_baseline": False,
                "role": role,
                "higher_is_better": line.higher_is_better,
                "planned_split": line.planned_split,
            }
            records.append((line, record | _cells(line.figures or _NO_FIGURES)))
        return records

    def _amend(self, row: Row, line: Line) -> None:
        """Give a row what no column can say."""
        row.abandoned = self.found.is_abandoned
        if line.figures is None:
            row.blame(
                "p_value",
                f"{self.platform} has no usable result for it. See to the metric there, and "
                "update the experiment's results",
            )
            return
        row.suspect(line.figures.doubt)
        # With a plan, or with looks of our own, stopping at will is allowed for already.
        if self.remote.was_seen_running or self._planned_end or row.role != "primary":
            return
        if self.found.needs_a_plan:
            row.suspect(because(Code.NOT_SEQUENTIAL))
        sequential = line.figures.sequential_p_value
        if sequential is not None and row.p_value is not None:
            row.p_value = max(row.p_value, sequential)


def _told_apart(labels: Iterable[Label]) -> dict[Label, str]:
    """Name each one. The first of a name keeps it, and its namesakes get their keys too."""
    first: dict[str, Label] = {}
    return {
        label: label.name
        if first.setdefault(name_key(label.name), label) == label
        else f"{label.name} ({label.key})"
        for label in labels
    }


def _cells(figures: Figures) -> dict[str, object]:
    cells: dict[str, object] = {
        "p_value": None,
        "effect": figures.difference,
        "std_error": figures.std_error,
    }
    pairs = {
        "users": figures.users,
        "conversions": figures.conversions,
        "mean": figures.means,
        "variance": figures.variances,
    }
    for name, pair in pairs.items():
        cells[f"control_{name}"], cells[f"treatment_{name}"] = pair or (None, None)
    return cells


def _table(records: Iterable[Mapping[str, object]]) -> RawTable:
    header, rows = [], []
    for record in records:
        header = list(record)
        place = f"{record['metric']}, {record['variant']}" if "metric" in record else "its status"
        rows.append(RawRow(storable(place), list(record.values())))
    return RawTable(header, rows)
