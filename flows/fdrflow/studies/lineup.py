"""The procedures to compare, each with the `--set` keys that apply to it."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import fdrcore
from fdrcore.simulation import BASELINES
from fdrflow.config.keys import RESULTS, Config, Family, Section, Source, parameter_names
from fdrflow.config.loading import config_for
from fdrflow.config.settings import settings_for
from fdrflow.model.errors import UsageError
from fdrflow.model.wording import suggestion
from fdrstore.sources.listing import is_url

_S = TypeVar("_S", bound=Section)
_PLAN = {"planned_days", "min_days", "extend"}


class Promise(NamedTuple):
    guarantee: str
    dependence: str
    conditions: str


USUAL = (
    fdrcore.SHORTLIST[0].procedure,
    "paced-batch-bh",
    "paced-batch-st-bh",
    "batch-bh",
    "lord++",
    "saffron",
    "addis",
)


_BASELINE_GUARANTEES = {
    "uncorrected": ("none", "", ""),
    "offline-bh": (
        fdrcore.ErrorRate.FDR.value,
        fdrcore.Dependence.POSITIVE.value,
        "It decides once, with every result in hand, so it cannot run nightly.",
    ),
}


def configs_for(names: Iterable[str], settings: Mapping[str, object]) -> dict[str, Config]:
    """Return a configuration for each procedure. A parameter goes to those that take it."""
    taken = {name: set(fdrcore.lookup(name).parameter_names()) for name in _chosen(names)}
    if "procedure" in settings:
        raise UsageError("name the procedures with --procedure, or from Python with procedures=[…]")
    parameters = parameter_names()
    for key in parameters & settings.keys():
        if not any(key in own for own in taken.values()):
            raise UsageError(f"{key} is no parameter of {' or '.join(taken)}")
    return {
        name: config_for(
            {key: value for key, value in settings.items() if key not in parameters - own}
            | {"procedure": name}
        )
        for name, own in taken.items()
    }


def lineups_for(
    names: Sequence[str],
    settings: Mapping[str, object],
    project: Config | None = None,
    file: Path | None = None,
) -> list[dict[str, Config]]:
    """Return `configs_for` at each value of `alpha`, which here may be a list.

    A `project` gives its metrics and plans, and its sources or the one for `file`.
    """
    given = settings.get("alpha")
    given = given.tolist() if hasattr(given, "tolist") else given
    alphas = list(given) if isinstance(given, list | tuple) else [given]
    if not alphas:
        raise UsageError("alpha is an empty list; give one value or more")
    distinct = [alpha for place, alpha in enumerate(alphas) if alpha not in alphas[:place]]
    lineups = [configs_for(names, {**settings, "alpha": alpha}) for alpha in distinct]
    if project is None:
        return lineups
    sources = _sources(project, file)
    return [
        {name: _within(project, sources, config) for name, config in lineup.items()}
        for lineup in lineups
    ]


def _sources(project: Config, file: Path | None) -> list[Source]:
    if file is None:
        if placed := [source for source in project.sources if source.has_place]:
            return placed
        raise UsageError("the configuration has no source to read; name a FILE")

    def reads(source: Source) -> bool:
        if not source.path or is_url(source.path):
            return not source.has_place
        place = (project.folder / Path(source.path).expanduser()).resolve()
        return (
            file.resolve().is_relative_to(place)
            or file.resolve().match(str(place))
            or file.resolve() == place.parent
        )

    own = min(
        filter(reads, project.sources),
        key=lambda source: not source.path,
        default=Source(name=RESULTS),
    )
    return [own.model_copy(update={"name": RESULTS, "path": None})]


def _within(project: Config, sources: list[Source], config: Config) -> Config:
    """Return the project's configuration, with the options taking precedence."""

    def over(base: _S, given: _S) -> _S:
        keys = given.model_fields_set - {"name"}
        return base.model_copy(update={key: getattr(given, key) for key in keys})

    metrics = {
        name: over(project.metrics.get(name, given), given)
        for name, given in config.metrics.items()
    }
    # A family keeps its own metrics, and its plan unless the options give one.
    kept = {"metrics"} if _PLAN & config.defaults.model_fields_set else {"metrics", *_PLAN}
    return project.model_copy(
        update={
            "sources": [over(source, config.sources[0]) for source in sources],
            "metrics": project.metrics | metrics,
            "timezone": config.timezone or project.timezone,
            "limits": over(project.limits, config.limits),
            "defaults": over(_part_of(project.defaults, _PLAN), config.defaults),
            "families": {name: _part_of(family, kept) for name, family in project.families.items()},
            "allow_new_families": True,
        }
    )


def _part_of(family: Family, keys: set[str]) -> Family:
    return Family().model_copy(update={key: getattr(family, key) for key in keys})


def procedures_for(names: Iterable[str], settings: Mapping[str, object]) -> list[fdrcore.Procedure]:
    """Return fresh procedures, where there is no file and so only parameters can be set."""
    parameters = parameter_names()
    for key in settings.keys() - parameters - {"unit"}:
        raise UsageError(f"no procedure has a parameter {key!r}{suggestion(key, parameters)}")
    return [
        fdrcore.create(name, **settings_for(config, "", None).params)
        for name, config in configs_for(names, settings).items()
    ]


def guarantee_of(name: str) -> Promise:
    """Describe the guarantee of a procedure or a baseline."""
    if name in BASELINES:
        return Promise(*_BASELINE_GUARANTEES[name])
    guarantee = fdrcore.lookup(name).guarantee
    return Promise(guarantee.error_rate.value, guarantee.dependence.value, guarantee.conditions)


def _chosen(names: Iterable[str]) -> Sequence[str]:
    split = (name.strip() for given in names for name in given.split(","))
    try:
        # The baselines are always shown, so naming one asks for nothing more.
        return [fdrcore.lookup(name).name for name in split if name not in BASELINES] or USUAL
    except ValueError as error:
        raise UsageError(str(error)) from None
