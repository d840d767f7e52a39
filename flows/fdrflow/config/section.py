"""What every section of `fdrflow.toml` shares."""

from collections.abc import Iterable
from typing import Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from fdrflow.domain.wording import suggestion


def refuse_unknown(keys: Iterable[str], known: Iterable[str], kind: str = "key") -> None:
    choices = sorted(known)
    for key in keys:
        if key not in choices:
            hint = suggestion(key, choices) or f"; the choices are {', '.join(choices)}"
            raise ValueError(f"unknown {kind} {key!r}{hint}")


def _time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, available_timezones()) or '; use a name like "Europe/Paris"'
        raise ValueError(f"unknown time zone {name!r}{hint}") from None
    return name


_TOP_LEVEL = {"state", "timezone", "allow_new_families"}

TimeZone = Annotated[str, AfterValidator(_time_zone)]
Urls = Annotated[list[str], BeforeValidator(lambda urls: [urls] if isinstance(urls, str) else urls)]
Positive = Annotated[float, Field(gt=0, le=1e6)]
Count = Annotated[int, Field(gt=0)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, hide_input_in_errors=True)

    @classmethod
    def keys(cls) -> set[str]:
        return {field.alias or name for name, field in cls.model_fields.items()}

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            if misplaced := (given.keys() & _TOP_LEVEL) - cls.keys():
                key = min(misplaced)
                raise ValueError(f"`{key}` belongs at the top of the file, above every [section]")
            refuse_unknown(given, cls.keys())
        return given
