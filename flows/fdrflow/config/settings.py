"""A family's rules as the configuration gives them, and how that meets its frozen settings."""

import json
from typing import Any

import fdrcore
from fdrflow.config.keys import Config, Family, as_rules
from fdrflow.model.errors import FamilyError
from fdrflow.model.records import Epoch
from fdrflow.model.rules import Rules, Settings

DEFAULTS = {
    key: getattr(Settings, key)
    for key in ("procedure", "batch", "alternative", "timezone", "register")
}
_NO_KEYS = Family()


def setting(config: Config, family: str, key: str, stored: dict[str, Any] | None) -> Any:
    """Return the value in force for one of DEFAULTS' keys."""
    return (stored.get(key) if stored else _configured(config, family, key)) or DEFAULTS[key]


def settings_for(config: Config, family: str, stored: dict[str, Any] | None) -> Settings:
    """Return the settings to decide under, or raise FamilyError if the configuration differs."""
    if stored is None:
        chosen = {key: setting(config, family, key, None) for key in DEFAULTS}
        given = _parameters(config, family, chosen["procedure"])
        try:
            procedure = fdrcore.create(chosen["procedure"], **given)
        except ValueError as error:
            raise FamilyError(str(error)) from None
        # Half of alpha is the usual bar of a two-sided test, for a one-sided p-value.
        cap = min(given.get("max_p") or procedure.alpha / 2, procedure.alpha)
        return Settings(procedure.params, cap, **chosen)
    if changes := _differences(config, family, stored):
        raise FamilyError(
            f"its settings were frozen at its first decision, and the configuration now differs: "
            f"{'; '.join(changes)}. Change it back, or begin a new budget with "
            f'`fdrflow restart {json.dumps(family, ensure_ascii=False)} --reason "…"`'
        )
    return Settings(**stored)


def rules_in_force(config: Config, family: str, epoch: Epoch | None) -> Rules:
    """Return the rules under the frozen settings, else the configured ones, else the defaults."""
    if epoch and epoch.settings:
        return rules_for(config, family, Settings(**epoch.settings))
    try:
        return rules_for(config, family, settings_for(config, family, None))
    except FamilyError:
        return rules_for(config, family, settings_for(Config(), family, None))


def rules_for(config: Config, family: str, settings: Settings) -> Rules:
    """Return all that a family's verdicts depend on, given the settings that freeze."""
    keys = "min_days", "planned_days", "extend", "overdue_days"
    given = {key: config.family_setting(family, key) for key in keys}
    own = config.families.get(family, _NO_KEYS).metrics
    roles = (str(source.constants.get("role")).lower() for source in config.sources)
    return Rules(
        settings,
        as_rules(config.metrics),
        as_rules(own),
        has_guardrail_source="guardrail" in roles,
        team_weights={name: t.budget_weight for name, t in config.teams.items() if t.budget_weight},
        **{key: value for key, value in given.items() if value is not None},
    )


def check_procedures(config: Config) -> None:
    """Refuse parameters that the procedure named beside them cannot take.

    A family that names no procedure may have one stored, so it is checked when it is decided.
    """
    for family, section in {"": config.defaults, **config.families}.items():
        if section.procedure or config.defaults.procedure:
            try:
                settings_for(config, family, None)
            except FamilyError as error:
                place = f"families.{family}" if family else "defaults"
                raise ValueError(f"{place}: {error}") from None
    if config.defaults.procedure:
        sections = (config.defaults, *config.families.values())
        named = [fdrcore.lookup(section.procedure) for section in sections if section.procedure]
        for key in config.defaults.parameters:
            if not any(key in procedure.parameter_names() for procedure in named):
                raise ValueError(f"defaults: {config.defaults.procedure} has no parameter {key!r}")


def _configured(config: Config, family: str, key: str) -> Any:
    if key == "timezone":
        return config.timezone
    return config.family_setting(family, "registers" if key == "register" else key)


def _parameters(config: Config, family: str, procedure: str) -> dict[str, Any]:
    """Return the family's parameters, over those under [defaults] that its procedure takes."""
    own = config.families.get(family, _NO_KEYS)
    inherited = config.defaults.parameters
    if own.procedure or config.defaults.procedure:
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
