"""The environment against the pseudo-inverse, where the numbers are hardest."""

import gymnasium as gym
import numpy as np
import pytest
import textbook

import baselines

ID = "ma_gym:ModularMIMOSched-v0"


def admit_everyone(env, order):
    """Admit every allowed user in `order`, checking each step; return the last info."""
    total = 0.0
    for user in order:
        if env.unwrapped.action_masks()[user]:
            observation, reward, terminated, _, info = env.step(user)
            assert np.isfinite(reward) and observation in env.observation_space
            assert not info["invalid_action"]
            total += reward
    assert terminated
    assert total == pytest.approx(info["sum_se"], rel=1e-9, abs=1e-12 * abs(reward) + 1e-13)
    return info


def assert_exact(env, info, tolerance):
    core = env.unwrapped
    expected = textbook.sum_se(core.channels[core.admitted], core.drop.snr_db)
    assert info["sum_se"] == pytest.approx(expected, rel=tolerance, abs=0)
    assert core.solution().sum_se == pytest.approx(expected, rel=tolerance, abs=0)
    assert info["num_served"] == core.solution().num_served


def test_the_worked_example():
    env = gym.make(ID, num_users=8)
    users = [(12, 0), (12, 1.87), (15, -9), (20, 14), (11, -17), (30, 0), (26, -5), (10.5, 24)]
    env.reset(options={"positions": users})
    values = [env.step(user)[4]["sum_se"] for user in (0, 2, 1, 5, 3)]
    expected = [8.140018605, 13.213986556, 16.879978782, 19.177749559, 21.802993617]
    np.testing.assert_allclose(values, expected, atol=1e-9)


@pytest.mark.parametrize("scenario", ["urban", "rectangle", "far"])
def test_ordinary_drops(scenario):
    env = gym.make(ID, scenario=scenario)
    for seed in range(3):
        _, info = textbook.finish(baselines.make("zfs"), env, env.reset(seed=seed)[0])
        assert_exact(env, info, 1e-9)


@pytest.mark.parametrize("snr_db", [-30, 25, 80])
@pytest.mark.parametrize("gain_db", [0, -110])
@pytest.mark.parametrize("scenario", ["urban", "rectangle", "far"])
def test_filling_the_array_in_random_order(snr_db, gain_db, scenario):
    env = gym.make(ID, snr_db=snr_db, reference_gain_db=gain_db, scenario=scenario)
    env.reset(seed=snr_db + 100)
    info = admit_everyone(env, range(300))
    assert len(env.unwrapped.admitted) == 128
    assert_exact(env, info, 1e-6)


def test_a_second_user_at_the_same_spot_is_masked():
    env = gym.make(ID, num_users=3)
    env.reset(options={"positions": [(20, 3), (20, 3), (30, -8)]})
    assert env.step(0)[4]["action_mask"].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("gap_m", [1e-2, 1e-4, 1e-6, 1e-8])
def test_users_almost_at_one_spot(gap_m):
    env = gym.make(ID, num_users=4, snr_db=80)
    env.reset(options={"positions": [(20, 3), (20, 3 + gap_m), (20 + gap_m, 3), (30, -8)]})
    assert_exact(env, admit_everyone(env, range(4)), 1e-6)


@pytest.mark.parametrize(("size", "model"), [(4, "modular"), (1, "modular"), (1, "planar")])
@pytest.mark.parametrize("distance", [20, 5000])
def test_a_pair_on_each_others_grating_lobe(size, model, distance):
    env = gym.make(ID, num_users=2, module_size=size, channel_model=model, snr_db=80)
    x = distance * np.sqrt(1 - 1 / 13**2)
    env.reset(options={"positions": [(x, distance / 13), (x, -distance / 13)]})
    assert_exact(env, admit_everyone(env, range(2)), 1e-6)


def test_a_drop_of_zero_channels_ends_at_once():
    env = gym.make(ID, num_users=3)
    observation, info = env.reset(options={"channels": np.zeros((3, 128))})
    assert observation in env.observation_space
    assert info["action_mask"].tolist() == [0, 0, 0, 1]
    assert env.step(0)[1:3] == (0, True)
