"""Fast paths for the traffic task on priorities: one compiled call plays a whole slot.

Each fills the slot, sends, opens the next slot and writes its observation. The queues are those of
the plain path. Both need zero-forcing.

| path | power | link | channels |
|---|---|---|---|
| `waterfilling` | waterfilling | Shannon's | one band, static and exact |
| `equal_power` | equal | Shannon's or NR | any |
"""

from typing import Any

from ma_gym.common.local_code import is_ours
from ma_gym.envs.parts.whole_slots import WholeSlots
from ma_gym.link.rates import LINKS, SHANNON
from ma_gym.precoding.drop import WATERFILLING
from ma_gym.tasks.traffic.slots import minus_missed_frames
from ma_gym.tasks.traffic.whole_slots.equal_power import EqualPowerSlots
from ma_gym.tasks.traffic.whole_slots.waterfilling import WaterfillingSlots


def find_whole_slots(env: Any) -> WholeSlots | None:
    """The fast path for the environment's episode, or None if its settings rule both out."""
    slots, shown = env.time_step_state, env.feature_names
    if not is_ours(type(slots)) or env.parts.reward is not minus_missed_frames:
        return None
    names, drop = (*slots.features, *slots.optional_features(env.settings)), slots.drops[0]
    if shown[-len(names) :] != names or drop.precoder != "zf" or drop.link not in LINKS:
        return None
    first_column = len(shown) - len(names)
    if env.settings.shares_equally:
        return EqualPowerSlots(slots, len(shown), first_column)
    is_plain = (drop.link, drop.power_allocation, drop.num_subbands) == (SHANNON, WATERFILLING, 1)
    if is_plain and slots.channels.is_static and slots.channels.is_exact:
        return WaterfillingSlots(slots, len(shown), first_column)
    return None
