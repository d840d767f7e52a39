"""What a backtest's wins are worth, and how many are false. All of it is estimated."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

import fdrcore
from fdrcore.shrinkage import false_wins_from_p_values
from fdrflow.domain.advance import Advance
from fdrflow.domain.directions import is_better
from fdrflow.domain.settings import Settings
from fdrflow.services.metric_history import by_metric
from fdrstore.ledger.measurements import OF_A_RESULT, Measurement
from fdrstore.records import Result


class Worth(NamedTuple):
    false: float | None
    """None unless every win's metric has a prior."""
    lift: dict[str, float]
    """The adjusted sum for each metric that has one. Above 0 is good, whichever way it runs."""


class Appraiser:
    """Values any choice of one family's results, under priors that are fitted once."""

    def __init__(self, advance: Advance, settings: Settings) -> None:
        results: Sequence[Result] = [
            member for member in advance.members if not member.quarantined
        ] or advance.decisions
        values = attrgetter(*OF_A_RESULT)
        rows = (Measurement._make((*values(result), 1, False)) for result in results)
        self._settings = settings
        self._histories = by_metric(rows, {1: settings})
        self._places = {
            (row.experiment_id, row.variant, metric): place
            for metric, history in self._histories.items()
            for place, row in enumerate(history.rows)
        }

    def worth(self, wins: Collection[Result]) -> Worth:
        chosen = defaultdict(list)
        for win in wins:
            place = self._places.get((win.experiment_id, win.variant, win.metric))
            if place is not None:
                chosen[win.metric].append(place)
        lift, false, covered = {}, 0.0, 0
        for metric, history in self._histories.items():
            if total := history.total(places := chosen[metric]):
                higher = not places or history.rows[places[0]].higher_is_better
                lift[metric] = total.adjusted if higher else -total.adjusted
                false, covered = false + total.false, covered + len(places)
        return Worth(false if covered == len(wins) else None, lift)

    def false_by_p_values(self, results: Sequence[Result], wins: int) -> float | None:
        """Estimate the false wins of uncorrected testing, where there is no prior to do it."""
        if fdrcore.lookup(self._settings.procedure).takes_e_values:
            return None
        false = false_wins_from_p_values([one.p_value for one in results], self._settings.alpha)
        if false is not None and self._settings.alternative == "two-sided":
            # Half of the false results that have a sign look like losses.
            false *= 1 - sum(is_better(one) is not None for one in results) / len(results) / 2
        return None if false is None else min(false, float(wins))


def wins_among(discoveries: Iterable[Result]) -> list[Result]:
    """A win is a discovery that is not known to be for the worse, and is in no doubt."""
    return [one for one in discoveries if is_better(one) is not False and not one.doubt]
