"""`frame_states=True` follows each frame until it is delivered or missed."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from ma_gym.tasks.traffic.frame_states import FAILED, NUMBER, SLOTS_LEFT, TOO_LATE, UNSENT

BUSY = {"num_users": 12, "num_modules": 2, "num_slots": 150, "actions": "priorities"}
CASES = {
    "ModularMIMOSchedTraffic-v1": {"snr_db": 40, "frames_per_s": 150},
    "ModularMIMOSchedNR-v0": {"bitrate_bps": 100e6, "olla_start_db": -3},
    "ModularMIMOSchedNR-v1": {"warmup_slots": 0, "olla_start_db": -3},
}


@pytest.mark.parametrize("env_id", CASES)
def test_the_states_account_for_every_frame_and_change_nothing(env_id):
    settings = BUSY | CASES[env_id]
    env = gym.make(env_id, frame_states=True, user_rewards=True, **settings).unwrapped
    plain, rng, seen = gym.make(env_id, **settings), np.random.default_rng(0), np.zeros(3)
    before = env.reset(seed=0)[1]["frame_states"]
    assert "frame_states" not in plain.reset(seed=0)[1]
    while env.is_running:
        priorities = rng.normal(size=12)
        *result, info = env.step(priorities)
        assert data_equivalence(result, list(plain.step(priorities)[:4]), exact=True)
        states = info["frame_states"]
        is_missed = (states[..., NUMBER] > 0) & (states[..., SLOTS_LEFT] == 0)
        assert np.array_equal(is_missed.sum(axis=1), -info["user_rewards"])
        last_chances = before[..., NUMBER][before[..., SLOTS_LEFT] == 1]
        assert set(states[..., NUMBER][is_missed]) <= set(last_chances)
        unsent = states[..., UNSENT].sum(axis=1) * env.settings.bits_per_rate
        np.testing.assert_allclose(unsent, env.backlog_bits, atol=1e-6)
        assert (states[..., FAILED].sum(axis=1) <= env.drop.queues.awaiting + 1e-9).all()
        assert (states[..., TOO_LATE] <= states[..., FAILED]).all()
        seen += is_missed.sum(), states[..., FAILED].sum(), states[..., TOO_LATE].sum()
        before = states
    assert seen[0] > 3 and (seen[1] > seen[2] > 0) == ("NR" in env_id)


def test_a_vector_environment_has_them_and_a_task_without_queues_refuses():
    keywords = {"id": "ModularMIMOSchedNR-v0", "frame_states": True} | BUSY
    envs, env = gym.make_vec(num_envs=2, **keywords), gym.make(**keywords)
    envs.reset(seed=0), env.reset(seed=1)
    for _ in range(30):
        found, right = envs.step(np.zeros((2, 12)))[4], env.step(np.zeros(12))[4]
        np.testing.assert_allclose(found["frame_states"][1], right["frame_states"])
    envs.close()
    with pytest.raises((TypeError, ValueError), match="frame_states"):
        gym.make("ModularMIMOSched-v0", frame_states=True)
