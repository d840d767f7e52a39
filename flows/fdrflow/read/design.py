"""What a row says of its experiment's design: its margin, its aim and its weight."""

from fdrflow.model.records import AIMS, Margin
from fdrflow.model.wording import quoted
from fdrflow.read.headers import header_key
from fdrflow.read.rows import Row
from fdrflow.read.values import Values

DESIGN_FIELDS = ("guardrail_margin", "aim", "budget_weight")
_AIMS = {header_key(aim): aim for aim in AIMS}
_LARGEST_WEIGHT = 20


def read_design(row: Row, values: Values) -> None:
    """Set a row's `margin`, `aim` and `budget_weight`, or blame the cell that cannot be read."""
    row.margin = values.read(row, "guardrail_margin", lambda cell: _margin(cell, values))
    row.aim = values.read(row, "aim", _aim)
    row.weight = values.read(row, "budget_weight", lambda cell: _weight(cell, values))


def _margin(cell: object, values: Values) -> Margin:
    try:
        if (size := values.number(cell)) >= 0:
            return Margin(size, is_relative=header_key(str(cell)).endswith("%"))
    except ValueError:
        pass
    raise ValueError(
        f'{quoted(cell)} should be the loss that you can live with, 0 or more: "2%" of the '
        "control's mean, or a plain number in the effect's own units"
    )


def _aim(cell: object) -> str:
    if aim := _AIMS.get(header_key(str(cell))):
        return aim
    raise ValueError(
        f"{quoted(cell)} is neither win nor no_harm. If the column means something else, set "
        '`columns = { aim = "" }`'
    )


def _weight(cell: object, values: Values) -> float:
    if not 0 < (weight := values.number(cell)) <= _LARGEST_WEIGHT:
        raise ValueError(f"{quoted(cell)} should be above 0, and at most {_LARGEST_WEIGHT}")
    return weight
