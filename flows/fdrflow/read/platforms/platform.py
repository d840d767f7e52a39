"""What every platform gives, and the rows that are made of it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic.alias_generators import to_camel

from fdrflow.model.errors import StorageError
from fdrstore.sources.http import Api

_M = TypeVar("_M", bound=BaseModel)
PAGE = 100
MOST_LISTINGS = 4
"""How often a list is read again if it changes between its pages."""


class Reply(BaseModel):
    """The part of a reply that is used. Whatever else it holds is ignored."""

    model_config = ConfigDict(alias_generator=to_camel)


def parsed(api: Api, kind: type[_M], content: object) -> _M:
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        place = ".".join(map(str, first["loc"])) or "the whole of it"
        raise StorageError(
            f"{api.name}'s reply is not as its API is documented ({place}: {first['msg']}). "
            "Check `api`, and see whether a newer fdrflow reads it"
        ) from None


class Line(NamedTuple):
    """One arm on one metric. `cells` are named as the platform's own export names them."""

    metric: str
    variant: str
    role: str | None
    """None for a secondary metric, so that [metrics] can make it a guardrail."""
    higher_is_better: bool | None
    planned_split: float | None
    cells: Mapping[str, object]
    lack: str = ""
    """Why it has no figures."""


class Launch(NamedTuple):
    """What the platform says that people did."""

    action: str
    variant: str
    reason: str


@dataclass
class Found:
    """One experiment, whole and as of one moment."""

    id: str
    name: str
    untested: str = ""
    """What it is, if it is no experiment to test."""
    phase: int = 1
    team: str = ""
    project: str = ""
    tags: Sequence[str] = ()
    started_at: datetime | None = None
    planned_end: datetime | None = None
    ended_at: datetime | None = None
    measured_at: datetime | None = None
    lines: list[Line] = field(default_factory=list)
    launch: Launch | None = None
    stamp: str = ""
    """It changes whenever its description on the platform does."""


@dataclass
class Changes:
    found: list[Found]
    cursor: dict[str, Any]
    failures: list[str] = field(default_factory=list)
    """Those of single experiments, which the next run asks for again."""


class Platform(Protocol):
    api: Api
    longest_note: ClassVar[int]

    def __init__(self, address: str, key: str, timeout: float) -> None: ...

    def changes(
        self,
        cursor: Mapping[str, Any] | None,
        stamps: Mapping[str, str],
        unsettled: Collection[str],
    ) -> Changes:
        """Return whatever may have changed since `cursor`, the `unsettled` experiments included."""

    def description(self, experiment: str) -> str: ...

    def describe(self, experiment: str, text: str) -> None: ...


def share(weight: float | None, of_control: float | None) -> float | None:
    return weight / (weight + of_control) if weight and of_control else None
