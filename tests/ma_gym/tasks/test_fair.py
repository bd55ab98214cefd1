import gymnasium as gym
import numpy as np
import pytest
import textbook
from textbook import SMALL

import baselines
from ma_experiments import evaluate
from ma_gym import Drop, line_of_sight, sinr_rates

FAIR = "ma_gym:ModularMIMOSchedFair-v0"


@pytest.mark.parametrize("more", [{}, {"csi_error_db": -15, "rician_factor_db": 5}])
@pytest.mark.parametrize("name", ["weighted-zfs", "sus"])
def test_rewards_add_up_to_the_utility_of_independently_computed_rates(name, more):
    env, policy = gym.make(FAIR, num_slots=12, **SMALL, **more).unwrapped, baselines.make(name)
    observation, _ = env.reset(seed=0)
    totals, returned, done = np.zeros(24), 0, False
    while not done:
        action = policy(observation, env)
        if action == 24:
            users = env.admitted
            weights = 1 / (12e-3 + totals[users])
            precoders, powers, _ = textbook.zero_force(env.channels[users], 25, weights)
            totals[users] += sinr_rates(env.true_channels[users], precoders, powers)
        observation, reward, done, _, info = env.step(action)
        returned += reward
        assert observation in env.observation_space
    rates = totals / 12
    expected = {
        "slot": 12,
        "utility": np.log(1 + rates / 1e-3).sum(),
        "sum_se": rates.sum(),
        "geometric_mean_rate": rates.prod() ** (1 / 24),
        "jain_index": rates.mean() ** 2 / np.mean(rates**2),
        "rate_5th_percentile": np.percentile(rates, 5),
        "never_served": np.mean(rates == 0),
    }
    assert {key: info[key] for key in expected} == pytest.approx(expected)
    assert returned == pytest.approx(expected["utility"])
    np.testing.assert_allclose(env.average_rates, rates, rtol=1e-7)


@pytest.mark.parametrize("scenario", ["urban", "rectangle"])
def test_users_move_at_their_speed_and_stay_in_the_region(scenario):
    env = gym.make(FAIR, num_slots=200, scenario=scenario, **SMALL).unwrapped
    env.reset(seed=0)
    path = [env.positions]
    while not env.step(24)[2]:
        path.append(env.positions)
    strides = np.linalg.norm(np.diff(path, axis=0), axis=-1)
    assert len(path) == 200 and set(strides.round(9).ravel()) == {0, 1} and strides.mean() > 0.9
    x, y = np.transpose(path)
    depth, side = (np.hypot(x, y), np.degrees(np.arctan2(y, x))) if scenario == "urban" else (x, y)
    assert depth.min() >= 10 and depth.max() <= 60 and np.abs(side).max() <= 60
    assert np.array_equal(env.channels, line_of_sight(env.settings.array, env.positions))


def test_round_robin_gives_everyone_the_same_number_of_turns():
    env, policy = gym.make(FAIR, num_slots=6, **SMALL), baselines.make("round-robin", group_size=8)
    observation, turns, done = env.reset(seed=0)[0], np.zeros(25), False
    while not done:
        action = policy(observation, env)
        turns[action] += 1
        observation, _, done, _, _ = env.step(action)
    assert turns.tolist() == [2] * 24 + [6]


def test_weighted_zfs_takes_the_largest_weighted_gain():
    rng = np.random.default_rng(0)
    drop = Drop(textbook.gaussian(rng, 20, 8), 10, weights=10 ** rng.uniform(-1, 1, 20))
    chosen = baselines.make("weighted-zfs").select(drop).users.tolist()
    assert chosen != baselines.make("zfs").select(drop).users.tolist()
    for n, user in enumerate(chosen):
        options = [[*chosen[:n], k] for k in range(20) if k not in chosen[:n]]
        best = max(options, key=lambda u: textbook.sum_se(drop.channels[u], 10, drop.weights[u]))
        assert best[-1] == user


def test_the_weighted_schedulers_are_the_fair_ones(tmp_path):
    results = evaluate(env=FAIR, drops=3, workers=1, out=tmp_path)
    for name in ("sus", "rss", "zfs"):
        assert results.mean(name, 25, "never_served").value > 0.1
        assert results.mean(f"weighted-{name}", 25, "never_served").value == 0
        assert results.percent_above(f"weighted-{name}", 25, "geometric_mean_rate").value > -10
    assert (tmp_path / "fairness.png").read_bytes().startswith(b"\x89PNG")


def test_given_channels_stay_as_they_are():
    given = textbook.gaussian(np.random.default_rng(0), 5, 4)
    env = gym.make(FAIR, channels=given, num_slots=3)
    _, info = textbook.finish(baselines.make("weighted-zfs"), env, env.reset(seed=0)[0])
    assert info["slot"] == 3 and np.array_equal(env.unwrapped.channels, given)
