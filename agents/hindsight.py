"""A yardstick that knows the future of its drop, to show how much room a policy has left."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from agents.priority_agent import PriorityAgent
from agents.storage import load
from baselines import PriorityPolicy
from ma_gym.common import checks
from ma_gym.common.arrays import Floats, Observation
from ma_gym.envs.actions import CONTROLS, Priorities

_HORIZON, _KEPT = 20, 5  # Slots that a trial plays, and how many of the best trial's are kept.
_SPAN = 10  # Slots for which an offset holds.
_DEVIATIONS = (0.3, 0.6, 1.2)  # Of the offsets, in turn.


class _Trial(NamedTuple):
    """Some slots that were played."""

    reward: float
    priorities: dict[int, Floats]  # (K,) for each slot that is not uplink, by its number
    observation: Observation  # The one after them.


class Hindsight(PriorityPolicy):
    """Searches for the schedule with the highest return, by playing copies of the environment.

    A copy has the same arrivals, movements and channel errors to come, so this is not a policy
    that a base station could run. It is not a bound either: a longer search finds more.

    The search starts from the task's shipped agent. It looks 20 slots ahead. If any reward there
    is negative, it tries random offsets to each user's priorities, and keeps those that do better.
    It then moves on by 5 slots. The agent's own schedule is kept if that turns out better.

    Args:
        trials: The most offsets to try at each of those moves.
    """

    def __init__(self, trials: int = 30) -> None:
        self.trials = checks.integer("trials", trials, 1, 100_000)

    def priorities(self, observation: Observation, env: Any) -> Floats:
        """(K,) those of the schedule found. The search runs at its first call in an episode."""
        core = env.unwrapped
        schedules = vars(self).setdefault("_schedules", WeakKeyDictionary())  # One an episode.
        if core.report.get("slot") not in schedules.get(core.time_step_state, ()):
            agent = load(core.shipped_agent)
            if core.action_kind == CONTROLS:
                raise ValueError(
                    "hindsight searches over priorities, and leaves out the margins and powers of "
                    'controls. Give it actions="priorities".'
                )
            if not isinstance(agent, PriorityAgent) or "slot" not in core.report:
                raise ValueError("hindsight is a yardstick for tasks with queues and deadlines")
            schedules[core.time_step_state] = self._search(agent, core, observation)
        return schedules[core.time_step_state][core.report["slot"]]

    def __getstate__(self) -> dict[str, Any]:
        return {"trials": self.trials}

    def _search(
        self, agent: PriorityAgent, env: Any, observation: Observation
    ) -> dict[int, Floats]:
        rng, shape = np.random.default_rng(0), (_HORIZON, env.num_users)
        plain = _play(agent, env.sibling(), observation, np.zeros((0, env.num_users)), None)
        env, offsets, schedule, total = env.sibling(), np.zeros(shape), dict[int, Floats](), 0.0
        while env.is_running:
            best = _play(agent, env.sibling(), observation, offsets, _HORIZON)
            for index in range(self.trials):
                if best.reward >= 0:
                    break
                tried, first = offsets.copy(), rng.integers(_KEPT + 1)
                deviation = _DEVIATIONS[index % len(_DEVIATIONS)]
                tried[first : first + _SPAN] += rng.normal(0, deviation, env.num_users)
                trial = _play(agent, env.sibling(), observation, tried, _HORIZON)
                if trial.reward > best.reward:
                    best, offsets = trial, tried
            kept = _play(agent, env, observation, offsets, _KEPT)
            total, observation = total + kept.reward, kept.observation
            schedule |= kept.priorities
            offsets = np.pad(offsets[_KEPT:], ((0, _KEPT), (0, 0)))
        return schedule if total > plain.reward else plain.priorities


def _play(
    agent: PriorityAgent, env: Any, observation: Observation, offsets: Floats, slots: int | None
) -> _Trial:
    """Play `slots`, or all that are left, with (slots, K) `offsets` to the agent's priorities."""
    total, played = 0.0, dict[int, Floats]()
    while env.is_running and len(played) != slots:
        offset = offsets[len(played)] if slots else 0.0
        priorities = np.add(agent.priorities(observation, env), offset, dtype=np.float64)
        played[env.report["slot"]] = priorities
        observation, reward, *_ = env.step(Priorities(priorities))
        total += reward
    return _Trial(total, played, observation)
