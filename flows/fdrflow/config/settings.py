"""The settings that freeze at a family's first decision, and how the configuration meets them."""

import json
from dataclasses import asdict
from datetime import timedelta
from typing import Any

import fdrcore
from fdrflow.config.keys import Config, Family
from fdrflow.model.errors import FamilyError
from fdrflow.model.records import Epoch
from fdrflow.model.settings import Settings

_OVERDUE_DAYS = 90
_REPLACED_BY_UNIT = ("combine", "directions")
DEFAULTS = {key: value for key, value in asdict(Settings({})).items() if key != "params"}


def setting(config: Config, family: str, key: str, stored: dict[str, Any] | None) -> Any:
    """Return the value in force for one of DEFAULTS' keys."""
    given = stored.get(key) if stored else _configured(config, family, key)
    if not given and key == "procedure" and setting(config, family, "unit", stored) == "experiment":
        return fdrcore.StepDownInvesting.name
    return given or DEFAULTS[key]


def settings_for(config: Config, family: str, stored: dict[str, Any] | None) -> Settings:
    """Return the settings to decide under, or raise FamilyError if the configuration differs."""
    if stored is None:
        chosen = {key: setting(config, family, key, None) for key in DEFAULTS}
        try:
            given = _parameters(config, family, chosen["procedure"])
            procedure = fdrcore.create(chosen["procedure"], **given)
            if chosen["unit"] == "experiment" and "max_p" not in given:
                # Its p-values are one-sided, so this is the usual bar of a two-sided alpha.
                procedure = fdrcore.create(procedure.name, **given, max_p=procedure.alpha / 2)
        except ValueError as error:
            raise FamilyError(str(error)) from None
        settings = Settings(procedure.params, **chosen)
        _refuse_unsound(settings, procedure)
        return settings
    if changes := _differences(config, family, stored):
        raise FamilyError(
            f"its settings were frozen at its first decision, and the configuration now differs: "
            f"{'; '.join(changes)}. Change it back, or begin a new budget with "
            f'`fdrflow restart {json.dumps(family, ensure_ascii=False)} --reason "…"`'
        )
    return Settings(**stored)


def settings_in_force(config: Config, family: str, epoch: Epoch | None) -> Settings | None:
    """Return the frozen settings, else the configured ones, or None if those are unusable."""
    if epoch and epoch.settings:
        return Settings(**epoch.settings)
    try:
        return settings_for(config, family, None)
    except FamilyError:
        return None


def overdue_after(config: Config, family: str) -> timedelta:
    return timedelta(days=config.family_setting(family, "overdue_days") or _OVERDUE_DAYS)


def check_procedures(config: Config) -> None:
    """Refuse parameters that the procedure named beside them cannot take.

    A family that names no procedure may have one stored, so it is checked when it is decided.
    """
    for family, section in {"": config.defaults, **config.families}.items():
        if section.procedure or section.unit or config.defaults.procedure or config.defaults.unit:
            try:
                settings_for(config, family, None)
            except FamilyError as error:
                raise ValueError(
                    f"{'families.' + family if family else 'defaults'}: {error}"
                ) from None
    if config.defaults.procedure:
        sections = (config.defaults, *config.families.values())
        named = [fdrcore.lookup(section.procedure) for section in sections if section.procedure]
        for key in config.defaults.parameters:
            if not any(key in procedure.parameter_names() for procedure in named):
                raise ValueError(f"defaults: {config.defaults.procedure} has no parameter {key!r}")


def _refuse_unsound(settings: Settings, procedure: fdrcore.Procedure) -> None:
    if settings.by_experiment:
        for key in _REPLACED_BY_UNIT:
            if getattr(settings, key) != DEFAULTS[key]:
                raise FamilyError(
                    f'`unit = "experiment"` takes the place of `{key}`; remove one of them'
                )
        if (settings.params["max_p"] or 1) > settings.alpha:
            raise FamilyError('under `unit = "experiment"`, `max_p` must be at most `alpha`')
    elif procedure.takes_e_values and settings.combined:
        raise FamilyError(
            f"{procedure.name} tolerates dependent rows as they are; remove `combine`"
        )
    shared = 'set `directions = "shared"` for this family'
    if settings.separate and settings.alternative != "two-sided":
        raise FamilyError(f"a one-sided test looks in one direction only; {shared}")
    if settings.separate and (settings.fixes_thresholds or not procedure.suits_separate_directions):
        why = (
            "takes e-values"
            if procedure.takes_e_values
            else "fixes thresholds before there is a sign"
        )
        raise FamilyError(f"{procedure.name} {why}, so it cannot keep two budgets; {shared}")


def _configured(config: Config, family: str, key: str) -> Any:
    if key == "timezone":
        return config.timezone
    own = config.families.get(family, _NO_KEYS)
    if key in _REPLACED_BY_UNIT and own.unit == "experiment":
        return getattr(own, key)  # Those under [defaults] are for the families that have not moved.
    return config.family_setting(family, "registers" if key == "register" else key)


def _parameters(config: Config, family: str, procedure: str) -> dict[str, Any]:
    """Return the family's parameters, over those under [defaults] that its procedure takes."""
    own = config.families.get(family, _NO_KEYS)
    inherited = config.defaults.parameters
    if own.procedure or own.unit or config.defaults.procedure:
        taken = fdrcore.lookup(procedure).parameter_names()
        inherited = {key: value for key, value in inherited.items() if key in taken}
    return inherited | own.parameters


def _differences(config: Config, family: str, stored: dict[str, Any]) -> list[str]:
    wanted = {k: value for k in DEFAULTS if (value := _configured(config, family, k)) is not None}
    frozen = DEFAULTS | stored | stored["params"]
    given = _parameters(config, family, wanted.get("procedure", stored["procedure"]))
    same_procedure = wanted.get("procedure", stored["procedure"]) == stored["procedure"]
    if same_procedure and (foreign := given.keys() - stored["params"].keys()):
        raise FamilyError(
            f"its procedure, {stored['procedure']}, has no `{min(foreign)}`; remove it"
        )
    if any(frozen.get(key) != value for key, value in given.items()):
        try:
            # One value may have several spellings, such as a gamma sequence's short name.
            resolved = fdrcore.create(stored["procedure"], **stored["params"] | given).params
            given = {key: resolved[key] for key in given}
        except ValueError:
            pass  # The values as written are compared, and differ.
    return [
        f"{key} was {_spelled(frozen.get(key))} and is now {_spelled(value)}"
        for key, value in (wanted | given).items()
        if frozen.get(key) != value
    ]


def _spelled(value: object) -> str:
    return "unset" if value is None else json.dumps(value, default=str)


_NO_KEYS = Family()
