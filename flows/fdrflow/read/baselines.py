"""Finding each experiment's baseline row, for the treatments to be compared with."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from enum import IntEnum
from functools import lru_cache

from fdrflow.model import fields
from fdrflow.model.names import derive_id, name_key, words_of
from fdrflow.model.wording import quoted, shortened
from fdrflow.read.cells import parse_flag, parse_name
from fdrflow.read.headers import header_key, pasteable
from fdrflow.read.questions import advice_on, one_experiment
from fdrflow.read.rows import Row
from fdrflow.read.selection import advice_on_copies, is_total
from fdrflow.read.values import Values

_PLAIN = {"control", "baseline", "original", "ctrl", "controls", "ctl"}
_CUSTOMARY = {"holdout", "default", "off", "false", "current", "existing", "old", "reference"}
_CUSTOMARY |= {"champion", "placebo", "statusquo", "base", "nochange", "bau", "disabled"}
_FILLER = {"group", "arm", "variant", "variation", "version", "cell", "bucket", "var", "v", "the"}

_FIGURE = re.compile(r"\d{3,}|.*\d[.,]\d+%?")
_BOTH_ARMS = (*fields.CONVERSIONS, *fields.MEANS)
GUESSED_BASELINE = "guessed_baseline"
Offers = Mapping[str, Sequence[int]]
"""What `Baselines.sureness` says of one table or file."""
_STANDS_FOR_NO_P = ("ref", "(ref)", "reference", "baseline", "control")


class Sureness(IntEnum):
    """Within an experiment, the surest arm is the baseline."""

    STATED = 7
    PLAIN = 6  # Control
    LABELLED = 5  # A (control), control_1
    CUSTOMARY = 4  # holdout, off
    DESCRIBED = 3  # Control: the old form
    ZERO = 2  # Variation 0
    LETTER = 1  # A
    NONE = 0


@lru_cache(maxsize=4096)
def sureness_of(variant: str) -> Sureness:
    words = [word for word in words_of(variant) if word not in _FILLER]
    long = [word for word in words if len(word) > 1 and not word.isdigit()]
    if long and _PLAIN.issuperset(long):
        return Sureness.PLAIN if words == long else Sureness.LABELLED
    if "".join(words) in _CUSTOMARY:
        return Sureness.CUSTOMARY
    if (long and long[0] in _PLAIN) or re.search(r"\((control|baseline)\)", variant.lower()):
        return Sureness.DESCRIBED
    if words in (["0"], ["0", "0"]):
        return Sureness.ZERO
    return Sureness.LETTER if words == ["a"] else Sureness.NONE


def has_a_row_for_each_arm(values: Values) -> bool:
    given = values.given
    measured = (
        "mean" in given or {"users", "conversions"} <= given or {"sum", "sum_squares"} <= given
    )
    return measured and bool(given & {"variant", "is_baseline"}) and given.isdisjoint(_BOTH_ARMS)


class Baselines:
    def __init__(self, values: Values) -> None:
        self._values, preset = values, values.layout.preset
        self._stated = set(map(name_key, values.reading.baseline))
        self._comes_first = bool(preset and preset.baseline_comes_first)
        self._per_arm = has_a_row_for_each_arm(values)
        self._flagged = "is_baseline" in values.given
        self._treatments: set[str] = set()

    def survey(self, rows: Sequence[Row]) -> list[tuple[list[Row], list[Sureness]]]:
        """Note what these rows mean for the table's others. Return their groups, with ranks."""
        if not self._may_have_any(rows):
            return []
        groups: dict[tuple[str, ...], list[Row]] = defaultdict(list)
        for row in rows:
            if self._is_subtotal(row):
                row.is_context, row.running = True, False
            elif not row.is_context:
                groups[_group_of(row)].append(row)
        ranked = [(group, self._ranks(group)) for group in groups.values()]
        # Where A is a treatment beside a control, it is no baseline where the control is missing.
        self._treatments |= {
            name_key(row.variant)
            for group, ranks in ranked
            if max(ranks) >= Sureness.LABELLED
            for row, rank in zip(group, ranks, strict=True)
            if rank < Sureness.LABELLED
        }
        return ranked

    def mark(self, rows: Sequence[Row]) -> None:
        """Mark the baseline rows, and give each treatment its `control` or why it has none."""
        ranked = self.survey(rows)
        for group, ranks in ranked:
            best = max(ranks)
            for row, rank in zip(group, ranks, strict=True):
                sure = rank >= Sureness.LABELLED or name_key(row.variant) not in self._treatments
                if best and rank == best and sure:
                    row.is_baseline = True
                    if rank < Sureness.LABELLED:
                        self._note_guess(row.variant)
                    row.is_context = not row.running and "row" not in row.unreadable
        alike = {_loose_name(row): row for row in rows if row.is_baseline}
        for group, _ in ranked:
            if any(row.is_baseline for row in group):
                self._pair_by_snapshot(group)
            elif self._per_arm and (treatments := list(filter(_is_treatment, group))):
                fault = _no_baseline(treatments, alike.get(_loose_name(treatments[0])))
                for row in treatments:
                    row.why_unpaired = fault

    def sureness(self, rows: Sequence[Row]) -> dict[str, list[int]]:
        """Return, by experiment, the baseline that it is least sure of and the surest on offer.

        The first is -1 where a metric has a lone arm on some date, or segments to add up, and so
        needs whatever other tables have.
        """
        groups, found = defaultdict(list), dict[str, list[int]]()
        for row in rows:
            if not row.is_context:
                groups[_group_of(row), row.taken_at].append(row)
        for group in groups.values():
            best, names = max(self._ranks(group)), {row.variant for row in group}
            need = int(best) if len(names) > 1 and not self._values.reading.add_up else -1
            offer = int(max(best, *map(sureness_of, names)))
            least, most = found.get(key := arms_key(group[0]), (need, offer))
            found[key] = [min(least, need), max(most, offer)]
        return found

    def _note_guess(self, name: str) -> None:
        self._values.concerns.note(
            GUESSED_BASELINE,
            f"the arm {quoted(name)} is taken for the control, by its name alone. If it is, "
            f"set {pasteable({'baseline': name})}; if not, name the control there",
        )

    def _may_have_any(self, rows: Sequence[Row]) -> bool:
        if self._per_arm or self._flagged:
            return True
        names = {row.variant for row in rows} if "variant" in self._values.given else ()
        if any(name_key(name) in self._stated for name in names):
            return True
        usual = set(filter(sureness_of, names))
        return bool(usual) and any(
            row.variant in usual and not self._has_p_value(row) for row in rows
        )

    def _is_subtotal(self, row: Row) -> bool:
        return self._per_arm and is_total(row.variant) and not self._has_p_value(row)

    def _ranks(self, group: list[Row]) -> list[Sureness]:
        alone = len({row.variant for row in group}) == 1
        named = {self._control_named_by(row) for row in group} - {""}
        control = named.pop() if len(named) == 1 else ""
        ranks = [self._rank(row, control, alone=alone) for row in group]
        if not self._comes_first or Sureness.STATED in ranks or self._has_effect(group[0]):
            return ranks
        # A control that has an effect was itself compared with another arm.
        sure = (row for row, rank in zip(group, ranks, strict=True) if rank >= Sureness.LABELLED)
        first = next((row for row in sure if not self._has_effect(row)), group[0]).variant
        return [Sureness.STATED if row.variant == first else Sureness.NONE for row in group]

    def _rank(self, row: Row, control: str, *, alone: bool) -> Sureness:
        flag = self._values.read(row, "is_baseline", parse_flag) if self._flagged else None
        if flag is not None:
            return Sureness.STATED if flag else Sureness.NONE
        if name_key(row.variant) in self._stated:
            return Sureness.STATED
        if control:
            return Sureness.STATED if name_key(row.variant) == control else Sureness.NONE
        rank = sureness_of(row.variant)
        if not rank or row.has(*_BOTH_ARMS):
            return Sureness.NONE
        if rank >= Sureness.LABELLED:
            # Some exports repeat the experiment's p-value on each of its arms.
            is_an_arm = (self._per_arm and not alone) or not self._has_p_value(row)
        else:
            is_an_arm = not (alone or self._has_p_value(row) or self._has_effect(row))
        return rank if is_an_arm else Sureness.NONE

    def _control_named_by(self, row: Row) -> str:
        """Return the control that a row names. A number there is more likely its size or level."""
        name = self._values.glance(row, "compared_with", parse_name) if self._per_arm else None
        return name_key(name) if name and not _FIGURE.fullmatch(name) else ""

    def _has_p_value(self, row: Row) -> bool:
        cell = row.filled.get("p_value")
        given = cell is not None and str(cell).strip().lower() not in _STANDS_FOR_NO_P
        return given or row.has("e_value")

    def _has_effect(self, row: Row) -> bool:
        return bool(self._values.glance(row, "effect", self._values.effect))

    def _pair_by_snapshot(self, group: list[Row]) -> None:
        is_lone = all(row.is_baseline for row in group) and any(row.is_context for row in group)
        if self._per_arm and is_lone:
            self._values.concerns.note(
                "lone_baseline",
                "there is a baseline row but no treatment for {examples}, so nothing is tested. "
                "Put all of an experiment's arms in one source",
                group[0].experiment_id,
                group[0].family,
            )
        snapshots: dict[datetime | None, list[Row]] = defaultdict(list)
        for row in group:
            snapshots[row.taken_at].append(row)
        for rows in snapshots.values():
            self._pair([row for row in rows if row.is_baseline], list(filter(_is_treatment, rows)))

    def _pair(self, baselines: list[Row], treatments: list[Row]) -> None:
        copies: dict[tuple[object, ...], list[Row]] = defaultdict(list)
        for row in baselines:
            copies[row.completed_at, row.version].append(row)
        newest = max((row.version or 0 for row in baselines), default=0)
        latest = {row.variant: row for row in sorted(treatments, key=lambda row: row.version or 0)}
        for row in treatments:
            # A correction of the baseline alone applies to the treatment's latest copy.
            corrected = "version" in self._values.given and latest[row.variant] is row
            same = copies.get((row.completed_at, row.version), [])
            outdated = corrected and newest > (row.version or 0)
            try:
                row.control = self._choose(row, same if same and not outdated else baselines)
            except ValueError as error:
                row.why_unpaired = str(error)

    def _choose(self, row: Row, baselines: list[Row]) -> Row:
        if not baselines:
            raise ValueError(
                "its snapshot has no baseline row to compare it with. Export every arm with the "
                "same time"
            )
        newest = max((baseline.version or 0) for baseline in baselines)
        baselines = [baseline for baseline in baselines if baseline.version in (None, newest)]
        first = baselines[0]
        for baseline in baselines:
            place = f"its baseline row ({baseline.position})"
            if baseline.unreadable:
                raise ValueError(f"{place} is bad: {'; '.join(baseline.unreadable.values())}")
            if baseline.running and not row.is_look:
                raise ValueError(
                    f"{place} is still running, or has no end date. Give it one, or leave out an "
                    "arm that has stopped while the others run"
                )
            if baseline is not first and self._content(baseline) != self._content(first):
                raise ValueError(_several_baselines(first, baseline, baselines))
        return first

    def _content(self, row: Row) -> tuple[object, ...]:
        names = ("users", "std_error", *fields.OF_ONE_ARM)
        return row.variant, *(str(row.filled.get(name)) for name in names)


def wanted(own: Offers, other: Offers) -> set[str]:
    """Return the experiments for which one table needs another's rows."""
    shared = own.keys() & other.keys()
    return {key for key in shared if own[key][0] < min(other[key][1], Sureness.LABELLED)}


def arms_key(row: Row) -> str:
    """Return a short key for a row's experiment. A collision only costs a needless reading."""
    return derive_id(row.family, row.experiment_id)[:8]


def companions(own: Sequence[Row], others: Iterable[Row]) -> Iterator[Row]:
    """Yield other tables' further arms and segments of these experiments, on the same day."""
    ends, held = defaultdict(set), set()
    # A row that `filter` leaves out does not stand for its arm.
    for row in (row for row in own if not row.is_context):
        group = _group_of(row), row.taken_at
        ends[group].add(None if row.is_undated else row.completed_at)
        held.add((group, name_key(row.variant)))
    for row in others:
        group, at = (_group_of(row), row.taken_at), row.completed_at
        near = (
            not (at and end) or row.is_undated or abs(at - end) <= timedelta(days=1)
            for end in ends.get(group, ())
        )
        is_new = row.segment or (group, name_key(row.variant)) not in held
        if is_new and any(near):
            yield row


def _group_of(row: Row) -> tuple[str, ...]:
    return row.family, row.experiment_id, name_key(row.metric) or row.role


def _is_treatment(row: Row) -> bool:
    """Say whether a row has figures to compare with a baseline's."""
    return not row.is_baseline and (row.is_look or not row.running)


def _loose_name(row: Row) -> tuple[str, str]:
    return header_key(row.experiment_id), header_key(row.metric or row.role)


def _no_baseline(group: list[Row], alike: Row | None) -> str:
    if alike:
        return (
            f"its baseline row seems to be {alike.position}, which spells the id, metric or "
            "family differently. Spell them alike"
        )
    names = sorted({row.variant for row in group})
    if len(names) == 1:
        advice = "Put all of an experiment's arms in one source, under the same id and metric"
        if (reading := group[0].origin.reading).id_from_filename:
            advice += (
                f". Each file has an id of its own. {advice_on([one_experiment(reading)], reading)}"
            )
        return f"there is no baseline row to compare it with. {advice}"
    return (
        f"none of the arms {shortened(', '.join(map(quoted, names)), 200)} is known as the "
        f"baseline. Add its row, or name it in the source with {pasteable({'baseline': '…'})}"
    )


def _several_baselines(first: Row, other: Row, baselines: list[Row]) -> str:
    places = f"{first.position} and {other.position}"
    if first.variant != other.variant:
        return (
            f"both {quoted(first.variant)} and {quoted(other.variant)} could be the baseline "
            f"({places}). Name one in the source, as in {pasteable({'baseline': first.variant})}"
        )
    advice = advice_on_copies(baselines) or "Remove the wrong one, or name a `version` column"
    return f"it has several baseline rows ({places}). {advice}"
