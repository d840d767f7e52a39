"""From a file or a table of cells to rows of results, for every command."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache
from pathlib import PurePath
from typing import Any
from zoneinfo import ZoneInfo

import fdrcore
from fdrflow.config.keys import Config, ReadSettings
from fdrflow.config.settings import setting
from fdrflow.model.errors import ReadingError, SettingNeededError
from fdrflow.model.fields import NAMES
from fdrflow.model.wording import storable
from fdrflow.read import spool as spooling
from fdrflow.read.columns import ColumnFinder, with_variants_merged
from fdrflow.read.evidence import FamilyRules
from fdrflow.read.interpreter import Interpreter, Surroundings
from fdrflow.read.rows import Origin, ReadWarning, Row
from fdrflow.read.spool import Part, Spool
from fdrstore.sources import files
from fdrstore.sources.listing import NO_FOLDERS, Folders
from fdrstore.sources.table import FileOptions, RawTable


@dataclass(eq=False)
class ReadRows:
    parts: list[Part] = field(default_factory=list)
    warnings: list[ReadWarning] = field(default_factory=list)

    @property
    def rows(self) -> list[Row]:
        """Return the rows in memory, which leaves out any in a spool."""
        return [row for part in self.parts for row in part.rows]

    @property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    @property
    def running(self) -> list[str]:
        return sorted(set().union(*(part.running for part in self.parts)))


class Reader:
    """Reads one source. `frozen` holds the stored settings of families that have any.

    `now` is the run's time, which rows get under `completed_at_from = "first_seen"`. With no
    `spool`, all the rows stay in memory.
    """

    def __init__(
        self,
        config: Config,
        reading: ReadSettings,
        frozen: Mapping[str, dict[str, Any] | None],
        *,
        standalone: bool = False,
        now: datetime | None = None,
        spool: Spool | None = None,
    ) -> None:
        self._config = config
        self._reading = reading
        self._frozen = frozen
        self._rules_of = cache(self._family_rules)
        self.now = (now or datetime.now(UTC)).astimezone(UTC)
        self._spool, portion = spool, spooling.PORTION if spool else None
        metrics_of = cache(config.metric_rules)
        self._around = Surroundings(reading, self._rules_of, metrics_of, self.now, portion)
        self.finder = ColumnFinder(reading, standalone=standalone)

    def file_options(self, max_rows: int) -> FileOptions:
        reading = self._reading
        return FileOptions(
            known_columns=self.finder.count_known,
            max_bytes=self._config.limits.file_bytes,
            max_rows=max_rows,
            encoding=reading.encoding,
            separator=reading.separator,
            sheet=reading.sheet,
            json_path=reading.json_path,
        )

    def open_file(
        self,
        content: bytes,
        path: PurePath,
        label: str,
        max_rows: int,
        folders: Folders = NO_FOLDERS,
    ) -> list[Interpreter]:
        """Find a file's tables and their columns. `measure` does the rest."""

        def readable(header: Sequence[str]) -> bool:
            try:
                self.finder.match(header)
            except ReadingError:
                return False
            return True

        options = replace(self.file_options(max_rows), readable=readable)
        found = []
        for table, stem, member in files.read_tables(content, path.name, options):
            extended = folders.within(member).added_to(table, options)
            with files.naming(member):
                opened = self._open(extended, f"{label}/{member}" if member else label, stem)
            for interpreter in opened:
                interpreter.member = member
                if text := folders.left_out(table, options):
                    interpreter.concerns.note("folders", text)
            found += opened
        return found

    def measure(self, own: Sequence[Interpreter], others: Sequence[Interpreter]) -> ReadRows:
        """Read the rows of `own`. `others` are the source's tables that may hold further arms."""
        found = ReadRows()
        for interpreter in own:
            company = [other for other in (*own, *others) if other is not interpreter]
            with files.naming(interpreter.member):
                parts = list(self._measured(interpreter, company))
                if interpreter.conclude():
                    parts = list(self._measured(interpreter, company))
                _refuse_result_above_header(interpreter)
            found.parts += parts
            found.warnings += interpreter.concerns.warnings()
        return found

    def _measured(self, interpreter: Interpreter, company: Sequence[Interpreter]) -> Iterator[Part]:
        for part in interpreter.measured(company):
            self._refuse_second_header(interpreter.origin, part.rows, interpreter.stem)
            _weigh_encoding(interpreter, part.rows)
            if self._spool:
                self._spool.hold(part)
            yield part

    def read_table(self, table: RawTable, label: str) -> ReadRows:
        return self.measure(self._open(table, label, ""), ())

    def _open(self, table: RawTable, label: str, stem: str) -> list[Interpreter]:
        if not table.header and not table.rows:
            return []
        table = with_variants_merged(table)
        layout = self.finder.layout(table.header, table.rows, stem)
        return [Interpreter(table, storable(label), layout, self._around, stem)]

    def _refuse_second_header(self, origin: Origin, rows: list[Row], stem: str) -> None:
        """Raise for a second header in another order, whose rows would be misread."""
        for row in rows:
            if not row.unreadable:
                continue
            cells = [str(cell) for cell in row.original.cells]
            try:
                differs = (
                    self.finder.count_known(cells) > 1
                    and self.finder.layout(cells, origin.table.rows, stem).columns != origin.columns
                )
            except ReadingError:
                continue  # Not a header after all.
            if differs:
                raise ReadingError(
                    f"{row.position} is a second header, with other columns than the first. "
                    "Put each table in a file of its own"
                )

    def _family_rules(self, family: str) -> FamilyRules:
        stored = self._frozen.get(family)
        zone, alternative, procedure = (
            setting(self._config, family, key, stored)
            for key in ("timezone", "alternative", "procedure")
        )
        e_values = procedure in fdrcore.names() and fdrcore.lookup(procedure).takes_e_values
        return FamilyRules(ZoneInfo(zone), alternative, e_values)


def _refuse_result_above_header(interpreter: Interpreter) -> None:
    if stray := next(filter(interpreter.is_result, interpreter.origin.table.titles), None):
        raise ReadingError(
            f"{stray.position} reads as a result, but stands above the header. "
            "Move the header to the top, or remove that line"
        )


def _weigh_encoding(interpreter: Interpreter, rows: list[Row]) -> None:
    """Warn of a guessed encoding, or refuse it, where it changes a name."""
    if (doubt := interpreter.origin.table.encoding_doubt) is None:
        return
    for row, cell in ((row, row.cell(name)) for row in rows for name in NAMES):
        if str(cell).isascii():
            continue
        if not doubt.looks_western:
            raise SettingNeededError(
                f"{row.position} is not UTF-8, and its letters depend on the code page. "
                f'Save the file as UTF-8, or set `encoding`, perhaps to "{doubt.likeliest}"'
            )
        interpreter.concerns.note(
            "encoding",
            "it is not UTF-8 and was read as Windows-1252, giving {examples}. "
            "Set `encoding` to confirm or correct that",
            cell,
        )
