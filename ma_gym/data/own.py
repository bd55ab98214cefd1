"""Own channels and positions, checked and ready to draw drops from."""

import hashlib
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.data.array_files import is_array_file, read_array
from ma_gym.data.layout import arrange_channels, arrange_positions
from ma_gym.data.position_table import read_positions
from ma_gym.precoding.drop import MAX_GAIN
from ma_gym.radio.geometry import ModularArray, as_positions

_NEXT_TO_NO_RATE = 0.01  # bit/s/Hz, for the best user alone

_GOLDEN_SHARE = 0.618  # Steps of this share of a cycle spread most evenly over it.

Source = str | os.PathLike[str] | NDArray[Any]


@dataclass(frozen=True, eq=False)
class OwnData:
    """At least one of the two. Positions with a single drop go with every drop of the channels."""

    channels: Complexes | None  # (drops, users, antennas)
    positions: Floats | None  # (drops, users, 2)

    def __post_init__(self) -> None:
        if self.channels is not None and self.positions is not None:
            drops, users, _ = self.channels.shape
            if self.positions.shape[:2] not in ((drops, users), (1, users)):
                raise ValueError(
                    f"channels has {users} users in {drops} drops, but positions has "
                    f"{self.positions.shape[1]} users in {len(self.positions)}"
                )

    @property
    def num_drops(self) -> int:
        """How many drops there are."""
        return len(self._arrays()[0])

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
        if self.positions is not None:
            array.check_positions(self.positions.reshape(-1, 2))
        if default_count is not None and default_count < self.num_users:
            warnings.warn(
                f"Each episode draws {default_count} of your {self.num_users:,} users. "
                "Set num_users to choose how many.",
                stacklevel=1,
            )
        if self.channels is not None:
            sample = self.channels[:: math.ceil(self.num_drops / 16)]
            best = np.vecdot(sample, sample).real.max()
            if math.log2(1 + best * 10 ** (snr_db / 10)) < _NEXT_TO_NO_RATE:
                warnings.warn(
                    f"At snr_db {snr_db:g} your channels give next to no rate. "
                    "Add --normalize, or raise --snr-db by their path loss.",
                    stacklevel=1,
                )

    def index_of(self, rng: np.random.Generator, number: int | None) -> int:
        """The drop that the seed `number` picks, wrapping around; without a seed, a random one."""
        if number is None:
            return int(rng.integers(self.num_drops))
        # Seeds of runs are 2⁶⁴ apart, which a count such as 256 divides: shift those by hand.
        stride = 0 if 2**64 % self.num_drops else int(_GOLDEN_SHARE * self.num_drops) | 1
        return (number + stride * (number >> 64)) % self.num_drops

    def draw(
        self, rng: np.random.Generator, count: int, number: int | None
    ) -> tuple[Complexes | None, Floats | None]:
        """`count` users of drop `number`, which wraps around, or of a random drop."""
        drop, users = self.index_of(rng, number), np.arange(count)
        if count < self.num_users:
            users = np.sort(rng.choice(self.num_users, count, replace=False))
        channels = None if self.channels is None else self.channels[drop, users]
        positions = (
            None if self.positions is None else self.positions[drop % len(self.positions), users]
        )
        return channels, positions

    def _arrays(self) -> list[NDArray[Any]]:
        return [array for array in (self.channels, self.positions) if array is not None]


def load_channels(
    source: Source, variable: str | None, axes: str | None, conjugate: bool, normalize: bool
) -> Complexes:
    """(drops, users, antennas). An array from Python is [drops, ]users, antennas by default."""
    return load_once(_channels, source, variable, axes, conjugate, normalize)


def load_positions(
    source: Source, variable: str | None, axes: str | None, angle_unit: str | None, prefix: str
) -> Floats:
    """(drops, users, 2) in metres. `prefix` starts the names of the flags in messages."""
    return load_once(_positions, source, variable, axes, angle_unit, prefix)


def load_once(read: Callable[..., Any], source: Source, *options: Any) -> Any:
    """`read(source, *options)`, for a path or an array."""
    if not isinstance(source, str | os.PathLike):
        return read(np.asarray(source), *options)
    path = Path(source)
    stamp = (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None
    return _read_once(read, path, stamp, *options)


@lru_cache(maxsize=3)
def _read_once(read: Callable[..., Any], path: Path, stamp: Any, *options: Any) -> Any:
    """The environments of one process share a file's contents, until its `stamp` changes."""
    return read(path, *options)


def _channels(
    source: Path | NDArray[Any],
    variable: str | None,
    axes: str | None,
    conjugate: bool,
    normalize: bool,
) -> Complexes:
    if isinstance(source, Path):
        array, name = read_array(source, variable, "--variable")
    else:
        array, name = source, f"channels {source.shape}"
        axes = axes or {2: "users,antennas", 3: "drops,users,antennas"}.get(source.ndim)
    if array.dtype.kind not in "iufc" or array.size == 0:
        raise ValueError(f"{name} must hold complex numbers; got {array.dtype}")
    channels = np.array(arrange_channels(array, axes, name), np.complex128, order="C")
    parts = channels.view(np.float64)
    gains = np.einsum("dka,dka->dk", parts, parts)
    if not gains.max() <= MAX_GAIN:
        drop, user = np.argwhere(~(gains <= MAX_GAIN))[0]
        raise ValueError(f"{name} has NaN or infinite values, first for user {user} of drop {drop}")
    if gains.max() == 0:
        raise ValueError(f"{name} holds only zeros")
    if conjugate:
        np.conjugate(channels, out=channels)
    if normalize:
        channels /= np.sqrt(gains.mean() / channels.shape[2])
    return channels


def _positions(
    source: Path | NDArray[Any],
    variable: str | None,
    axes: str | None,
    angle_unit: str | None,
    prefix: str,
) -> Floats:
    if not isinstance(source, Path):
        name = f"positions {source.shape}"
        axes = axes or {2: "users,xy", 3: "drops,users,xy"}.get(source.ndim)
        points = arrange_positions(source, axes, f"{prefix}axes", name)
    elif is_array_file(source):
        array, name = read_array(source, variable, f"{prefix}variable")
        points = arrange_positions(array, axes, f"{prefix}axes", name)
    else:
        points, name = read_positions(source, angle_unit), str(source)
    return as_positions(points.reshape(-1, 2), name).reshape(points.shape)
