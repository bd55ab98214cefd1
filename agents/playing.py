"""Run any policy on one seeded drop, and measure it."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym

from baselines.priority import PriorityPolicy
from baselines.scheduler import RandomScheduler, Scheduler
from baselines.yardsticks.ceilings import Ceiling
from ma_gym.compiled.clock import running_time
from ma_gym.envs.measures import NUM_SERVED, SUM_SE, WEIGHTED_SUM_SE, read_measures, saved

Policy = Callable[[Any, Any], int]
Score = dict[str, Any]
Step = tuple[int, Any, float, dict[str, Any]]


def begin(policy: Policy, env: gym.Env, seed: int) -> Any:
    """Reset `env`, tie a random scheduler's numbers to the drop, and return the observation."""
    _tie(policy, seed)
    return env.reset(seed=seed)[0]


def play(policy: Policy, env: gym.Env, observation: Any) -> Iterator[Step]:
    """Finish the episode, yielding each action with the observation, reward and info it gave."""
    while True:
        action = policy(observation, env)
        observation, reward, terminated, truncated, info = env.step(action)
        yield action, observation, float(reward), info
        if truncated:
            raise RuntimeError("it never stops: it kept choosing masked users until the step limit")
        if terminated:
            return


def runs_directly(policy: Policy, env: gym.Env) -> bool:
    """Whether `score` needs only the drop, and leaves `env` as it was after the reset."""
    core: Any = env.unwrapped
    plain = core.is_plain and not core.overrides("step", "reset")
    simple = (
        plain and core.settings.error_model is None and set(saved(core)) == {SUM_SE, NUM_SERVED}
    )
    return simple and isinstance(policy, Scheduler | Ceiling)


def score(policy: Policy, env: gym.Env, seed: int, is_reset: bool = False) -> Score:
    """The measures, and the "seconds", of `policy` on the drop `env.reset(seed=seed)`.

    On one slot with exact channels a scripted scheduler is run directly on the drop, and
    `is_reset` spares it drawing the drop again. Otherwise the time includes the environment's
    steps. The reset is not timed. A drop of the user's own adds its "source", and one with weights
    its "weighted_sum_se".
    """
    core: Any = env.unwrapped
    direct = runs_directly(policy, env)
    _tie(policy, seed)
    observation = None if direct and is_reset else env.reset(seed=seed)[0]
    start = running_time()
    weighted = (
        core.drop.is_weighted and core.objective == SUM_SE and not core.overrides("next_slot")
    )
    if direct and isinstance(policy, Scheduler):
        zf = policy.select(core.drop)
        result = {"sum_se": zf.sum_se, "num_served": int((zf.powers > 0).sum())}
        if weighted or core.drop.precoder != "zf":
            solution = zf.solution()
            result["sum_se"] = solution.sum_se
            if weighted:
                result[str(WEIGHTED_SUM_SE)] = float(core.drop.weights[zf.users] @ solution.rates)
    elif direct and isinstance(policy, Ceiling):
        result = policy.measures(core.drop)
    else:
        result = read_measures(core, _last_info(policy, env, observation))
        if weighted:
            result[str(WEIGHTED_SUM_SE)] = float(core.drop.weights[core.admitted] @ core.rates)
    result["seconds"] = running_time() - start
    return result if core.drop_source is None else result | {"source": core.drop_source}


def _last_info(policy: Any, env: Any, observation: Any) -> dict[str, Any]:
    """A policy that only gives priorities makes the same admissions faster, a slot at a time."""
    ranks = isinstance(policy, PriorityPolicy) and all(
        getattr(type(policy), name) is getattr(PriorityPolicy, name) for name in ("__call__", "act")
    )
    if not ranks or env is not env.unwrapped or env.overrides("step", "update"):
        return deque(play(policy, env, observation), maxlen=1)[0][-1]
    done = False
    while not done:
        env.fill_slot(policy.ranking(observation, env))
        observation, _, done, _, info = env.step(env.num_users)
    return info


def _tie(policy: Policy, seed: int) -> None:
    if isinstance(policy, RandomScheduler):
        policy.start_drop(seed)
