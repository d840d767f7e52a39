"""Run with `python -m benchmarks.extending --asos FILE --out benchmarks/extending/README.md`."""

import argparse
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from benchmarks.extending import calibration, families
from benchmarks.extending.families import Family
from benchmarks.extending.settings import (
    ASOS_SERIES,
    FRESH_SETTINGS,
    MIXED,
    NOTHING,
    SETTINGS,
    TEAMS,
)
from benchmarks.pacing.study import table
from fdrcore import StepDownInvesting
from fdrcore.companies import Plan, Record, compare
from fdrcore.performance import Estimate

_TRIALS, _TRIALS_WITH_NOTHING, _TRIALS_OF_CHANCES = 100, 1000, 40


@dataclass(frozen=True)
class _Study:
    quick: bool
    asos: Path | None

    def trials(self, full: int) -> int:
        return 2 if self.quick else full

    def measure(self, family: Family) -> tuple[Record, Record, Record]:
        """Return the records of the rule, of p <= 0.05, and of that with the stop advice."""
        trials = _TRIALS_WITH_NOTHING if family.effects == NOTHING.effects else _TRIALS
        ways = [StepDownInvesting(max_p=0.025), "uncorrected", "uncorrected-stopping"]
        ours, plain, stopping = compare(
            ways, family, trials=self.trials(trials), workers=1
        ).values()
        return ours, plain, stopping


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.extending", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the page to write")
    parser.add_argument("--asos", type=Path, help="the ASOS snapshots, as CSV")
    parser.add_argument("--quick", action="store_true", help="two trials, to see that it runs")
    options = parser.parse_args(argv)
    study = _Study(options.quick, options.asos)
    sections = (_introduction, _headline, _harder, _teams, _stopping_sooner, _chances)
    blocks = [
        block if block.startswith("|") else textwrap.fill(block, 100, break_on_hyphens=False)
        for section in sections
        for block in section(study)
    ]
    options.out.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def _introduction(study: _Study) -> Iterator[str]:
    yield "# Wins, false ships and traffic"
    yield (
        "This page compares [day shares](../../docs/step-down-investing.md#day-shares), at an "
        "alpha of 0.05, with running each test for its plan and shipping at a two-sided p ≤ 0.05. "
        "Wins, lift, traffic and days are ratios to those of that test, on the same experiments. "
        "False ships are the mean share of the ships whose arm does no good."
    )
    yield (
        "One 14-day test starts each day for a year, and teams follow the advice. Effects are in "
        "standard errors of such a test, so 2.8 has 80% power. A figure after ± is one standard "
        f"error, from {study.trials(_TRIALS)} years. Where nothing is real, there are "
        f"{study.trials(_TRIALS_WITH_NOTHING):,} histories of {NOTHING.nights} days instead."
    )
    yield (
        "`python -m benchmarks.extending --asos FILE --out PAGE` writes this page, with fixed "
        "seeds. It runs `fdrcore`'s own budget, shares and stop advice on made-up z-scores. It "
        "has the guard against jumps, but no alarm for harm. [The engine](../running.md) is "
        "measured beside it, on fewer years."
    )


def _headline(study: _Study) -> Iterator[str]:
    rows, fixed_rows = [], []
    more = {
        "The first, with three treatments": replace(MIXED, arms=3),
        "The first, with one start a week": replace(MIXED, every=7),
        "The first, in its first 90 days": replace(MIXED, nights=90),
    }
    for days in (7, 28, 56):
        more[f"The first, with plans of {days} days"] = replace(MIXED, plan=Plan(days))
    for label, family in (SETTINGS | FRESH_SETTINGS | more).items():
        ours, plain, stopping = study.measure(family)
        rows.append(
            [
                label,
                _false(ours),
                f"{plain.performance.fdr.value:.2f}",
                _figure(ours.wins),
                *(f"{ratio.value:.2f}" for ratio in (ours.lift, ours.traffic)),
                f"{ours.extended.value:.0%}",
                f"{ours.days_to_win.value:.0f}",
            ]
        )
        if label in SETTINGS:
            fixed, *_ = study.measure(replace(family, plan=Plan(extend=False)))
            idle, *_ = study.measure(replace(family, team=families.never_extends))
            fixed_rows.append(
                [
                    label,
                    *(_wins_and_traffic(record) for record in (fixed, idle, stopping)),
                    _false(stopping),
                ]
            )
    yield "## Beside p ≤ 0.05"
    yield (
        "The shares and limits were chosen on the first four settings, with other seeds. The next "
        "three played no part in that."
    )
    header = ["True effects", "False ships", "At p ≤ 0.05", "Real wins", "Lift", "Traffic"]
    yield table([*header, "Extended", "Days to a win"], rows)
    yield (
        "The gain comes from spending traffic on the promising tests, so a family that does not "
        "extend gives up many wins, and more if it leaves `extend` on. An uncorrected test can "
        "save traffic too, by stopping hopeless tests. Each pair is the real wins and the traffic."
    )
    header = ["True effects", "`extend = false`", "`extend = true`, never used"]
    yield table([*header, "p ≤ 0.05 with the stop advice", "Its false ships"], fixed_rows)


def _harder(study: _Study) -> Iterator[str]:
    changes: dict[str, dict[str, object]] = {
        f"A guardrail margin of {margin} standard errors": {"margin": margin}
        for margin in (4, 3, 2)
    }
    changes |= {"A ramp": {"traffic": "ramp"}, "Returning users": {"traffic": "returning"}}
    if study.asos:
        for which, kept in ASOS_SERIES.items():
            bridges = families.asos_bridges(study.asos, MIXED.plan.last_day, *kept)
            changes[f"Noise from {len(bridges[0])} ASOS series {which}"] = {"bridges": bridges}
    rows = []
    for label, change in changes.items():
        ours, plain, _ = study.measure(replace(MIXED, **change))
        # A guardrail can only hold ships back.
        nothing = "" if "margin" in change else _false(study.measure(replace(NOTHING, **change))[0])
        rows.append(
            [
                label,
                _false(ours),
                f"{plain.performance.fdr.value:.2f}",
                _figure(ours.wins),
                *(f"{ratio.value:.2f}" for ratio in (ours.traffic, ours.days)),
                nothing,
            ]
        )
    yield "## Guardrails, ramps and real noise"
    yield (
        "These have the first setting's effects. No arm moves the guardrail, and the uncorrected "
        "test must clear its margin too. The ramp has 5% of the traffic for three days and 25% for "
        "three more. With returning users, distinct users grow as the days to the power 0.7, and "
        "half of the noise builds up by the day."
    )
    header = ["Experiments have", "False ships", "At p ≤ 0.05", "Real wins", "Traffic", "Days"]
    yield table([*header, "False ships, nothing real"], rows)
    if study.asos:
        yield (
            "The series are the arms and metrics with 42 snapshots or more in a part of the ASOS "
            "Digital Experiments Dataset (Liu, Cardoso, Couturier and McCoy, 2021; CC BY 4.0). "
            "Each has its own final effect taken out, and gets a random sign and a fresh normal "
            "end. Spikes stay in, and so does any real effect that changed with time."
        )
        yield (
            "**On this noise the bound does not hold.** It needs each look's own p-value to be "
            "valid, and these series wander further than their standard errors allow. A ship here "
            "counts as false unless the effect that was added is good, even if the arm really was "
            "ahead on that day. So these rows show what a passing effect, or a standard error that "
            "is too small, does to either rule. The pools are small and a few series drive the "
            "result, which the errors do not allow for."
        )


def _teams(study: _Study) -> Iterator[str]:
    rows = []
    for label, team in TEAMS.items():
        ours, nothing = (study.measure(replace(base, team=team))[0] for base in (MIXED, NOTHING))
        rows.append(
            [label, _false(ours), _figure(ours.wins), f"{ours.traffic.value:.2f}", _false(nothing)]
        )
    yield "## Teams that ignore the advice"
    yield "These have the first setting's effects."
    header = ["Teams", "False ships", "Real wins", "Traffic", "False ships, nothing real"]
    yield table(header, rows)


def _stopping_sooner(study: _Study) -> Iterator[str]:
    limits = (0.2, 0.25)
    teams = [partial(families.stops_under_a_hope_of, limit) for limit in limits]
    settings = {next(iter(SETTINGS)): MIXED} | FRESH_SETTINGS
    rows = [
        [label, *(_wins_and_traffic(study.measure(replace(family, team=t))[0]) for t in teams)]
        for label, family in settings.items()
    ]
    yield "## Stopping sooner"
    yield (
        "A team that is short of traffic can stop at a higher hope than the advice does, and the "
        "bound still holds. Each pair is the real wins and the traffic."
    )
    yield table(["True effects", *(f"Stop under a hope of {limit}" for limit in limits)], rows)


def _chances(study: _Study) -> Iterator[str]:
    rows, trials = [], study.trials(_TRIALS_OF_CHANCES)
    for label, family in (SETTINGS | FRESH_SETTINGS).items():
        usual, own, shipped = calibration.stated_and_shipped(family, trials, seed=0).T
        rows.append([label, "Usual", *calibration.by_band(usual, shipped)])
        rows.append(["", "Its own", *calibration.by_band(own, shipped)])
    yield "## The chance of shipping"
    yield (
        "The advice `extend` comes with a chance. Each pair is the mean chance that was stated on "
        f"days 14 and 28, and the share of those experiments that shipped, in {trials} years. A "
        f"family's own prior is fitted to the last looks of its first {calibration.HISTORY} "
        "experiments, and only the later ones are counted."
    )
    bands = [f"Stated {low:.0%} to {high:.0%}" for low, high in pairwise(calibration.BANDS)]
    yield table(["True effects", "Prior", *bands], rows)


def _false(record: Record) -> str:
    return "{:.3f} ± {:.3f}".format(*record.performance.fdr)


def _figure(estimate: Estimate) -> str:
    return "{:.2f} ± {:.2f}".format(*estimate) if estimate.error >= 0.005 else f"{estimate[0]:.2f}"


def _wins_and_traffic(record: Record) -> str:
    return f"{record.wins.value:.2f}, {record.traffic.value:.2f}"


if __name__ == "__main__":
    main()
