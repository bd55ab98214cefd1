"""The frames of a trace: checking them, joining packets, and numbering users."""

import hashlib
import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Floats, Ints
from ma_gym.common.text import counted

MAX_BITS = 1e15
MAX_MERGE_S = 60


@dataclass(frozen=True, eq=False)
class Trace:
    """One entry a frame, in arrays of shape (frames,). Each user's times are in order."""

    name: str
    places: Ints  # Where each frame stands in the file or the array, for messages.
    users: Ints
    times_s: Floats
    bits: Floats
    is_stream: bool = False  # No column names users, so `users` is all 0.
    sum_of_gaps_s: float | None = None  # If the file gives gaps in place of times.
    rows_left_out: int = 0  # By the setting `trace_rows`.

    @cached_property
    def length_s(self) -> float:
        """From the first frame to the last; or, for a stream, until it repeats a gap later."""
        if self.sum_of_gaps_s is not None:
            return self.sum_of_gaps_s
        span_s = float(np.ptp(self.times_s))
        mean_gap_s = span_s / max(len(self.bits) - 1, 1)
        return span_s + mean_gap_s if self.is_stream else span_s

    @cached_property
    def num_users(self) -> int:
        """How many users have frames."""
        return len(np.unique(self.users))

    @cached_property
    def digest(self) -> str:
        """A hash of the frames."""
        period_s = [self.length_s] if self.is_stream else []
        values = np.concatenate((self.users, self.times_s, self.bits, period_s))
        return hashlib.sha256(values.tobytes()).hexdigest()[:16]

    @cached_property
    def summary(self) -> str:
        """Its length, and the mean rate and frame rate of a user, in words."""
        whose = "one stream" if self.is_stream else counted({"user": self.num_users})
        text = f"{whose}, {counted({'frame': len(self.bits)})} over {self.length_s:.6g} s"
        if self.length_s:
            rate = len(self.bits) / self.length_s / self.num_users
            text += f": {rate * self.bits.mean() / 1e6:.4g} Mbit/s and {rate:.4g} frames a second"
            text += "" if self.is_stream else " for each user"
        text += f", with {self.bits.mean():,.0f} bits in a mean frame"
        if self.rows_left_out:
            text += f"; trace_rows leaves out {counted({'row': self.rows_left_out})}"
        return text

    def refuse(self, bad: NDArray[np.bool_], values: NDArray[Any], problem: str) -> None:
        """Name the first frame that is `bad`. Its value goes in place of {} in `problem`."""
        if bad.any():
            first = bad.argmax()
            reason = problem.replace("{}", f"{values[first]:.15g}")
            raise ValueError(f"{self.name} {self.places[first]}: {reason}")

    def checked(self) -> Self:
        """Refuse impossible sizes and times, and leave out the frames of 0 bits."""
        bits, times = self.bits, self.times_s
        self.refuse(bits < 0, bits, "a size cannot be negative; got {} bits")
        self.refuse(
            ~(bits <= MAX_BITS), bits, f"a size must be at most {MAX_BITS:g} bits; got {{}}"
        )
        self.refuse(~np.isfinite(times), times, "a time must be finite; got {}")
        disorder = "times are out of order: {} s is before this user's last frame. Sort the rows"
        advice = ", or name a user or gap_s in trace_columns." if self.is_stream else " by time."
        self.refuse(self._pauses_s() < 0, times, disorder + advice)
        if not (kept := bits > 0).any():
            self.refuse(~kept, bits, "this frame and all that follow have no bits")
        if not kept.all():
            warnings.warn(f"Frames of 0 bits are passed over: {np.sum(~kept):,}.", stacklevel=1)
        return self._select(kept)

    def merged(self, within_s: float | None) -> Self:
        """Join a user's packets into one frame while each follows the last closely.

        Args:
            within_s: The longest pause within a frame, in seconds. None joins nothing.

        Returns:
            The frames in order of time. Each arrives with its first packet.
        """
        trace = self
        if within_s is not None:
            trace = self._select(np.argsort(self.users, kind="stable"))
            firsts = np.flatnonzero(trace._pauses_s() > within_s + self._resolution_s())
            trace = replace(trace._select(firsts), bits=np.add.reduceat(trace.bits, firsts))
        return trace._select(np.argsort(trace.times_s, kind="stable"))

    def from_first_frame(self) -> Self:
        """Count time from the first frame. Rounding removes the float error of an epoch's times."""
        decimals = math.floor(-math.log10(self._resolution_s()))
        return replace(self, times_s=np.round(self.times_s - self.times_s.min(), decimals))

    def numbered(self, count: int) -> Self:
        """Number the users from 0 in rising order, unless they are all below `count` already."""
        if self.num_users > count:
            raise ValueError(
                f"The trace has {self.num_users:,} users, but num_users is {count}. "
                "Raise num_users, or remove users from the trace."
            )
        return replace(self, users=user_numbers(self.users, count))

    def _select(self, chosen: NDArray[Any]) -> Self:
        names = ("places", "users", "times_s", "bits")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    def _pauses_s(self) -> Floats:
        """(frames,) the time since the same user's last frame. It is infinite for a first frame."""
        order, pauses = np.argsort(self.users, kind="stable"), np.full(len(self.bits), np.inf)
        same_user = np.diff(self.users[order]) == 0
        pauses[order[1:][same_user]] = np.diff(self.times_s[order])[same_user]
        return pauses

    def _resolution_s(self) -> float:
        """A bound on the float error in the difference of two times: about 1 µs for an epoch's."""
        return 4 * math.ulp(max(np.abs(self.times_s).max(), 1))


def user_numbers(labels: NDArray[Any], limit: int = 2**53) -> Ints:
    """Turn numeric labels into the numbers of users.

    Args:
        labels: (frames,) any finite numbers.
        limit: The labels are kept if they are all whole numbers from 0 to below this.

    Returns:
        (frames,) the labels, or else each one's rank among the different labels.
    """
    if ((labels >= 0) & (labels < limit) & (labels == np.floor(labels))).all():
        return labels.astype(np.int64)
    return np.unique(labels, return_inverse=True)[1].astype(np.int64)
