"""A step on priorities in compiled code: `play_slot`, and then the next slot's observation."""

from typing import NamedTuple

from ma_gym.common.arrays import Floats, Ints, Mask, Observation
from ma_gym.compiled.jit import allocating_kernel, inlined_kernel, kernel, with_fixed_types
from ma_gym.compiled.threads import fetch_and_add
from ma_gym.envs.step_kernel import ResourceState, describe_candidates, show
from ma_gym.precoding.drop import MIN_GAIN
from ma_gym.selection.gram_table import Workspace
from ma_gym.tasks.traffic.one_slot import Slot, play_slot


class ObservedSlot(NamedTuple):
    """A slot with its Gram matrices, and what is needed to observe the next."""

    slot: Slot
    empty: ResourceState  # Of the first subband. Nobody is ever admitted to it.
    columns: Ints  # Those of the observation that hold the view's features.
    workspace: Workspace


@inlined_kernel
def step(
    s: ObservedSlot, log_weights: Floats, w: Workspace, observation: Observation, mask: Mask
) -> bool:
    """Return whether `play_slot` has closed the slot. If it opens the next, fill the arrays."""
    slot = s.slot
    is_closed = play_slot(slot, log_weights, w, True)
    has_next = not slot.outcome.progress[0]["is_last"]
    if is_closed and has_next and slot.queues.report[0]["slot"] < slot.next_estimate:
        observe(s, observation, mask)
    return is_closed


@kernel
def observe(s: ObservedSlot, observation: Observation, mask: Mask) -> None:
    """Fill the (K, features) observation and the (K + 1,) mask of the slot that has opened."""
    empty, view, gains = s.empty, s.slot.queue_view, s.slot.grams.gains[0]
    f, c = empty.factors, empty.candidates
    for k in range(len(gains)):
        f.gains[k] = c.residuals[k] = gains[k] * (view.queues.sinr_caps[k] > 0)
        c.allowed[k] = f.gains[k] >= MIN_GAIN
    describe_candidates(empty)
    for row in range(len(s.columns)):
        for k in range(len(gains)):
            empty.columns[s.columns[row], k] = view.features[row, k]
    show(empty, observation, mask)


@with_fixed_types
@allocating_kernel
def step_many(
    states: list[ObservedSlot],
    log_weights: Floats,
    observations: Observation,
    masks: Mask,
    is_closed: Ints,
    counters: Ints,
) -> None:
    """`step` for a vector environment, as `TimeSteps.step_many` describes."""
    # A thread keeps the workspace of the first slot that it plays, which then stays in its cache.
    i = fetch_and_add(counters[:1], 1)
    if i >= len(is_closed):
        return
    w, is_own = states[i].workspace, False
    while i < len(is_closed):
        if is_closed[i]:
            s = states[i]
            if not is_own or len(w.users) != len(s.workspace.users):
                w, is_own = s.workspace, True
            is_closed[i] = step(s, log_weights[i], w, observations[i], masks[i])
        fetch_and_add(counters[1:], 1)
        i = fetch_and_add(counters[:1], 1)
