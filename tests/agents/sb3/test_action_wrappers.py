"""A model that was trained under an action wrapper gets its true score, or is refused."""

from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from gymnasium.wrappers import ClipAction, RescaleAction, TransformAction
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import agents
from ma_experiments import evaluate
from ma_gym.wrappers import PriorityActions

TRAFFIC = "ma_gym:ModularMIMOSchedTraffic-v0"
BUSY = {"num_users": 12, "num_modules": 1, "snr_db": 50, "num_slots": 30}
SHORT = {"n_steps": 8, "batch_size": 8, "seed": 0}
UNEVEN = np.linspace(1, 2, 12, dtype=np.float32)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def slots():
    return PriorityActions(gym.make(TRAFFIC, **BUSY))


def rescaled(low=-1, high=1):
    return RescaleAction(slots(), np.float32(low), np.float32(high))


def played(model, env):
    sums = []
    for seed in range(3):
        observation, done = env.reset(seed=seed)[0], False
        while not done:
            observation, _, done, _, info = env.step(
                model.predict(observation, None, None, True)[0]
            )
        sums.append(info["sum_se"])
    return sums


def evaluated(policy):
    rows = evaluate({"it": policy}, env=TRAFFIC, drops=3, workers=1, **BUSY).rows
    return [row["sum_se"] for row in rows]


def opinionated(envs):
    """An untrained model whose priorities differ so much that some of them are clipped."""
    model = PPO(agents.PriorityScoringPolicy, envs, **SHORT)
    env, space, last = slots(), model.action_space, model.policy.network.score
    env.reset(seed=0)
    seen = np.array([env.step(np.zeros(12))[0] for _ in range(20)])
    means = model.policy(torch.tensor(seen), deterministic=True)[0][seen[..., 0] > 0].detach()
    gain = float(np.mean(space.high - space.low)) / (3 * means.std())
    last.weight.data *= gain
    last.bias.data[:] = float(np.mean(space.high + space.low)) / 2 - gain * means.mean()
    return model


@pytest.mark.parametrize("bounds", [(-1, 1), (0, 1), (-20, 10)])
def test_both_ways_to_evaluate_keep_the_rescaling_and_the_clipping(bounds):
    model = opinionated(rescaled(*bounds))
    model.save("model")
    with pytest.warns(UserWarning, match="without that wrapper"):
        agents.save(agents.to_agent(model), "agent")
    expected = pytest.approx(played(model, rescaled(*bounds)))
    assert evaluated("agent") == expected
    assert played(agents.load("agent"), slots()) == expected
    with pytest.warns(UserWarning, match="played as under RescaleAction"):
        assert evaluated("sb3:model.zip") == expected
    if max(bounds) == 1:  # The rescaling matters on these drops.
        assert played(model, slots()) != expected


def test_a_squashing_model_with_bounds_for_each_user_gets_its_score():
    model = SAC("MlpPolicy", rescaled(-UNEVEN, UNEVEN), buffer_size=8, seed=0)
    model.actor.mu.weight.data *= 30
    model.save("model")
    with pytest.warns(UserWarning, match="played as under RescaleAction"):
        assert evaluated("sb3:model.zip") == pytest.approx(played(model, rescaled(-UNEVEN, UNEVEN)))


def test_to_agent_sees_the_wrappers_in_other_processes():
    def negated():
        env = TransformAction(slots(), lambda action: -action, None)
        return RescaleAction(env, np.float32(-1), np.float32(1))

    with closing(SubprocVecEnv([rescaled], "fork")) as envs:
        model = opinionated(envs)
        with pytest.warns(UserWarning, match="without that wrapper"):
            assert evaluated(agents.to_agent(model)) == pytest.approx(played(model, rescaled()))
    with (
        closing(SubprocVecEnv([negated], "fork")) as envs,
        pytest.raises(ValueError, match="Only RescaleAction"),
    ):
        agents.to_agent(opinionated(envs))


@pytest.mark.parametrize(
    "make",
    [
        lambda: TransformAction(slots(), np.negative, None),
        lambda: TransformAction(slots(), np.sinh, Box(-1, 1, (12,))),
        lambda: TransformAction(ClipAction(slots()), np.asarray, Box(-9, 9, (12,))),
        lambda: rescaled(-UNEVEN, UNEVEN),
    ],
)
def test_to_agent_refuses_any_other_wrapper(make):
    with pytest.raises(ValueError, match="Only RescaleAction"):
        agents.to_agent(opinionated(DummyVecEnv([make])))


@pytest.mark.parametrize(
    "space", [Discrete(12), Discrete(14), MultiDiscrete([3] * 12), Box(-5, 5, (3,))]
)
def test_a_model_with_actions_of_another_kind_is_refused(space):
    PPO("MlpPolicy", TransformAction(slots(), np.asarray, space), **SHORT).save("model")
    with pytest.raises(ValueError, match="cannot be known"):
        evaluated("sb3:model.zip")
