"""The time-frequency resource that is being filled with users."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ma_gym.common.arrays import Bytes, Complexes, Floats, Ints, Mask, Observation, Reals
from ma_gym.envs.step_kernel import (
    ResourceState,
    call_fill,
    call_fill_error_columns,
    call_show,
    call_start_anew,
    call_step,
    empty_state,
)
from ma_gym.link.rates import NR, SHANNON
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.single_precision import memory_needed
from ma_gym.precoding.sinr import compute_sinr
from ma_gym.precoding.solution import Solution
from ma_gym.precoding.zero_forcing import ZeroForcing
from ma_gym.selection.priority import admit_by_priority


class Resource:
    """One channel matrix and one power budget, with the users admitted to them so far.

    Args:
        drop: What the base station knows.
        true_channels: (K, antennas), if `drop` holds only estimates of them.
        num_features: The columns of the observation.
        memory: The `memory` of an earlier resource, which then takes no more steps.

    Attributes:
        is_compiled: Whether the kernels give its SINRs and rates. If not, `finish` follows them.
    """

    changes_after_a_step = False  # Whether `finish` changes the observation.

    def __init__(
        self,
        drop: Drop,
        true_channels: Complexes | None,
        num_features: int,
        memory: Bytes | None = None,
    ) -> None:
        if true_channels is not None and np.shape(true_channels) != drop.channels.shape:
            shape = drop.channels.shape
            raise ValueError(f"The true channels must have the estimates' shape, {shape}")
        self.drop, self.memory = drop, memory
        self.is_compiled = drop.link == SHANNON and not (drop.needs_beams or drop.has_modules)
        self.true_channels = None if true_channels is None else np.asarray(true_channels, complex)
        self._num_features = num_features
        self._own_columns: tuple[Ints, Reals] | None = None
        self._plan: Solution | None = None

    @cached_property
    def zf(self) -> ZeroForcing:
        """The admitted users, with their precoders and powers."""
        return ZeroForcing(self.drop)

    @cached_property
    def state(self) -> ResourceState:
        """What the kernels work on. It is made late, as a rule may read only the drop."""
        return self._empty_state(self.true_channels)

    def _empty_state(self, true_channels: Complexes | None) -> ResourceState:
        size = memory_needed(*self.drop.channels.shape)
        if self.memory is None or len(self.memory) < size:
            self.memory = np.empty(size, np.uint8)
        state = empty_state(self.zf, self._num_features, true_channels, self.memory)
        if self._own_columns is not None:
            state.columns[self._own_columns[0]] = self._own_columns[1]
        return state

    @property
    def size(self) -> int:
        """The number of users admitted."""
        return len(self.zf) if "state" in vars(self) else 0

    def set_columns(self, indices: Ints, values: Reals) -> None:
        """Set some of the observation's columns to these (columns, K) values."""
        self._own_columns = indices, values
        if "state" in vars(self):
            self.state.columns[indices] = values

    def admit_all(self, users: Ints) -> None:
        """Admit these users, whom the selection from the Gram matrix has chosen already."""
        shown = self.buffers()
        for user in users.tolist():
            call_step(self.state, user, *shown)
        self.finish()

    def fill(self, log_weights: Floats) -> None:
        """Admit users by these (K,) priorities, which `as_log_weights` has checked."""
        call_fill(self.state, log_weights)
        self.finish()

    def finish(self) -> tuple[float, int]:
        """Follow a kernel's admissions with any other stages. Return `sum_se` and `num_served`."""
        if not self.is_compiled:
            self._apply_stages()
        return self.sum_se, self.num_served

    def _apply_stages(self) -> None:
        """The user's precoder and power, the modules' limit, and a link other than Shannon's."""
        state, count = self.state, len(self.zf)
        if self._needs_beams:
            plan = self._planned()
            state.sinr[:count], state.totals["served"] = self._received(plan), plan.num_served
        rates = self.drop.rates(self.sinr, self.expected_sinr if self.drop.link == NR else None)
        state.rates[:count] = rates
        state.totals["sum_se"] = rates.sum()
        state.totals["weighted_sum_se"] = state.factors.weights[:count] @ rates

    def buffers(self) -> tuple[Observation, Mask]:
        """An empty (K, features) observation and (K + 1,) mask. The kernels check no bounds."""
        features, count = self.state.columns.shape
        return np.empty((count, features), np.float32), np.empty(count + 1, np.int8)

    def show(self, observation: Observation, mask: Mask) -> None:
        """Write the present observation and mask into these arrays."""
        if observation.shape[::-1] != self.state.columns.shape or len(mask) != len(observation) + 1:
            raise ValueError("num_users and feature_names cannot change during an episode")
        call_show(self.state.columns, self.state.candidates.allowed, observation, mask)

    def solution(self) -> Solution:
        """The planned precoders and powers, with the SINRs and rates of the true channels."""
        plan = copy.deepcopy(self._planned())  # The caller may change it.
        if self.true_channels is None:
            return plan
        sinr = self._received(plan)
        rates = self.rates.copy() if self.drop.link == NR else self.drop.rates(sinr)
        return replace(plan, rates=rates, sinr=sinr)

    @property
    def sinr(self) -> Floats:
        """(n,) the true SINRs, linear, in order of admission."""
        return self.state.sinr[: len(self.zf)]

    @property
    def expected_sinr(self) -> Floats:
        """(n,) the SINRs that the base station expects, from what it knows."""
        if self.true_channels is None:
            return self.sinr
        return self.zf.expected_sinr(self._planned() if self._needs_beams else None)

    @property
    def rates(self) -> Floats:
        """(n,) the true rates in bit/s/Hz, in order of admission."""
        return self.state.rates[: len(self.zf)]

    def rates_by_user(self) -> Floats:
        """(K,) `rates`, with 0 for whoever is not admitted."""
        rates = np.zeros(self.drop.num_users)
        rates[self.zf.users] = self.rates
        return rates

    @property
    def sum_se(self) -> float:
        """The sum of `rates`."""
        return self.state.totals["sum_se"].item()

    @property
    def weighted_sum_se(self) -> float:
        """The sum of `rates`, each times its user's weight in the drop."""
        return self.state.totals["weighted_sum_se"].item()

    @property
    def rewarded(self) -> float:
        """The part of `weighted_sum_se` that compiled steps have returned as their reward."""
        return self.state.totals["rewarded"].item()

    @property
    def num_served(self) -> int:
        """The number of users with power above zero."""
        return self.state.totals["served"].item()

    @property
    def _needs_beams(self) -> bool:
        return self.drop.needs_beams

    def _planned(self) -> Solution:
        """The solution on the estimates. The user's functions run once for each set of users."""
        if self._plan is None or len(self._plan.users) != len(self.zf):
            self._plan = self.zf.solution()
        return self._plan

    def _received(self, plan: Solution) -> Floats:
        """(n,) the SINRs that the beams and powers of `plan` give on the true channels."""
        if self.true_channels is None:
            return plan.sinr
        return compute_sinr(self.true_channels[plan.users], plan.precoders, plan.powers)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"memory": None}  # The state's arrays are views of it.


class HybridResource(Resource):
    """A resource under hybrid beamforming, whose channels change with every admission.

    The kernels work behind the present weights. `finish` fits those again, and starts anew.
    """

    changes_after_a_step = True
    _described = 0  # The admissions that the state has been worked out for.

    @cached_property
    def state(self) -> ResourceState:
        state = self._empty_state(None)
        state.single.is_on[0] = False  # That is for steering vectors that stay.
        if state.has_error_columns:  # Their first water level is that of one antenna a module.
            f = state.factors._replace(gains=self.drop.gains / self.drop.antennas_per_module())
            call_fill_error_columns(f, state.candidates, state.errors, state.columns)
        return state

    def fill(self, log_weights: Floats) -> None:
        self.state  # noqa: B018 (It must start with nobody admitted.)
        admit_by_priority(self.zf, log_weights)
        self.finish()

    def finish(self) -> tuple[float, int]:
        if self._described != len(self.zf):
            self._described = len(self.zf)
            self.zf.refit()
            call_start_anew(self.state)
        if self.drop.link != SHANNON or self._needs_beams:
            self._apply_stages()
        return self.sum_se, self.num_served

    @property
    def _needs_beams(self) -> bool:
        return self.drop.needs_beams or self.true_channels is not None
