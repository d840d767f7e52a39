"""When `fdrflow serve` runs the flow."""

import asyncio
from dataclasses import dataclass
from datetime import datetime

from pydantic import TypeAdapter, ValidationError

from fdrflow.config.section import TimeZone
from fdrflow.domain.errors import UsageError
from fdrflow.domain.wording import quoted


@dataclass(frozen=True)
class Schedule:
    cron: str
    zone: str
    first: datetime


def checked_schedule(cron: str, zone: str) -> Schedule:
    """Ask the code that will schedule it, so that what passes here also runs."""
    from prefect.server.schemas.schedules import CronSchedule

    try:
        zone = TypeAdapter(TimeZone).validate_python(zone)
    except ValidationError as error:
        raise UsageError(f"--timezone: {error.errors()[0]['ctx']['error']}") from None
    try:
        CronSchedule(cron="0 2 * * *", timezone=zone)
    except ValueError:
        raise UsageError(
            f'Prefect cannot schedule in {quoted(zone)}; pass a --timezone like "Europe/Paris"'
        ) from None
    try:
        times = asyncio.run(CronSchedule(cron=cron, timezone=zone).get_dates(n=1))
    except ValueError:
        times = []
    if not times:
        raise UsageError(
            f"--cron {quoted(cron)} is no schedule that ever comes due. Write minute, hour, day, "
            "month and weekday in quotes: '0 2 * * *' is 02:00 every day"
        )
    return Schedule(cron, zone, times[0])
