"""The lifetime of the channels and of their estimate, over the slots of an episode."""

from typing import Any

import numpy as np

from ma_gym.common.arrays import Complexes
from ma_gym.envs.parts.scene import Scene
from ma_gym.precoding.drop import Drop
from ma_gym.radio.geometry import from_polar
from ma_gym.radio.mobility import move


class ChannelProcess:
    """Users move in straight lines, each in a random direction, and every slot has a new estimate.

    Args:
        scene: The episode's start. If its channels are given, its users stand still.
        stride_m: How far a user moves from one slot to the next.
        rng: For the directions and the estimates' errors.

    Attributes:
        strides: (K, 2) each user's next move, in metres.
    """

    def __init__(self, scene: Scene, stride_m: float, rng: np.random.Generator) -> None:
        self.scene, self._rng = scene, rng
        self._is_moving = stride_m > 0 and scene.given_channels is None
        directions = rng.uniform(-np.pi, np.pi, scene.settings.drop_size)
        self.strides = from_polar(stride_m * self._is_moving, directions)

    @property
    def is_static(self) -> bool:
        """Whether the first channels, and their estimate, can be kept for the whole episode."""
        return not self._is_moving and self.scene.settings.error_model is None

    def advance(self) -> None:
        """Move the users on by one slot."""
        settings, positions = self.scene.settings, self.scene.positions
        if self._is_moving and positions is not None:
            positions, self.strides = move(positions, self.strides, settings.region, settings.array)
            self.scene = self.scene.moved_to(positions)

    def estimate(self, **keywords: Any) -> tuple[Drop, Complexes | None]:
        """A `Drop` with these keywords, and the (K, antennas) true channels if they differ."""
        return self.scene.observe(self._rng, **keywords)
