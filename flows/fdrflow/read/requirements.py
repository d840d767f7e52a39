"""The columns that a table cannot do without, and what to advise when one is missing."""

import re
from collections.abc import Mapping, Sequence, Set

from fdrflow.config.keys import PScale, Reading
from fdrflow.model.errors import ReadingError, SettingNeededError
from fdrflow.model.fields import (
    INTERVAL,
    PLAN_FIELDS,
    RESULTS_IN_ONE_ROW,
    RESULTS_OF_ARMS,
)
from fdrflow.read.headers import (
    Keys,
    header_key,
    is_bayesian,
    listed,
    pasteable,
    stated_p_scale,
)
from fdrflow.read.times import date_in_name

_OF_THE_EFFECT = ({"effect", "std_error"}, {"effect", *INTERVAL})
_SCALES = {
    "confidence": "1 − p, so that 99% means p = 0.01",
    "log10": "the logarithm of p to base 10, with either sign",
    "percent": "p in percent",
}
_LIKELY_NAMES = {
    "experiment_id": re.compile(r"(ab|exp(eriment)?|test|flag|campaign)(key|id|title|slug)?|name"),
    "completed_at": re.compile(
        r"(experiment|test|planned|actual)?(end(ed)?|stop(ped)?|finish(ed)?|concluded|closed)"
        r"(at|on|date|time|datetime|ts|day)?(utc)?"
    ),
    "variant": re.compile(
        r"(is)?treat(ment|ed)?(group|arm|name)?|cell|version|branch|recipe|experience"
    ),
    "users": re.compile(r"(n|num|total|unique|exposed|assigned)?(users|visitors)(exposed|count)?"),
    "conversions": re.compile(r"(n|num|total)?(conversions|converted)(users|count)?"),
    "mean": re.compile(r"(metric|kpi)?(avg|average|mean)(value|peruser)?"),
    "p_value": re.compile(r"(?!.*(adj|corr|fdr|srm)).*pval(ue)?.*|sig(2tailed)?|pr[tz]"),
}
_NOT_A_P_VALUE = "is a Bayesian chance to win, which is neither p nor 1 − p"


def has_results_in_one_row(present: Set[str]) -> bool:
    return any(columns <= present for columns in RESULTS_IN_ONE_ROW)


def has_results(present: Set[str]) -> bool:
    return any(
        columns <= present for columns in (*RESULTS_IN_ONE_ROW, *RESULTS_OF_ARMS, *_OF_THE_EFFECT)
    )


def rests_on_the_effect(present: Set[str]) -> bool:
    """Say whether only a standard error or an interval can give the p-value."""
    direct = any(columns <= present for columns in (*RESULTS_IN_ONE_ROW, *RESULTS_OF_ARMS))
    return not direct and any(columns <= present for columns in _OF_THE_EFFECT)


class Requirements:
    def __init__(
        self, header: Sequence[str], found: Mapping[str, int], reading: Reading, stem: str
    ) -> None:
        self._header = header
        self._reading = reading
        self._stem = stem
        self._present = {*found, *reading.constants}
        if "is_baseline" in found:
            self._present.add("variant")
        taken = {index for field, index in found.items() if field not in PLAN_FIELDS}
        self._unused = [name for index, name in enumerate(header) if index not in taken]

    def require_results(self, confidence_level: float | None, *, standalone: bool) -> None:
        present = self._present
        if not any(self._header) and "p_value" not in present:
            raise self._no_header()
        if not has_results(present):
            nothing = not present and not standalone
            lacks = self._lacks("experiment_id or completed_at or " * nothing + "p_value")
            raise self._no_p_value(
                lacks, (*RESULTS_IN_ONE_ROW[2:], *RESULTS_OF_ARMS, *_OF_THE_EFFECT)
            )
        if not has_results_in_one_row(present) and self._reading.columns.get("p_value") != "":
            self._refuse_to_compute()
        if rests_on_the_effect(present) and "std_error" not in present and not confidence_level:
            raise SettingNeededError(
                "the header does not give the interval's level, which the p-value depends on. "
                "If it is 95%, set `confidence_level = 0.95`"
            )

    def require_clear_scale(self, name: str, scale: PScale | None) -> None:
        """Read on the wrong scale, the emptiest results would be the strongest."""
        if is_bayesian(name) and scale != "fraction":
            raise ReadingError(
                f"the column {name!r} {_NOT_A_P_VALUE}. Export p-values, or each arm's users "
                "and conversions"
            )
        stated = stated_p_scale(name)
        if scale is None and stated in ("confidence", "log10"):
            raise SettingNeededError(
                f"{_scale_advice(name, stated)}. If it holds plain p-values, set "
                '`p_scale = "fraction"`'
            )

    def require_identity(self, *, named: bool, dated: bool) -> None:
        if not any(self._header):
            raise self._no_header()
        fixes = {
            field: self._identity_fix(field)
            for field, supplied in (("experiment_id", named), ("completed_at", dated))
            if not supplied and field not in self._present
        }
        if not fixes:
            return
        mapped = {field: fix for field, fix in fixes.items() if isinstance(fix, str)}
        keys = dict(self._mapping(mapped)) if mapped else {}
        for fix in fixes.values():
            keys |= {} if isinstance(fix, str) else fix
        otherwise = "" if mapped else f", or name yours with {self._blank(next(iter(fixes)))}"
        raise SettingNeededError(
            f"{self._lacks(' or '.join(fixes))}. Set {pasteable(keys)}{otherwise}",
            None if "…" in mapped.values() else keys,
        )

    def _refuse_to_compute(self) -> None:
        """A table's own test may be sequential or Bayesian, which a computed one would belie."""
        anyway = f"To have p-values computed instead, set {self._blank('p_value', '')}"
        for name in self._unused:
            if (scale := stated_p_scale(name)) and "confidence" not in header_key(name):
                text = f"{_scale_advice(name, scale)}. {anyway}"
                raise SettingNeededError(text, {"p_scale": scale})
            if is_bayesian(name) and rests_on_the_effect(self._present):
                raise SettingNeededError(
                    f"the column {name!r} {_NOT_A_P_VALUE}, and the interval or error beside it "
                    f"may be Bayesian too. Export each arm's users and results. {anyway}"
                )

    def _identity_fix(self, field: str) -> str | Keys:
        """Return the column that is likely to be the field, or else the keys that supply it."""
        if likely := self._likely(field):
            return likely
        if field == "completed_at":
            return {"completed_at_from": "filename" if date_in_name(self._stem) else "first_seen"}
        return {"id_from_filename": True} if self._stem else "…"

    def _no_p_value(self, lacks: str, ways: Sequence[Set[str]]) -> ReadingError:
        for name in self._unused:
            if scale := stated_p_scale(name):
                # A column that is just called "confidence" may be an interval's level.
                sure = "confidence" not in header_key(name)
                keys = {"p_scale": scale} if sure else None
                return SettingNeededError(f"{lacks}, but {_scale_advice(name, scale)}", keys)
        if likely := self._likely("p_value"):
            advice = pasteable(self._mapping({"p_value": likely}))
            return SettingNeededError(f"{lacks}. If {likely!r} holds the p-values, set {advice}")
        for way in RESULTS_OF_ARMS[1:]:
            guessed = {name: self._likely(name) or "" for name in sorted(way - self._present)}
            if all(guessed.values()) and guessed.keys() != {"variant"}:
                mapped = self._mapping(guessed)
                advice = f"If each row has one arm's figures, set {pasteable(mapped)}"
                return SettingNeededError(f"{lacks}. {advice}", mapped)
        begun = [way for way in ways if (way & self._present) - {"variant", "effect"}]
        begun.sort(key=lambda way: (len(way - self._present), -len(way)))
        missing = sorted(begun[0] - self._present) if begun else []
        if missing == ["variant"]:
            advice = self._blank("variant", self._likely("variant") or "…")
            return SettingNeededError(
                f"{lacks}. If each row is one arm, name the arm with {advice}"
            )
        statistics = f", or add {', '.join(missing)} to compute it" if missing else ""
        if not missing and len(self._unused) > 2:
            counts = dict.fromkeys({"variant", "users", "conversions"} - self._present, "…")
            mapping = pasteable(self._mapping(dict(sorted(counts.items()))))
            statistics = f". If each row has one arm's counts instead, set {mapping}"
        chances = "".join(f". {one!r} {_NOT_A_P_VALUE}" for one in self._unused if is_bayesian(one))
        blank = self._blank("p_value")
        return SettingNeededError(f"{lacks}. Name yours with {blank}{statistics}{chances}")

    def _likely(self, field: str) -> str | None:
        likely = _LIKELY_NAMES.get(field)
        names = [name for name in self._unused if likely and likely.fullmatch(header_key(name))]
        return names[0] if len(names) == 1 else None

    def _lacks(self, what: str) -> str:
        return f"there is no column for {what} among {listed(self._header)}"

    def _mapping(self, columns: Mapping[str, str]) -> Keys:
        return {"columns": {**self._reading.columns, **columns}}

    def _blank(self, field: str, blank: str = "…") -> str:
        return pasteable(self._mapping({field: blank}))

    def _no_header(self) -> ReadingError:
        return ReadingError(
            "the first line should be a header, such as experiment_id,completed_at,p_value"
        )


def _scale_advice(name: str, scale: str) -> str:
    advice = pasteable({"p_scale": scale})
    return f"the column {name!r} seems to hold {_SCALES[scale]}. If so, set {advice}"
