"""`max_layers`, equal power, and the power in dBm."""

from itertools import combinations

import gymnasium as gym
import numpy as np
import pytest
import textbook
from ids import EVERY_ID
from textbook import SMALL

import baselines
import ma_gym
from ma_experiments import evaluate
from ma_gym import Drop, Settings, ZeroForcing
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.selection.priority import admit_by_priority

CHANNELS = textbook.gaussian(np.random.default_rng(0), 9, 6)
SINGLE_SLOT = [name for name in baselines.NAMES if "rank" not in dir(baselines.make(name))]


def equal_sinr(channels, snr_db):
    inverse_gains = np.linalg.inv(channels.conj() @ channels.T).diagonal().real
    return 10 ** (snr_db / 10) / len(channels) / inverse_gains


@pytest.mark.parametrize("name", SINGLE_SLOT)
@pytest.mark.filterwarnings("ignore:.* points the modules")
@pytest.mark.filterwarnings("ignore:.* ranks queues")
def test_every_scheduler_keeps_to_both(name):
    positions = np.random.default_rng(0).uniform(5, 20, (9, 2))
    drop = Drop(CHANNELS, 30, positions, max_layers=3, power_allocation="equal")
    solution = baselines.make(name).schedule(drop)
    assert len(solution.users) == 3 or (name == "random" and len(solution.users) < 3)
    assert solution.sinr == pytest.approx(equal_sinr(CHANNELS[solution.users], 30))
    assert ma_gym.check_solution(drop, solution) == pytest.approx(solution.rates)


@pytest.mark.parametrize("snr_db", [-5, 10])
def test_the_searches_find_the_best_under_equal_power(snr_db):
    def value(users):
        return np.log2(1 + equal_sinr(CHANNELS[list(users)], snr_db)).sum()

    drop = Drop(CHANNELS, snr_db, max_layers=4, power_allocation="equal")
    best = max(value(users) for n in range(1, 5) for users in combinations(range(9), n))
    assert baselines.make("exhaustive").select(drop).sum_se == pytest.approx(best)
    greedy = []
    while len(greedy) < 4:
        user = max(set(range(9)) - set(greedy), key=lambda k: value([*greedy, k]))
        if greedy and value([*greedy, user]) <= value(greedy):
            break
        greedy.append(user)
    assert baselines.make("zfs").select(drop).users.tolist() == greedy
    admit_by_priority(zf := ZeroForcing(drop), np.zeros(9))
    assert zf.users.tolist() == greedy


def test_priorities_plan_the_nr_link_by_its_curve():
    weights = np.exp(np.random.default_rng(1).normal(0, 0.5, 9))

    def value(users):
        sinr = equal_sinr(CHANNELS[users], 28) if users else np.zeros(0)
        return weights[users] @ np.minimum(np.log2(1 + sinr / 10**0.27), 7.41)

    greedy = []
    while len(greedy) < 6:
        user = max(set(range(9)) - set(greedy), key=lambda k: value([*greedy, k]))
        if value([*greedy, user]) <= value(greedy):
            break
        greedy.append(user)
    zf = ZeroForcing(Drop(CHANNELS, 28, link="nr", power_allocation="equal"))
    admit_by_priority(zf, np.log(weights))
    assert zf.users.tolist() == greedy


@pytest.mark.parametrize("env_id", EVERY_ID)
def test_both_hold_on_every_id(env_id):
    env = gym.make(env_id, max_layers=2, power_allocation="equal", **SMALL).unwrapped
    env.reset(seed=0)
    while env.action_masks().sum() < 4:
        env.step(24)
    first, second = np.flatnonzero(env.action_masks())[:2]
    drop, observation = env.drop, env.step(first)[0]
    resource = env.current_resource
    assert observation in env.observation_space
    terminated = env.step(second)[2]
    assert terminated or env.drop is not drop
    assert resource.zf.powers == pytest.approx([drop.power / 2] * 2)


def test_what_cannot_keep_to_them_refuses():
    with pytest.raises(ValueError, match="takes no max_layers"):
        evaluate(["dpc"], max_layers=2, drops=1, workers=1, **SMALL)
    with pytest.raises(ValueError, match="max_layers is 2"):
        solution = ZeroForcing(Drop(CHANNELS, 0), range(3)).solution()
        ma_gym.check_solution(Drop(CHANNELS, 0, max_layers=2), solution)


def test_power_in_dbm():
    assert ma_gym.snr_db_from_power(0, 25e6) == pytest.approx(35.05, abs=0.01)
    settings = Settings(tx_power_dbm=36, bandwidth_hz=100e6)
    assert settings.snr_db == pytest.approx(65.03, abs=0.01)
    assert settings.changed({"noise_figure_db": 5}).snr_db == pytest.approx(settings.snr_db + 4)
    own = Settings(tx_power_dbm=36, bandwidth_hz=100e6, channels=CHANNELS * 1e-4)
    assert own.snr_db == pytest.approx(36 + 174 - 80 - 9)
    sweep = "tx_power_dbm", [0, 10]
    rows = evaluate(["sus"], sweep=sweep, drops=1, workers=1, **SMALL).rows
    assert [row["snr_db"] for row in rows] == pytest.approx([35.05, 45.05], abs=0.01)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tx_power_dbm": 30, "snr_db": 25}, "only one of the two"),
        ({"tx_power_dbm": 30, "variations": [{"snr_db": 25}]}, "only one of the two"),
        ({"tx_power_dbm": 30, "channels": CHANNELS, "normalize": True}, "removes the path loss"),
        ({"noise_figure_db": 5}, "no effect without tx_power_dbm"),
        ({"max_layers": 0}, "max_layers must be"),
        ({"power_allocation": "same"}, "waterfilling, equal"),
        ({"num_subbands": 300}, "num_subbands must be"),
        ({"num_subbands": 200, "num_users": 9000}, "num_subbands x users x antennas"),
        ({"num_subbands": 2, "bandwidth_hz": 4e10}, "bandwidth_hz must be"),
        ({"sounding_period": 2}, "sounding_period"),
        ({"bler_target": 0.2}, "bler_target"),
    ],
)
def test_bad_settings_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(DEFAULT_ID, **keywords)
