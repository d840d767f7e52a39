"""Matching a table's header to fdrflow's columns."""

import re
import unicodedata
from collections.abc import Sequence

from fdrflow.config.sources import Reading
from fdrflow.domain.errors import ReadingError
from fdrflow.domain.fields import CONVERSIONS, FIELDS, MEANS, STREAM_FIELDS, USERS, VARIANCES
from fdrflow.domain.wording import quoted, shortened, suggestion

# What R and pandas call a lone vector that was saved with no name.
_UNNAMED_VECTOR = ("", "x", "v1", "0")


def header_key(name: str) -> str:
    """Drop case, spaces and punctuation, but keep %: it says that the scale is another."""
    return re.sub(r"[^\w%]|_", "", unicodedata.normalize("NFKC", name).casefold())


class ColumnFinder:
    """`standalone` is for one-file commands, where only the p-value is required."""

    def __init__(self, reading: Reading, *, standalone: bool = False) -> None:
        self._reading = reading
        self._standalone = standalone
        self._declared = reading.columns | ({"version": reading.version} if reading.version else {})
        fields = FIELDS | STREAM_FIELDS if standalone else FIELDS
        self._field_of = {
            alias: field
            for field, aliases in fields.items()
            if field not in self._declared
            for alias in (header_key(field), *aliases)
        }
        self._known = {*self._field_of, *map(header_key, self._declared.values())} - {""}

    def count_known(self, header: Sequence[str]) -> int:
        return len(self._known.intersection(header_key(name[:200]) for name in header))

    def match(self, header: Sequence[str]) -> dict[str, int]:
        """Return the index of each of our columns that the header has."""
        found = {
            field: find_column(header, theirs) for field, theirs in self._declared.items() if theirs
        }
        taken = {index for field, index in found.items() if field != "version"}
        # The version column comes last, and doubles as another only if nothing else can.
        for index in sorted(range(len(header)), key=lambda index: index == found.get("version")):
            name = header[index]
            field = self._field_of.get(header_key(name))
            if (
                field is None
                or index in taken
                or (field in found and index == found.get("version"))
            ):
                continue
            if field in found:
                first = header[found[field]]
                remedy = (
                    "Rename one"
                    if first == name
                    else f'Choose with `columns = {{ {field} = "{first}" }}`'
                )
                raise ReadingError(
                    f"the columns {first!r} and {name!r} could both be {field}. {remedy}"
                )
            found[field] = index
        unnamed = header and header_key(header[-1]) in _UNNAMED_VECTOR and not any(header[:-1])
        if self._standalone and not found and unnamed:
            found["p_value"] = len(header) - 1
        self._require(set(found) | set(self._reading.constants), header)
        return found

    def _require(self, present: set[str], header: Sequence[str]) -> None:
        if self._reading.id_from_filename:
            present.add("experiment_id")
        results = ({"p_value"}, {"e_value"}, {*USERS, *CONVERSIONS}, {*USERS, *MEANS, *VARIANCES})
        if any(columns <= present for columns in results):
            present.add("p_value")
        needed = ("p_value",) if self._standalone else ("experiment_id", "completed_at", "p_value")
        if missing := [field for field in needed if field not in present]:
            if not any(header):
                raise ReadingError(
                    "the first line should be a header, such as experiment_id,completed_at,p_value"
                )
            closest = min(results[2:], key=lambda columns: len(columns - present))
            statistics = (
                f", or add {', '.join(sorted(closest - present))} to compute it"
                if missing[0] == "p_value" and closest & present
                else ""
            )
            raise ReadingError(
                f"there is no column for {' or '.join(missing)} among {_listed(header)}. "
                f'Name yours with `columns = {{ {missing[0]} = "…" }}`{statistics}'
            )


def find_column(header: Sequence[str], name: str) -> int:
    """Return the index of the column that the configuration calls `name`."""
    matches = [index for index, theirs in enumerate(header) if theirs == name] or [
        index for index, theirs in enumerate(header) if header_key(theirs) == header_key(name)
    ]
    if not matches:
        raise ReadingError(
            f"the configuration names a column {name!r}{suggestion(name, header)}, "
            f"but the columns are {_listed(header)}"
        )
    if len(matches) > 1:
        raise ReadingError(f"{len(matches)} columns are called {name!r}. Rename all but one")
    return matches[0]


def _listed(header: Sequence[str]) -> str:
    return shortened(", ".join(quoted(name) for name in header if name), 400)
