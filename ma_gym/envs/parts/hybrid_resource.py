"""A resource under hybrid beamforming, whose channels change with every admission."""

from functools import cached_property

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.compiled.jit import kernel, with_fixed_types
from ma_gym.envs.observation import fill_error_columns
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.step_kernel import ResourceState, start_anew
from ma_gym.link.rates import SHANNON
from ma_gym.precoding.hardware.hybrid import HybridZeroForcing
from ma_gym.precoding.schur import Factors
from ma_gym.selection.hybrid import admit_with_refits


class HybridResource(Resource):
    """The kernels work behind the present weights. `finish` fits those again, and starts anew."""

    zf: HybridZeroForcing
    changes_after_a_step = True

    @cached_property
    def state(self) -> ResourceState:
        state = self._empty_state(None)
        state.single.is_on[0] = False  # That is for steering vectors that stay.
        self._described = 0
        self._describe_errors(state)
        return state

    def fill(self, log_weights: Floats) -> None:
        self.state  # noqa: B018 (It must start with nobody admitted.)
        admit_with_refits(self.zf, log_weights)
        self.finish()

    def finish(self) -> tuple[float, int]:
        state = self.state
        if self._described != len(self.zf):
            self._described = len(self.zf)
            self.zf.refit()
            _start_anew(state)
            self._describe_errors(state)
        if self.drop.link != SHANNON or self._needs_beams:
            self._apply_stages()
        return self.sum_se, self.num_served

    @property
    def _needs_beams(self) -> bool:
        return self.drop.needs_beams or self.true_channels is not None

    def _describe_errors(self, state: ResourceState) -> None:
        """An error leaks by the user's gain for each antenna, whatever the weights are."""
        if state.trust < 1:
            gains = np.ascontiguousarray(self.drop.gains / self.zf.weights.shape[1])
            _error_columns(state, state.factors._replace(gains=gains))


_start_anew = with_fixed_types(start_anew)


@with_fixed_types
@kernel
def _error_columns(state: ResourceState, f: Factors) -> None:
    fill_error_columns(f, state.candidates, state.trust, state.leakage, state.columns)
