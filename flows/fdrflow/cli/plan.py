"""`fdrflow plan`"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from fdrflow.cli.options import DEFAULT_CONFIG, ConfigOption, Format, FormatOption, share
from fdrflow.cli.output import listing, say
from fdrflow.model.errors import UsageError
from fdrflow.model.wording import counted

if TYPE_CHECKING:
    from fdrflow.studies.plan import Outlook

_SIZING = ("baseline", "lift", "power", "users_per_arm", "users_at_alpha")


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
        typer.Option(min=1, help="Hypotheses in its batch; the family's mean unless given."),
    ] = None,
    comparisons: Annotated[
        int, typer.Option(min=1, help="Its primary rows: one for each variant and metric.")
    ] = 1,
    lower_is_better: Annotated[
        bool, typer.Option("--lower-is-better", help="A fall in this rate is the improvement.")
    ] = False,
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
    from fdrflow.config.loading import load_config
    from fdrflow.studies.plan import Control, outlook_for, side_of_lift, users_needed

    if (mean is None) != (variance is None) or None not in (mean, baseline):
        raise UsageError("give --baseline for a rate, or --mean with --variance")
    baseline = mean if baseline is None else baseline
    if (baseline is None) != (not lifts) or (daily_users and not lifts):
        raise UsageError("give both --baseline and --lift, as in --baseline 10% --lift 5%")
    loaded = load_config(config)
    rows, outlooks = [], {}
    for lift in lifts or [0.0]:
        side = side_of_lift(lift, lower_is_better=lower_is_better)
        outlook = outlook_for(loaded, family, batch_size, comparisons, side)
        outlooks[outlook.direction] = outlook
        sizing: dict[str, object] = dict.fromkeys(_SIZING)
        days = None
        if baseline is not None:
            control = Control(baseline, variance)
            users = users_needed(outlook, control, lift, power, watched=bool(daily_users))
            if daily_users and users[0]:
                days = math.ceil(users[0] * (comparisons + 1) / daily_users)
            sizing = dict(zip(_SIZING, (baseline, lift, power, *users), strict=True))
        rows.append(_standing(outlook) | sizing | {"direction": outlook.direction, "days": days})
    listing(rows, list(rows[0]), form, table_columns=("direction", "threshold", *_SIZING, "days"))
    if large := [lift for lift in lifts or () if lift >= 1]:
        say(f"Warning: a lift of {large[0]:g} is {large[0]:+.0%}. For {large[0]:g}%, write the %.")
    remarks = (_remarks(one, comparisons, sized=bool(lifts)) for one in outlooks.values())
    say("\n".join(dict.fromkeys(line for theirs in remarks for line in theirs)))
    if daily_users:
        say(
            f"The days are for {comparisons + 1:,} equal arms."
            + " They allow for its being watched; give them as its plan."
            * outlook.settings.by_experiment
        )
    if lifts and outlook.direction and not lower_is_better:
        say("A rise counts as an improvement. If a fall is one, add --lower-is-better.")


def _standing(outlook: "Outlook") -> dict[str, object]:
    return {
        "family": outlook.family,
        "procedure": outlook.procedure.name,
        "alpha": outlook.procedure.alpha,
        "alternative": outlook.settings.alternative,
        "batch_size": outlook.batch_size,
        "threshold": outlook.threshold,
    }


def _remarks(outlook: "Outlook", comparisons: int, *, sized: bool) -> Iterator[str]:
    from fdrflow.reports.threshold import budget_name

    family, procedure, threshold = outlook.family, outlook.procedure, outlook.threshold
    if outlook.direction:
        family = f"This plan uses {budget_name(outlook.direction)}. There, {family}"
    history = (
        f"has {counted(procedure.discoveries, 'discovery', 'discoveries')} in "
        f"{counted(procedure.tests, 'test')}"
        if procedure.tests
        else "has a whole budget and no decisions"
    )
    yield f"{family} {history}, under {procedure.name} at alpha {procedure.alpha:g}."
    if threshold > 0:
        yield from _meaning(outlook, comparisons, sized=sized)
    else:
        yield "It can reject nothing in its next batch, so no number of users is enough."
    if outlook.trouble:
        yield f"Warning: {outlook.trouble}"
    if outlook.blocked:
        yield f"Warning: this plan uses the stored settings, as {outlook.blocked}"


def _meaning(outlook: "Outlook", comparisons: int, *, sized: bool) -> Iterator[str]:
    procedure, settings = outlook.procedure, outlook.settings
    if procedure.batched and not procedure.conflict_keywords:
        yield f"The threshold holds in a batch of {outlook.batch_size:,}, with no help from others."
    else:
        yield "The threshold is that of the next test; each later one gets its own."
    if settings.combined:
        yield (
            f"The family combines each experiment's rows, and this plan is for {comparisons:,}; "
            "give their number with --comparisons."
        )
    waiting = f", and {counted(outlook.waiting, 'row is', 'rows are')} waiting"
    yield f"It moves with every decision{waiting if outlook.waiting else ''}, so leave a margin."
    if procedure.takes_e_values:
        yield f"A discovery needs an e-value of {math.ceil(1 / outlook.threshold):,} or more."
    elif sized:
        sides = "two" if settings.alternative == "two-sided" else "one"
        yield f"Users are for a {sides}-sided z-test; the lift is relative."
    else:
        yield "For the users that it needs, add for example --baseline 10% --lift 5%."
