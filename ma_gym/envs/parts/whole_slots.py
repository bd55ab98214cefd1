"""An optional fast path for priorities: compiled code that plays a whole slot of a task."""

from collections.abc import Callable
from typing import Any, ClassVar

from ma_gym.common.arrays import Mask, Observation


class WholeSlots:
    """A task's time steps, selection and observation in one kernel, for one episode.

    The kernel works on the state of the task's `TimeSteps`, and makes no `Resource`. It must give
    what the plain path gives. It may decline any slot, which the plain path then plays.

    Attributes:
        state: What the kernels take, as a named tuple.
        shape: That of the observation, (K, features).
        is_static: Whether `state` holds for the whole episode. If not, `move_on` follows each slot,
            and a slot on the plain path makes this object useless.
        play_one: `(state, log_weights, observation, mask) -> bool`. It fills the two arrays with
            the next slot, or returns False to decline.
        play_many: `(states, log_weights, observations, masks, played, counters)`, for threads to
            share. Each takes the next index from `counters[0]`, plays it if `played` is 1 there,
            sets that to 0 if it declines, and adds 1 to `counters[1]`.
    """

    play_one: ClassVar[Callable[..., bool]]
    play_many: ClassVar[Callable[..., None]]

    def __init__(self, state: Any, shape: tuple[int, ...], is_static: bool = True) -> None:
        self.state, self.shape, self.is_static = state, shape, is_static

    def move_on(self, observation: Observation, mask: Mask) -> None:
        """Bring in the next slot's channels, and write the two arrays again if they change."""


# The fast path for an environment's episode, or None if its settings rule that out.
FindWholeSlots = Callable[[Any], WholeSlots | None]
