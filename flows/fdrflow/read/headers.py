"""What a column's name says, and how to spell the setting that names a column."""

import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from fdrflow.config.keys import PScale
from fdrflow.model.errors import ReadingError
from fdrflow.model.wording import quoted, shortened, suggestion

_LEVEL = re.compile(r"(?<![\d.])(?:0\.([5-9]\d{0,2})|([5-9]\d(?:[.,]\d+)?))(?![\d.]) ?%?")
_P = "p(val(ue)?)?"
_SCALES: dict[PScale, re.Pattern[str]] = {
    "log10": re.compile(rf"(neg(ative)?|minus|m|n)?log(10)?(of)?{_P}|{_P}log10"),
    "confidence": re.compile(r"(stat(istical)?sig(nificance)?|(statistical)?confidence)%?"),
    "percent": re.compile(rf"{_P}(in)?(%|pct|percent)"),
}
_BAYESIAN = re.compile(r"(chance|prob(ability)?)(to|of)(win|beat|be|outperform).*|p2bb.*")

Setting = str | bool | list[str] | Mapping[str, str | list[str]]
Keys = Mapping[str, Setting]


@lru_cache(maxsize=4096)
def header_key(name: str) -> str:
    """Drop case, spaces and punctuation, but keep %: it says that the scale is another."""
    return re.sub(r"[^\w%]|_", "", unicodedata.normalize("NFKC", name).casefold())


def key_without_level(name: str) -> str:
    """Return the key of an interval's end, which may be called "95% CI lower"."""
    return header_key(_LEVEL.sub("", name, count=1))


def stated_level(name: str) -> float | None:
    if (match := _LEVEL.search(name)) is None:
        return None
    return float(f"0.{match[1]}") if match[1] else float(match[2].replace(",", ".")) / 100


def stated_p_scale(name: str) -> PScale | None:
    key = header_key(name)
    return next((scale for scale, names in _SCALES.items() if names.fullmatch(key)), None)


def is_bayesian(name: str) -> bool:
    return bool(_BAYESIAN.fullmatch(header_key(name)))


def find_column(header: Sequence[str], name: str) -> int:
    """Return the index of the column that the configuration calls `name`."""
    matches = [index for index, column in enumerate(header) if column == name] or [
        index for index, column in enumerate(header) if header_key(column) == header_key(name)
    ]
    if not matches:
        raise ReadingError(
            f"the configuration names a column {name!r}{suggestion(name, header)}, "
            f"but the columns are {listed(header)}"
        )
    if len(matches) > 1:
        raise ReadingError(f"{len(matches)} columns are called {name!r}. Rename all but one")
    return matches[0]


def listed(header: Sequence[str]) -> str:
    return shortened(", ".join(quoted(name) for name in header if name), 400)


def toml_key(key: str) -> str:
    return key if key.isascii() and key.replace("-", "_").isidentifier() else _toml_value(key)


def toml_line(key: str, value: Setting) -> str:
    return f"{toml_key(key)} = {_toml_value(value)}"


def pasteable(keys: Keys) -> str:
    return " and ".join(f"`{toml_line(key, value)}`" for key, value in keys.items())


def _toml_value(value: Setting) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_line(*item) for item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False, default=str)
