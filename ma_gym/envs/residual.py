"""The spaces of `ma_gym.wrappers.Residual`, which say what a model's actions correct.

Libraries save a model's two spaces with it, and compare them when the model is given another
environment. A wrapper of actions replaces the action space, and a wrapper of observations the other
one. So both spaces hold the rule, and a saved model keeps it under either kind of wrapper.
"""

import hashlib
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.envs.actions import is_unwrapped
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
        change = np.asarray(action, np.float64)
        if change.shape != self.shape or np.isnan(change).any():
            raise ValueError(f"A correction must be numbers of shape {self.shape}, and not NaN")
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
