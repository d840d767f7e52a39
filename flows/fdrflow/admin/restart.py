"""Beginning a new epoch."""

from datetime import UTC, datetime

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.settings import settings_for
from fdrflow.model.errors import FamilyError, UsageError
from fdrflow.model.names import stored_name
from fdrflow.model.records import Epoch
from fdrflow.model.settings import Settings
from fdrflow.model.wording import storable, suggestion
from fdrstore.ledger import families


def restart_family(config: Config, name: str, reason: str) -> tuple[int, Settings]:
    """Return the new epoch's number, and the settings that its first decision will freeze."""
    family, ledger = stored_name(storable(name)), open_ledger(config)
    if not reason.strip():
        raise UsageError("--reason is empty; say why, for whoever reads the ledger later")
    with ledger.read() as connection:
        known = families.current_epochs(connection)
    if family not in known:
        raise UsageError(
            f"the family {name!r} has no decisions{suggestion(family, known)}, "
            "so it has no budget to restart"
        )
    try:
        settings = settings_for(config, family, None)
    except FamilyError as error:
        raise UsageError(f"{family}: {error}") from None
    ledger.prepare()
    with ledger.write([family]) as connection:
        last = families.epochs_with_state(connection, [family])[family]
        if not last.settings:
            raise UsageError(
                f"{family} has decided nothing since its last restart, so its budget is whole "
                "and its settings are still free to change"
            )
        epoch = Epoch(
            family,
            last.epoch + 1,
            datetime.now(UTC),
            storable(reason),
            decided_through=last.decided_through,
        )
        families.save_epochs(connection, [epoch])
    return epoch.epoch, settings
