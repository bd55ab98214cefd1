"""The kernels check no bounds and no types, so the Python around them must."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import gymnasium as gym
import joblib
import numpy as np
import pytest
import torch
from ids import EVERY_ID
from textbook import SMALL

import agents
import baselines
from agents.network import ScoringNetwork
from ma_gym import Drop, ZeroForcing
from ma_gym.envs.registration import DEFAULT_ID


def steps(env, count=80):
    """Admit whoever is allowed, and stop after every third step."""
    rewards = []
    for index in range(count):
        masks = env.unwrapped.action_masks()
        _, reward, terminated, *_ = env.step(int(masks.argmax()) if index % 3 else len(masks) - 1)
        rewards.append(reward)
        if terminated:
            env.reset()
    return rewards


def read_only_copy(item):
    """As Dask and Ray deliver it."""
    buffers = []
    packed = pickle.dumps(item, 5, buffer_callback=buffers.append)
    return pickle.loads(packed, buffers=[bytes(buffer.raw()) for buffer in buffers])


def test_a_running_environment_works_in_joblib_workers():
    env = gym.make(DEFAULT_ID, num_users=600)
    env.reset(seed=0)
    env.step(0)

    def go_on(env):
        return [env.step(user)[1] for user in (1, 2)]

    assert joblib.Parallel(2)(joblib.delayed(go_on)(env) for _ in range(2)) == [go_on(env)] * 2


@pytest.mark.parametrize("env_id", EVERY_ID)
def test_an_environment_whose_arrays_arrive_read_only_goes_on(env_id):
    env, envs = gym.make(env_id, **SMALL), gym.make_vec(env_id, 2, **SMALL)
    for each in (env, envs):
        each.reset(seed=0)
    steps(env, 14)
    copy = read_only_copy(env)
    assert copy.unwrapped.slot.factors.size.flags.writeable
    assert steps(copy) == steps(env)
    assert np.array_equal(read_only_copy(envs).step([1, 24])[0], envs.step([1, 24])[0])


def test_threads_that_share_an_environment_take_turns():
    env = gym.make(DEFAULT_ID, num_users=600, num_modules=8).unwrapped

    def admit(first):
        for user in range(first, 600, 4):
            with suppress(gym.error.ResetNeeded):
                env.step(user)

    with ThreadPoolExecutor(4) as pool:
        for seed in range(20):
            env.reset(seed=seed)
            list(pool.map(admit, range(4)))
            assert env.sum_se == ZeroForcing(env.drop, env.admitted).sum_se


def test_sizes_that_were_changed_behind_its_back_are_refused():
    env = gym.make(DEFAULT_ID, **SMALL).unwrapped
    observation, _ = env.reset(seed=0)
    with pytest.raises(ValueError, match="true channels"):
        env.open_slot(env.drop, np.ones((2, 2)))
    with pytest.raises(ValueError, match="has 2 users"):
        env.open_slot(Drop(np.eye(2), 0))
    env.num_users = 10**6
    with pytest.raises(ValueError, match="from 0 to 24"):
        env.step(10**5)

    drop = Drop(np.eye(2), 0)
    drop.channels = np.ones((10**4, 2), complex)
    with pytest.raises(ValueError, match="were replaced"):
        baselines.make("zfs").select(drop)
    agent = agents.load("pretrained")
    agent.weights["second.weight"] = np.ones((1, 1), np.float32)
    with pytest.raises(ValueError, match="weights are not those"):
        agent(observation, env)
    with pytest.raises(ValueError, match="needs observations of shape"):
        ScoringNetwork([2, 10**6], 4)(torch.zeros(1, 3, 13))
