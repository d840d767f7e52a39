"""Settings that mend a reading, spelt so that they can be pasted into a source."""

import json
from collections.abc import Mapping

from fdrflow.domain.errors import ReadingError

Setting = str | bool | list[str] | Mapping[str, str | list[str]]
Keys = Mapping[str, Setting]


class SettingNeededError(ReadingError):
    """A refusal whose message gives a fix. `keys` is that fix, where it needs no judgement."""

    def __init__(self, text: str, keys: Keys | None = None) -> None:
        super().__init__(text)
        self.keys = keys or {}


def toml_key(key: str) -> str:
    return key if key.isascii() and key.replace("-", "_").isidentifier() else _toml_value(key)


def toml_line(key: str, value: Setting) -> str:
    return f"{toml_key(key)} = {_toml_value(value)}"


def pasteable(keys: Keys) -> str:
    return " and ".join(f"`{toml_line(key, value)}`" for key, value in keys.items())


def _toml_value(value: Setting) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_line(*item) for item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
