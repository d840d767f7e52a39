"""Noisy experiments of known truth that ramp, pause, restart or change their minds as they run.

Run with `python -m benchmarks.changes --asos FILE`. It writes benchmarks/changes.md.
"""

import argparse
import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from fdrflow.model import looks
from fdrflow.model.changes import Follower
from fdrflow.model.daily import retested
from fdrflow.model.experiment import Experiment, experiments_in
from fdrflow.model.facts import series_id
from fdrflow.model.records import Fact, SourceValues, Standing
from tests.support.engine import FAMILY, Family, day, result

_PAGE = Path(__file__).with_suffix(".md")
ALPHA, PLAN, MARGIN = 0.05, 14, 0.06
METRICS = {
    "orders": {"role": "primary"},
    "saves": {"role": "secondary"},
    "visits": {"role": "guardrail", "margin": f"{MARGIN:.0%}", "required": True},
}
RATES = {"orders": 0.05, "saves": 0.1, "visits": 0.4}
HARMLESS = ("traffic steps up", "traffic grows daily", "traffic fades", "daily rows")
CHANGES = (
    "split ramps",
    "bandit",
    "pause",
    "restart",
    "reset",
    "start moves",
    "arm added",
    "arm stalls",
    "arm dropped",
    "users lost",
    "primary swapped",
    "guardrail stops",
    "totals read as days",
    "days read as totals",
)
_GROUPS = {
    "None": lambda random: [],
    "Traffic only": lambda random: [
        *random.choice(HARMLESS[:3], 1),
        *HARMLESS[3:][: random.integers(2)],
    ],
    "One": lambda random: [*random.choice(CHANGES, 1)],
    "Two": lambda random: [*random.choice(CHANGES + HARMLESS, 2, replace=False)],
    "Split moves, daily rows": lambda random: [random.choice(CHANGES[:2]), "daily rows"],
}


@dataclass
class Story:
    """One experiment: what was done to it, each arm's true lifts, and all that its source gave."""

    changes: Collection[str]
    lifts: dict[tuple[str, str], float]
    facts: list[Fact] = field(default_factory=list)


def story(name: str, start: int, changes: Collection[str], real: float, random: Any) -> Story:
    """Run an experiment for 14 or 21 days, on base rates that drift by up to a half."""
    length, turn = int(random.choice([PLAN, PLAN, 21])), int(random.integers(3, 12))
    has_two = not {"arm added", "arm stalls", "arm dropped"}.isdisjoint(changes)
    arms = ["control", "b", "c"][: 2 + has_two]
    metrics = [metric for metric in RATES if metric != "saves" or "primary swapped" in changes]
    lifts = {(arm, metric): 0.0 for arm in arms for metric in metrics}
    for arm in arms[1:]:
        lifts[arm, "orders"] = 0.18 if random.random() < real else random.choice([0, 0, 0, -0.05])
        lifts[arm, "visits"] = random.choice([0] * 8 + [-MARGIN, -2 * MARGIN])
    told = Story(changes, lifts)
    trend = random.uniform(-0.4, 0.4) * np.linspace(0, 1, length)
    drift = np.exp(trend + random.normal(0, 0.02, length).cumsum())
    totals: dict[tuple[str, str], Any] = defaultdict(lambda: np.zeros(2))
    began = start
    for number in range(1, length + 1):
        now = [change for change in changes if number > turn]
        if number == turn + 1 and {"restart", "reset"} & set(changes):
            totals.clear()
        if number == turn + 1 and {"restart", "start moves"} & set(changes):
            began = start + turn
        shares = _shares(arms, changes, number > turn, totals)
        traffic = 6000 * _traffic(changes, number, turn) * random.lognormal(0, 0.05)
        new = {}
        for arm, users in zip(arms, random.poisson(traffic * shares), strict=True):
            # Those who are lost would not have converted, which makes the rest look better.
            kept = random.binomial(users, 0.93) if arm == "b" and "users lost" in now else users
            for metric in metrics:
                rate = RATES[metric] * drift[number - 1] * (1 + lifts[arm, metric])
                new[arm, metric] = np.array([kept, min(random.binomial(users, min(rate, 1)), kept)])
                totals[arm, metric] += new[arm, metric]
        gives_days = "days read as totals" in changes or "daily rows" in changes
        is_daily = gives_days != bool({"days read as totals", "totals read as days"} & set(changes))
        counts = new if gives_days else totals
        for arm, metric in list(lifts)[len(metrics) :]:
            is_gone = arm == "c" and ("arm dropped" in now or not totals[arm, metric][0])
            if is_gone or (metric == "visits" and "guardrail stops" in now):
                continue
            fact = result(name, start + number, variant=arm, metric=metric, is_daily=is_daily)
            fact.control_users, fact.control_conversions = counts["control", metric].tolist()
            fact.treatment_users, fact.treatment_conversions = counts[arm, metric].tolist()
            fact.started_at, fact.is_last = day(began), is_daily and number == length
            fact.kind = "result" if number == length and not is_daily else "look"
            if "primary swapped" in now and metric != "visits":
                fact.said = SourceValues(row_role="primary" if metric == "saves" else "secondary")
            if "bandit" in changes and is_daily:
                share = shares[arms.index(arm)]
                fact.planned_split = share / (share + shares[0]) or None
            fact.series = series_id(fact)
            told.facts.append(retested(fact))
    return told


def _shares(arms: Sequence[str], changes: Collection[str], has_turned: bool, totals: Any) -> Any:
    shares = np.ones(len(arms))
    if "split ramps" in changes and not has_turned:
        shares[1] = 1 / 9
    if "bandit" in changes and totals["b", "orders"][0]:
        (control, converted), (treated, won) = totals["control", "orders"], totals["b", "orders"]
        shares[1] = 4 if won * control > converted * treated else 1 / 4
    if ("arm added" in changes and not has_turned) or (
        has_turned and {"arm stalls", "arm dropped"} & set(changes)
    ):
        shares[2] = 0
    return shares / shares.sum()


def _traffic(changes: Collection[str], number: int, turn: int) -> float:
    factors = {
        "traffic steps up": 0.05 if number <= 3 else 0.25 if number <= 6 else 1,
        "traffic grows daily": min(number / 7, 2),
        "traffic fades": 2 * number**-0.6,
        "pause": 0 if turn < number <= turn + 4 else 1,
    }
    return math.prod(factor for change, factor in factors.items() if change in changes)


def contradiction(standing: Standing) -> str | None:
    """Name a way in which a sentence belies its own figures. Higher is better on every metric."""
    text, number = standing.reason, r"([+-]?[\d.,]+)"

    def figures(pattern: str) -> list[list[float]]:
        found = re.finditer(pattern.replace("#", number), text)
        return [[float(part.replace(",", "")) for part in match.groups()] for match in found]

    faults = {
        "ships a loss": any(lift <= 0 for (lift,) in figures(r"^Ship \w+: \w+ #%")),
        "a gain is harmful": any(
            lift >= 0 for (lift,) in figures(r"(?:harmful|harmed|worse) \(#%")
        ),
        "stops a gain": bool(re.search(r"now: \w+ is up", text)),
        "had what it needed": any(got > need for got, need in figures(r"#%[^%]*it needed #%")),
        "a loss is promising": any(lift <= 0 for (lift,) in figures(r"^Promising: \w+ #%")),
        "past its last day": any(on > last for on, last in figures(r"day # of (\d+)")),
        "within, yet past": any(loss < most for loss, most in figures(r"#% worse, past .*? of #%")),
        "within, yet unsure": any(
            up < most for up, most in figures(r"#% worse, and its .*? is #%")
        ),
        "a chance, yet held": "chance" in text and "cannot ship" in text,
        "moved nowhere": any(old == new for old, new in figures(r"from #% to #%")),
    }
    return next((fault for fault, is_there in faults.items() if is_there), None)


def _experiments(family: Family) -> Iterator[Experiment]:
    for dossier in family.dossiers.values():
        yield from experiments_in(dossier, FAMILY, family.rules)


def _is_cleared(told: Story, arm: str, at: object) -> bool:
    """Check the guardrail afresh, from the source's own row of the day that shipped."""
    row: Any
    for row in told.facts:
        if (row.variant, row.metric, row.completed_at) == (arm, "visits", at):
            if row.is_daily:
                return True
            limit = (1 - MARGIN) * row.control_conversions / row.control_users
            return bool(
                (row.treatment_conversions / row.treatment_users - limit) > 1.645 * row.std_error
            )
    return False


def history(group: str, experiments: int, real: float, seed: int) -> Counter[str]:
    """Start three experiments a day in one family, and count what becomes of them."""
    random, family, counts = np.random.default_rng(seed), Family(METRICS), Counter[str]()
    stories = {
        f"e{number}": story(f"e{number}", number // 3, _GROUPS[group](random), real, random)
        for number in range(experiments)
    }
    facts, last = [fact for told in stories.values() for fact in told.facts], experiments // 3
    nights = [*range(int(random.integers(4, 11)), last + 21, 7), last + 60]
    for before, night in zip([-1, *nights], nights, strict=False):
        new = [fact for fact in facts if day(before) < fact.completed_at <= day(night)]
        for standing in family.night(night, new).values():
            counts["sentences"] += 1
            if fault := contradiction(standing):
                counts["contradictions"] += 1
                counts[f"{fault}: {standing.reason}"] += 1
    for experiment in _experiments(family):
        told, decision = stories[experiment.experiment_id.split()[0]], experiment.decision
        counts["experiments"] += 1
        counts["flagged"] += any(look.changes or look.problems for look in experiment.looks)
        if decision and decision.verdict == "ship":
            counts["ships"] += 1
            counts["false"] += told.lifts[decision.variant, decision.metric] <= 0
            counts["uncleared"] += not _is_cleared(told, decision.variant, decision.completed_at)
    return +counts


def study(histories: int, experiments: int) -> Iterator[str]:
    heads = "Changes", "Experiments", "Flagged", "Ships", "False share", "With no check"
    yield f"| {' | '.join(heads)} | Uncleared | Sentences | Contradictions |"
    yield "|---|" + "--:|" * 8
    for number, group in enumerate(_GROUPS):
        seeds = range(1000 * number, 1000 * number + histories)
        runs = [history(group, experiments, 0.2, seed) for seed in seeds]
        unchecked = []
        if number > 1:
            with _without_checks():
                unchecked = [history(group, experiments, 0.2, seed) for seed in seeds]
        total = sum(runs, Counter[str]())
        cells = [group, total["experiments"], f"{total['flagged'] / total['experiments']:.1%}"]
        cells += total["ships"], _false_share(runs), _false_share(unchecked)
        cells += total["uncleared"], total["sentences"], total["contradictions"]
        yield f"| {' | '.join(map(str, cells))} |"


def flagged(changes: Collection[str], count: int, seed: int) -> tuple[float, float]:
    """Return the shares of such experiments that the checks flag by day 7, and on any day."""
    random, family = np.random.default_rng(seed), Family(METRICS)
    for number in range(count):
        family.read(story(f"e{number}", 0, changes, 0.2, random).facts)
    early, ever = set(), set()
    for experiment in _experiments(family):
        for look in experiment.looks:
            if look.changes or look.problems:
                ever.add(experiment.key)
                early |= {experiment.key} if look.at <= day(7) else set()
    return len(early) / count, len(ever) / count


def detection(count: int) -> Iterator[str]:
    yield "| What happens | Experiments | Flagged by day 7 | Flagged ever |"
    yield "|---|--:|--:|--:|"
    harmless = [[], *([change] for change in HARMLESS), ["traffic grows daily", "daily rows"]]
    for seed, changes in enumerate([*harmless, *([change] for change in CHANGES)]):
        size = count if changes in harmless else count // 8
        early, ever = flagged(changes, size, seed)
        name = ", ".join(changes).capitalize() or "Nothing"
        yield f"| {name} | {size} | {early:.1%} | {ever:.1%} |"


def _false_share(runs: Sequence[Counter[str]]) -> str:
    shares = [run["false"] / max(run["ships"], 1) for run in runs]
    return f"{np.mean(shares):.3f} ± {np.std(shares) / len(runs) ** 0.5:.3f}" if runs else ""


def _without_checks() -> Any:
    return mock.patch.object(Follower, "changes_by", lambda self, claims: ())


def asos_facts(path: Path) -> dict[str, list[Fact]]:
    """Take each day's last snapshot. Metric 1 is primary, and the last snapshot ends the plan."""
    frame = pd.read_csv(path, dtype={"experiment_id": str}).dropna()
    frame = frame[(frame.count_c > 1) & (frame.count_t > 1)].sort_values("time_since_start")
    frame["on"] = np.floor(frame.time_since_start + 1e-6).astype(int)
    frame = frame.drop_duplicates(["experiment_id", "variant_id", "metric_id", "on"], keep="last")
    ends, facts = frame.groupby("experiment_id").on.max(), defaultdict(list)
    for row in frame.to_dict("records"):
        name, end = row["experiment_id"], int(ends[row["experiment_id"]])
        fact = result(
            name, row["on"], variant=f"v{row['variant_id']}", metric=f"m{row['metric_id']}"
        )
        for arm, suffix in (("control", "c"), ("treatment", "t")):
            figures = {"users": "count", "mean": "mean", "variance": "variance"}
            fact = replace(fact, **{f"{arm}_{k}": row[f"{v}_{suffix}"] for k, v in figures.items()})
        fact.kind = "result" if row["on"] == end else "look"
        fact.started_at, fact.planned_end = day(0), day(end)
        fact.series = series_id(fact)
        facts[name].append(retested(fact))
    return facts


def asos(path: Path) -> Iterator[str]:
    """Decide each experiment in a family of its own, with the checks and without."""
    metrics = {"m1": {"role": "primary"}, "m[234]": {"role": "guardrail"}}
    yield "| Experiment | With no check | With them | Found on its last look | Days that count |"
    yield "|---|---|---|---|--:|"
    facts, days, counted = asos_facts(path), 0, 0
    for name, rows in sorted(facts.items()):
        with _without_checks():
            before = Family(metrics).night(1000, rows)[name]
        after = (family := Family(metrics)).night(1000, rows)[name]
        [experiment] = _experiments(family)
        last: looks.Look = experiment.looks[-1]
        planned = (last.at - day(0)).days
        days, counted = days + planned, counted + (last.day or 0)
        if last.changes or before.verdict != after.verdict:
            found = {
                f"{c.reason.code}" + (f" (gap {c.bias:.3f})" * (0 < c.bias < 9))
                for c in last.changes
            }
            cells = name, before.verdict, after.verdict, ", ".join(sorted(found))
            yield f"| {' | '.join(cells)} | {last.day} of {planned} |"
    yield f"\nThe rest of the {len(facts)} keep their verdicts."
    yield f"In all, {counted:,} of their {days:,} days count."


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.changes", description=__doc__)
    parser.add_argument("--histories", type=int, default=12)
    parser.add_argument("--asos", type=Path, required=True, help="ASOS's snapshots, as CSV")
    parser.add_argument("--out", type=Path, default=_PAGE)
    options = parser.parse_args(argv)
    tables = {"study": study(options.histories, 30), "asos": asos(options.asos)}
    tables["detection"] = detection(400)
    text = options.out.read_text(encoding="utf-8")
    for name, lines in tables.items():
        block = "\n".join([f"<!-- {name} -->", *lines, "<!-- end -->"])
        text = re.sub(f"<!-- {name} -->.*?<!-- end -->", block, text, count=1, flags=re.DOTALL)
    options.out.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
