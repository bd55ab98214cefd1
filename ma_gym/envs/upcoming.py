"""Which settings the next episode gets, when they change from one episode to another."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ma_gym.envs.settings import Settings


class Upcoming(NamedTuple):
    """Each episode takes `base` with one of the `variations`, or as it is if there are none."""

    base: Settings
    variations: tuple[Mapping[str, Any], ...]
    choices: tuple[Settings, ...]

    @classmethod
    def of(cls, base: Settings, variations: Sequence[Mapping[str, Any]]) -> "Upcoming":
        """Check every choice now, and not in the episode that first draws it."""
        if not isinstance(variations, list | tuple) or not all(
            isinstance(changes, Mapping) for changes in variations
        ):
            raise ValueError('variations must be a list such as [{"snr_db": 10}, {"snr_db": 20}]')
        return cls(base, tuple(variations), tuple(map(base.changed, variations or [{}])))

    def draw(self, rng: np.random.Generator) -> tuple[int, Settings]:
        """One of `choices`, with its index. Without variations, it uses no random number."""
        index = int(rng.integers(len(self.choices))) if self.variations else 0
        return index, self.choices[index]
