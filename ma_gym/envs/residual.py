"""What `ma_gym.wrappers.Residual` shares with its vector forms: the spaces and the correction.

Libraries save a model's two spaces with it, and compare them when the model is given another
environment. A wrapper of actions replaces the action space, and a wrapper of observations the other
one. So both spaces hold the rule, and a saved model keeps it under either kind of wrapper.
"""

import copy
import hashlib
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Floats, Observation
from ma_gym.envs.actions import action_space, is_unwrapped
from ma_gym.selection.priority import LOWEST_PRIORITY, MAX_LOG_WEIGHT


class ResidualSpace(gym.spaces.Box):
    """A box of corrections. It equals only one with the same rule and the same scale."""

    def __init__(self, shape: tuple[int, ...], rule: Any, scale: float) -> None:
        super().__init__(-1, 1, shape, np.float32)
        self.rule, self.scale = rule, scale
        self.wrapper  # noqa: B018 (Describe the rule now, before playing can change its state.)

    @cached_property
    def wrapper(self) -> str:
        """The wrapper in words, with a digest of the rule's parameters."""
        digest = hashlib.sha256(b"".join(_parameters(vars(self.rule)))).hexdigest()[:8]
        return f"Residual({type(self.rule).__name__} {digest}, scale={self.scale:g})"

    def corrected(self, action: Any, observation: Any, env: Any) -> Floats:
        """The environment's own action: what the rule gives, corrected by `action`."""
        change = _checked(action, (env.unwrapped.num_users, *self.shape[1:]))
        return corrected(self.rule, self.scale, change, observation, env)

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and getattr(other, "wrapper", None) == self.wrapper

    def __repr__(self) -> str:
        return f"{super().__repr__()} under {self.wrapper}"


class ResidualObservationSpace(gym.spaces.Box):
    """The environment's observations, for a model whose actions are in `corrections`."""

    def __init__(self, corrections: ResidualSpace, shape: tuple[int, ...]) -> None:
        super().__init__(-1, 1, shape, np.float32)
        self.corrections = corrections

    def __eq__(self, other: object) -> bool:
        # A model of release 63ab655 has a box without any mark here, and must still load.
        corrects_alike = getattr(other, "corrections", self.corrections) == self.corrections
        return super().__eq__(other) and corrects_alike and not is_unwrapped(other)

    def __repr__(self) -> str:
        return f"{super().__repr__()} under {self.corrections.wrapper}"


def residual_spaces(
    core: Any, observations: gym.Space, actions: gym.Space, rule: Any, scale: float
) -> tuple[ResidualObservationSpace, ResidualSpace]:
    """Check the arguments of a `Residual`, and make its observation space and its action space.

    Args:
        core: The environment without wrappers.
        observations: One environment's observation space, as the wrappers inside have left it.
        actions: Its action space, likewise.
        rule: The name of a baseline, or a policy that gives priorities.
        scale: How far an action can move the rule's.
    """
    if not (shape := actions.shape):
        raise ValueError('Residual needs actions="priorities" or actions="controls"')
    own = action_space(core, "priorities" if len(shape) == 1 else "controls")
    if actions != own or corrections_in(observations):
        raise ValueError("Residual must come before any other wrapper that changes the actions")
    if observations != core.observation_space:
        raise ValueError("Residual must come before any wrapper of observations")
    if isinstance(rule, str):
        rule = pkgutil.resolve_name("baselines:make")(rule)
    if not hasattr(rule, "played_ranking"):
        raise ValueError(f"Residual needs a rule that gives priorities; got {rule!r}")
    corrections = ResidualSpace(shape, rule, checks.number("scale", scale, 1e-6, 2))
    return ResidualObservationSpace(corrections, core.observation_space.shape), corrections


class BatchCorrector:
    """Turns a vector environment's corrections into its own actions.

    Each of `envs` gets its own copy of the rule in `space`, because a rule may have a memory.
    """

    def __init__(self, envs: Sequence[Any], space: ResidualSpace) -> None:
        self._envs, self._space = envs, space
        self._rules = [copy.deepcopy(space.rule) for _ in envs]
        self._observations: Any = None
        self._episodes: list[int] = []

    def observe(self, observations: Any) -> Observation:
        """Keep a copy of these (envs, K, features) observations for the rules, and return them."""
        self._observations = observations.copy()
        self._episodes = [env.num_resets for env in self._envs]
        return observations

    def actions(self, corrections: Any) -> Floats:
        """The (envs, K) priorities or (envs, K, 3) controls, for `corrections` of that shape."""
        if self._observations is None:
            raise gym.error.ResetNeeded("No episode is running: call reset() before step().")
        changes = _checked(corrections, (len(self._envs), *self._space.shape))
        played, scale = np.zeros(changes.shape), self._space.scale
        for index, (env, rule) in enumerate(zip(self._envs, self._rules, strict=True)):
            if not env.is_running:  # The step will reset it, and ignore its action.
                continue
            observation = self._observations[index]
            if env.num_resets != self._episodes[index]:  # It has been reset by itself.
                env.current_resource.show(observation, env.current_resource.buffers()[1])
            played[index] = corrected(rule, scale, changes[index], observation, env)
        return played


def corrected(rule: Any, scale: float, change: Any, observation: Any, env: Any) -> Floats:
    """The rule's (K,) priorities or (K, 3) controls, plus `scale` times a like `change`."""
    change = scale * np.clip(change, -1, 1, dtype=np.float64)
    if change.ndim == 1:
        return rule.played_ranking(observation, env) + MAX_LOG_WEIGHT * change
    controls = np.asarray(rule.controls(observation, env), np.float64)
    is_in, played = controls[:, 0] > -1, controls + change
    played[:, 0] -= played[is_in, 0].max(initial=1) - 1  # Only their differences matter.
    lowest = np.minimum(controls[:, 0], LOWEST_PRIORITY)
    played[:, 0] = np.where(is_in, np.maximum(played[:, 0], lowest), -1)
    return played.clip(-1, 1)


def corrections_in(*spaces: Any) -> ResidualSpace | None:
    """The action space of the `Residual` that any of these spaces has come from."""
    for space in spaces:
        if isinstance(space, ResidualSpace):
            return space
        if isinstance(space, ResidualObservationSpace):
            return space.corrections
        if isinstance(space, gym.spaces.Dict) and (found := corrections_in(*space.values())):
            return found
    return None


def _checked(corrections: Any, shape: tuple[int, ...]) -> Floats:
    changes = np.asarray(corrections, np.float64)
    if changes.shape != shape or np.isnan(changes).any():
        raise ValueError(f"A correction must be numbers of shape {shape}, and not NaN")
    return changes


def _parameters(value: Any) -> Iterator[bytes]:
    """The numbers, texts and arrays in `value`. Names that start with _ are taken for caches."""
    if hasattr(value, "state_dict"):  # A network of torch.
        value = {name: tensor.cpu().numpy() for name, tensor in value.state_dict().items()}
    if isinstance(value, Mapping):
        for name in sorted(value, key=str):
            if not str(name).startswith("_"):
                yield str(name).encode()
                yield from _parameters(value[name])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _parameters(item)
    elif isinstance(value, int | float | np.number):
        yield repr(float(value)).encode()
    elif isinstance(value, str | bytes | np.ndarray):
        yield np.asarray(value).tobytes()
    elif hasattr(value, "played_ranking"):  # A rule inside the rule.
        yield from _parameters(vars(value))
