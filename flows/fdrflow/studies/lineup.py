"""The procedures to compare, each with the `--set` keys that apply to it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import fdrcore
from fdrcore.simulation import BASELINES
from fdrflow.config.keys import Config, parameter_names
from fdrflow.config.loading import config_for
from fdrflow.config.settings import settings_for
from fdrflow.model.errors import UsageError
from fdrflow.model.wording import suggestion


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
        if not any(key in theirs for theirs in taken.values()):
            raise UsageError(f"{key} is no parameter of {' or '.join(taken)}")
    return {
        name: config_for(
            {key: value for key, value in settings.items() if key not in parameters - theirs}
            | {"procedure": name}
        )
        for name, theirs in taken.items()
    }


def lineups_for(names: Sequence[str], settings: Mapping[str, object]) -> list[dict[str, Config]]:
    """Return `configs_for` at each value of `alpha`, which here may be a list."""
    given = settings.get("alpha")
    given = given.tolist() if hasattr(given, "tolist") else given
    alphas = list(given) if isinstance(given, list | tuple) else [given]
    if not alphas:
        raise UsageError("alpha is an empty list; give one value or more")
    distinct = [alpha for place, alpha in enumerate(alphas) if alpha not in alphas[:place]]
    return [configs_for(names, {**settings, "alpha": alpha}) for alpha in distinct]


def procedures_for(names: Iterable[str], settings: Mapping[str, object]) -> list[fdrcore.Procedure]:
    """Return fresh procedures, where there is no file and so only parameters can be set."""
    parameters = parameter_names()
    for key in settings.keys() - parameters:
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
