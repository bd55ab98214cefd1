"""The read-only state of an environment, for policies and for analysis."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Bools, Complexes, Floats
from ma_gym.envs.parts.allocation import Allocation
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.time_steps import TimeSteps
from ma_gym.envs.step_kernel import ResourceState
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.solution import Solution


class ReadOnlyState:
    """The properties of `TaskEnv` that describe the present slot. None changes the episode.

    Where a slot has several subbands, they describe the one that is being filled.
    """

    time_step_state: TimeSteps
    _resource: Resource | None = None  # If none is open, one is made when it is first needed.
    _has_episode = False

    def action_masks(self) -> Bools:
        """(K + 1,) which actions are allowed, as MaskablePPO asks for them."""
        return np.append(self.current_resource.state.candidates.allowed, True)

    def solution(self) -> Solution:
        """The admitted users with their precoders and powers, and their true SINRs and rates."""
        return self.current_resource.solution()

    @property
    def drop(self) -> Drop:
        """What a scheduler may know of this slot."""
        return self.current_resource.drop

    @property
    def admitted(self) -> list[int]:
        """The admitted users, in order of admission."""
        return self.current_resource.zf.users.tolist()

    @property
    def rates(self) -> Floats:
        """(n,) the true rates of the admitted users in bit/s/Hz, read-only."""
        return _read_only(self.current_resource.rates)

    @property
    def sum_se(self) -> float:
        """The sum of `rates`."""
        return self.current_resource.sum_se

    @property
    def positions(self) -> Floats | None:
        """(K, 2) x and y in metres, read-only. None if only channels were given."""
        return None if self.drop.positions is None else _read_only(self.drop.positions)

    @property
    def heights(self) -> Floats | None:
        """(K,) z in metres, read-only. None if the users have been given no height."""
        return None if self.drop.heights is None else _read_only(self.drop.heights)

    @property
    def channels(self) -> Complexes:
        """(K, antennas), read-only. Row k is h_k, and user k receives h_kᴴ x.

        With imperfect knowledge, these are the estimates.
        """
        return _read_only(self.drop.channels)

    @property
    def true_channels(self) -> Complexes:
        """(K, antennas) the channels that rates come from. For analysis: no policy may look."""
        truth = self.current_resource.true_channels
        return self.channels if truth is None else _read_only(truth)

    @property
    def allocation(self) -> Allocation | None:
        """Who is served on which subband of this slot. For analysis: it has the true SINRs."""
        resource = self.current_resource
        if (allocation := self.time_step_state.allocation) is not None:
            allocation.record(resource)
        return allocation

    @property
    def current_resource(self) -> Resource:
        """The resource that is being filled."""
        return self._resource or self._open_present()

    @property
    def slot(self) -> ResourceState:
        """The released name of `current_resource.state`."""
        return self.current_resource.state

    def _open_present(self) -> Resource:
        """Make a resource for the subband that is open."""
        raise NotImplementedError

    def _require_episode(self) -> None:
        """Raise if there has been no reset yet."""
        if self._resource is None and not self._has_episode:
            raise gym.error.ResetNeeded("There is no drop yet: call reset() first.")


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view
