"""Near-field, modular-array MIMO: the physics, and Gymnasium environments for user scheduling.

Importing the package registers the environments. The physics works without Gymnasium.
"""

import warnings
from typing import TYPE_CHECKING

from ma_gym import released, tasks  # noqa: F401
from ma_gym.common.lazy import lazy_attributes
from ma_gym.common.local_code import name_clash
from ma_gym.envs.forking import fork
from ma_gym.envs.measures import Measure
from ma_gym.envs.parts.scene import draw_drop
from ma_gym.envs.registration import register
from ma_gym.envs.settings import Settings
from ma_gym.link.rates import link_rates
from ma_gym.precoding.capacity import Capacity, sum_capacity
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.sinr import compute_sinr, sinr_rates
from ma_gym.precoding.solution import Solution, check_solution
from ma_gym.precoding.waterfilling import waterfill
from ma_gym.precoding.zero_forcing import ZeroForcing
from ma_gym.radio.band import snr_db_from_power, subband_frequencies_hz
from ma_gym.radio.channels import line_of_sight
from ma_gym.radio.geometry import ModularArray

if TYPE_CHECKING:
    from ma_gym.tasks.paper import SchedulingEnv as SchedulingEnv

__all__ = [
    "Capacity",
    "Drop",
    "Measure",
    "ModularArray",
    "Settings",
    "Solution",
    "ZeroForcing",
    "check_solution",
    "compute_sinr",
    "draw_drop",
    "fork",
    "line_of_sight",
    "link_rates",
    "register",
    "sinr_rates",
    "snr_db_from_power",
    "subband_frequencies_hz",
    "sum_capacity",
    "waterfill",
]

released.install()
if _clash := name_clash():
    warnings.warn(f"{_clash} The environments work all the same.", stacklevel=2)
# These are left out of `__all__`, so that `import *` works without Gymnasium.
__getattr__ = lazy_attributes(
    __name__,
    ["SchedulingEnv", "wrappers"],
    ["tasks.paper", "wrappers"],
    released.attributes(__name__),
)
