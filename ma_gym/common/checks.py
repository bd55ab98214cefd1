"""Checks of users' settings. Each error names the setting and what is allowed."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

MAX_USERS = 100_000
MAX_ANTENNAS = 16_384
MAX_CHANNEL_ENTRIES = 50_000_000  # users x antennas: 800 MB of channels


def integer(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int in [low, high]."""
    is_whole = type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))
    if not is_whole or not low <= int(value) <= high:
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}; got {value!r}")
    return int(value)


def number(name: str, value: Any, low: float, high: float) -> float:
    """Return `value` as a float in [low, high]. NaN is refused."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}; got {value!r}")
    return float(value)


def interval(name: str, value: Any, low: float, high: float) -> tuple[float, float]:
    """Return `value` as an ordered pair of floats within [low, high]."""
    try:
        start, end = value
        return number(name, start, low, high), number(name, end, start, high)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a pair (min, max) with {low:g} <= min <= max <= {high:g}; "
            f"got {value!r}"
        ) from None


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value` if it is one of `allowed`."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}; got {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def snr_db(value: Any) -> float:
    """Return a valid signal-to-noise ratio in dB."""
    return number("snr_db", value, -100, 250)


def problem_size(num_users: int, num_antennas: int) -> None:
    """Refuse a channel matrix past the limits, before it is allocated."""
    integer("num_users", num_users, 1, MAX_USERS)
    integer("the number of antennas", num_antennas, 1, MAX_ANTENNAS)
    if num_users * num_antennas > MAX_CHANNEL_ENTRIES:
        raise ValueError(
            f"num_users x antennas must be at most {MAX_CHANNEL_ENTRIES:,}; "
            f"got {num_users:,} x {num_antennas:,}"
        )
