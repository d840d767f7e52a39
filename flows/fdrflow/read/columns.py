"""Matching a table's header to fdrflow's columns."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from fdrflow.config.keys import PScale, ReadSettings
from fdrflow.model import fields
from fdrflow.model.errors import ReadingError, SettingNeededError
from fdrflow.read import presets, requirements
from fdrflow.read.cells import is_empty
from fdrflow.read.contents import IGNORED
from fdrflow.read.headers import (
    find_column,
    header_key,
    key_without_level,
    pasteable,
    stated_level,
    stated_p_scale,
)
from fdrflow.read.presets import Preset
from fdrflow.read.rows import Layout
from fdrflow.read.traits import names_a_direction
from fdrstore.sources.table import RawRow, RawTable

# What R and pandas call a lone vector that was saved with no name, and a column of row names.
_UNNAMED_VECTOR = ("", "x", "v1", "0")
_ROW_NAMES = ("", "Unnamed: 0", "...1", "rownames", "Row.names")
_NEVER_ESSENTIAL = frozenset(("status", "started_at", "direction", *fields.PLAN_FIELDS))
_OF_A_TEST = {
    *("p_value", "e_value", "effect", "std_error", *fields.INTERVAL, "statistic", "significant"),
    *("sequential_p_value", "sequential_ci_lower", "sequential_ci_upper", "chance_to_win"),
    *("control_rate", "treatment_rate"),
}
# These may as well hold a metric's name or a number, so their cells have to show a direction.
_MAY_HOLD_A_DIRECTION = re.compile(r"(metric|optimi[sz]ation)?(goal|objective|aim|target)|prefer.*")


class ColumnFinder:
    """Matches headers for one source. If `standalone`, only the p-value is required."""

    def __init__(self, reading: ReadSettings, *, standalone: bool = False) -> None:
        self._reading = reading
        self._standalone = standalone
        copies = {"version": reading.version, "snapshot": reading.snapshot}
        self._declared = reading.columns | {key: name for key, name in copies.items() if name}
        self._declared |= fields.segment_fields(reading.add_up)
        named = set(map(header_key, self._declared.values()))
        self._ignored = set(map(header_key, reading.ignore)) - named
        firm = fields.FIRM_NAMES | (fields.STREAM_FIELDS if standalone else {})
        self._firm_aliases = self._aliases(firm)
        loose = self._aliases(fields.SUPPORTING_FIELDS | fields.LOOSE_NAMES).items()
        self._loose_aliases = {key: field for key, field in loose if key not in self._firm_aliases}
        self._witness_aliases = self._aliases(fields.WITNESS_FIELDS)
        self._known = {*self._firm_aliases, *named} - {""}

    def count_known(self, header: Sequence[str]) -> int:
        """Score a row as a header. Words such as "status" count only alone or beside results."""
        names = [name[:200] for name in header]
        keys = set(map(header_key, names))
        if preset := self._preset(names):
            keys_of_preset = set(map(header_key, preset.columns.values()))
            return len(keys & (self._known | keys_of_preset))
        loose = self._loose_candidates(names, set())
        present = {self._firm_aliases.get(key, "") for key in keys} | loose.keys()
        present |= {field for field, name in self._declared.items() if header_key(name) in keys}
        has_results = requirements.has_results(present) or any(map(stated_p_scale, names))
        return len(keys & self._known) + (len(loose) if has_results or len(names) == 1 else 0)

    def match(self, header: Sequence[str]) -> dict[str, int]:
        """Return the index of each of our columns that the header has."""
        return self.layout(header).columns

    def layout(self, header: Sequence[str], rows: Sequence[RawRow] = (), stem: str = "") -> Layout:
        """Match the header, or raise ReadingError. `stem` is the file's name, if there is one."""
        reading = self._reading
        preset, is_t_test = self._preset(header), _is_t_test(header)
        header = [IGNORED if header_key(name) in self._ignored else name for name in header]
        found = self._find_firm(header, preset)
        firm = set(found)
        is_whole = requirements.has_results_in_one_row({*found, *reading.constants})
        self._add_loose(header, found, is_whole=is_whole)
        for index, name in enumerate(header):
            # The column may have been mapped to `completed_at` too.
            if (field := self._loose_aliases.get(header_key(name))) in fields.PLAN_FIELDS:
                found.setdefault(field, index)
        if "aim" in found and "aim" not in self._declared and _has_directions(rows, found["aim"]):
            del found["aim"]
        self._add_witnesses(header, rows, found)
        if reading.add_up:
            found = _without_tests(found)
            is_whole = False
        optional = found.keys() - firm if is_whole else set()
        present = {*found, *reading.constants}
        named_by_file = reading.id_from_filename or bool(
            preset and stem and "experiment_id" not in present
        )
        if "experiment_id" not in {*present, *self._declared} and not named_by_file:
            found |= {"experiment_id": 0} if _has_row_names(header, rows, found) else {}
        undated = preset and not self._standalone and "completed_at" not in present
        p_name = header[found["p_value"]] if "p_value" in found else ""
        layout = Layout(
            columns=found,
            optional=_NEVER_ESSENTIAL | optional,
            preset=preset,
            subtracts_either_way=is_t_test,
            id_from_filename=named_by_file,
            completed_at_from=reading.completed_at_from or ("first_seen" if undated else None),
            p_scale=reading.p_scale or _preset_scale(preset, p_name),
            effect_scale=reading.effect_scale or _effect_scale(header, found),
            confidence_level=_level(header, found) or reading.confidence_level,
        )
        requirements.Requirements(header, rows, found, reading, stem).require(
            layout.p_scale,
            layout.confidence_level,
            named=self._standalone or named_by_file,
            dated=self._standalone or bool(layout.completed_at_from) or "snapshot" in found,
        )
        return layout

    def _aliases(self, known: Mapping[str, tuple[str, ...]]) -> dict[str, str]:
        return {
            alias: field
            for field, aliases in known.items()
            if field not in self._declared
            for alias in (header_key(field), *aliases)
        }

    def _preset(self, header: Sequence[str]) -> Preset | None:
        if self._reading.format:
            return presets.PRESETS[self._reading.format]
        # Whoever has mapped an export by hand keeps that reading of it.
        return None if "p_value" in self._declared else presets.detect(header)

    def _find_firm(self, header: Sequence[str], preset: Preset | None) -> dict[str, int]:
        """Match the columns that the settings, our firm aliases or the preset name."""
        found = {field: find_column(header, name) for field, name in self._declared.items() if name}
        if preset and not self._has_own_results(header, found):
            self._add_preset(header, found, preset)
        self._add_firm(header, found)
        if preset:
            self._add_preset(header, found, preset)
        if self._reading.p_scale and "p_value" not in {*self._declared, *found}:
            scaled = [stated_p_scale(name) == self._reading.p_scale for name in header]
            if sum(scaled) == 1:
                found["p_value"] = scaled.index(True)
        return found

    def _has_own_results(self, header: Sequence[str], declared: Collection[str]) -> bool:
        """Say whether our own names give results. A preset then only fills their gaps."""
        named = {self._firm_aliases.get(header_key(name), "") for name in header}
        return requirements.has_results_in_one_row({*named, *declared})

    def _add_preset(self, header: Sequence[str], found: dict[str, int], preset: Preset) -> None:
        keys = list(map(header_key, header))
        settled = {*found, *self._declared}
        if "p_value" in self._declared:
            settled.add("sequential_p_value")
        for field, name in preset.columns.items():
            if field not in settled and header_key(name) in keys:
                found[field] = find_column(header, name)

    def _add_firm(self, header: Sequence[str], found: dict[str, int]) -> None:
        settled = set(found)
        taken = {index for field, index in found.items() if field != "version"}
        # The version column comes last, and doubles as another only if nothing else can.
        for index in sorted(range(len(header)), key=lambda index: index == found.get("version")):
            field = self._firm_aliases.get(header_key(header[index]))
            if field is None or field in settled or index in taken:
                continue
            if field not in found:
                found[field] = index
            elif index != found.get("version"):
                raise self._two_candidates(field, header[found[field]], header[index])
        unnamed = header and header_key(header[-1]) in _UNNAMED_VECTOR and not any(header[:-1])
        if self._standalone and not found and unnamed:
            found["p_value"] = len(header) - 1

    def _add_loose(self, header: Sequence[str], found: dict[str, int], *, is_whole: bool) -> None:
        """Fill the gaps by loose aliases. A table whose results are whole skips an unclear one."""
        taken = set(found.values())
        if is_whole:
            keys = enumerate(map(header_key, header))
            taken |= {index for index, key in keys if key in fields.GROUP_NAMES}
        candidates = self._loose_candidates(header, taken)
        for field, indexes in candidates.items():
            own = [index for index in indexes if header_key(header[index]) == header_key(field)]
            best = own or indexes
            if field in found or (is_whole and field in self._reading.constants):
                continue
            if len(best) == 1:
                found[field] = best[0]
            elif not is_whole and field not in _NEVER_ESSENTIAL:
                raise self._two_candidates(field, header[best[0]], header[best[1]])
        # A standard error belongs to one effect, and gives a wrong p-value with any other.
        rivals = [index for index in candidates["effect"] if index != found.get("effect")]
        if not is_whole and rivals and requirements.rests_on_the_effect(set(found)):
            raise self._two_candidates("effect", header[found["effect"]], header[rivals[0]])

    def _add_witnesses(
        self, header: Sequence[str], rows: Sequence[RawRow], found: dict[str, int]
    ) -> None:
        """Add the columns that only cross-check others. They never cause a table to be refused."""
        aliases, taken = dict(self._witness_aliases), set(found.values())
        if "effect" in found and found.keys().isdisjoint(fields.INTERVAL):
            effect = header_key(header[found["effect"]])
            ends = self._aliases({end: fields.FIELDS[end] for end in fields.INTERVAL})
            aliases |= {effect + alias: end for alias, end in ends.items()}
        known_fields = {*found, *self._declared, *self._reading.constants}
        for index, key in enumerate(map(header_key, header)):
            if index in taken:
                continue
            if key in aliases:
                found.setdefault(aliases[key], index)
            elif (
                _MAY_HOLD_A_DIRECTION.fullmatch(key)
                and "higher_is_better" not in known_fields
                and _has_directions(rows, index)
            ):
                found["higher_is_better"] = index

    def _loose_candidates(self, header: Sequence[str], taken: set[int]) -> dict[str, list[int]]:
        candidates = defaultdict(list)
        for index, name in enumerate(header):
            field = self._loose_aliases.get(header_key(name))
            if field is None and stated_level(name):
                end = self._loose_aliases.get(key_without_level(name))
                field = end if end in fields.INTERVAL else None
            if field and index not in taken:
                candidates[field].append(index)
        if _is_t_test(header):
            candidates["effect"].clear()
        return defaultdict(list, {field: found for field, found in candidates.items() if found})

    def _two_candidates(self, field: str, first: str, second: str) -> ReadingError:
        choice = pasteable({"columns": {**self._reading.columns, field: first}})
        both = f"the columns {first!r} and {second!r} could both be {field}"
        if first == second:
            return ReadingError(f"{both}. Rename one")
        return SettingNeededError(f"{both}. Choose with {choice}")


def _without_tests(found: Mapping[str, int]) -> dict[str, int]:
    """Drop the columns that test one segment, since a sum of segments is tested afresh."""
    kept = {field: index for field, index in found.items() if field not in _OF_A_TEST}
    if not requirements.has_results({*kept, "variant"}):
        raise SettingNeededError(
            "`add_up` needs each arm's users, with their conversions, sums, or mean and variance. "
            "p-values and effects cannot be added up"
        )
    return kept


def _is_t_test(header: Sequence[str]) -> bool:
    """Say whether R's t.test wrote it, which subtracts its second group from its first."""
    return "estimate1" in map(header_key, header)


def _has_directions(rows: Sequence[RawRow], index: int) -> bool:
    cells = {str(raw.cells[index]) for raw in rows if index < len(raw.cells)}
    return any(map(names_a_direction, cells))


def _has_row_names(header: Sequence[str], rows: Sequence[RawRow], found: Collection[str]) -> bool:
    """Say whether the first column holds R's row names or a pandas index, and not row numbers."""
    if len(header) < 2 or header[0] not in _ROW_NAMES:
        return False
    names = [str(row.cells[0]).strip() for row in rows if row.cells and not row.defect]
    if len(set(names)) < len(names) and "variant" not in found and "metric" not in found:
        return False
    return any(name not in ("", "None") and not name.removesuffix(".0").isdigit() for name in names)


def _preset_scale(preset: Preset | None, p_name: str) -> PScale | None:
    is_own = preset and header_key(preset.columns.get("p_value", "")) == header_key(p_name)
    return preset.p_scale if preset and is_own else None


def _effect_scale(header: Sequence[str], found: Mapping[str, int]) -> str | None:
    named = "effect" in found and header_key(header[found["effect"]]) in fields.RATIOS
    return "ratio" if named else None


def _level(header: Sequence[str], found: Mapping[str, int]) -> float | None:
    levels = {stated_level(header[found[end]]) for end in fields.INTERVAL if end in found} - {None}
    return levels.pop() if len(levels) == 1 else None


def with_variants_merged(table: RawTable) -> RawTable:
    """Merge each column such as `p__v_double` into `p`: dlt puts values of a new type there."""
    names = [name.partition("__v_")[0] for name in table.header]
    pairs = [
        (table.header.index(name), index)
        for index, name in enumerate(names)
        if name != table.header[index] and name in table.header
    ]

    def merged(raw: RawRow) -> RawRow:
        cells = list(raw.cells)
        for own, variant in pairs if len(cells) == len(names) else ():
            cells[own] = cells[variant] if is_empty(cells[own]) else cells[own]
        return RawRow(raw.position, cells, raw.text, raw.defect)

    return replace(table, rows=list(map(merged, table.rows))) if pairs else table
