"""From a family's waiting rows to its hypotheses, and the windows in which they are tested."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from fdrcore.combining import COMBINATIONS, one_sided
from fdrflow.deciding.budget import Overlaps
from fdrflow.model.metrics import is_better
from fdrflow.model.names import Direction, combined_id, derive_id, harm_id
from fdrflow.model.records import (
    Copy,
    Hypothesis,
    Member,
    Named,
    Quarantined,
    Result,
    Said,
    order_of_testing,
    part_of,
)
from fdrflow.model.registration import UNREPORTED
from fdrflow.model.settings import Settings


def hypotheses_of(
    rows: Sequence[Copy], settings: Settings, held: Sequence[Quarantined]
) -> list[Hypothesis]:
    """Return each row as a hypothesis, or under `combine` each experiment."""
    if not settings.combined:
        return [one for row in rows for one in lone(row.hypothesis_id, row, settings)]
    experiments = defaultdict(list)
    for row in rows:
        experiments[row.experiment_id].append(row)
    bad = defaultdict(list)
    for entry in held:
        bad[entry.experiment_id].append(entry)
    return [
        hypothesis
        for name, valid in experiments.items()
        for hypothesis in combine(_members(valid, bad[name]), settings)
    ]


def lone(
    key: str, result: Result, settings: Settings, members: Sequence[Member] = ()
) -> Iterator[Hypothesis]:
    """Yield a lone result's hypothesis. One never reported may have either sign, so it is two."""
    yield Hypothesis(key, result, side_of(result, settings), members)
    if settings.separate and result.source == UNREPORTED:
        yield Hypothesis(derive_id(key, Direction.WORSE.value), result, Direction.WORSE, members)


def side_of(result: Result, settings: Settings) -> Direction | None:
    """Return the budget that a lone result spends. One with no sign goes with the better ones."""
    if not settings.separate:
        return None
    return Direction.WORSE if is_better(result) is False else Direction.BETTER


def combine(members: Sequence[Member], settings: Settings) -> Iterator[Hypothesis]:
    """Yield an experiment's hypothesis, or with separate directions one for each."""
    names = members[0].family, members[0].experiment_id
    p_values = [member.p_value for member in members]
    if not settings.separate or len(members) == 1:
        result = _combined(members, p_values, settings)
        yield from lone(combined_id(*names), result, settings, members)
        return
    # Sending the experiment to the side of its smallest p-value would not be valid.
    signs = [{True: 1, False: -1, None: 0}[is_better(member)] for member in members]
    for id_, side, theirs in zip(
        (combined_id(*names), harm_id(*names)), Direction, one_sided(p_values, signs), strict=True
    ):
        yield Hypothesis(id_, _combined(members, list(theirs), settings), side, members)


def _combined(members: Sequence[Member], p_values: list[float], settings: Settings) -> Result:
    """Return the row with the smallest p-value, with the whole experiment's p-value and time."""
    valid = [pair for pair in zip(p_values, members, strict=True) if not pair[1].quarantined]
    _, driver = min(
        valid or [(1.0, members[0])], key=lambda pair: (pair[0], order_of_testing(pair[1]))
    )
    return replace(
        driver,
        completed_at=max(member.completed_at for member in members),
        p_value=float(COMBINATIONS[settings.combine](p_values)),
    )


def _members(valid: list[Copy], held: Sequence[Quarantined]) -> list[Member]:
    whole = combined_id(valid[0].family, valid[0].experiment_id)
    members = {
        row.hypothesis_id: Member(
            **part_of(row, Result),
            hypothesis_id=row.hypothesis_id,
            decision_id=whole,
            quarantined=False,
        )
        for row in valid
    }
    # An arm may be unreadable because it was not significant, so it must still be paid for.
    no_evidence = replace(
        members[valid[0].hypothesis_id],
        p_value=1.0,
        p_is_bound=False,
        test=None,
        effect=None,
        relative_effect=None,
        said=Said(row_higher=True, row_role="primary"),
        higher_is_better=True,
        doubt=None,
        version=None,
        quarantined=True,
    )
    for entry in held:
        if entry.role == "primary" and entry.hypothesis_id not in members:
            stand_in = replace(
                no_evidence, **part_of(entry, Named), hypothesis_id=entry.hypothesis_id
            )
            members[entry.hypothesis_id] = stand_in
    return list(members.values())


@dataclass(slots=True)
class Window:
    start: datetime
    end: datetime
    hypotheses: list[Hypothesis]
    overlaps: Overlaps | None = None


def closed_windows(
    hypotheses: Iterable[Hypothesis],
    settings: Settings,
    decided_through: datetime | None,
    as_of: datetime,
) -> list[Window]:
    """Return the windows that end by `as_of` and hold a hypothesis, oldest first."""
    ordered = sorted(hypotheses, key=lambda one: order_of_testing(one.result))
    if settings.batch == "run":
        due = [one for one in ordered if one.result.completed_at <= as_of]
        if not due:
            return []
        start = decided_through or due[0].result.completed_at
        return [Window(start, max(start, due[-1].result.completed_at), due)]
    grouped = defaultdict(list)
    for one in ordered:
        grouped[window_of(one.result.completed_at, settings, decided_through)].append(one)
    return [Window(start, end, rows) for (start, end), rows in grouped.items() if end <= as_of]


def window_of(
    completed_at: datetime, settings: Settings, decided_through: datetime | None
) -> tuple[datetime, datetime]:
    """Return a row's day or week. A late row joins the one after the last that was decided."""
    zone = ZoneInfo(settings.timezone)
    if decided_through and completed_at < decided_through:
        completed_at = decided_through
    return _around(completed_at.astimezone(zone).date(), settings.batch, zone)


@lru_cache(maxsize=4096)
def _around(day: date, batch: str, zone: ZoneInfo) -> tuple[datetime, datetime]:
    if batch == "week":
        day -= timedelta(days=day.weekday())
    length = timedelta(days=7 if batch == "week" else 1)
    return _midnight(day, zone), _midnight(day + length, zone)


def _midnight(day: date, zone: ZoneInfo) -> datetime:
    return datetime.combine(day, time(), zone).astimezone(UTC)
