"""The Gymnasium environment `ModularMIMOSchedNoisy-v0`."""

from dataclasses import dataclass

from ma_gym.envs.settings import Settings
from ma_gym.tasks.paper import SchedulingEnv


@dataclass(frozen=True, kw_only=True)
class NoisySettings(Settings):
    """A hard preset: so much power that the estimate's errors, not the noise, limit the rates."""

    snr_db: float = 45
    csi_error_db: float | None = -10


class NoisySchedulingEnv(SchedulingEnv):
    """`SchedulingEnv` with the defaults of `NoisySettings`."""

    settings_type = NoisySettings
