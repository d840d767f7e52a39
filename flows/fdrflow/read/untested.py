"""Rows that look like results and must not ship: other arms, slices, terms and marked rows.

They are told by their names and marks, and never by their figures.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from fdrflow.model import fields
from fdrflow.model.metrics import Metrics
from fdrflow.model.names import name_key, words_of
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.wording import quoted
from fdrflow.read.baselines import Sureness, sureness_of
from fdrflow.read.cells import flag_of, is_empty, parse_name, parse_p_value
from fdrflow.read.headers import header_key
from fdrflow.read.rows import Row
from fdrflow.read.values import Values

_CATCH_ALL = re.compile(
    r"multi(ple)?(exposures?|variants?)?|mixed|crossovers?|notset|unset|unassigned|unknown|null"
    r"|undefined|unexposed|notexposed|excluded|ineligible|notin(the)?(experiment|test)"
)
_HOLDOUT = re.compile(r"(global|universal)?hold(out|back)(group)?\d*|.*holdout")
_INTERCEPTS = frozenset(("(intercept)", "intercept", "const", "_cons"))
_TERM = re.compile(r"|terms?|coef(ficient)?|param(eter)?|variable|predictor|index|unnamed0")
_SLICE = re.compile(r"(.+?) \([^()]+: .*\)")
_WHOLE = ("", "!statsig_topline")
_PAIR = re.compile(r"""\(\s*(['"]?)(.*?)\1,\s*(['"]?)(.*?)\3\s*\)""")

_CHECK = (
    r"(srm|sampleratio|qa|qc|guardrails?|(data)?quality|health|valid(ation|ity)|sanity)(checks?)?"
)
_TRUE_IS_BAD = re.compile(
    r"(is|has)?(srm|sampleratiomismatch|invalid(ated)?|excluded?|donotuse|corrupt(ed)?|broken"
    r"|contaminated|deleted|failedchecks?)(flag|detected)?|has(error|warning)s?"
    rf"|(has)?{_CHECK}(fail(ed|ure)?|warning|alert|issues?|mismatch|breached|violat(ed|ion))"
)
_FALSE_IS_BAD = re.compile(
    rf"(is)?(valid|trusted|trustworthy|reliable|usable|healthy)|({_CHECK}|checks?)(ok|pass(ed)?)"
)
_STATUS = re.compile(rf"({_CHECK}|checks?)(status|result|state)?")
_FAILED = re.compile(r"fail(ed|ing|ure)?|error|bad|red|breached|violated|unhealthy|mismatch|srm")
_UNUSABLE = re.compile(r"invalid(ated)?|donotuse")
_REMARKS = re.compile(r"(experiment|test|result|data)?(status|state|flags?|notes?|comments?)")
_SRM_P = re.compile(r"(srm|sampleratio)p(val(ue)?)?|srm")
_MISMATCH_P = 0.001


class Untested:
    def __init__(self, values: Values, metrics_of: Callable[[str], Metrics]) -> None:
        self._values, self._preset, self._metrics_of = values, values.layout.preset, metrics_of
        unused = values.unused()
        self._terms = [index for index, name in unused.items() if _TERM.fullmatch(header_key(name))]
        named = (values.columns.get(field) for field in ("experiment_id", "variant", "metric"))
        self._terms += [index for index in named if index is not None]
        self._marks = dict(_marks(values, unused))

    def is_intercept(self, cells: Sequence[object]) -> bool:
        """Say whether a row is a regression's intercept, whose p-value is always tiny."""
        found = False
        for index in self._terms:
            if index < len(cells) and isinstance(cell := cells[index], str):
                found = found or cell.strip().lower() in _INTERCEPTS
        if found and self._values.reading.filter:
            text = "`filter` keeps a regression's intercept, which is no effect and is not tested"
            self._values.concerns.note("intercept", text)
        return found

    def name_slices(self, rows: Sequence[Row], metrics: Collection[str]) -> None:
        """Name each slice of a metric, and make it secondary. `metrics` are the whole table's."""
        values = self._values
        is_sliced = "slice" in values.given
        slices = {
            name
            for name in metrics
            if (found := _SLICE.fullmatch(name)) and (found[1] in metrics or self._preset)
        }
        for row in rows if slices or is_sliced else ():
            part = values.glance(row, "slice", parse_name) or ""
            if part not in _WHOLE:
                row.metric += f" ({part})"
            if part not in _WHOLE or row.metric in slices:
                row.said = row.said._replace(source_role="secondary")
                row.role = self._metrics_of(row.family).meaning(row.metric, row.said).role

    def name_arms(self, rows: Sequence[Row]) -> None:
        """Keep holdouts, further controls and catch-all arms as context."""
        roles = {name: _role_of(name) for name in {row.variant for row in rows}}
        for row in rows if any(roles.values()) else ():
            role = roles[row.variant]
            if role == "control":
                base = row.control
                other = base.variant if base else self._values.glance(row, "compared_with", str)
                role = "secondary" if sureness_of(other or "") >= Sureness.LABELLED else None
            if role and not row.is_baseline:
                row.said, row.role = row.said._replace(row_role=role), role

    def weigh(self, rows: Sequence[Row]) -> None:
        """Name each measured row's baseline, and doubt controls, reversals and marked rows."""
        values = self._values
        tested = [row for row in rows if row.p_value is not None]
        if self._preset and self._preset.has_sample_ratio_row:
            self._set_aside_sample_ratios(rows)
            self._read_pairs(tested)
        if not (self._marks or values.given & {"variant", "compared_with", "is_baseline"}):
            return
        for row in tested:
            if base := row.control:
                row.baseline = row.baseline or base.variant
            if other := values.glance(row, "compared_with", parse_name):
                row.baseline = other
                if sureness_of(row.variant) >= Sureness.LABELLED > sureness_of(other) and not base:
                    _reverse(row, row.variant, other)
            if row.variant and sureness_of(row.variant) >= Sureness.LABELLED:
                row.suspect(because(Code.IS_CONTROL, quoted(row.variant)))
            for marked in filter(None, (row, base)) if self._marks else ():
                row.suspect(self._mark_on(marked))

    def _mark_on(self, row: Row) -> Reason | None:
        for index, is_bad in self._marks.items():
            cell = row.original.cell(index)
            if not is_empty(cell) and is_bad(cell):
                name = row.origin.table.header[index]
                return because(Code.MARKED_FAILED, quoted(name), quoted(cell))
        return None

    def _read_pairs(self, rows: Sequence[Row]) -> None:
        """Split tea-tasting's names of comparisons, which hold both arms, the control first."""
        pairs = {row: found.group(2, 4) for row in rows if (found := _PAIR.fullmatch(row.variant))}
        stated, by_experiment = set(map(name_key, self._values.reading.baseline)), defaultdict(list)
        for row, pair in pairs.items():
            by_experiment[row.experiment_id].append(pair)

        def rank(name: str) -> Sureness:
            return Sureness.STATED if name_key(name) in stated else sureness_of(name)

        controls = {}
        for name, compared in by_experiment.items():
            surest = max((arm for pair in compared for arm in pair), key=rank)
            firsts = {first for first, _ in compared}
            is_guess = len(firsts) == 1 and rank(surest) < Sureness.CUSTOMARY
            controls[name] = firsts.pop() if is_guess else surest if rank(surest) else None
        for row, (first, second) in pairs.items():
            control = controls[row.experiment_id]
            if control is None:
                row.suspect(because(Code.NO_CONTROL))
            elif control == second:
                _reverse(row, second, first)
            elif control == first:
                row.variant, row.baseline = second, first
            role = _role_of(row.variant) if control in (None, first, second) else "secondary"
            if role:
                row.said = row.said._replace(row_role="secondary" if role == "control" else role)

    def _set_aside_sample_ratios(self, rows: Sequence[Row]) -> None:
        """Set aside the rows that check the split. If one fails, no metric beside it is sound."""
        values = self._values
        failed = {}
        for row in rows:
            counts = [values.glance(row, name, values.count) for name in fields.MEANS]
            if not all(counts) or row.has("effect") or "row" in row.unreadable:
                continue
            row.is_context, row.running = True, False
            if row.p_value is not None and row.p_value < _MISMATCH_P:
                failed[row.family, row.experiment_id, row.variant] = row.p_value
        for row in rows if failed else ():
            if (p := failed.get((row.family, row.experiment_id, row.variant))) is not None:
                row.doubt = because(Code.SAMPLE_RATIO, p)


def _reverse(row: Row, control: str, treatment: str) -> None:
    row.variant, row.baseline = treatment, control
    row.suspect(because(Code.REVERSED_COMPARISON, quoted(control), quoted(treatment)))


def is_untested(arm: str) -> bool:
    return _role_of(arm) in ("holdout", "secondary")


def _role_of(arm: str) -> str | None:
    key = "".join(words_of(arm))
    if _HOLDOUT.fullmatch(key):
        return "holdout"
    if _CATCH_ALL.fullmatch(key):
        return "secondary"
    return "control" if sureness_of(arm) >= Sureness.LABELLED else None


def _marks(
    values: Values, unused: Mapping[int, str]
) -> Iterator[tuple[int, Callable[[object], bool]]]:
    """Yield the columns that may mark a row as failed, each with the test of its cells."""
    if "failed_check" in values.columns:
        yield values.columns["failed_check"], _is_true_or_failed
    if "failed_check" in values.reading.columns:
        return
    if "status" in values.columns:
        yield values.columns["status"], _says_unusable
    for index, name in unused.items():
        key = header_key(name)
        if _TRUE_IS_BAD.fullmatch(key):
            yield index, _is_srm if _SRM_P.fullmatch(key) else _is_true_or_failed
        elif _FALSE_IS_BAD.fullmatch(key):
            yield index, lambda cell: flag_of(cell) is False or _says_failed(cell)
        elif _STATUS.fullmatch(key):
            yield index, _says_failed
        elif _SRM_P.fullmatch(key):
            yield index, _is_mismatch
        elif _REMARKS.fullmatch(key):
            yield index, _says_unusable


def is_a_mark(heading: str, *, is_flag: bool) -> bool:
    """Say whether a column is known, by its name, to mark rows that failed a check."""
    key = header_key(heading)
    if _TRUE_IS_BAD.fullmatch(key) or _FALSE_IS_BAD.fullmatch(key) or _SRM_P.fullmatch(key):
        return True
    return bool(_STATUS.fullmatch(key)) and not is_flag


def _is_true_or_failed(cell: object) -> bool:
    return flag_of(cell) or _says_failed(cell)


def _says_unusable(cell: object) -> bool:
    return bool(_UNUSABLE.fullmatch(header_key(str(cell))))


def _says_failed(cell: object) -> bool:
    return bool(_FAILED.fullmatch(header_key(str(cell)))) or _says_unusable(cell)


def _is_mismatch(cell: object) -> bool:
    try:
        return parse_p_value(cell).value <= _MISMATCH_P
    except ValueError:
        return False


def _is_srm(cell: object) -> bool:
    """Say whether a cell reports a sample ratio mismatch, as a flag or as a p-value."""
    flag = flag_of(cell)
    return _says_failed(cell) or _is_mismatch(cell) if flag is None else flag
