"""The procedures to compare, each with the `--set` keys that apply to it."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import fdrcore
from fdrcore.simulation import BASELINES
from fdrflow.config.model import Config, parameter_names
from fdrflow.config.options import config_for
from fdrflow.config.settings import settings_for
from fdrflow.domain.errors import UsageError
from fdrflow.domain.wording import suggestion
from fdrstore.bulk import Record

USUAL = ("paced-batch-bh", "paced-batch-st-bh", "batch-bh", "lord++", "saffron", "addis")

_BASELINE_GUARANTEES = {
    "uncorrected": ("none", "", ""),
    "offline-bh": (
        fdrcore.ErrorRate.FDR.value,
        fdrcore.Dependence.POSITIVE.value,
        "It decides once, with every result in hand, so it cannot run nightly.",
    ),
}


def configs_for(
    path: Path, names: Iterable[str], assignments: Sequence[str], alpha: float | None
) -> dict[str, Config]:
    """Return a configuration for each procedure. A parameter goes to those that take it."""
    taken = {name: set(fdrcore.lookup(name).parameter_names()) for name in _chosen(names)}
    parameters = parameter_names()
    for assignment in assignments:
        key = _key(assignment)
        if key == "procedure":
            raise UsageError(f"--set {assignment}: name procedures with --procedure")
        if key in parameters and not any(key in theirs for theirs in taken.values()):
            raise UsageError(f"--set {assignment}: {key} is no parameter of {' or '.join(taken)}")
    return {
        name: config_for(
            path,
            [each for each in assignments if _key(each) not in parameters - theirs],
            procedure=name,
            alpha=alpha,
        )
        for name, theirs in taken.items()
    }


def procedures_for(
    names: Iterable[str], assignments: Sequence[str], alpha: float | None
) -> list[fdrcore.Procedure]:
    """Return fresh procedures, where there is no file and so only parameters can be set."""
    parameters = parameter_names()
    for assignment in assignments:
        if (key := _key(assignment)) not in parameters:
            raise UsageError(
                f"--set {assignment}: no procedure has a parameter {key!r}"
                f"{suggestion(key, parameters)}"
            )
    return [
        fdrcore.create(name, **settings_for(config, "", None).params)
        for name, config in configs_for(Path(), names, assignments, alpha).items()
    ]


def guarantee_columns(name: str) -> Record:
    """Describe the guarantee of a procedure or a baseline."""
    if name in BASELINES:
        values = _BASELINE_GUARANTEES[name]
    else:
        guarantee = fdrcore.lookup(name).guarantee
        values = guarantee.error_rate.value, guarantee.dependence.value, guarantee.conditions
    return dict(zip(("guarantee", "dependence", "conditions"), values, strict=True))


def _chosen(names: Iterable[str]) -> Sequence[str]:
    split = (name.strip() for given in names for name in given.split(","))
    try:
        # The baselines are always shown, so naming one asks for nothing more.
        return [fdrcore.lookup(name).name for name in split if name not in BASELINES] or USUAL
    except ValueError as error:
        raise UsageError(str(error)) from None


def _key(assignment: str) -> str:
    return assignment.partition("=")[0].strip().partition(".")[0]
