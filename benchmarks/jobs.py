"""Jobs that any release can run, as they use only public names.

`python jobs.py NAME [ID]` does that job once for each line that it reads, and prints its steps a
second.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import agents
import baselines
import ma_gym
from ma_gym.wrappers import PriorityActions

PAPER, TRAFFIC = "ModularMIMOSched-v0", "ModularMIMOSchedTraffic-v0"

Job = Callable[[], int]  # It returns the number of steps that it took.


def sus_admissions(drops: int, **keywords: Any) -> list[list[int]]:
    """The users that SUS admits on each of the first drops."""
    settings = ma_gym.Settings(**keywords)
    drawn = (ma_gym.draw_drop(settings, np.random.default_rng(i)) for i in range(drops))
    return [baselines.make("sus").select(drop).users.tolist() for drop in drawn]


def one_environment(env: gym.Env | None = None, admissions: list[list[int]] | None = None) -> Job:
    """Replay admissions, by default those of SUS on 30 drops, resets included."""
    game, episodes = env or gym.make(PAPER), admissions or sus_admissions(30)

    def run() -> int:
        for seed, users in enumerate(episodes):
            game.reset(seed=seed)
            for user in users:
                game.step(user)
        return sum(map(len, episodes))

    return run


def vector_environment(mode: str = "vector_entry_point") -> Job:
    """32 episodes of 41 admissions and a stop, which end at different steps."""
    envs = gym.make_vec(PAPER, 32, vectorization_mode=mode)
    envs.reset(seed=0)
    phases = (np.arange(32) * 4 // 3 + np.arange(43)[:, None]) % 43  # The last is the autoreset.

    def run() -> int:
        for actions in np.where(phases == 41, 300, phases):
            envs.step(actions)
        return 32 * 42

    return run


def traffic_on_priorities() -> Job:
    """120 steps of 32 environments, with random priorities. Each resets itself about twice."""
    envs = gym.make_vec(TRAFFIC, 32, actions="priorities")
    priorities = np.random.default_rng(0).normal(size=(120, 32, 70))
    envs.reset(seed=0)

    def run() -> int:
        for actions in priorities:
            envs.step(actions)
        return 32 * 120

    return run


def slots_on_priorities(env_id: str = TRAFFIC) -> Job:
    """500 slots of one environment under earliest deadline first, resets included."""
    env = PriorityActions(gym.make(env_id))
    column = env.get_wrapper_attr("feature_names").index("slots_left")  # ln(slots left) / 3

    def run() -> int:
        observation = env.reset(seed=0)[0]
        for _ in range(500):
            observation, _, terminated, truncated, _ = env.step(-3 * observation[:, column])
            if terminated or truncated:
                observation = env.reset()[0]
        return 500

    return run


def slots_on_controls() -> Job:
    """An episode of version 1 of the NR task under `link-index`, with the policy and the reset."""
    env, rule = gym.make("ModularMIMOSchedNR-v1"), baselines.make("link-index")

    def run() -> int:
        observation, slots, done = env.reset(seed=0)[0], 0, False
        while not done:
            observation, _, _, done, _ = env.step(rule(observation, env))
            slots += 1
        return slots

    return run


def traffic_at_ten_times() -> Job:
    """An episode of `deadline-index` with 700 users and 1,280 antennas."""
    sizes: dict[str, Any] = {"num_users": 700, "num_modules": 320, "module_separation": 4}
    env = PriorityActions(gym.make(TRAFFIC, distance_range_m=(20, 60), **sizes))
    rule: Any = baselines.make("deadline-index")

    def run() -> int:
        env.reset(seed=0)
        slots, done = 0, False
        while not done:
            slots, done = slots + 1, env.step(rule.log_weights(env.get_wrapper_attr("drop")))[2]
        return slots

    return run


def training() -> Job:
    """A fifth of the default run of `python train.py`, with its validations."""

    def run() -> int:
        with tempfile.TemporaryDirectory() as folder:
            return int(agents.train(folder, steps=12_000, validations=4).history[-1]["steps"])

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Of version 0, and of the bandwidth on a long array.
    job = globals()[sys.argv[1]](*sys.argv[2:])
    for _ in sys.stdin:
        start = time.perf_counter()
        print(job() / (time.perf_counter() - start), flush=True)
