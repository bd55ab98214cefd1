"""A drop: the users of one resource block, as the base station knows them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Complexes, Floats, Ints
from ma_gym.compiled.products import squared_norms
from ma_gym.radio.estimation import ErrorModel
from ma_gym.radio.geometry import as_positions

MAX_GAIN = 1e60  # With the limits on SNR, every product of gains then stays within float64.
MIN_GAIN = 1e-60  # A weaker channel counts as zero.

_EXACT = ErrorModel()


class Queues(NamedTuple):
    """What is waiting to be sent. A size is the rate, in bit/s/Hz, that sends it in one slot."""

    users: Ints  # (n,) those who have something waiting
    backlog: Floats  # (K,) the size of all of it
    oldest: Floats  # (K,) what is left of the oldest frame
    slots_left: Ints  # (K,) for that frame, this slot included; 0 if there is none
    deadline: int  # The slots that a new frame has.
    ceilings: Floats  # (K,) the SNR that empties the queue
    typical_rates: Floats  # (K,) at an equal share of power
    average_rates: Floats  # (K,) received lately
    crowding: Floats  # (K,) squared channel correlations with the others who wait, summed


class Drop:
    """All that a scheduler may know. Treat it as read-only: `channels` is shared, not copied.

    Attributes:
        channels: (K, antennas). Row k is h_k, and user k receives h_kᴴ x.
        gains: (K,) ‖h_k‖².
        snr_db: P_TX / σ². The noise power σ² is 1 throughout, so this is the power budget.
        positions: (K, 2) x and y in metres, or None if only the channels are known.
        weights: (K,) what a unit of each user's rate is worth; all 1 unless given.
        waiting: (K,) slots since each user was last admitted; all 0 unless given.
        error_model: how far `channels` may be from the truth; exact unless given.
        queues: what each user has waiting, or None if all have data without end.
    """

    queues: Queues | None = None

    def __init__(
        self,
        channels: ArrayLike,
        snr_db: float,
        positions: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        waiting: ArrayLike | None = None,
        error_model: ErrorModel | None = None,
    ) -> None:
        self.snr_db = checks.snr_db(snr_db)
        self.channels = _as_channels(channels)
        self.gains = squared_norms(self.channels)
        if not self.gains.max() <= MAX_GAIN:
            user = np.argmin(self.gains <= MAX_GAIN)
            raise ValueError(
                f"channels must be finite (no NaN) with gains below {MAX_GAIN:g}; "
                f"user {user} has gain {self.gains[user]}"
            )
        self.positions = None if positions is None else as_positions(positions)
        if self.positions is not None and len(self.positions) != self.num_users:
            raise ValueError(
                f"positions has {len(self.positions)} users but channels has {self.num_users}"
            )
        self.weights = self._per_user("weights", weights, default=1, low=1e-12, high=1e12)
        self.waiting = self._per_user("waiting", waiting, default=0, low=0, high=1e12)
        self.error_model = error_model or _EXACT
        self.is_weighted = weights is not None

    @property
    def num_users(self) -> int:
        """K."""
        return self.channels.shape[0]

    @property
    def num_antennas(self) -> int:
        """N M."""
        return self.channels.shape[1]

    @property
    def power(self) -> float:
        """P_TX, in units of the noise power."""
        return 10 ** (self.snr_db / 10)

    def without_weights(self) -> "Drop":
        """The same drop with every weight 1."""
        if not self.is_weighted:
            return self
        return Drop(
            self.channels, self.snr_db, self.positions, None, self.waiting, self.error_model
        )

    def with_queues(self, queues: Queues) -> "Drop":
        """The same drop, where nobody gets more power than empties their queue."""
        if self.is_weighted:
            raise ValueError("A drop cannot have both weights and queues")
        drop = object.__new__(Drop)
        drop.__dict__.update(self.__dict__, queues=queues)
        return drop

    def _per_user(
        self, name: str, given: ArrayLike | None, default: float, low: float, high: float
    ) -> Floats:
        if given is None:
            return np.full(self.num_users, default, np.float64)
        values = np.array(given, np.float64)
        if values.shape != (self.num_users,) or not low <= values.min() <= values.max() <= high:
            raise ValueError(f"{name} must be {self.num_users} numbers from {low:g} to {high:g}")
        return values


def _as_channels(channels: ArrayLike) -> Complexes:
    expected = "channels must be complex numbers of shape (users, antennas)"
    try:
        given = np.asarray(channels)
    except ValueError:
        raise ValueError(expected) from None
    if given.dtype.kind not in "iufc" or given.ndim != 2:
        raise ValueError(f"{expected}; got {given.dtype} of shape {given.shape}")
    checks.problem_size(*given.shape)
    # A read-only or strided array would be another type to numba, and compile everything anew.
    return np.require(given, np.complex128, ["C", "W", "A"])
