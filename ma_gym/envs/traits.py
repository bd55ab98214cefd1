"""What a task is made of, and what shared code needs to know of it."""

from typing import Any, NamedTuple, Self

from ma_gym.common.local_code import is_ours
from ma_gym.envs.parts.reward import Reward, sum_se_so_far
from ma_gym.envs.parts.time_steps import TimeSteps
from ma_gym.envs.parts.whole_slots import FindWholeSlots


class Parts(NamedTuple):
    """The parts in which tasks differ. The defaults are the paper's."""

    time_steps: type[TimeSteps] = TimeSteps
    reward: Reward = sum_se_so_far
    whole_slots: FindWholeSlots | None = None


class Traits(NamedTuple):
    """What kind of task a class is. Training, evaluation and vector environments ask only this."""

    many_slots: bool
    is_continuing: bool  # Truncation is the ordinary end of its episodes.
    plays_whole_slots: bool  # It has `WholeSlots`, and overrides nothing that they pass over.
    updates_features: bool  # Its own features change with every admission.
    compiled_reward: bool  # The compiled step gives its whole reward, and ends its episodes.
    takes_priorities: bool  # It has no `step` of its own, which priorities would pass over.
    steps_in_batches: bool  # Nor a `reset` of its own, so compiled code can step many at once.
    takes_subbands: bool  # It leaves the opening and closing of slots to our own time steps.
    has_own_reward: bool  # That may not know that a slot can have several resources.
    has_panel: bool

    @classmethod
    def of(cls, task: Any, base: type) -> Self:
        """The traits of the class `task`, from its `parts` and the methods that it overrides."""

        def overrides(*names: str) -> bool:
            return any(getattr(task, name) is not getattr(base, name) for name in names)

        hooks = ("start_episode", "update", "worth", "next_slot", "close_slot", "forfeit")
        return cls(
            many_slots=task.parts.time_steps.advance is not TimeSteps.advance
            or overrides("next_slot"),
            is_continuing=task.parts.time_steps.is_continuing,
            plays_whole_slots=task.parts.whole_slots is not None
            and not overrides(*hooks, "step", "fill_slot", "open_slot"),
            updates_features=overrides("update"),
            compiled_reward=task.parts == Parts() and not overrides(*hooks),
            takes_priorities=not overrides("step"),
            steps_in_batches=not overrides("step", "reset"),
            takes_subbands=is_ours(task.parts.time_steps)
            and not overrides("start_episode", "next_slot", "close_slot"),
            has_own_reward=overrides("worth", "step") or not is_ours(task.parts.reward),
            has_panel=overrides("draw_panel"),
        )
