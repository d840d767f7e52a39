"""The case that a backtest makes, in a few plain lines. Counts are added over the families."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from fdrcore.shrinkage import FEWEST_RESULTS
from fdrcore.simulation import BASELINES
from fdrflow.domain.wording import counted, hypothesis_name
from fdrflow.services.comparison import Comparison

_MOST_METRICS = 3


def case_for(rows: Sequence[Comparison]) -> Iterator[str]:
    alphas: dict[float, dict[str, list[Comparison]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        alphas[row.alpha][row.procedure].append(row)
    for alpha, procedures in alphas.items():
        uncorrected = procedures["uncorrected"]
        wins = counted(sum(row.wins for row in uncorrected), "win")
        yield f"Estimates at alpha {alpha:g}: uncorrected testing has {wins}{_false(uncorrected)}."
        lifts = _lifts(uncorrected)
        shown = dict(list(lifts.items())[:_MOST_METRICS])
        for name, theirs in procedures.items():
            if name not in BASELINES and any(row.wins for row in (*theirs, *uncorrected)):
                yield f"  {name} {_kept(theirs)}{_given_up(theirs, shown)}."
        if len(lifts) > len(shown):
            more = counted(len(lifts) - len(shown), "more metric")
            yield f"  The column lift_given_up, in CSV and JSON, has {more}."
    if not any(row.adjusted_lift for row in rows):
        yield f"No lift is estimated, as no metric has {FEWEST_RESULTS} p-values with an effect."


def _false(uncorrected: Sequence[Comparison]) -> str:
    wins = sum(row.wins for row in uncorrected)
    judged = sum(row.wins for row in uncorrected if row.false_wins is not None)
    if not judged:
        return ", and this history cannot show how many are false" if wins else ""
    false = sum(row.false_wins or 0 for row in uncorrected)
    small = {0: "probably none is", 1: "about 1 is probably"}
    about = small.get(round(false), f"about {round(false):,} are probably")
    if judged < wins:
        return f". Of the {judged:,} in families with enough results, {about} false"
    return f", of which {about} false"


def _lifts(uncorrected: Sequence[Comparison]) -> dict[tuple[str, str], float]:
    """Return the lifts that there are to give up, from the families with the most wins down."""
    return {
        (row.family, metric): lift
        for row in sorted(uncorrected, key=lambda row: -row.wins)
        for metric, lift in row.adjusted_lift.items()
        if lift > 0
    }


def _kept(rows: Sequence[Comparison]) -> str:
    kept, others = sum(row.wins_kept for row in rows), sum(r.wins - r.wins_kept for r in rows)
    return f"keeps {kept:,} of them" + f", adds {counted(others, 'other')}" * bool(others)


def _given_up(rows: Sequence[Comparison], lifts: dict[tuple[str, str], float]) -> str:
    lost = {(row.family, metric): x for row in rows for metric, x in row.lift_given_up.items()}
    parts: list[str] = []
    for (family, metric), lift in lifts.items():
        if (family, metric) in lost:
            share = lost[family, metric] / lift
            place = hypothesis_name(family if len(rows) > 1 else None, None, metric)
            what = " of the adjusted lift" * (not parts)
            where = f" in {place}" if len(rows) > 1 or metric else ""
            gain = f" (it gains {-share:.0%})" if share <= -0.005 else ""
            parts.append(f"{max(share, 0):.0%}{what}{where}{gain}")
    return f", and gives up about {', '.join(parts)}" if parts else ""
