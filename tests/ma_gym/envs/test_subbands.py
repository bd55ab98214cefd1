"""Subbands and the sounding period, on the tasks without queues and on the user's own channels."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import textbook
from textbook import SMALL

import baselines
import ma_gym
from agents.playing import score
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.wrappers import PriorityActions

FAIR = "ModularMIMOSchedFair-v0"
BAND = {"num_subbands": 3, "bandwidth_hz": 300e6}


def by_subband(env, policy):
    """Play an episode. Return each subband's true channels and solution, and all rewards."""
    observation, seen, rewards = env.reset(seed=0)[0], [], []
    while env.is_running:
        if (action := policy(observation, env)) == env.num_users:
            seen.append((env.true_channels, env.solution()))
        observation, reward, _, _, info = env.step(action)
        assert observation in env.observation_space
        rewards.append(reward)
    return seen, rewards, info


def test_a_beam_made_at_the_carrier_loses_gain_beside_it():
    array, positions = (
        ma_gym.ModularArray(),
        ma_gym.Settings().region.sample(np.random.default_rng(0), 3000),
    )
    beams, kept = ma_gym.line_of_sight(array, positions), []
    for offset_hz in (12.5e6, 25e6, 50e6, 100e6):
        channels = ma_gym.line_of_sight(array, positions, frequency_hz=15e9 + offset_hz)
        kept.append(np.mean(np.abs(np.vecdot(channels, beams) / np.vecdot(beams, beams)) ** 2))
    assert kept == pytest.approx([0.97, 0.90, 0.66, 0.33], abs=0.015)


def test_subbands_keep_the_carriers_spacing_and_amplitude():
    assert ma_gym.subband_frequencies_hz(15e9, 100e6, 4) - 15e9 == pytest.approx(
        np.array([-3, -1, 1, 3]) * 12.5e6
    )
    array, place, frequency_hz = ma_gym.ModularArray(3), np.array([(300.0, 200)]), 16e9
    distances = np.hypot(300, 200 - array.element_y_m)
    right = np.exp(-2j * np.pi * distances * frequency_hz / 299_792_458) / np.hypot(300, 200)
    for model, tolerance in (("spherical", 1e-9), ("modular", 1e-3)):
        found = ma_gym.line_of_sight(array, place, model, frequency_hz=frequency_hz)[0]
        np.testing.assert_allclose(found, right, rtol=tolerance)


@pytest.mark.parametrize("more", [{}, {"csi_error_db": -10, "precoder": "rzf"}, {"link": "nr"}])
def test_the_sum_se_is_that_of_the_whole_band(more):
    env = gym.make(DEFAULT_ID, **SMALL | BAND | more).unwrapped
    seen, rewards, info = by_subband(env, policy := baselines.make("zfs"))
    sinr = np.zeros((24, 3))
    for index, (channels, solution) in enumerate(seen):
        frequency_hz = 15e9 + (index - 1) * 100e6
        right = ma_gym.line_of_sight(env.settings.array, env.positions, frequency_hz=frequency_hz)
        np.testing.assert_allclose(channels, right)
        sinr[solution.users, index] = solution.sinr
    total = np.log2(1 + sinr).sum() / 3
    if "link" in more:
        total = sum(textbook.block_rate(row, row) for row in sinr)
    assert len(seen) == 3 and sum(rewards) == pytest.approx(total) == info["sum_se"]
    assert info["num_served"] == pytest.approx(np.count_nonzero(sinr) / 3)
    assert score(policy, env, 0)["sum_se"] == pytest.approx(total)


def test_the_fair_task_credits_the_mean_over_the_subbands():
    env = gym.make(FAIR, num_slots=2, **SMALL | BAND).unwrapped
    seen, rewards, info = by_subband(env, baselines.make("weighted-zfs"))
    rates = np.zeros(24)
    for _, solution in seen:
        rates[solution.users] += solution.rates / 6
    assert len(seen) == 6 and env.average_rates == pytest.approx(rates)
    assert sum(rewards) == pytest.approx(info["utility"])


@pytest.mark.parametrize("env_id", [DEFAULT_ID, FAIR])
def test_priorities_fill_every_subband_alone_and_in_a_vector(env_id):
    env = PriorityActions(gym.make(env_id, **SMALL | BAND))
    envs = gym.make_vec(env_id, 2, actions="priorities", **SMALL | BAND)
    env.reset(seed=0), envs.reset(seed=0)
    observation, reward, terminated, _, info = env.step(np.zeros(24))
    many = envs.step(np.zeros((2, 24)))
    assert terminated if env_id == DEFAULT_ID else info["slot"] == 1
    assert np.array_equal(many[0][0], observation) and many[1][0] == reward > 0
    assert many[4]["sum_se"][0] == info["sum_se"]


def test_a_vector_of_admissions_gives_the_single_episodes():
    ours, theirs = (
        gym.make_vec(DEFAULT_ID, 2, vectorization_mode=mode, **SMALL | BAND)
        for mode in ("vector_entry_point", "sync")
    )
    ours.reset(seed=0), theirs.reset(seed=0)
    for actions in np.random.default_rng(0).choice([1, 5, 7, 24], (30, 2)):
        found, right = ours.step(actions), theirs.step(actions)
        assert all(map(np.array_equal, found[:4], right[:4]))
        assert np.array_equal(found[4]["sum_se"], right[4]["sum_se"])


def test_subbands_share_scatterers_and_phase_errors():
    more = {"num_subbands": 2, "bandwidth_hz": 1, "rician_factor_db": 0, "phase_error_deg": 30}
    env, seen = gym.make(DEFAULT_ID, **SMALL | more).unwrapped, []
    env.reset(seed=0)
    for _ in range(2):
        seen.append((env.channels, env.true_channels))
        env.step(24)
    np.testing.assert_allclose(*seen, atol=1e-6)


@pytest.mark.parametrize(
    ("axes", "order"),
    [
        ("drops,subcarriers,snapshots,users,antennas", (0, 1, 2, 3, 4)),
        ("users,snapshots,antennas,drops,subcarriers", (3, 2, 4, 0, 1)),
        ("sionna", (0, 3, 4, 2, 1)),
    ],
)
@pytest.mark.filterwarnings("ignore:.* is laid out as deepmimo")
def test_own_subcarriers_become_subbands(axes, order):
    channels = textbook.gaussian(np.random.default_rng(0), 2, 12, 2, 5, 4)
    given = channels.transpose(order)
    if axes == "sionna":
        given = given[:, :, None, None].conj()
    env = gym.make(DEFAULT_ID, channels=given, axes=axes, num_subbands=3).unwrapped
    places = set()
    for seed in range(4):
        env.reset(seed=seed)
        for subcarrier in (2, 6, 10):
            ((drop, time),) = np.argwhere(
                (channels[:, subcarrier] == env.channels).all(axis=(2, 3))
            )
            places.add((seed, drop, time))
            env.step(5)
    assert len(places) == len({place[1:] for place in places}) == 4
    with pytest.raises(ValueError, match="at most 12, the number of your subcarriers"):
        env.configure(num_subbands=13)


def test_flat_channels_get_a_warning_and_layered_ones_none():
    channels = textbook.gaussian(np.random.default_rng(0), 2, 24, 16)
    with pytest.warns(UserWarning, match="no axis of subcarriers"):
        gym.make(DEFAULT_ID, channels=channels, num_subbands=2)
    with pytest.warns(UserWarning, match="generator's drop is flat"):
        gym.make(DEFAULT_ID, generator=lambda rng: ma_gym.Drop(channels[0], 0), num_subbands=2)
    env = gym.make(DEFAULT_ID, num_subbands=2, **SMALL).unwrapped
    with pytest.warns(UserWarning, match="holds for every subband"):
        env.reset(options={"channels": channels[0]})
    with warnings.catch_warnings(action="error"):
        env.reset(options={"channels": channels})
    env.step(24)
    assert np.array_equal(env.channels, channels[1])
    with pytest.warns(UserWarning, match="bandwidth_hz has no effect"):
        gym.make(DEFAULT_ID, bandwidth_hz=1e8)


def test_a_task_that_knows_nothing_of_subbands_says_so():
    class OwnSlots(ma_gym.SchedulingEnv):
        def next_slot(self):
            return False

    class OwnReward(ma_gym.SchedulingEnv):
        def worth(self):
            return len(self.admitted)

    with pytest.raises(ValueError, match="num_subbands must be 1"):
        OwnSlots(num_subbands=2)
    with pytest.warns(UserWarning, match="describe one subband"):
        OwnReward(num_subbands=2)


@pytest.mark.parametrize("env_id", [FAIR, "ModularMIMOSchedTraffic-v1"])
@pytest.mark.parametrize("errors", [None, -20])
def test_between_soundings_the_channel_moves_and_the_estimate_does_not(env_id, errors):
    more = {"sounding_period": 3, "speed_m_per_s": 4, "csi_error_db": errors}
    env, known, true = gym.make(env_id, **SMALL | more).unwrapped, [], []
    env.reset(seed=0)
    for _ in range(7):
        known.append(env.channels.tobytes() + env.positions.tobytes())
        true.append(env.true_channels.tobytes())
        env.fill_slot(np.zeros(24))
        solution = env.solution()
        right = ma_gym.sinr_rates(
            env.true_channels[solution.users], solution.precoders, solution.powers
        )
        assert env.rates == pytest.approx(right)
        env.step(24)
    assert [known.index(each) for each in known] == [0, 0, 0, 3, 3, 3, 6] and len(set(true)) == 7
    with pytest.warns(UserWarning, match="sounding_period has no effect"):
        gym.make(env_id, sounding_period=3, speed_m_per_s=0)
