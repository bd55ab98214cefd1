"""The subbands of one slot: the order in which they are filled, and who is served on each."""

from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Bools, Floats, Ints
from ma_gym.compiled.jit import kernel, with_fixed_types, writable_when_unpickled
from ma_gym.envs.parts.resource import Resource
from ma_gym.precoding.drop import Drop

# The observation's further columns, where there are several subbands.
SUBBAND_FEATURES = ("subband", "subbands_held")


@writable_when_unpickled
class Grid(NamedTuple):
    """An `Allocation` as kernels see it. An entry is 0 where a user is not served."""

    subband: Ints  # (1,) the one that is being filled
    num_admitted: Ints  # (1,) on it
    users: Ints  # (K,) those come first, in order of admission
    is_admitted: Bools  # (K, subbands)
    sinr: Floats  # (K, subbands) the true SINRs, linear
    expected: Floats  # (K, subbands) those that the base station expects
    rates: Floats  # (K, subbands) in bit/s/Hz. The NR link does not read them.


def empty_grid(num_users: int, num_subbands: int) -> Grid:
    """With the first subband open, and nobody admitted."""
    shape, (subband, count) = (num_users, num_subbands), np.zeros((2, 1), np.int64)
    sinr, expected, rates = np.zeros((3, *shape))
    users, is_admitted = np.zeros(num_users, np.int64), np.zeros(shape, bool)
    return Grid(subband, count, users, is_admitted, sinr, expected, rates)


@kernel
def record(g: Grid, users: Ints, sinr: Floats, expected: Floats, rates: Floats) -> None:
    """Set the (n,) users of the open subband, with a value of each other array for each."""
    b, g.num_admitted[0] = g.subband[0], len(users)
    _clear_subband(g, b)
    for i in range(len(users)):
        k = g.users[i] = users[i]
        g.is_admitted[k, b], g.rates[k, b] = True, rates[i]
        g.sinr[k, b], g.expected[k, b] = sinr[i], expected[i]


@kernel
def next_subband(g: Grid) -> bool:
    """Open the next subband, or return False after the last. This is their order on every task."""
    has_next = g.subband[0] + 1 < g.sinr.shape[1]
    g.subband[0] += has_next
    return has_next


@kernel
def clear(g: Grid) -> None:
    """Go back to the first subband, with nobody admitted."""
    g.subband[0] = g.num_admitted[0] = 0
    for b in range(g.sinr.shape[1]):
        _clear_subband(g, b)


@kernel
def _clear_subband(g: Grid, b: int) -> None:
    for k in range(len(g.users)):
        g.is_admitted[k, b], g.sinr[k, b], g.expected[k, b], g.rates[k, b] = False, 0, 0, 0


call_record, _next_subband = with_fixed_types(record), with_fixed_types(next_subband)


class Allocation:
    """Who is served on which subband of a slot.

    Attributes:
        blocks: Once the slot has sent blocks that can fail: (K,) the size of each in bit/s/Hz, and
            (K,) whether it has failed. No policy may look.
    """

    blocks: tuple[Floats, Bools] | None = None

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def record(self, resource: Resource) -> None:
        """Take in the users that the open subband's `resource` has so far."""
        users, expected = resource.zf.users, resource.expected_sinr
        call_record(self.grid, users, resource.sinr, expected, resource.rates)

    def move_on(self, closed: Resource) -> bool:
        """Record the subband that has closed, and return whether the slot has another."""
        self.record(closed)
        return _next_subband(self.grid)

    @property
    def subband(self) -> int:
        """The one that is being filled, from 0. After the last, it stays there."""
        return self.grid.subband.item()

    @property
    def sinr(self) -> Floats:
        """(K, subbands) the true SINRs, and 0 where a user has no power. No policy may look."""
        return self.grid.sinr

    @property
    def expected(self) -> Floats:
        """(K, subbands) the SINRs that the base station expects."""
        return self.grid.expected

    @property
    def users(self) -> Ints:
        """Those who are admitted on any subband."""
        return np.flatnonzero(self.grid.is_admitted.any(axis=1))

    @property
    def num_served(self) -> float:
        """The mean number of users with power on a subband."""
        return float(np.count_nonzero(self.expected) / self.sinr.shape[1])

    def rates(self, drop: Drop) -> Floats:
        """(K,) the mean rates on the link of `drop`, in bit/s/Hz of the whole band."""
        return drop.rates(self.sinr, self.expected)

    def features(self) -> Floats:
        """(2, K) the values of `SUBBAND_FEATURES`, as the present subband opens."""
        held = np.count_nonzero(self.expected[:, : self.subband], axis=1)
        return np.array([np.full(len(held), self.subband), held]) / self.sinr.shape[1]
