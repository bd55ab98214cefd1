"""The lifetime of the channels and of their estimate, over the slots of an episode."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Complexes, Floats
from ma_gym.envs.parts.scene import Scene
from ma_gym.envs.settings import Settings
from ma_gym.envs.settings.no_effect import NoEffect
from ma_gym.precoding.drop import Drop
from ma_gym.radio.geometry import from_polar
from ma_gym.radio.mobility import move


@dataclass(frozen=True, kw_only=True)
class SoundedSettings(Settings):
    """The settings of a task whose channels last for many slots."""

    sounding_period: int = 1
    """Slots from one estimate of the channels to the next."""

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("sounding_period", self.sounding_period, 1, 10**9)
        if self.data is not None and self.data.num_times > 1:
            kind = "positions" if self.channels is None else "channels"
            warnings.warn(
                f"Your {kind} have {self.data.num_times:,} snapshots of each drop. An episode "
                "takes one of them for all its slots: they are not played in order of time.",
                stacklevel=1,
            )

    @property
    def estimates_age(self) -> bool:
        """Whether the channels move on between two estimates."""
        return self.sounding_period > 1 and self.moves_users and self.channels is None

    def scene_names(self) -> tuple[str, ...]:
        return (*super().scene_names(), *["sounding_period"] * (self.error_model is None))

    def _no_effect_cases(self) -> list[NoEffect]:
        is_static = self.error_model is None and (not self.moves_users or self.channels is not None)
        case = NoEffect(is_static, "on exact channels that stand still", ("sounding_period",))
        return [*super()._no_effect_cases(), case]


class ChannelProcess:
    """Users move in straight lines, each in a random direction, and are sounded now and then.

    Args:
        scene: The episode's start. If its channels are given, its users stand still.
        stride_m: How far a user moves from one slot to the next.
        rng: For the directions and the estimates' errors.
        sounding_period: Slots from one estimate to the next.

    Attributes:
        strides: (K, 2) each user's next move, in metres.
        truth: (subbands, K, antennas) the channels in this slot. No policy may look.
        known: The latest estimate of them. It is the same array while it is exact.
        age: The slots since that estimate.
    """

    def __init__(
        self, scene: Scene, stride_m: float, rng: np.random.Generator, sounding_period: int = 1
    ) -> None:
        self.scene, self._rng, self._period = scene, rng, sounding_period
        self.is_moving = stride_m > 0 and scene.given_channels is None
        self._stride_m = stride_m * self.is_moving
        self.strides = self._new_strides()
        self.truth = scene.subband_channels()
        self._sound()

    @property
    def is_static(self) -> bool:
        """Whether the first channels, and their estimate, can be kept for the whole episode."""
        return not self.is_moving and self.scene.settings.error_model is None

    @property
    def is_exact(self) -> bool:
        """Whether the base station knows the true channels in every slot."""
        return self._was_exact and not (self.is_moving and self._period > 1)

    def advance(self) -> None:
        """Move the users on by one slot, and estimate their channels if that is due."""
        settings, positions = self.scene.settings, self.scene.positions
        if self.is_moving and positions is not None:
            positions, self.strides = move(positions, self.strides, settings.region, settings.array)
            self.scene = self.scene.moved_to(positions)
            self.truth = self.scene.subband_channels()
        self.age += 1
        if self.age == self._period:
            self._sound()

    def redraw_future(self, rng: np.random.Generator, axes: Floats | None = None) -> None:
        """Draw new directions, and take the errors of later estimates from `rng`.

        If the part of each stride along its one of these (K, 2) `axes` is known, only the side to
        which the user moves is drawn.
        """
        self._rng = rng
        if axes is None:
            self.strides = self._new_strides()
            return
        shares = np.vecdot(axes, self.strides) / np.maximum(np.vecdot(axes, axes), 1e-300)
        mirrored = 2 * shares[:, None] * axes - self.strides
        self.strides = np.where(rng.random((len(axes), 1)) < 0.5, mirrored, self.strides)

    def drops(self, **keywords: Any) -> list[Drop]:
        """For each subband a `Drop` with these keywords, as of the latest estimate."""
        return self._sounded.drops(self.known, **keywords)

    def true_channels(self, subband: int) -> Complexes | None:
        """(K, antennas), or None if they are those that the base station knows."""
        return None if self.is_exact else self.truth[subband]

    def _new_strides(self) -> Floats:
        directions = self._rng.uniform(-np.pi, np.pi, self.scene.settings.drop_size)
        return from_polar(self._stride_m, directions)

    def _sound(self) -> None:
        self.known, self._sounded = self.scene.estimate(self.truth, self._rng), self.scene
        self._was_exact = self.known is self.truth
        self.age: int = 0
