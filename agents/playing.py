"""Run any policy on one seeded drop, and measure it."""

import pickle
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym

from baselines.acting import BasePolicy
from baselines.priority import PriorityPolicy
from baselines.scheduler import RandomScheduler, Scheduler
from baselines.yardsticks.precoders import PrecoderYardstick
from ma_gym import Drop
from ma_gym.compiled.clock import running_time
from ma_gym.compiled.threads import available_cores
from ma_gym.envs.actions import CONTROLS, Priorities, action_space
from ma_gym.envs.measures import NUM_SERVED, SUM_SE, WEIGHTED_SUM_SE, read_measures, saved
from ma_gym.envs.parts.reward import sum_se_so_far
from ma_gym.link.nr import ExpectedBlocks
from ma_gym.link.rates import NR, SHANNON

Policy = Callable[[Any, Any], int]
Score = dict[str, Any]
Step = tuple[Any, Any, float, dict[str, Any]]

_ACTING = ("__call__", "act", "plan")  # The methods that lead to a policy's admissions.


def begin(policy: Policy, env: gym.Env, seed: int) -> Any:
    """Reset `env`, tie a random scheduler's numbers to the drop, and return the observation."""
    _tie(policy, seed)
    return env.reset(seed=seed)[0]


def play(
    policy: Policy, env: gym.Env, observation: Any, whole_slots: bool = False
) -> Iterator[Step]:
    """Finish the episode, yielding each action with the observation, reward and info it gave.

    This is the one loop that plays a policy. With `whole_slots`, a policy that only ranks the
    users makes the same admissions in one step a slot, which is several times faster. A policy
    that admits users can play a bare environment of controls, which then all stay at 0.
    """
    with _suited_to(policy, env):
        yield from _steps(policy, env, observation, whole_slots)


def _steps(policy: Policy, env: gym.Env, observation: Any, whole_slots: bool) -> Iterator[Step]:
    core: Any = env.unwrapped
    if core.action_kind == CONTROLS:
        whole_slots = False
    elif isinstance(policy, PriorityPolicy) and policy.sets_controls(env):
        advice = 'have no effect here: they need actions="controls"'
        warnings.warn(f"The controls of {type(policy).__name__} {advice}", stacklevel=1)
    ranker: Any = whole_slots and env is core and _only_ranks(policy, core) and policy
    while True:
        action = (ranker.played_ranking if ranker else policy)(observation, env)
        if ranker and core.action_kind == "admissions":
            action = Priorities(action)
        observation, reward, terminated, truncated, info = env.step(action)
        yield action, observation, float(reward), info
        if truncated and not core.traits.is_continuing:
            raise RuntimeError("it never stops: it kept choosing masked users until the step limit")
        if terminated or truncated:
            return


def runs_directly(policy: Policy, env: gym.Env) -> bool:
    """Whether `score` needs only the drop, and leaves `env` as it was after the reset."""
    core: Any = env.unwrapped
    return (
        isinstance(policy, Scheduler | PrecoderYardstick)
        and not (
            isinstance(policy, Scheduler) and policy.has_own(*_ACTING, "priorities", "ranking")
        )
        and core.traits.compiled_reward
        and core.traits.steps_in_batches
        and core.settings.error_model is None
        and core.settings.num_subbands == 1
        and set(saved(core)) == {SUM_SE, NUM_SERVED}
    )


def score(policy: Policy, env: gym.Env, seed: int, is_reset: bool = False) -> Score:
    """The measures, and the "seconds", of `policy` on the drop `env.reset(seed=seed)`.

    On one slot with exact channels a scripted scheduler is run directly on the drop, so that its
    time is its own. `is_reset` then says that the drop is drawn already. Otherwise the time
    includes the environment's steps. The reset is not timed. A drop of the user's own adds its
    "source", and one with weights its "weighted_sum_se".
    """
    core: Any = env.unwrapped
    direct = runs_directly(policy, env)
    if not (is_reset and direct):
        observation = env.reset(seed=seed)[0]
    _tie(policy, seed)
    start = running_time()
    weighted = core.drop.is_weighted and core.objective == SUM_SE and not core.traits.many_slots
    if direct:
        result = _score_directly(policy, core.drop, weighted)
    else:
        (last,) = deque(play(policy, env, observation, whole_slots=True), maxlen=1)
        result = read_measures(core, last[-1])
        if weighted:
            result[str(WEIGHTED_SUM_SE)] = sum_se_so_far(
                core.time_step_state, core.current_resource
            )
    result["seconds"] = running_time() - start
    return result if core.drop_source is None else result | {"source": core.drop_source}


def score_drops(policy: Policy, env: Any, seeds: Sequence[int], on_workers: bool) -> list[Score]:
    """`score` on each of these drops: in this process, or with `on_workers` on all the cores."""
    count = min(available_cores(), len(seeds))
    if not on_workers or count == 1:
        return [score(policy, env, seed) for seed in seeds]
    import joblib  # Playing an agent can do without these.

    from ma_gym.common.pickling import snapshot
    from ma_gym.common.workers import parallel

    packed, size = snapshot((policy, env)), -(-len(seeds) // count)
    parts = (seeds[first : first + size] for first in range(0, len(seeds), size))
    results = parallel(count)(joblib.delayed(_score_packed)(packed, part) for part in parts)
    return [row for rows in results for row in rows]


def _score_packed(packed: bytes, seeds: Sequence[int]) -> list[Score]:
    policy, env = pickle.loads(packed)
    return score_drops(policy, env, seeds, on_workers=False)


@contextmanager
def _suited_to(policy: Policy, env: Any) -> Iterator[None]:
    """Let a task of controls take admissions for a while, if that is all the policy gives."""
    before = env.unwrapped.action_kind, env.action_space
    admits = isinstance(policy, BasePolicy) and not hasattr(policy, "controls")
    if not (admits and before[0] == CONTROLS and env is env.unwrapped):
        yield
        return
    env.action_kind, env.action_space = "admissions", action_space(env, "admissions")
    try:
        yield
    finally:
        env.action_kind, env.action_space = before


def _score_directly(policy: Any, drop: Drop, weighted: bool) -> Score:
    if isinstance(policy, PrecoderYardstick):
        return policy.measures(drop)
    zf = policy.select(drop)
    result = {"sum_se": zf.sum_se, "num_served": int((zf.powers > 0).sum())}
    is_as_planned = drop.precoder == "zf" and drop.link == SHANNON and not drop.needs_beams
    if weighted or not is_as_planned:
        solution = zf.solution()
        result.update(sum_se=solution.sum_se, num_served=solution.num_served)
        if drop.link == NR:
            blocks, sinr = ExpectedBlocks(), solution.sinr[:, None]
            blocks.note(sinr, sinr, drop.margin_db)
            result |= blocks.report()
        if weighted:
            result[str(WEIGHTED_SUM_SE)] = float(drop.weights[zf.users] @ solution.rates)
    return result


def _only_ranks(policy: Policy, core: Any) -> bool:
    """Whether the policy's admissions follow from one ranking a slot, which nothing can change."""
    ranks = isinstance(policy, PriorityPolicy) and not policy.has_own(*_ACTING, "extend", "select")
    return ranks and core.traits.takes_priorities and not core.traits.updates_features


def _tie(policy: Policy, seed: int) -> None:
    if isinstance(policy, RandomScheduler):
        policy.start_drop(seed)
