"""What every platform gives, and the rows that are made of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar
from urllib.parse import quote

from pydantic import AliasPath, BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_camel

from fdrflow.model.errors import StorageError
from fdrflow.read.platform_figures import Figures
from fdrstore.sources.http import Api, Query

_M = TypeVar("_M", bound=BaseModel)
PAGE = 100
_MOST_LISTINGS = 4
"""How often a list is read again if it changes between its pages."""


class Reply(BaseModel):
    """The part of a reply that is used. Whatever else it holds is ignored."""

    model_config = ConfigDict(alias_generator=to_camel)


def within(*path: str, default: Any = ...) -> Any:
    """Declare a field that lies deeper in the reply, under these keys."""
    return Field(default, validation_alias=AliasPath(*path))


class UnclearError(StorageError):
    """One experiment cannot be read tonight. The others go on."""


class Label(NamedTuple):
    """A metric or an arm. `key` tells it apart from another of the same name."""

    name: str
    key: str


class Line(NamedTuple):
    """One treatment against the control, on one metric."""

    metric: Label
    arm: Label
    role: str | None
    """None for a secondary metric, so that [metrics] can make it a guardrail."""
    higher_is_better: bool | None
    planned_split: float | None
    figures: Figures | None


class Launch(NamedTuple):
    """What the platform says that people did."""

    action: str
    variant: str
    reason: str


class Listed(NamedTuple):
    """What the list of experiments says of one."""

    stamp: str
    """It changes whenever the experiment does."""
    is_running: bool
    stamp_follows_results: bool = True


@dataclass
class Found:
    """One experiment, whole and as of one moment."""

    id: str
    name: str
    stamp: str
    untested: str = ""
    """What it is, if it is no experiment to test."""
    run: str = ""
    """Such as "phase 2", if its data have started afresh."""
    is_abandoned: bool = False
    team: str = ""
    project: str = ""
    tags: Sequence[str] = ()
    control: str = ""
    started_at: datetime | None = None
    planned_end: datetime | None = None
    ended_at: datetime | None = None
    measured_at: datetime | None = None
    lines: list[Line] = field(default_factory=list)
    needs_a_plan: bool = False
    """Whether it was designed to be stopped at will, and has no sequential p-value."""
    launch: Launch | None = None
    remembered: dict[str, Any] = field(default_factory=dict)
    """What `Platform.read` is to be given the next time."""


class Platform(Protocol):
    api: Api
    longest_note: ClassVar[int]

    def __init__(self, address: str, key: str, timeout: float) -> None: ...

    def listed(self) -> dict[str, Listed]:
        """Return every experiment by its id. Call it before `read`."""

    def read(self, key: str, remembered: Mapping[str, Any]) -> Found | None:
        """Return an experiment with its results, or None if it has been deleted."""

    def description(self, key: str) -> str: ...

    def describe(self, key: str, text: str) -> None: ...

    def get(self, kind: type[_M], path: str, query: Query | None = None) -> _M:
        try:
            return kind.model_validate(self.api.call("GET", path, query))
        except ValidationError as error:
            first = error.errors(include_input=False)[0]
            place = ".".join(map(str, first["loc"])) or "the whole of it"
            raise StorageError(
                f"{self.api.name}'s reply is not as its API is documented ({place}: "
                f"{first['msg']}). Check `api`, and see whether a newer fdrflow reads it"
            ) from None

    def unchanging(self, read_pages: Callable[[], list[Any]], path: str) -> list[Any]:
        """Return a list's pages. A deletion between two of them would hide an item."""
        for _ in range(_MOST_LISTINGS):
            pages = read_pages()
            if len({page.total for page in pages}) == 1:
                return pages
        raise StorageError(f"{self.api.name}'s {path} kept changing as it was read")


def share(weight: float | None, of_control: float | None) -> float | None:
    """Return a treatment's share of the users whom it and the control were meant to get."""
    return weight / (weight + of_control) if weight and of_control else None


def path_of(key: str) -> str:
    return f"/experiments/{quote(key, safe='')}"
