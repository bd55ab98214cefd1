"""What a task is made of, and what shared code needs to know of it."""

from typing import Any, NamedTuple, Self

from ma_gym.envs.parts.reward import Reward, sum_se_so_far, traits_of
from ma_gym.envs.parts.time_steps import TimeSteps

# The methods through which a subclass can see, or change, what happens within a slot.
HOOKS = ("start_episode", "next_slot", "update", "worth", "forfeit", "open_slot")


class Parts(NamedTuple):
    """The parts in which tasks differ. The defaults are the paper's."""

    time_steps: type[TimeSteps] = TimeSteps
    reward: Reward = sum_se_so_far


class Traits(NamedTuple):
    """What kind of task a class is. Training, evaluation and vector environments ask only this."""

    many_slots: bool
    is_continuing: bool  # Truncation is the ordinary end of its episodes.
    updates_features: bool  # Its own features change with every admission.
    compiled_reward: bool  # The compiled step gives its whole reward, and ends its episodes.
    has_own_reward: bool  # That may not know that a slot can have several resources.
    takes_priorities: bool  # It has no `step` of its own, which priorities would pass over.
    steps_in_batches: bool  # Nor a `reset` of its own, so compiled code can step many at once.

    @classmethod
    def of(cls, task: Any) -> Self:
        """What the `parts` of the class `task` declare, less what its own methods rule out."""
        steps, reward = task.parts.time_steps, traits_of(task.parts.reward)
        return cls(
            many_slots=steps.many_slots or task.overrides("next_slot"),
            is_continuing=steps.is_continuing,
            updates_features=task.overrides("update"),
            compiled_reward=task.parts == Parts() and not task.overrides(*HOOKS),
            has_own_reward=not reward.is_for_whole_slots or task.overrides("worth", "step"),
            takes_priorities=not task.overrides("step"),
            steps_in_batches=not task.overrides("step", "reset"),
        )
