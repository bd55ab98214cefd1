"""Other ways to observe the environments, and to act on them."""

import math
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from ma_gym.common import checks
from ma_gym.common.arrays import Observation
from ma_gym.common.seeds import as_training_seed, warn_of_shared_drops
from ma_gym.envs.actions import Priorities, action_space
from ma_gym.envs.env import TaskEnv
from ma_gym.envs.residual import BatchCorrector, residual_spaces
from ma_gym.envs.vector.vector_env import SchedulingVectorEnv
from ma_gym.precoding.drop import MAX_GAIN, MAX_PAIRED_USERS, Drop

__all__ = [
    "DictObservation",
    "Priorities",
    "PriorityActions",
    "Residual",
    "TrainingSeeds",
    "VectorResidual",
]

# The keys of the observation and of the mask, in each style.
STYLES = {
    "flat": ("observation", "action_mask"),
    "tianshou": ("obs", "mask"),
    "rllib": ("observations", "action_mask"),
}
EXTRAS = ("correlations", "channels")
_ONE_BY_ONE = 'give gym.make_vec vectorization_mode="sync" and wrappers=[...]'
# The wrappers' steps that hand an action on without a look at it, or at the slot.
_PASSING_STEPS = {
    f"{wrapper}.step"
    for wrapper in (
        "Wrapper",
        "ObservationWrapper",
        "RewardWrapper",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "TimeLimit",
        "RecordEpisodeStatistics",
        "Monitor",
    )
}


def extra(drop: Drop, name: str) -> Observation:
    """One of `EXTRAS`, as float32 with a row for each user. The drop may share the array."""
    if name == "correlations":
        return drop.correlations
    return drop.channels.view(np.float64).reshape(drop.num_users, -1, 2).astype(np.float32)


class TrainingSeeds(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Keeps training away from the drops that evaluation reports and that tuning uses.

    `reset(seed=n)` gives the drop of the seed 2⁹⁷ + n, so a library can pass its usual small
    seeds. If the first reset has no seed, it gets a random one from the training range. Later
    resets without a seed continue the same random numbers, as they do in Gymnasium.

    Seeds cannot separate the drops of your own data. Set `drop_range` for that.

    Args:
        env: One scheduling environment, with or without other wrappers.
    """

    def __init__(self, env: gym.Env) -> None:
        core = _core(env, "TrainingSeeds")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        warn_of_shared_drops(core.settings.data)
        self._is_seeded = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Draw a training drop."""
        if seed is not None or not self._is_seeded:
            seed, self._is_seeded = as_training_seed(seed), True
        return self.env.reset(seed=seed, options=options)


class DictObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Put the observation and the (K + 1,) mask of actions in a dict.

    The mask is the environment's own, whatever the wrappers inside this one do to the observation.
    Tianshou and RLlib give a network only one entry, so in their styles any extras join
    "observation" in an inner dict.

    Args:
        env: One scheduling environment.
        style: The keys: "flat" has "observation" and "action_mask", "tianshou" has "obs" and
            "mask", and "rllib" has "observations" and "action_mask".
        channels: Whether to add "channels": (K, antennas, 2) the real and imaginary parts, as the
            base station knows them.
        correlations: Whether to add "correlations": (K, K) |h_jᴴ h_k|² / (‖h_j‖² ‖h_k‖²).
    """

    def __init__(
        self, env: gym.Env, style: str = "flat", channels: bool = False, correlations: bool = False
    ) -> None:
        core = _core(env, "DictObservation")
        gym.utils.RecordConstructorArgs.__init__(
            self, style=style, channels=channels, correlations=correlations
        )
        gym.ObservationWrapper.__init__(self, env)
        self._style, count = checks.choice("style", style, STYLES), core.num_users
        extras: dict[str, gym.Space] = {}
        if checks.flag("correlations", correlations):
            checks.integer("num_users, for correlations,", count, 1, MAX_PAIRED_USERS)
            extras["correlations"] = gym.spaces.Box(0, 1, (count, count), np.float32)
        if checks.flag("channels", channels):
            shape, largest = (count, core.scene_generator.num_antennas, 2), math.sqrt(MAX_GAIN)
            extras["channels"] = gym.spaces.Box(-largest, largest, shape, np.float32)
        self._shapes = {name: space.shape for name, space in extras.items()}
        # Tianshou subtracts the mask from 1, and RLlib takes its logarithm.
        self._mask_type: Any = np.float32 if style == "rllib" else np.int8
        mask: gym.Space = gym.spaces.MultiBinary(count + 1)
        if style == "rllib":
            mask = gym.spaces.Box(0, 1, (count + 1,), np.float32)
        self.observation_space = self._nest(gym.spaces.Dict, env.observation_space, mask, extras)

    def observation(self, observation: Any) -> dict[str, Any]:
        """The dict for the environment's current state."""
        core: Any = self.unwrapped
        extras = {name: extra(core.drop, name).copy() for name in self._shapes}
        if any(extras[name].shape != shape for name, shape in self._shapes.items()):
            raise ValueError("With channels=True, the number of antennas cannot change")
        return self._nest(dict, observation, core.action_masks().astype(self._mask_type), extras)

    def _nest(self, kind: Any, observation: Any, mask: Any, extras: dict[str, Any]) -> Any:
        observation_key, mask_key = STYLES[self._style]
        if extras and self._style != "flat":
            observation, extras = kind({"observation": observation} | extras), {}
        return kind({observation_key: observation, mask_key: mask} | extras)


class PriorityActions(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Schedule a whole slot in each step, from one priority for each user.

    Actions: `Box(-5, 5, (K,))`, a log-weight for each user. Users are admitted one by one, each
    the one who most raises the weighted sum of rates, until nobody raises it. Only differences
    matter. Values beyond the bounds work too, and are not clipped. A user at −inf, or more than
    700 below the highest, is kept out.

    Reward: the sum of the rewards of those admissions, and of closing the slot.

    `gym.make(id, actions="priorities")` gives the same episodes. Wrappers inside this one see one
    step a slot: the stop action, with that whole reward. Unless they are among the usual ones of
    Gymnasium, which do not look, a slot with queues then takes several times as long.

    Args:
        env: One scheduling environment, with no other wrapper of actions.
    """

    def __init__(self, env: gym.Env) -> None:
        core = _core(env, "PriorityActions", 'give gym.make_vec the keyword actions="priorities"')
        if core.action_kind != "admissions":
            raise ValueError(
                f'With actions="{core.action_kind}" there is no need for PriorityActions'
            )
        if env.action_space != core.action_space:
            raise ValueError("PriorityActions must come before any other wrapper of actions")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.action_space = action_space(core, "priorities")
        self._is_watched = False  # Whether a wrapper inside might notice what it is given.
        while isinstance(env, gym.Wrapper):
            step, env = type(env).step, env.env
            is_known = step.__module__.startswith(("gymnasium.", "stable_baselines3."))
            self._is_watched |= not (is_known and step.__qualname__ in _PASSING_STEPS)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Fill the slot by these priorities, and close it."""
        core: Any = self.unwrapped
        if self._is_watched:
            core.fill_slot(action)
            result = self.env.step(core.num_users)
        else:
            result = self.env.step(Priorities(action))
        if result[3] and core.is_running:  # A `TimeLimit` inside has truncated it.
            core.time_step_state.warn_of_time_limit()
        return result


class Residual(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Learn a correction to a rule. The zero action plays the rule.

    Actions: `Box(-1, 1)`, in the shape of the environment's priorities or controls. `scale` times
    the action is added to what the rule gives, in units of half the range: with 0.3, up to ±1.5 in
    the log-weight, ±0.9 dB in the margin and ±3 dB in the power. A user whom the rule keeps out
    stays out, and no other is kept out.

    Args:
        env: One scheduling environment that takes priorities or controls, with its own observation.
        rule: The name of a baseline, such as "conventional"; or a rule or an agent that gives
            priorities.
        scale: How far an action can move the rule's, from above 0 to 2.
    """

    def __init__(self, env: gym.Env, rule: Any, scale: float = 0.3) -> None:
        core = _core(env, "Residual", "use VectorResidual, or for SB3 agents.VecResidual")
        gym.utils.RecordConstructorArgs.__init__(self, rule=rule, scale=scale)
        gym.Wrapper.__init__(self, env)
        self.observation_space, self._space = residual_spaces(
            core, env.observation_space, env.action_space, rule, scale
        )
        self.action_space = self._space
        self._observation: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        self._observation, info = self.env.reset(seed=seed, options=options)
        return self._observation.copy(), info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Play one slot by the rule, with this correction."""
        if self._observation is None:
            raise gym.error.ResetNeeded("No episode is running: call reset() before step().")
        played = self._space.corrected(action, self._observation, self.env)
        self._observation, reward, terminated, truncated, info = self.env.step(played)
        return self._observation.copy(), reward, terminated, truncated, info


class VectorResidual(gym.vector.VectorWrapper):
    """`Residual` for the threaded vector environment that `gym.make_vec` returns.

    It gives the episodes that `Residual` gives around each environment, under every autoreset mode.

    Args:
        env: The vector environment. It takes priorities or controls, and has its own observation.
        rule: As for `Residual`. Each environment plays its own copy.
        scale: As for `Residual`.
    """

    def __init__(self, env: gym.vector.VectorEnv, rule: Any, scale: float = 0.3) -> None:
        if not isinstance(core := env.unwrapped, SchedulingVectorEnv):
            raise TypeError(
                f"VectorResidual wraps the threaded vector environment; got {type(core).__name__}. "
                "Put Residual around each environment, or for SB3 use agents.VecResidual."
            )
        super().__init__(env)
        observations, corrections = residual_spaces(
            core.envs[0], env.single_observation_space, env.single_action_space, rule, scale
        )
        self.single_observation_space, self.single_action_space = observations, corrections
        self.action_space = batch_space(corrections, env.num_envs)
        self._corrector = BatchCorrector(core.envs, corrections)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode in each environment, or in those of `options["reset_mask"]`."""
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._corrector.observe(observations), infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Play one slot in each environment by the rule, with these corrections."""
        played = self._corrector.actions(actions)
        observations, rewards, terminated, truncated, infos = self.env.step(played)
        return self._corrector.observe(observations), rewards, terminated, truncated, infos


def _core(env: gym.Env, wrapper: str, for_vectors: str = _ONE_BY_ONE) -> TaskEnv:
    if not isinstance(core := env.unwrapped, TaskEnv):
        raise TypeError(
            f"{wrapper} wraps one scheduling environment; got {type(core).__name__}. "
            f"For a vector environment, {for_vectors}."
        )
    return core
