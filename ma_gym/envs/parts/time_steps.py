"""The time steps of an episode, called slots: what each offers, and what happens as it closes."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ma_gym.common.arrays import Complexes, Reals
from ma_gym.envs.parts.allocation import SUBBAND_FEATURES, Allocation
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.scene import Scene
from ma_gym.envs.settings import Settings
from ma_gym.precoding.drop import Drop


class SlotInput(NamedTuple):
    """What a slot, or one of its subbands, is scheduled on."""

    drop: Drop
    true_channels: Complexes | None = None  # (K, antennas), if the drop has only estimates
    features: Reals | None = None  # (features, K) `features`, then `optional_features`


class TimeSteps:
    """The paper's episode: a single slot, in which every user has data without end.

    Each episode gets a new one. A task of many slots has a subclass that keeps its state.

    Attributes:
        features: The names of the columns that it adds to the observation.
        is_continuing: Whether its slots go on without end. An episode is then truncated once it
            `is_out_of_time`, and too many masked actions only close the slot.
        rule_parameters: Those of each queue rule, where its defaults are not the tuned ones.
        closed_sum_se: The weighted sum-SE of the slots before the present one, added up.
        allocation: That of the present slot, if it has several subbands.
    """

    features: ClassVar[tuple[str, ...]] = ()
    is_continuing: ClassVar[bool] = False
    rule_parameters: ClassVar[Mapping[str, Mapping[str, float]]] = {}

    allocation: Allocation | None = None

    @classmethod
    def optional_features(cls, settings: Settings) -> tuple[str, ...]:
        """The names of the columns that only some settings add. They come last."""
        return SUBBAND_FEATURES if settings.num_subbands > 1 else ()

    def __init__(self) -> None:
        self.closed_sum_se, self._first_waiting = 0.0, b""

    def start(self, scene: Scene, rng: np.random.Generator) -> SlotInput:
        """Set up the episode, and return its first slot."""
        if scene.settings.num_subbands == 1:
            return SlotInput(*scene.observe(rng))
        known = scene.estimate(truth := scene.subband_channels(), rng)
        self._drops, self._truth = scene.drops(known), None if known is truth else truth
        self.allocation = Allocation(truth.shape[1], len(truth))
        return self._subband_of(self.allocation)

    def advance(self, closed: Resource) -> SlotInput | None:
        """Account for the subband or slot that has closed. Return the next, or None at the end."""
        if self.allocation is None or not self.allocation.move_on(closed):
            return None
        return self._subband_of(self.allocation)

    def present(self) -> SlotInput:
        """The slot that is open now. Only a task with `WholeSlots` needs this."""
        raise NotImplementedError

    @property
    def is_out_of_time(self) -> bool:
        """Whether a continuing episode has had all its slots."""
        return False

    def forfeit(self) -> None:
        """Charge the rest of an episode that masked actions have cut short."""

    def end(self) -> None:
        """Warn of anything that is amiss with the episode, which has played its last slot."""

    def report(self) -> dict[str, Any]:
        """The entries that it adds to the info."""
        if self.allocation is None:
            return {}
        rates = self.allocation.rates(self._drops[0])
        return {"sum_se": float(rates.sum()), "num_served": self.allocation.num_served}

    def warn_of_time_limit(self) -> None:
        """Warn if a time limit, which has just ended the episode, makes `report` mislead."""

    def carry_over(self, closed: Resource | None, drop: Drop) -> Drop:
        """Return a copy of `drop` for the slot after `closed`, and add to `closed_sum_se`.

        Policies recognise a new slot by its new drop. The copy counts the slots that each user
        has been `waiting`, unless the task changes those numbers itself.
        """
        waiting = drop.waiting
        if closed is None:
            self._first_waiting = waiting.tobytes()
            return drop.replace()
        self.closed_sum_se += closed.weighted_sum_se
        if waiting.tobytes() == self._first_waiting:
            waiting = closed.drop.waiting + 1
            waiting[closed.zf.users] = 0
        return drop.replace(waiting=waiting)

    def _subband_of(self, allocation: Allocation) -> SlotInput:
        truth = None if self._truth is None else self._truth[allocation.subband]
        return SlotInput(self._drops[allocation.subband], truth, allocation.features())
