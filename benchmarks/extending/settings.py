"""The settings that both the fast simulation and the engine are measured on."""

import math

from benchmarks.extending import families
from benchmarks.extending.families import Family, Fixed, Mixed, Normal

MIXED = Family(Mixed(0.2, 0.15, 1.75))
NOTHING = Family(Fixed(0.0), nights=90)
SETTINGS = {
    "20% good and 15% harmful, gamma(2, 1.75)": MIXED,
    "20% are 2.8": Family(Fixed(0.2)),
    "10% are 2.8": Family(Fixed(0.1)),
    "40% are normal with deviation 2": Family(Normal(0.4, 2)),
}
FRESH_SETTINGS = {
    "10% good and 10% harmful, gamma(2, 1)": Family(Mixed(0.1, 0.1, 1)),
    "30% are 2": Family(Fixed(0.3, 2)),
    "5% are 4": Family(Fixed(0.05, 4)),
}
TEAMS = {
    "Follow the advice": None,
    "Never extend": families.never_extends,
    "Stop on a random day from 14 to 42": families.extends_on_a_whim,
    "Never stop before day 42": families.never_stops,
    "Stop on the first day from 7 with z above 1.96": families.stops_on_a_good_day,
    "Pause for a week once z is above 1, and never stop": families.pauses_when_close,
}
# The largest final z-score, and the metrics.
ASOS_SERIES = {
    "of metric 1 that end with p > 0.05": (1.96, [1]),
    "that end with p > 0.05": (1.96, [1, 2, 3, 4]),
    "of any outcome": (math.inf, [1, 2, 3, 4]),
}
