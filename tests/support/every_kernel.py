"""Run the kernels on a tiny task and print the results. Running this also fills numba's cache."""

import gymnasium as gym

import agents
import baselines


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
    values = [baselines.make(name).schedule(drop).sum_se for name, drop in drops.items()]
    values += [*shown.ravel(), *queued.report.values()]
    values += [agents.load("pretrained")(observation, env)]
    return [*values, *env.step(1)[0].ravel(), *envs.step([1, 2])[1]]


if __name__ == "__main__":
    print(*results())
