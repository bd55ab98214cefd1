"""Run the kernels on a tiny task and print the results. Running this also fills numba's cache."""

import sys

import gymnasium as gym
import numpy as np

import agents
import baselines
import ma_gym


def results():
    settings = {"id": "ma_gym:ModularMIMOSchedNoisy-v0", "num_users": 9, "num_modules": 2}
    env, envs = gym.make(**settings), gym.make_vec(num_envs=2, **settings)
    observation, _ = env.reset(seed=0)
    envs.reset(seed=0)
    queued = gym.make(**settings | {"id": "ModularMIMOSchedTraffic-v0"}).unwrapped
    queued.reset(seed=0)
    for _ in range(12):
        queued.fill_slot([0] * 9)
        shown = queued.step(9)[0]
    drops = dict.fromkeys(baselines.NAMES, env.unwrapped.drop)
    drops |= dict.fromkeys(queued.rivals, queued.drop)
    drops["feedback-index"] = queued.drop
    values = [baselines.make(name).schedule(drop).sum_se for name, drop in drops.items()]
    values += [*shown.ravel(), *queued.report.values()]
    values += [agents.load("pretrained")(observation, env)]
    return [*values, *env.step(1)[0].ravel(), *envs.step([1, 2])[1]]


def compile_the_others():
    """The kernels that `results` needs last or not at all, for a second process to start on."""
    drop = ma_gym.draw_drop(ma_gym.Settings(num_users=9), np.random.default_rng(0))
    for name in reversed(baselines.NAMES[:13]):
        baselines.make(name).schedule(drop)
    envs = gym.make_vec("ModularMIMOSchedTraffic-v1", 2, actions="priorities", num_users=9)
    envs.step(agents.load("pretrained-traffic")(envs.reset(seed=0)[0], envs))
    envs = gym.make_vec("ModularMIMOSchedNR-v0", 2, actions="priorities", num_users=9)
    envs.step(baselines.make("feedback-index")(envs.reset(seed=0)[0], envs))


if __name__ == "__main__":
    print(*results()) if len(sys.argv) == 1 else compile_the_others()
