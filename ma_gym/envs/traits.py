"""What a task is made of, and what shared code needs to know of it."""

from typing import Any, NamedTuple, Self

from ma_gym.envs.parts.reward import Reward, sum_se_so_far, traits_of
from ma_gym.envs.parts.time_steps import TimeSteps

_SLOT_HOOKS = ("start_episode", "next_slot")
_HOOKS = (*_SLOT_HOOKS, "update", "worth", "forfeit", "open_slot")


class Parts(NamedTuple):
    """The parts in which tasks differ. The defaults are the paper's."""

    time_steps: type[TimeSteps] = TimeSteps
    reward: Reward = sum_se_so_far


class Traits(NamedTuple):
    """What kind of task a class is. Training, evaluation and vector environments ask only this."""

    many_slots: bool
    is_continuing: bool  # Truncation is the ordinary end of its episodes.
    has_compiled_slot: bool  # On priorities, nothing in Python needs to see its subbands.
    updates_features: bool  # Its own features change with every admission.
    compiled_reward: bool  # The compiled step gives its whole reward, and ends its episodes.
    reward_reads_resource: bool
    takes_priorities: bool  # It has no `step` of its own, which priorities would pass over.
    steps_in_batches: bool  # Nor a `reset` of its own, so compiled code can step many at once.
    takes_subbands: bool
    has_own_reward: bool  # That may not know that a slot can have several resources.
    splits_reward: bool  # It can say which part of its reward is whose.
    may_hide_future: bool  # It starts episodes of many slots itself, and `fork` cannot redraw them.
    has_panel: bool

    @classmethod
    def of(cls, task: Any, base: type) -> Self:
        """What the `parts` of the class `task` declare, less what its own hooks rule out."""

        def overrides(*names: str) -> bool:
            return any(getattr(task, name) is not getattr(base, name) for name in names)

        steps, reward = task.parts.time_steps, traits_of(task.parts.reward)
        is_watched = reward.reads_resource or overrides(*_HOOKS, "step", "fill_slot")
        many_slots = steps.many_slots or overrides("next_slot")
        is_split = reward.by_user is not None and not overrides("worth")
        starts_unseen = overrides("start_episode", "reset") or not steps.redraws_future
        return cls(
            many_slots=many_slots,
            is_continuing=steps.is_continuing,
            has_compiled_slot=steps.has_compiled_slot and not is_watched,
            updates_features=overrides("update"),
            compiled_reward=task.parts == Parts() and not overrides(*_HOOKS),
            reward_reads_resource=reward.reads_resource,
            takes_priorities=not overrides("step"),
            steps_in_batches=not overrides("step", "reset"),
            takes_subbands=steps.takes_subbands and not overrides(*_SLOT_HOOKS),
            has_own_reward=not reward.is_for_whole_slots or overrides("worth", "step"),
            splits_reward=(is_split or overrides("returns_by_user")) and not overrides("step"),
            may_hide_future=many_slots and starts_unseen and not overrides("redraw_future"),
            has_panel=overrides("draw_panel"),
        )
