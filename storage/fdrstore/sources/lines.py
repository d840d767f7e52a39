"""The rows of a delimited text, which are kept as their places in it."""

import importlib.util
import re
from array import array
from collections.abc import Iterator, Sequence
from functools import lru_cache
from operator import itemgetter
from types import ModuleType
from typing import overload

from fdrflow.model.errors import StorageError
from fdrstore.sources.table import RawRow

_LINE = re.compile(r"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]+")
# Follows the last line. If it does not come back as a row of its own, a quote was left open.
_END = "\x03"


def _csv_without_field_limit() -> ModuleType:
    """Load a copy of the csv parser. Raising the shared one's limit would change it for all."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    parser = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(parser)
    parser.field_size_limit(2**31 - 1)
    return parser


csv = _csv_without_field_limit()


def lines_of(text: str) -> Iterator[str]:
    """Split at any line end, without StringIO's copy of four bytes for each character."""
    return map(itemgetter(0), _LINE.finditer(text))


def cells_of(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


@lru_cache(maxsize=8)
def _split(text: str, separator: str) -> list[str]:
    if '"' in text or text[0] == " " or f"{separator} " in text:
        return cells_of(text, separator)
    return text.split(separator)


class _Line(RawRow):
    """Keeps only its text, since its cells would take several times the memory."""

    __slots__ = ("_number", "_separator")
    text: str

    def __init__(self, number: int, text: str, separator: str) -> None:
        self._number, self._separator = number, separator
        self.text, self.defect = text.rstrip("\r\n"), None

    @property
    def position(self) -> str:  # type: ignore[override]
        return f"line {self._number}"

    @property
    def cells(self) -> Sequence[object]:  # type: ignore[override]
        return _split(self.text, self._separator)


class Lines(Sequence[RawRow]):
    """A row is made each time that it is asked for, so change one only with `amend`."""

    def __init__(self, text: str, titles: Sequence[str], separator: str, height: int) -> None:
        """The text begins with the lines of `titles`, and then has `height` rows of header."""
        self._text, self._separator = text, separator
        self._numbers, self._starts, self._ends = array("q"), array("q"), array("q")
        self._amended: dict[int, RawRow] = {}
        self.heads: list[list[str]] = []
        self.irregular: list[int] = []
        """The rows that span lines, or that have more cells than the header has names."""
        self._scan(sum(map(len, titles)), len(titles), height)

    def _scan(self, start: int, above: int, height: int) -> None:
        text, end, done, named = self._text, start, 0, 0

        def lines() -> Iterator[str]:
            nonlocal end
            for line in _LINE.finditer(text, start):
                end = line.end()
                yield line[0]
            end = -1
            yield _END

        reader = csv.reader(lines(), delimiter=self._separator, skipinitialspace=True)
        for cells in reader:
            first, done = done + 1, reader.line_num
            if end < 0 and first < done:
                raise StorageError(f'line {above + first} opens a quote (") that is never closed')
            # pandas writes a lone column's missing value as "".
            is_filled = "".join(cells).strip() or (cells == [""] and text.startswith('""', start))
            if end < 0 or not is_filled:
                pass
            elif len(self.heads) < height:
                self.heads.append(names := [cell.strip() for cell in cells])
                named = max((place for place, name in enumerate(names, 1) if name), default=0)
            elif cells not in self.heads:
                if first < done or len(cells) > named:
                    self.irregular.append(len(self._numbers))
                self._numbers.append(above + first)
                self._starts.append(start)
                self._ends.append(end)
            start = end

    def amend(self, index: int, cells: Sequence[object] = (), defect: str | None = None) -> None:
        row = self[index]
        amended = RawRow(row.position, cells or row.cells, row.text, defect or row.defect)
        self._amended[index % len(self)] = amended

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> RawRow: ...
    @overload
    def __getitem__(self, index: slice) -> list[RawRow]: ...
    def __getitem__(self, index: int | slice) -> RawRow | list[RawRow]:
        if isinstance(index, slice):
            return [self[one] for one in range(len(self))[index]]
        text = self._text[self._starts[index] : self._ends[index]]
        amended = self._amended.get(index % len(self)) if self._amended else None
        return amended or _Line(self._numbers[index], text, self._separator)

    def __iter__(self) -> Iterator[RawRow]:
        return map(self.__getitem__, range(len(self)))
