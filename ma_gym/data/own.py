"""Own channels and positions, checked and ready to draw drops from."""

import hashlib
import logging
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ma_gym.common import checks
from ma_gym.common.arrays import Complexes, Floats
from ma_gym.data.channel_sets import read_channels
from ma_gym.data.position_sets import Station, read_position_set
from ma_gym.radio.geometry import ModularArray

LOG = logging.getLogger("ma_gym")

_FEW_ENTRIES = 200
_NEXT_TO_NO_RATE = 0.01  # bit/s/Hz, for the best user alone

_GOLDEN_SHARE = 0.618  # Steps of this share of a cycle spread most evenly over it.

Source = str | os.PathLike[str] | NDArray[Any]


@dataclass(frozen=True, eq=False)
class OwnData:
    """At least one of the two. Each entry is a snapshot, and those of one drop follow each other.

    Beside channels, there are positions for every entry, for every drop, or once for all.
    """

    channels: Complexes | None  # (entries, users, antennas)
    positions: Floats | None  # (entries or drops or 1, users, 2)
    snapshots: int = 1  # Of each drop.
    drop_range: tuple[int, int] | None = None  # The drops in use: the first, and one past the last.

    def __post_init__(self) -> None:
        entries, users, _ = self._arrays()[0].shape
        drops = entries // self.snapshots
        if self.channels is not None and self.positions is not None:
            sets, located, _ = self.positions.shape
            if located != users or sets not in (entries, drops, 1):
                raise ValueError(
                    f"channels has {users} users in {drops} drops, but positions has {located} "
                    f"users in {sets}. Check --axes and --positions-axes: subcarriers and times "
                    "are snapshots."
                )
        if self.drop_range is not None and self.drop_range[1] > drops:
            raise ValueError(f"drop_range must end by {drops}, the number of your drops")

    @property
    def drops(self) -> range:
        """The independent drops in use."""
        return range(*self.drop_range or (len(self._arrays()[0]) // self.snapshots,))

    @property
    def num_drops(self) -> int:
        """How many of those there are."""
        return len(self.drops)

    @property
    def num_entries(self) -> int:
        """Their snapshots, all together."""
        return self.num_drops * self.snapshots

    @property
    def num_users(self) -> int:
        """How many users each drop has."""
        return self._arrays()[0].shape[1]

    @cached_property
    def digest(self) -> str:
        """Changes whenever the numbers do."""
        digest = hashlib.sha256()
        for array in self._arrays():
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:16]

    def check(self, array: ModularArray, snr_db: float, default_count: int | None) -> None:
        """Refuse positions on the array, and warn of what is allowed but seldom meant."""
        if self.positions is not None and self.channels is None:
            _check_places(self.positions.reshape(-1, 2), array)
        if default_count is not None and default_count < self.num_users:
            warnings.warn(
                f"Each episode draws {default_count} of your {self.num_users:,} users. "
                "Set num_users to choose how many.",
                stacklevel=1,
            )
        if self.channels is not None:
            sample = self.channels[:: math.ceil(len(self.channels) / 16)]
            best = np.vecdot(sample, sample).real.max()
            if math.log2(1 + best * 10 ** (snr_db / 10)) < _NEXT_TO_NO_RATE:
                warnings.warn(
                    f"At snr_db {snr_db:g} your channels give next to no rate. "
                    "Add --normalize, or raise --snr-db by their path loss.",
                    stacklevel=1,
                )

    def turn_of(self, rng: np.random.Generator, number: int | None) -> int:
        """The turn, below `num_entries`, of the seed `number`; without a seed, a random one."""
        count = self.num_entries
        if number is None:
            return int(rng.integers(count))
        # Seeds of runs are 2⁶⁴ apart, which a count such as 256 divides: shift those by hand.
        return (number + (0 if 2**64 % count else _even_stride(count)) * (number >> 64)) % count

    def drop_of(self, turn: int) -> int:
        """Turns go round the drops, and come back to each for another snapshot."""
        return self.drops[turn % self.num_drops]

    def draw(
        self, rng: np.random.Generator, count: int, number: int | None
    ) -> tuple[Complexes | None, Floats | None]:
        """`count` users of the snapshot whose turn `number` is, or of a random one."""
        turn, users = self.turn_of(rng, number), np.arange(count)
        drop, stride = self.drop_of(turn), 1
        if self.num_entries > _FEW_ENTRIES:  # So that the first turns sample the whole band.
            stride = _even_stride(self.snapshots)
        entry = drop * self.snapshots + (turn // self.num_drops + drop) * stride % self.snapshots
        if count < self.num_users:
            users = np.sort(rng.choice(self.num_users, count, replace=False))
        channels = None if self.channels is None else self.channels[entry, users]
        if self.positions is None:
            return channels, None
        index = entry * len(self.positions) // len(self._arrays()[0])
        return channels, self.positions[index, users]

    def _arrays(self) -> list[NDArray[Any]]:
        return [array for array in (self.channels, self.positions) if array is not None]


def load_data(settings: Any) -> OwnData | None:
    """What the settings of `OwnDataGroup` stand for. What was understood goes to the log."""
    s, channels, positions, snapshots = settings, None, None, 1
    layout, prefix, paired, each = (s.positions_variable, s.positions_axes), "--positions-", None, 1
    if s.channels is not None:
        changes = checks.flag("conjugate", s.conjugate), checks.flag("normalize", s.normalize)
        options = s.variable, s.axes, *changes, s.user_antennas
        channels, axes, summary = load_once(read_channels, s.channels, *options)
        snapshots, each = axes.size("snapshots"), axes.size("user_antennas")
        paired = axes.size("drops"), axes.size("users")
        LOG.info(summary)
    else:
        layout, prefix = (layout[0] or s.variable, layout[1] or s.axes), "--"
    if s.positions is not None:
        more = s.angle_unit, prefix, s.columns, Station.of(s.station_m, s.facing_deg), paired
        positions, points, summary = load_once(read_position_set, s.positions, *layout, *more)
        if paired is None:
            snapshots = points.snapshots
        elif positions.shape[1] == paired[1]:
            positions = positions.repeat(each, axis=1)
        LOG.info(summary)
    if channels is None and positions is None:
        return None
    return OwnData(channels, positions, snapshots, _drop_range(s.drop_range))


def load_channels(source: Source, *options: Any) -> Complexes:
    """The channels alone, of `read_channels`."""
    return load_once(read_channels, source, *options).channels


def load_positions(source: Source, *options: Any) -> Floats:
    """The positions alone, of `read_position_set`."""
    return load_once(read_position_set, source, *options).positions


def load_once(read: Callable[..., Any], source: Source, *options: Any) -> Any:
    """`read(source, *options)`, for a path or an array."""
    if not isinstance(source, str | os.PathLike):
        if hasattr(source, "resolve_conj"):  # A tensor of torch.
            source = cast(Any, source).detach().cpu().resolve_conj()
        return read(np.asarray(source), *options)
    path = Path(source)
    stamp = (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None
    content, caught = _read_once(read, path, stamp, *options)
    for warning in caught:
        warnings.warn(warning, stacklevel=1)
    return content


@lru_cache(maxsize=3)
def _read_once(read: Callable[..., Any], path: Path, stamp: Any, *options: Any) -> Any:
    """The environments of one process share a file's contents, until its `stamp` changes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        return read(path, *options), [warning.message for warning in caught]


def _drop_range(given: Any) -> tuple[int, int] | None:
    if given is None:
        return None
    if np.shape(given) != (2,):
        raise ValueError(f"drop_range must be the first drop and one past the last; got {given!r}")
    first = checks.integer("the start of drop_range", given[0], 0, 2**40)
    return first, checks.integer("the end of drop_range", given[1], first + 1, 2**41)


def _check_places(points: Floats, array: ModularArray) -> None:
    """Where channels follow from positions, nobody may be on the array or all behind it."""
    behind = points[:, 0] < 0
    advice = "If it stands elsewhere, add --station-m X Y and --facing-deg."
    if behind.all():
        raise ValueError(f"All users are behind the array, at x < 0 in its frame. {advice}")
    array.check_positions(points[~behind])
    if behind.any():
        count = f"{behind.sum():,} of your {len(points):,} positions are behind the array"
        warnings.warn(f"{count}. Those users get no signal, and are masked. {advice}", stacklevel=1)


def _even_stride(count: int) -> int:
    """Steps of this size visit every one of `count` places, and spread evenly from the start."""
    return next(
        n for n in range(int(_GOLDEN_SHARE * count) or 1, count + 1) if math.gcd(n, count) == 1
    )
