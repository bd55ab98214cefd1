"""The subbands of one slot, which are filled in turn, and the rates that they give together."""

from typing import Any

import numpy as np

from ma_gym.common.arrays import Bools, Floats, Ints
from ma_gym.compiled.jit import writable
from ma_gym.envs.parts.resource import Resource
from ma_gym.precoding.drop import Drop

# The observation's further columns, where there are several subbands.
SUBBAND_FEATURES = ("subband", "subbands_held")


class Allocation:
    """Who is served on which subband of a slot.

    Args:
        num_users: K.
        num_subbands: B.

    Attributes:
        subband: The one that is being filled, from 0. After the last, it stays there.
        sinr: (K, B) the true SINRs, and 0 where a user has no power. No policy may look.
        expected: (K, B) the SINRs that the base station expects.
        blocks: Once the slot has sent blocks that can fail: (K,) the size of each in bit/s/Hz, and
            (K,) whether it has failed. No policy may look.
    """

    blocks: tuple[Floats, Bools] | None = None

    def __init__(self, num_users: int, num_subbands: int) -> None:
        self.subband, shape = 0, (num_users, num_subbands)
        self.sinr, self.expected = np.zeros(shape), np.zeros(shape)
        self._is_admitted = np.zeros(num_users, bool)

    def record(self, resource: Resource) -> None:
        """Take in the users that `resource` has so far."""
        self.put(resource.drop.subband, resource.zf.users, resource.sinr, resource.expected_sinr)

    def put(self, subband: int, users: Ints, sinr: Floats, expected: Floats) -> None:
        """Take in the (n,) users of one subband, with their true and expected SINRs."""
        self.sinr[users, subband], self.expected[users, subband] = sinr, expected
        self._is_admitted[users] = True

    def move_on(self, closed: Resource) -> bool:
        """Record the subband that has closed, and return whether the slot has another."""
        self.record(closed)
        more = self.subband + 1 < self.sinr.shape[1]
        self.subband += more
        return more

    @property
    def users(self) -> Ints:
        """Those who are admitted on any subband."""
        return np.flatnonzero(self._is_admitted)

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: writable(value) for name, value in state.items()})
