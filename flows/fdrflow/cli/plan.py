"""`fdrflow plan`"""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from fdrflow.cli.options import (
    DEFAULT_CONFIG,
    ConfigOption,
    Format,
    FormatOption,
    load_config,
    share,
)
from fdrflow.cli.output import listing, say
from fdrflow.model.errors import UsageError
from fdrflow.model.wording import counted

if TYPE_CHECKING:
    from fdrflow.studies.plan import Outlook
    from fdrflow.studies.sizing import Size, Target

_TABLE = (
    "threshold",
    "baseline",
    "lift",
    "power",
    "users_per_arm",
    "users_at_alpha",
    "days",
    "usual_days",
    "longest_days",
)


def plan(
    family: Annotated[str, typer.Argument(help="The family that the experiment will join.")],
    baseline: Annotated[
        float | None,
        typer.Option(parser=share, metavar="RATE", help="The control's rate, as 0.1 or 10%."),
    ] = None,
    lifts: Annotated[
        list[float] | None,
        typer.Option(
            "--lift",
            parser=share,
            metavar="CHANGE",
            help="The relative change to find: 5% takes 0.1 to 0.105. Repeatable.",
        ),
    ] = None,
    power: Annotated[
        float, typer.Option(parser=share, metavar="CHANCE", help="The chance of finding it.")
    ] = 0.8,
    batch_size: Annotated[
        int | None,
        typer.Option(min=1, help="Experiments in its batch; the family's mean unless given."),
    ] = None,
    comparisons: Annotated[
        int, typer.Option(min=1, help="Its primary rows: one for each variant and metric.")
    ] = 1,
    mean: Annotated[
        float | None, typer.Option(help="The control's mean, in place of a rate.")
    ] = None,
    variance: Annotated[
        float | None, typer.Option(help="That of single users, for a mean.")
    ] = None,
    daily_users: Annotated[
        int | None, typer.Option(min=1, help="New users a day in all arms, for an answer in days.")
    ] = None,
    config: ConfigOption = DEFAULT_CONFIG,
    form: FormatOption = Format.TABLE,
) -> None:
    """Show the threshold that a family's next experiment can count on, and the users it needs."""
    from fdrflow.studies.plan import outlook_for, size_in
    from fdrflow.studies.sizing import Size, Target

    if (mean is None) != (variance is None) or None not in (mean, baseline):
        raise UsageError("give --baseline for a rate, or --mean with --variance")
    baseline = mean if baseline is None else baseline
    if (baseline is None) != (not lifts) or (daily_users and not lifts):
        raise UsageError("give both --baseline and --lift, as in --baseline 10% --lift 5%")
    outlook = outlook_for(load_config(config), family, batch_size, comparisons)
    daily_users_per_arm = daily_users / (comparisons + 1) if daily_users else None
    rows = []
    if baseline is None:
        rows.append(_row(outlook, None, Size()))
    else:
        targets = [Target(baseline, variance, lift, power) for lift in lifts or ()]
        sizes = [size_in(outlook, target, daily_users_per_arm) for target in targets]
        for target, size in zip(targets, sizes, strict=True):
            rows.append(_row(outlook, target, size))
            if size.users_per_arm:
                say("\n".join([*_comparison(outlook, target, size), ""]))
    listing(rows, list(rows[0]), form, table_columns=_TABLE)
    if large := [lift for lift in lifts or () if lift >= 1]:
        say(f"Warning: a lift of {large[0]:g} is {large[0]:+.0%}. For {large[0]:g}%, write the %.")
    say("\n".join(_remarks(outlook, sized=bool(lifts))))
    if comparisons == 1:
        say("With several variants or primary metrics, give their number with --comparisons.")
    if daily_users:
        say(f"The days are for {comparisons + 1:,} equal arms, and each comparison by itself.")
    elif lifts and outlook.terms.watching:
        say("This is for a result that is tested once. If it is watched daily, add --daily-users.")


def _row(outlook: "Outlook", target: "Target | None", size: "Size") -> dict[str, object]:
    return {
        "family": outlook.family,
        "procedure": outlook.procedure.name,
        "alpha": outlook.terms.alpha,
        "alternative": outlook.terms.alternative,
        "batch_size": outlook.batch_size,
        "threshold": outlook.terms.threshold,
        "baseline": target and target.baseline,
        "lift": target and target.lift,
        "power": target and target.power,
        **asdict(size),
    }


def _comparison(outlook: "Outlook", target: "Target", size: "Size") -> Iterator[str]:
    """Say what to plan, with its wins, false ships and traffic beside an uncorrected test's."""
    ours = _length(size.users_per_arm, size.days)
    at_alpha = _length(size.users_at_alpha, size.days_at_alpha)
    yield (
        f"Plan {ours} for a lift of {100 * target.lift:g}%. If that is real, it ships "
        f"{_percent(target.power)} of the time; with no effect, {_percent(size.false_ship_chance)}."
    )
    if size.usual_days and size.days_if_flat and size.longest_days:
        yield (
            f"Following the advice, it runs about {counted(size.usual_days, 'day')} if the lift is "
            f"real, {size.days_if_flat:,} with no effect, and {size.longest_days:,} at the most."
        )
    yield (
        f"Shipping at p ≤ {outlook.terms.alpha:g} takes {at_alpha} for the same wins, and with no "
        f"effect ships {_percent(size.false_ship_chance_at_alpha)} of the time."
    )


def _length(users: int | None, days: int | None) -> str:
    return counted(days, "day") if days else f"{users:,} users in each arm"


def _percent(chance: float | None) -> str:
    percent = 100 * (chance or 0)
    if percent < 0.01:
        return "under 0.01%"
    return f"{percent:g}%" if percent >= 10 else f"{percent:.2g}%"


def _remarks(outlook: "Outlook", *, sized: bool) -> Iterator[str]:
    procedure = outlook.procedure
    history = (
        f"has {counted(procedure.discoveries, 'win')} in "
        f"{counted(procedure.tests, 'experiment')}, decided or running"
        if procedure.tests
        else "has a whole budget and no decisions"
    )
    yield f"{outlook.family} {history}, under {procedure.name} at alpha {procedure.alpha:g}."
    if outlook.terms.threshold > 0:
        yield from _meaning(outlook, sized=sized)
    else:
        yield "It can reject nothing in its next batch, so no number of users is enough."
    if outlook.trouble:
        yield f"Warning: {outlook.trouble}"
    if outlook.blocked:
        yield f"Warning: this plan uses the stored settings, as {outlook.blocked}"


def _meaning(outlook: "Outlook", *, sized: bool) -> Iterator[str]:
    procedure, terms = outlook.procedure, outlook.terms
    if procedure.batched and not procedure.conflict_keywords:
        yield f"The threshold holds in a batch of {outlook.batch_size:,}, with no help from others."
    else:
        yield "The threshold is that of the next test; each later one gets its own."
    waiting = f", and {counted(outlook.waiting, 'experiment is', 'experiments are')} waiting"
    yield f"It moves with every decision{waiting if outlook.waiting else ''}, so leave a margin."
    if procedure.takes_e_values:
        yield f"A discovery needs an e-value of {math.ceil(1 / terms.threshold):,} or more."
    elif sized:
        sides = "two" if terms.alternative == "two-sided" else "one"
        yield f"Users are for a {sides}-sided z-test; the lift is relative."
    else:
        yield "For the users that it needs, add for example --baseline 10% --lift 5%."
