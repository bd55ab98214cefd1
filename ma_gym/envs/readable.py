"""What policies and users can read of an environment's current slot."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Bools, Complexes, Floats
from ma_gym.envs.slot import Slot
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.rates import Solution, sinr_rates
from ma_gym.precoding.zero_forcing import ZeroForcing


class Readable:
    """A base of `TaskEnv`. Nothing here changes the episode."""

    _state: tuple[ZeroForcing, Slot] | None = None

    def action_masks(self) -> Bools:
        """(K + 1,) which actions are allowed, as MaskablePPO asks for them."""
        return np.append(self.slot.candidates.allowed, True)

    def solution(self) -> Solution:
        """The admitted users with their precoders, powers and true rates."""
        return true_solution(*self._current())

    @property
    def drop(self) -> Drop:
        """What a scheduler may know of this episode."""
        return self._current()[0].drop

    @property
    def admitted(self) -> list[int]:
        """The admitted users, in order of admission."""
        return self._current()[0].users.tolist()

    @property
    def rates(self) -> Floats:
        """(n,) the true rates of the admitted users in bit/s/Hz, read-only."""
        zf, slot = self._current()
        return _read_only(slot.rates[: len(zf)])

    @property
    def sum_se(self) -> float:
        """The sum of `rates`."""
        return float(self.slot.tally[0]["sum_se"])

    @property
    def positions(self) -> Floats | None:
        """(K, 2) x and y in metres, read-only. None if only channels were given."""
        return None if self.drop.positions is None else _read_only(self.drop.positions)

    @property
    def channels(self) -> Complexes:
        """(K, antennas), read-only. Row k is h_k, and user k receives h_kᴴ x.

        With imperfect knowledge, these are the estimates.
        """
        return _read_only(self.drop.channels)

    @property
    def true_channels(self) -> Complexes:
        """(K, antennas) the channels that rates come from. For analysis: no policy may look."""
        truth = self.slot.reception.channels
        return _read_only(truth) if len(truth) else self.channels

    @property
    def slot(self) -> Slot:
        """The compiled state, which vector environments step in bulk."""
        return self._current()[1]

    def _current(self) -> tuple[ZeroForcing, Slot]:
        if self._state is None:
            raise gym.error.ResetNeeded("There is no drop yet: call reset() first.")
        return self._state


def true_solution(zf: ZeroForcing, slot: Slot) -> Solution:
    """The planned precoders and powers, with the rates that the true channels give them."""
    planned = zf.solution()
    if not len(slot.reception.channels):
        return planned
    channels = slot.reception.channels[planned.users]
    return replace(planned, rates=sinr_rates(channels, planned.precoders, planned.powers))


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view
