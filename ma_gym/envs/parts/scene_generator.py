"""Where episodes come from: the settings that the next one gets, and the drawing of its scene."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ma_gym.envs.parts.scene import Scene, draw_scene, generate_scene, try_own_model, try_own_stages
from ma_gym.envs.settings import Settings
from ma_gym.envs.settings.groups import GEOMETRY
from ma_gym.precoding.drop import Drop

DropGenerator = Callable[[np.random.Generator], Drop]


class SceneGenerator:
    """Draws each episode's scene. It never changes, so environments can share it.

    Args:
        base: The settings.
        variations: Changes to those settings. Each episode draws one of them.
        generator: The user's function that draws the drops, in place of the settings.

    Attributes:
        choices: The settings that an episode can get, one for each variation.
    """

    def __init__(
        self,
        base: Settings,
        variations: Sequence[Mapping[str, Any]] = (),
        generator: DropGenerator | None = None,
    ) -> None:
        if not isinstance(variations, list | tuple) or not all(
            isinstance(changes, Mapping) for changes in variations
        ):
            raise ValueError('variations must be a list such as [{"snr_db": 10}, {"snr_db": 20}]')
        self.base, self.generator = base, generator
        self.choices = tuple(map(base.changed, variations or [{}]))
        pairs = zip(variations, self.choices, strict=False)  # Keep the checked form of each value.
        self.variations = [{k: getattr(full, k) for k in changes} for changes, full in pairs]
        for settings in self.choices:
            settings.check_memory()
            own_model = settings.user_functions.get("channel_model")
            if generator is not None:
                settings.warn_of_no_effect("beside a generator", settings.scene_names())
                if settings.num_subbands > 1:
                    advice = "so all the subbands get the same channels"
                    warnings.warn(f"A generator's drop is flat, {advice}", stacklevel=1)
            elif own_model and (not own_model.is_checked or settings.tx_power_dbm is not None):
                try_own_model(settings)
            stages = map(settings.user_functions.get, ("precoder", "power_allocation"))
            if generator is None and any(stage and not stage.is_checked for stage in stages):
                try_own_stages(settings)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """A generator like this one, with `changes` to its settings."""
        if clash := [name for name in changes if any(name in each for each in self._varied())]:
            raise ValueError(f"{clash[0]} would have no effect: the variations set it")
        return type(self)(self.base.changed(changes), self.variations, self.generator)

    def draw(
        self, rng: np.random.Generator, seed: int | None, options: dict[str, Any]
    ) -> tuple[int, Scene]:
        """The index of a random variation, and a scene under it. The arguments are `reset`'s."""
        index = int(rng.integers(len(self.choices))) if self.variations else 0
        if self.generator is None:
            return index, draw_scene(self.choices[index], rng, seed, options)
        if options:
            raise ValueError("reset takes no options when a generator draws the drops")
        return index, generate_scene(self.choices[index], self.generator(rng))

    @property
    def has_positions(self) -> bool:
        """Whether the scenes come with the users' positions."""
        if self.generator is not None:
            return self._sample().positions is not None
        return self.base.data is None or self.base.data.positions is not None

    @property
    def num_antennas(self) -> int:
        """The number of antennas in the scenes."""
        return self._sample().channels().shape[1] if self.generator else self.base.num_antennas

    def always_varied(self) -> set[str]:
        """The settings that every one of the variations sets."""
        return set.intersection(*self._varied()) if self.variations else set()

    def without_effect(self) -> dict[str, str]:
        """The settings whose value would change no episode, each with the reason."""
        first, *others = (settings.without_effect() for settings in self.choices)
        found = {name: why for name, why in first.items() if all(name in each for each in others)}
        if self.generator is not None:
            found |= dict.fromkeys((*self.base.scene_names(), *GEOMETRY), "beside a generator")
        return found | dict.fromkeys(self.always_varied(), "as the variations set it")

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def _varied(self) -> list[set[str]]:
        """The settings that each variation sets. A power in dBm sets the SNR too."""
        return [
            {*changes, "snr_db"} if changes.get("tx_power_dbm") is not None else set(changes)
            for changes in self.variations
        ]

    def _sample(self) -> Scene:
        return self.draw(np.random.default_rng(0), None, {})[1]
