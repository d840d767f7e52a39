"""Deciding an epoch again from its stored p-values."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from typing import Any, TypeVar

import fdrcore
from fdrflow.deciding.advance import with_intervals
from fdrflow.deciding.budget import Budget, Deposits, Tested
from fdrflow.deciding.hypotheses import combine, lone, window_of
from fdrflow.model.claims import weighed_claims
from fdrflow.model.errors import FamilyError
from fdrflow.model.names import Direction, hypothesis_id
from fdrflow.model.reasons import Code
from fdrflow.model.records import (
    ORDER_OF_TESTING,
    Batch,
    Decision,
    Epoch,
    Member,
    Registration,
    Verdict,
)
from fdrflow.model.settings import Settings
from fdrflow.model.table import Table
from fdrflow.model.verdicts import verdict_of
from fdrflow.model.wording import quoted, row_name
from fdrstore.bulk import weighed_pieces
from fdrstore.ledger import history, registrations, watches
from fdrstore.ledger.database import Connection

# Sums are taken in another order on another processor or NumPy.
_TOLERANCE = 1e-9
_R = TypeVar("_R", Batch, Decision, Epoch, Registration)


@dataclass
class Replay:
    epoch: Epoch
    """As it should be."""
    differences: list[str] = field(default_factory=list)
    """In decisions and batches, which nothing can mend."""
    state_differences: list[str] = field(default_factory=list)
    stored: Table[Decision] = field(default_factory=lambda: Table(Decision))
    """It holds those of other families too."""
    positions: list[int] = field(default_factory=list)
    """Where its own decisions are in `stored`, in order of testing."""
    summaries: list[Batch] = field(default_factory=list)

    @property
    def batches(self) -> dict[int, list[int]]:
        found = defaultdict(list)
        for position, number in zip(
            self.positions, self.stored.at("batch", self.positions), strict=True
        ):
            found[number].append(position)
        return dict(found)

    def note(self, texts: Iterable[str]) -> None:
        self.differences += (f"{_place(self.epoch)}, {text}" for text in texts)


def replay(connection: Connection, epochs: Iterable[Epoch]) -> Iterator[Replay]:
    """Epochs with the same number and settings are loaded and compared together."""
    alike = defaultdict(list)
    for epoch in epochs:
        alike[epoch.epoch, repr(epoch.settings)].append(epoch)
    for theirs in alike.values():
        for some in weighed_pieces(theirs, lambda epoch: epoch.tests):
            yield from _replayed(connection, some)


def _place(epoch: Epoch) -> str:
    return f"{epoch.family}, epoch {epoch.epoch}"


def _replayed(connection: Connection, epochs: list[Epoch]) -> list[Replay]:
    try:
        results = _replay_alike(connection, epochs)
    except (FamilyError, TypeError, ValueError) as error:
        if half := len(epochs) // 2:
            return _replayed(connection, epochs[:half]) + _replayed(connection, epochs[half:])
        return [Replay(epochs[0], [f"{_place(epochs[0])}: it cannot be replayed: {error}"])]
    for epoch, result in zip(epochs, results, strict=True):
        # A procedure's state is too long to show.
        but_for_state = replace(result.epoch, state=epoch.state, harm_state=epoch.harm_state)
        texts = list(_differences(epoch, but_for_state))
        if any(_differences(but_for_state, result.epoch)):
            texts.insert(0, "its stored state is not what the replay gives")
        result.state_differences = [f"{_place(epoch)}: {text}" for text in texts]
    return results


def _replay_alike(connection: Connection, epochs: list[Epoch]) -> list[Replay]:
    settings, names = Settings(**epochs[0].settings or {}), [one.family for one in epochs]
    stored = history.decisions_in_order(connection, names, epochs[0].epoch)
    positions, results = stored.grouped("family"), dict[str, Replay]()
    for epoch in epochs:
        results[epoch.family] = Replay(
            epoch, stored=stored, positions=positions.get(epoch.family, [])
        )
    for summary in history.batches_in_order(connection, names, epochs[0].epoch):
        results[summary.family].summaries.append(summary)
    registered = defaultdict(list)
    for one in registrations.of_families(connection, names if settings.register else ()):
        registered[one.family, one.epoch].append(one)

    # The stored p-values are tested, so that one damaged member does not spoil every later level.
    members = history.members_behind(connection, stored)
    derived = _derived(stored, settings, members)
    to_test = stored.replace(direction=derived["direction"])
    outcomes: dict[int, tuple[object, ...]] = {}
    for result in results.values():
        theirs = registered[result.epoch.family, result.epoch.epoch]
        result.note(_replay_batches(result, settings, to_test, theirs, outcomes))
    columns = zip(*(outcomes[position] for position in range(len(stored))), strict=True)
    derived |= zip((*Tested._fields, "batch", "sequence"), map(list, columns), strict=False)
    keys = stored.distinct("experiment_key") if settings.by_experiment else ()
    watched = stored.among("decision_id", watches.of_experiments(connection, keys))
    for family, text in _wrong_decisions(stored, derived, settings, members, watched):
        results[family].note([text])
    return list(results.values())


def _replay_batches(
    result: Replay,
    settings: Settings,
    to_test: Table[Decision],
    registered: Sequence[Registration],
    outcomes: dict[int, tuple[object, ...]],
) -> Iterator[str]:
    """Also give `outcomes` each position's test, batch and place in the order."""
    budget, stored, batches = Budget.fresh(settings), result.stored, result.batches
    summaries = {one.batch: one for one in result.summaries}
    started: dict[int, fdrcore.Started] = {}
    number, earlier = 0, len(outcomes)
    previous_start: datetime | None = None
    empty = (key for key, one in summaries.items() if not one.tests)
    for number, batch in enumerate((batches.get(key, []) for key in sorted({*batches, *empty})), 1):
        summary = summaries.pop(number, None)
        _start(budget, summary.places if summary else 0, started)
        if summary and summary.opened is not None:
            tested = budget.test_night(to_test, batch, Deposits(summary.night, summary.opened))
        else:
            tested = budget.test(to_test, batch, stored.at("place", batch))
        for position, outcome in zip(batch, tested, strict=True):
            outcomes[position] = *outcome, number, len(outcomes) - earlier + 1
        columns = (stored.at(name, batch) for name in ORDER_OF_TESTING if batch[1:])
        order = list(zip(*columns, strict=True))
        [start] = stored.at("window_start", batch[:1]) or [summary and summary.window_start]
        if order != sorted(order) or (batch and start < (previous_start or start)):
            yield f"batch {number}: it was not tested in order of completion"
        previous_start = start if batch else previous_start
        if summary:
            expected = {"window_start": start, "tests": len(batch), "budget": budget.gains.budget}
            expected["discoveries"] = sum(stored.at("discovery", batch))
            expected["harm_budget"] = budget.harm_budget
            if any(getattr(summary, name) != value for name, value in expected.items()):
                texts = _differences(summary, replace(summary, **expected))
                yield from (f"batch {number}: {text}" for text in texts)
        else:
            yield f"batch {number}: it is missing"
    yield from (f"batch {missing}: its decisions are missing" for missing in summaries)
    _start(budget, max([result.epoch.places, *(one.place or 0 for one in registered)]), started)
    if settings.register:
        ids, places = (stored.at(name, result.positions) for name in ("decision_id", "place"))
        yield from _registrations(registered, started, dict(zip(ids, places, strict=True)))
    fixed = budget.gains.tests if settings.fixes_thresholds else 0
    result.epoch = replace(budget.saved_in(result.epoch, number), places=fixed)


def _registrations(
    registered: Sequence[Registration],
    started: Mapping[int, fdrcore.Started],
    decided_places: Mapping[str, int | None],
) -> Iterator[str]:
    """Check each fixed threshold, and that registrations and decisions name one another."""
    for one in registered:
        name = f"the registration of {quoted(row_name(one))}"
        if one.place:
            _, level, threshold = started.get(one.place, (None, None, None))
            for text in _differences(one, replace(one, level=level, threshold=threshold)):
                yield f"{name}: {text}"
        if one.decision_id is None:
            continue
        if one.decision_id not in decided_places:
            yield f"{name}: its decision {one.decision_id} is missing"
        elif decided_places[one.decision_id] != one.place:
            yield f"{name}: its decision was not judged against its threshold"
    closed = {one.decision_id for one in registered}
    for decision_id, place in decided_places.items():
        if place is not None and decision_id not in closed:
            yield f"decision {decision_id}: the registration that fixed its threshold is missing"


def _start(budget: Budget, places: int, started: dict[int, fdrcore.Started]) -> None:
    """Fix thresholds, as the registrations did, until so many tests have started."""
    while budget.gains.tests < places:
        one = budget.start()
        started[one.position] = one


def _wrong_decisions(
    stored: Table[Decision],
    replayed: Mapping[str, list[Any]],
    settings: Settings,
    members: Table[Member],
    watched: Iterable[bool],
) -> Iterator[tuple[str, str]]:
    """Yield each difference with its family."""
    # An experiment that was watched is decided on whichever night its evidence allows.
    starts = [
        start if late or settings.batch == "run" or followed else window_of(end, settings, None)[0]
        for (start, end, late), followed in zip(
            stored.each("window_start", "completed_at", "late"), watched, strict=True
        )
    ]
    given: dict[str, object] = {
        **replayed,
        "procedure": settings.procedure,
        "alpha": settings.alpha,
        "window_start": starts,
        "verdict": stored.column("verdict") if settings.by_experiment else "inconclusive",
    }
    expected = stored.replace(**given)
    found = list(expected[chosen := expected.flags("discovery") | expected.flags("claims")])
    claims = defaultdict(list)
    for member in members if settings.by_experiment else ():
        claims[member.decision_id].append(member)
    judged = [_judged(one, claims[one.decision_id], settings) for one in found]
    families = dict.fromkeys(stored.distinct("family"), settings)
    expected = with_intervals(expected.updated(chosen, judged), families)
    names = (*given, "variant", "metric", "effect_low", "effect_high")
    differs = stored.differs(expected, names)
    for row, right in zip(stored[differs], expected[differs], strict=True):
        for text in _differences(row, right):
            yield row.family, f"{quoted(row_name(row))} (decision {row.decision_id}): {text}"


def _judged(decision: Decision, members: Sequence[Member], settings: Settings) -> Decision:
    """Guardrails are not replayed: what they said at the time is in the stored cautions."""
    if not decision.claims:
        return replace(decision, verdict=verdict_of(decision))
    whole, claims = weighed_claims(members, settings)
    verdict, driver, _ = whole.ruling(decision.threshold)
    if verdict == "ship":
        row = next(one.row for one in claims if one.comparison is driver)
        return replace(decision, verdict=verdict, variant=row.variant, metric=row.metric)
    would_pass = decision.claims * driver.better <= decision.threshold
    is_harm = decision.cautions and decision.verdict in (Verdict.ROLL_BACK, Verdict.REVIEW)
    was_stopped = any(one.code == Code.HARM_ALARM for one in decision.cautions)
    expected = (
        "review"
        if would_pass and not was_stopped
        else decision.verdict
        if is_harm
        else "inconclusive"
    )
    return replace(decision, verdict=expected)


def _derived(
    stored: Table[Decision], settings: Settings, members: Table[Member]
) -> dict[str, list[Any]]:
    """Return the columns that follow from the decisions' names, their signs and their members."""
    families = dict.fromkeys(stored.distinct("family"), settings)
    names = ("family", "experiment_id", "variant", "metric")[: 2 if settings.combined else 4]
    if settings.combined:
        found = combine(members, families)
    else:
        ids = [hypothesis_id(*one, role="primary") for one in stored.each(*names)]  # type: ignore[misc]
        found = lone(stored, ids, families)
    theirs, chosen = found.grouped(*names), []
    for *key, direction in stored.each(*names, "direction"):
        if tuple(key) not in theirs:
            raise ValueError(f"the rows that were combined for {quoted(key[1])} are missing")
        chosen.append(theirs[tuple(key)][-1 if direction == Direction.WORSE else 0])
    return {
        name: found.at(name, chosen) for name in ("decision_id", "p_value", "direction", "claims")
    }


def _differences(stored: _R, expected: _R) -> Iterator[str]:
    # An interval's near end is a difference of nearly equal numbers, so it is as exact as they are.
    effect = abs(getattr(stored, "effect", None) or 0)
    for name in (one.name for one in fields(stored)) if stored != expected else ():
        ours, theirs = getattr(stored, name), getattr(expected, name)
        if not _agrees(ours, theirs, effect * _TOLERANCE if name.startswith("effect_") else 0):
            yield f"{name} is {ours} and the replay gives {theirs}"


def _agrees(stored: Any, expected: Any, slack: float = 0) -> bool:
    if isinstance(expected, float) and isinstance(stored, int | float):
        return math.isclose(stored, expected, rel_tol=_TOLERANCE, abs_tol=slack)
    if isinstance(expected, dict) and isinstance(stored, dict):
        same_keys = stored.keys() == expected.keys()
        return same_keys and all(_agrees(stored[key], expected[key]) for key in stored)
    if isinstance(expected, list) and isinstance(stored, list):
        return len(stored) == len(expected) and all(map(_agrees, stored, expected))
    return bool(stored == expected)
