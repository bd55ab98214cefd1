"""Where users stand: the paper's three regions."""

import math
from dataclasses import dataclass

import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Bools, Floats
from ma_gym.radio.geometry import MAX_DISTANCE_M, from_polar


@dataclass(frozen=True)
class Sector:
    """Part of a ring around the array. Users are uniform in r and θ, or over the area."""

    distance_range_m: tuple[float, float]
    angle_range_deg: tuple[float, float] = (-60, 60)
    uniform_area: bool = False

    def __post_init__(self) -> None:
        checks.interval("distance_range_m", self.distance_range_m, 0, MAX_DISTANCE_M)
        checks.interval("angle_range_deg", self.angle_range_deg, -90, 90)
        checks.flag("uniform_area", self.uniform_area)

    def sample(self, rng: np.random.Generator, num_users: int) -> Floats:
        """(K, 2) x and y in metres."""
        near, far = self.distance_range_m
        if self.uniform_area:
            distance = np.sqrt(rng.uniform(near**2, far**2, num_users))
        else:
            distance = rng.uniform(near, far, num_users)
        first, last = map(math.radians, self.angle_range_deg)
        return from_polar(distance, rng.uniform(first, last, num_users))

    def contains(self, points: Floats) -> Bools:
        """Which of (K, 2) `points` are inside."""
        x, y = points.T
        angle = np.degrees(np.arctan2(y, x))
        return _within(np.hypot(x, y), self.distance_range_m) & _within(angle, self.angle_range_deg)

    def nearest_points(self) -> Floats:
        """(n, 2) points of the region, one of which is the nearest to the array."""
        return from_polar(self.distance_range_m[0], np.radians(self.angle_range_deg))


@dataclass(frozen=True)
class Rectangle:
    """A rectangle in front of the array, with users uniform over it."""

    x_range_m: tuple[float, float]
    y_range_m: tuple[float, float]

    def __post_init__(self) -> None:
        checks.interval("x_range_m", self.x_range_m, 0, MAX_DISTANCE_M)
        checks.interval("y_range_m", self.y_range_m, -MAX_DISTANCE_M, MAX_DISTANCE_M)

    def sample(self, rng: np.random.Generator, num_users: int) -> Floats:
        """(K, 2) x and y in metres."""
        return np.column_stack(
            [rng.uniform(*self.x_range_m, num_users), rng.uniform(*self.y_range_m, num_users)]
        )

    def contains(self, points: Floats) -> Bools:
        """Which of (K, 2) `points` are inside."""
        return _within(points[:, 0], self.x_range_m) & _within(points[:, 1], self.y_range_m)

    def nearest_points(self) -> Floats:
        """(n, 2) points of the region, one of which is the nearest to the array."""
        return np.array([[self.x_range_m[0], np.clip(0.0, *self.y_range_m)]])


def _within(values: Floats, interval: tuple[float, float]) -> Bools:
    return (interval[0] <= values) & (values <= interval[1])


Region = Sector | Rectangle

SCENARIOS: dict[str, Region] = {
    "urban": Sector(distance_range_m=(10, 60)),
    "rectangle": Rectangle(x_range_m=(10, 60), y_range_m=(-60, 60)),
    "far": Sector(distance_range_m=(60, 120)),
}
