"""Both threaded vector environments give the episodes of single environments."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.vec_env import DummyVecEnv

from agents.vec_env import SchedulingVecEnv
from ma_gym.envs.registration import DEFAULT_ID, ENTRY_POINTS

TINY = {"num_users": 6, "num_modules": 1}


def actions(steps):
    """Random actions, masked ones too. The last environment repeats one until it is truncated."""
    chosen = np.random.default_rng(0).integers(0, 7, (steps, 5))
    chosen[:, -1] = 0
    return chosen


@pytest.mark.parametrize("env_id", ENTRY_POINTS)
@pytest.mark.parametrize("threads", [1, 3])
def test_make_vec_matches_sync_vector_env(env_id, threads):
    native = gym.make_vec(env_id, 5, num_threads=threads, **TINY)
    sync = gym.make_vec(env_id, 5, vectorization_mode="sync", **TINY)
    assert native.metadata["autoreset_mode"] == gym.vector.AutoresetMode.NEXT_STEP
    assert data_equivalence(native.reset(seed=3), sync.reset(seed=3), exact=True)
    ends = np.zeros(2, int)
    for action in actions(300):
        result = native.step(action)
        assert data_equivalence(result, sync.step(action), exact=True)
        ends += np.sum(result[2:4], axis=1)
    assert ends.min() > 0
    assert np.array_equal(native.action_masks(), sync.call("action_masks"))
    native.close()


@pytest.mark.parametrize("env_id", ENTRY_POINTS)
def test_the_sb3_vec_env_matches_dummy_vec_env(env_id):
    native = SchedulingVecEnv(env_id, 5, **TINY)
    dummy = DummyVecEnv([lambda: gym.make(env_id, **TINY)] * 5)
    native.seed(3)
    dummy.seed(3)
    assert np.array_equal(native.reset(), dummy.reset())
    for action in actions(300):
        assert data_equivalence(native.step(action), dummy.step(action), exact=True)
        assert np.array_equal(native.env_method("action_masks"), dummy.env_method("action_masks"))


def test_a_partial_reset_and_a_copy_leave_the_others_alone():
    envs = gym.make_vec(DEFAULT_ID, 2, **TINY)
    envs.reset(seed=0)
    before = envs.step([1, 2])[0]
    twin = copy.deepcopy(envs)
    after, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert np.array_equal(after[1], before[1]) and not np.array_equal(after[0], before[0])
    assert envs.step([3, 3])[1][1] == twin.step([3, 3])[1][1]
    assert twin.get_attr("admitted") == ([1, 3], [2, 3])


@pytest.mark.parametrize("bad", [[0], [0, 7], [-1, 0], [0.5, 1]])
def test_bad_actions_are_refused_before_any_is_taken(bad):
    envs = gym.make_vec(DEFAULT_ID, 2, **TINY)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="actions must be"):
        envs.step(bad)
    assert envs.get_attr("admitted") == ([], [])
