"""Uneven arrays, multipath and imperfect channel knowledge."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import textbook
from textbook import SMALL

import agents
import baselines
from ma_experiments import evaluate
from ma_gym import ModularArray, Settings, draw_drop, line_of_sight, sinr_rates

NOISY = "ma_gym:ModularMIMOSchedNoisy-v0"


def channels(seed=0, **settings):
    return draw_drop(Settings(**settings), np.random.default_rng(seed)).channels


def test_modules_at_given_offsets_are_those_of_a_full_array():
    full = ModularArray()
    some = channels(module_offsets_m=full.module_y_m[[20, 3, 4]])
    np.testing.assert_allclose(some, channels().reshape(300, 32, 4)[:, [3, 4, 20]].reshape(300, 12))
    with pytest.raises(ValueError, match="the modules overlap"):
        Settings(module_offsets_m=(0, 0.03))


def test_an_infinite_rician_factor_is_exactly_line_of_sight():
    assert np.array_equal(channels(rician_factor_db=np.inf), channels())


@pytest.mark.parametrize("factor_db", [-10, 3])
def test_the_rician_factor_splits_the_same_mean_gain(factor_db):
    direct, mixed, factor = channels(), channels(rician_factor_db=factor_db), 10 ** (factor_db / 10)
    indirect = mixed - np.sqrt(factor / (1 + factor)) * direct
    shares = np.sum(np.abs(indirect) ** 2, axis=1) / np.sum(np.abs(direct) ** 2, axis=1)
    assert shares.mean() == pytest.approx(1 / (1 + factor), rel=0.05)
    assert np.linalg.matrix_rank(indirect, tol=1e-9) == 20  # The scatterers are shared.


def test_a_scatterer_is_seen_in_the_near_field():
    spot = {
        "distance_range_m": (12, 12),
        "angle_range_deg": (0, 0),
        "positions": np.array([[40, 9]]),
    }
    (h,) = channels(rician_factor_db=-300, num_scatterers=1, **spot)
    (toward,) = line_of_sight(ModularArray(), [(12, 0)])
    assert abs(np.vdot(h, toward)) == pytest.approx(np.linalg.norm(h) * np.linalg.norm(toward))


def test_the_errors_have_the_stated_sizes():
    env = gym.make(NOISY).unwrapped
    env.reset(seed=0)
    assert np.array_equal(env.true_channels, channels())
    assert np.mean(np.abs(env.channels / env.true_channels - 1) ** 2) == pytest.approx(
        0.1, rel=0.03
    )
    settings = {"csi_error_db": None, "phase_error_deg": 10, "num_modules": 500, "num_users": 3}
    env = gym.make(NOISY, **settings).unwrapped
    env.reset(seed=0)
    turns = (env.channels / env.true_channels).reshape(3, 500, 4)
    np.testing.assert_allclose(turns / turns[:1, :, :1], 1)
    assert np.angle(turns, deg=True).std() == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("errors", [{}, {"csi_error_db": -60}, {"phase_error_deg": 20}])
def test_rewards_are_true_rates_of_precoders_made_from_the_estimate(errors):
    env, total = gym.make(NOISY, **SMALL, **errors).unwrapped, 0
    env.reset(seed=0)
    for user in range(16):
        observation, reward, _, _, info = env.step(user)
        total += reward
        precoders, powers, _ = textbook.zero_force(env.channels[: user + 1], 45)
        rates = sinr_rates(env.true_channels[: user + 1], precoders, powers)
        assert observation in env.observation_space
        assert total == pytest.approx(info["sum_se"]) == pytest.approx(rates.sum(), rel=1e-9)
        np.testing.assert_allclose(env.solution().rates, rates, rtol=1e-8)


@pytest.mark.parametrize("name", [*baselines.NAMES, "pretrained-noisy"])
@pytest.mark.filterwarnings("ignore:.* points the modules")
@pytest.mark.filterwarnings("ignore:.* ranks queues")
def test_the_truth_does_not_leak(name):
    """With the same estimate, another truth changes the rewards and nothing else."""
    envs = [gym.make(NOISY, num_users=12, num_modules=2).unwrapped for _ in range(2)]
    first, _ = envs[0].reset(seed=0)
    other = 7 * textbook.gaussian(np.random.default_rng(0), 12, 8)
    known = {"estimates": envs[0].channels, "positions": envs[0].positions}
    observations = [first, envs[1].reset(seed=1, options=known | {"channels": other})[0]]
    policies = [
        baselines.make(name) if name in baselines.NAMES else agents.load(name) for _ in envs
    ]
    done = False
    while not done:
        assert np.array_equal(*observations)
        assert np.array_equal(*(env.action_masks() for env in envs))
        actions = [p(o, env) for p, o, env in zip(policies, observations, envs, strict=True)]
        assert actions[0] == actions[1]
        steps = [env.step(actions[0]) for env in envs]
        observations, done = [step[0] for step in steps], steps[0][2]
    assert steps[0][4]["sum_se"] != steps[1][4]["sum_se"]


def test_robust_zfs_is_zfs_on_exact_channels():
    drop = draw_drop(Settings(num_users=60), np.random.default_rng(0))
    assert np.array_equal(
        *(baselines.make(name).select(drop).users for name in ("zfs", "robust-zfs"))
    )


def test_on_the_hard_preset_plain_zfs_admits_too_many():
    results = evaluate(["robust-zfs", "zfs"], env=NOISY, drops=6, workers=1)
    assert results.mean("zfs", 45, "num_served").value == pytest.approx(95, abs=2)
    assert results.percent_above("zfs", 45).value < -4


def test_many_scatterers_need_no_table_of_all_paths():
    settings = Settings(num_users=4000, rician_factor_db=0, num_scatterers=1000)
    draw_drop(Settings(), np.random.default_rng(0))  # It loads the kernels.
    tracemalloc.start()
    channels = draw_drop(settings, np.random.default_rng(0)).channels
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * channels.nbytes
    gains = np.sum(np.abs(channels) ** 2, axis=1)
    assert gains[:500].mean() == pytest.approx(gains[-500:].mean(), rel=0.3)
