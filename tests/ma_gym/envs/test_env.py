import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import textbook
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given
from hypothesis import strategies as st
from ids import EVERY_ID
from textbook import SMALL

import baselines

ID = "ma_gym:ModularMIMOSched-v0"
every_id = pytest.mark.parametrize("env_id", EVERY_ID)


@every_id
@pytest.mark.filterwarnings("ignore:.*unconventional shape")
def test_both_checkers_pass(env_id):
    from stable_baselines3.common import env_checker

    check_env(gym.make(env_id).unwrapped)
    env_checker.check_env(gym.make(env_id).unwrapped)


@every_id
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_mid_episode_goes_on_independently(env_id, clone):
    env = gym.make(env_id, render_mode="rgb_array", **SMALL)
    env.reset(seed=1)
    env.step(3)
    env.render()
    twin, stray = clone(env), clone(env)
    stray.step(9)
    for action in (5, 7, 24):
        assert data_equivalence(env.step(action), twin.step(action), exact=True)
        assert env.unwrapped.admitted == twin.unwrapped.admitted
    assert data_equivalence(env.reset(), twin.reset(), exact=True)


@every_id
def test_the_seed_fixes_the_drop(env_id):
    first, again, other = (gym.make(env_id).reset(seed=seed)[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@given(st.integers(0, 10**6), st.floats(-30, 80))
def test_rewards_add_up_to_the_sum_se(seed, snr_db):
    env = gym.make(ID, snr_db=snr_db, **SMALL)
    rewards, info = textbook.finish(
        baselines.make("random", seed=seed), env, env.reset(seed=seed)[0]
    )
    expected = textbook.sum_se(env.unwrapped.channels[env.unwrapped.admitted], snr_db)
    assert sum(rewards) == pytest.approx(info["sum_se"], abs=1e-11)
    assert info["sum_se"] == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(("single_precision", "atol"), [(False, 1e-7), (True, 1e-5)])
def test_the_observation_holds_what_the_docs_say(single_precision, atol):
    env = gym.make(ID, snr_db=18).unwrapped
    env.reset(seed=0)
    env.current_resource.state.single.is_on[0] = single_precision
    admitted = list(range(12))
    for user in admitted:
        observation = env.step(user)[0]
    h, rest = env.channels, slice(12, None)
    inverse = np.linalg.inv(h[admitted].conj() @ h[admitted].T)
    inverse_gains, powers = inverse.diagonal().real, textbook.zero_force(h[admitted], 18)[1]
    served, level = powers > 0, (powers + inverse_gains)[powers.argmax()]
    assert 0 < served.sum() < 12
    residual = textbook.residual_gains(h, admitted)[rest]
    rise = (np.abs(inverse @ h[admitted].conj() @ h[rest].T) ** 2 / residual)[served]
    headroom = np.log(level * residual)
    surplus = np.where(headroom > 0, headroom - 1 + np.exp(-headroom), 0)
    extra, taken = (1 / residual + rise.sum(0)) / level, (1 / inverse_gains[served]) @ rise
    loss = (powers / inverse_gains)[served] @ rise / level
    distance = np.hypot(*env.positions[rest].T)
    expected = {
        "allowed": 1,
        "admitted": 0,
        "headroom": headroom / (np.abs(headroom) + 2),
        "residual_share": residual / np.sum(np.abs(h[rest]) ** 2, axis=1),
        "extra_power": extra / (1 + extra),
        "gain_taken": taken / (1 + taken),
        "surplus": surplus / surplus.max(),
        "harm": loss / (loss + surplus),
        "load": 12 / 128,
        "sparsity": 1 / (1 + served.sum()),
        "fill": 10**1.8 / (level * served.sum()),
        "distance": distance / (distance + 50),
        "sine": env.positions[rest, 1] / distance,
    }
    assert tuple(expected) == env.feature_names
    for column, (name, values) in enumerate(expected.items()):
        np.testing.assert_allclose(observation[rest, column], values, atol=atol, err_msg=name)
    assert np.all(observation[admitted, :8] == [0, 1, 0, 0, 0, 0, 0, 0])


def test_a_masked_action_changes_nothing_until_the_step_limit():
    env = gym.make(ID, **SMALL)
    env.reset(seed=0)
    before, _, _, _, first = env.step(0)
    for count in range(2, 51):
        observation, reward, terminated, truncated, info = env.step(0)
        assert np.array_equal(observation, before) and info["sum_se"] == first["sum_se"]
        assert (reward, terminated, truncated, info["invalid_action"]) == (
            0,
            False,
            count == 50,
            True,
        )
    with pytest.raises(gym.error.ResetNeeded):
        env.step(1)


@pytest.mark.parametrize("action", [-1, 25, 1.5, None, "3", np.array([1, 2])])
def test_an_action_outside_the_space_raises(action):
    env = gym.make(ID, **SMALL)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action must be"):
        env.unwrapped.step(action)


def test_options_hold_for_one_episode_and_are_copied():
    env = gym.make(ID, **SMALL)
    channels = textbook.gaussian(np.random.default_rng(0), 24, 16)
    expected = np.log2(1 + 10 * np.vdot(channels[2], channels[2]).real)
    env.reset(options={"channels": channels, "snr_db": 10})
    channels[:] = 0
    assert env.step(2)[1] == pytest.approx(expected)
    assert env.unwrapped.positions is None
    env.reset()
    assert env.unwrapped.drop.snr_db == 25 and env.unwrapped.positions.shape == (24, 2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"module_separation": 3}, "module_separation must be at least module_size"),
        ({"num_users": 0}, "num_users must be a whole number from 1"),
        ({"num_users": 2.5}, "num_users"),
        ({"num_users": 10**9}, "num_users"),
        ({"num_users": 90_000, "num_modules": 1000}, "num_users x antennas"),
        ({"num_modules": 10**12}, "num_modules"),
        ({"snr_db": float("nan")}, "snr_db must be a number"),
        ({"carrier_hz": 15}, "carrier_hz"),
        ({"reference_gain_db": float("inf")}, "reference_gain_db"),
        ({"scenario": "rural"}, "scenario must be one of urban, rectangle, far"),
        ({"channel_model": "flat"}, "channel_model must be one of modular"),
        ({"distance_range_m": (0, 60)}, "distance_range_m.*on top of the array"),
        ({"distance_range_m": (60, 10)}, "distance_range_m must be a pair"),
        ({"x_range_m": (5, 9)}, "scenario 'urban'.*x_range_m"),
        ({"snr": 10}, "snr_db.*got 'snr'"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **settings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": [(0, 1), (9, 9)]}, "on top of the array"),
        ({"positions": [(np.nan, 1), (9, 9)]}, "positions must be finite"),
        ({"positions": [(9, 9)]}, r"positions must have shape \(2, 2\)"),
        ({"channels": np.ones((128, 2))}, r"channels must have shape .*\(2, 128\)"),
        ({"channels": np.full((2, 128), np.nan)}, "channels must be finite"),
        ({"snr_db": "high"}, "snr_db"),
        ({"snr": 3}, "an option of reset"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, num_users=2).reset(options=options)


def test_the_picture_marks_served_users():
    env = gym.make(ID, render_mode="rgb_array")
    env.reset(seed=0)
    empty = env.render()
    textbook.finish(baselines.make("sus"), env, None)
    red = [np.all(frame == (214, 39, 40), axis=-1).sum() for frame in (empty, env.render())]
    assert empty.dtype == np.uint8 and red[1] > red[0] + 500


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_gymnasiums_vector_environments(mode):
    envs = gym.make_vec(ID, 2, vectorization_mode=mode, **SMALL)
    envs.reset(seed=5)
    rewards = envs.step([1, 2])[1]
    envs.close()
    single = gym.make(ID, **SMALL)
    single.reset(seed=6)
    assert rewards[1] == single.step(2)[1]


def test_subproc_vec_env_gives_masks():
    from sb3_contrib.common.maskable.utils import get_action_masks
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    envs = make_vec_env(ID, 2, env_kwargs=SMALL, **options)
    envs.reset()
    envs.step(np.array([1, 2]))
    masks = get_action_masks(envs)
    envs.close()
    assert np.argwhere(~masks).tolist() == [[0, 1], [1, 2]]


def test_imports_are_light_and_the_physics_needs_no_gymnasium():
    code = """
import sys
sys.modules["gymnasium"] = None
import numpy as np, ma_gym, baselines
drop = ma_gym.draw_drop(ma_gym.Settings(), np.random.default_rng(0))
assert baselines.make("sus").schedule(drop).sum_se > 80
assert not {"torch", "matplotlib", "agents"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
