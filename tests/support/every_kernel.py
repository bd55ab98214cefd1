"""Run the kernels on a tiny task and print the results.

With the argument `paper` or `queues`, it only fills one half of numba's cache. Two processes can
then share the compiling.
"""

import sys
import warnings

import gymnasium as gym

import agents
import baselines
from ma_gym.wrappers import Priorities


def results():
    settings = {"id": "ma_gym:ModularMIMOSchedNoisy-v0", "num_users": 9, "num_modules": 2}
    env, envs = gym.make(**settings), gym.make_vec(num_envs=2, **settings)
    observation, _ = env.reset(seed=0)
    envs.reset(seed=0)
    queued = gym.make(**settings | {"id": "ModularMIMOSchedTraffic-v0"}).unwrapped
    queued.reset(seed=0)
    for _ in range(12):
        shown = queued.step(Priorities([0] * 9))[0]
    drops = dict.fromkeys(baselines.NAMES, env.unwrapped.drop)
    drops |= dict.fromkeys(queued.rivals, queued.drop)
    drops["feedback-index"] = queued.drop
    values = [baselines.make(name).schedule(drop).sum_se for name, drop in drops.items()]
    values += [*shown.ravel(), *queued.report.values()]
    values += [agents.load("pretrained")(observation, env)]
    return [*values, *env.step(1)[0].ravel(), *envs.step([1, 2])[1]]


def compile_for_the_paper():
    settings = {"id": "ModularMIMOSchedNoisy-v0", "num_users": 9, "link": "nr"}
    env, envs = gym.make(**settings), gym.make_vec(num_envs=2, **settings)
    env.step(agents.load("pretrained")(env.reset(seed=0)[0], env))
    envs.reset(seed=0)
    for name in baselines.NAMES:
        if not isinstance(rule := baselines.make(name), baselines.PriorityPolicy):
            rule.schedule(env.unwrapped.drop)
    env = gym.make("ModularMIMOSchedHybrid-v0", num_users=9, csi_error_db=-10)
    env.reset(seed=0)
    env.step(0)


def compile_for_queues():
    policies = {"Traffic-v1": agents.load("pretrained-traffic"), "NR-v0": baselines.make("edf")}
    for name, policy in policies.items():
        env = gym.make(f"ModularMIMOSched{name}", actions="priorities", num_users=9)
        env.step(policy(env.reset(seed=0)[0], env))
    envs = gym.make_vec("ModularMIMOSchedNR-v0", 2, actions="priorities", num_users=9)
    envs.step(baselines.make("feedback-index")(envs.reset(seed=0)[0], envs))
    env = gym.make("ModularMIMOSchedNR-v1", num_users=9)
    env.step(baselines.make("link-index")(env.reset(seed=0)[0], env))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(is out of date|points the modules|ranks queues)")
    halves = {"paper": compile_for_the_paper, "queues": compile_for_queues}
    halves[sys.argv[1]]() if sys.argv[1:] else print(*results())
