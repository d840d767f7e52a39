"""An arm's sums over its users, and the mean and variance that a test needs of them.

Every sum is over users, so a user's events are added up before anything is squared or multiplied.

With y a user's numerator and x the denominator, an arm's ratio is R = ȳ / x̄. By the delta method,
its variance is (s_y² - 2R·s_xy + R²·s_x²) / (n·x̄²). For CUPED, x is the covariate, and
θ = s_xy / s_x² over the two arms together. An arm's mean becomes ȳ - θ(x̄ - the joint x̄), with the
variance s_y² - 2θ·s_xy + θ²·s_x².
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

# A spread below this share of its sum of squares is what rounding leaves of none.
_NOISE = 1e-12
# Exports round their sums, which can put a spread of none this far below 0.
_SLACK = 1e-6


class Moments(NamedTuple):
    """A mean whose standard error is the root of `variance` / users."""

    mean: float
    variance: float


@dataclass(frozen=True, slots=True)
class Sums:
    """The sums of each user's value y, and of a second value x: a denominator or a covariate.

    Sums over different users can be added. ValueError is raised for sums that no users could give.
    """

    users: float
    y: float
    yy: float
    x: float = 0.0
    xx: float = 0.0
    xy: float = 0.0

    def __post_init__(self) -> None:
        if self.users < 1:
            raise ValueError("an arm has no users")
        y_room = self.yy * (1 + _SLACK) - self.y * self.y / self.users
        x_room = self.xx * (1 + _SLACK) - self.x * self.x / self.users
        if not (0 <= y_room < math.inf and 0 <= x_room < math.inf):
            raise ValueError(
                "a sum of squares is too small for its sum. Add up each user's events first, "
                "and square that total"
            )
        if not abs(self.xy - self.x * self.y / self.users) <= math.sqrt(x_room) * math.sqrt(y_room):
            raise ValueError(
                "a cross sum implies a correlation beyond 1. Multiply each user's two totals, "
                "and add up those products"
            )

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.users + other.users,
            self.y + other.y,
            self.yy + other.yy,
            self.x + other.x,
            self.xx + other.xx,
            self.xy + other.xy,
        )

    @property
    def is_count(self) -> bool:
        """Whether the sums are those of a y that is 0 or 1 for every user."""
        return self.y == self.yy and float(self.y).is_integer()

    def mean(self) -> Moments:
        """Return the mean of y, and its sample variance."""
        return Moments(self.y / self.users, self._variance(1, 0))

    def mean_of_x(self) -> Moments:
        """Return the mean of x, and its sample variance."""
        return Moments(self.x / self.users, self._variance(0, 1))

    def ratio(self) -> Moments:
        """Return the ratio of y's total to x's, and its variance by the delta method."""
        if self.x <= 0:
            raise ValueError("an arm's denominator is not above 0")
        ratio, scale = self.y / self.x, self.users / self.x
        return Moments(ratio, self._variance(1, -ratio) * scale * scale)

    def adjusted(self, joint: "Sums") -> Moments:
        """Return y's mean and variance by CUPED, given the sums of the compared arms together.

        The covariate x must be one that the treatment cannot affect.
        """
        spread = joint._variance(0, 1) * (joint.users - 1)
        slope = (joint.xy - joint.x * joint.y / joint.users) / spread if spread else 0.0
        excess = self.x / self.users - joint.x / joint.users
        return Moments(self.y / self.users - slope * excess, self._variance(1, -slope))

    def _variance(self, a: float, b: float) -> float:
        """Return the sample variance of a·y + b·x, or 0 for a single user."""
        total, squares = a * self.y + b * self.x, a * a * self.yy + b * b * self.xx
        spread = squares + 2 * a * b * self.xy - total * total / self.users
        if self.users < 2 or spread <= _NOISE * squares:
            return 0.0
        return spread / (self.users - 1)
