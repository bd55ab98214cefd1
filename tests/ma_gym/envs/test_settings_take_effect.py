"""A setting works, or says that it does not."""

import re

import gymnasium as gym
import numpy as np
import pytest
import textbook
from textbook import SMALL

import baselines
from ma_gym import Drop, Settings
from ma_gym.envs.registration import DEFAULT_ID

FAIR = "ModularMIMOSchedFair-v0"
CHANNELS = np.random.default_rng(0).normal(size=(3, 4, 2)) @ [1, 1j]
POSITIONS = np.array([(10.0, 0), (20, 5)])


def fixed(rng):
    return Drop(CHANNELS, 10)


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        (DEFAULT_ID, {"num_scatterers": 5}, "num_scatterers has no effect without rician"),
        (DEFAULT_ID, {"positions": POSITIONS, "scenario": "far"}, "scenario has no effect"),
        (DEFAULT_ID, {"module_offsets_m": (0, 1), "module_separation": 20}, "module_separation"),
        (
            DEFAULT_ID,
            {"channels": CHANNELS, "carrier_hz": 28e9},
            "carrier_hz has no effect on your",
        ),
        (DEFAULT_ID, {"channels": CHANNELS, "num_modules": 8}, "num_modules has no effect on your"),
        (DEFAULT_ID, {"snr_db": 3, "variations": [{"snr_db": 9}]}, "snr_db .* variations sets it"),
        (FAIR, {"speed_m_per_s": 0, "slot_s": 1}, "slot_s has no effect while users stand still"),
        (FAIR, {"channels": CHANNELS, "speed_m_per_s": 1}, "speed_m_per_s has no effect"),
        *(
            (FAIR, {"generator": fixed, "num_users": 3, name: value}, f"{name} .* a generator")
            for name, value in {
                "snr_db": 0,
                "rician_factor_db": 3,
                "channel_model": "planar",
                "reference_gain_db": 20,
                "speed_m_per_s": 1,
                "channels": CHANNELS,
            }.items()
        ),
    ],
)
def test_an_idle_setting_gets_a_warning(env_id, keywords, message):
    with pytest.warns(UserWarning) as caught:
        gym.make(env_id, **keywords).reset(seed=0)
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_settings_that_work_get_no_warning():
    gym.make(DEFAULT_ID, num_scatterers=5, rician_factor_db=3).reset()
    gym.make(DEFAULT_ID, channels=CHANNELS, num_modules=1, snr_db=9, variations=[{}, {"snr_db": 1}])
    gym.make(FAIR, positions=POSITIONS, scenario="rectangle").reset()
    gym.make("ModularMIMOSchedNoisy-v0", generator=fixed, num_users=3).reset()


def test_normalize_says_that_it_passes_over_the_option_channels():
    env = gym.make(DEFAULT_ID, channels=CHANNELS, normalize=True)
    with pytest.warns(UserWarning, match="normalize has no effect on the option channels"):
        env.reset(options={"channels": CHANNELS})


def test_given_estimates_do_not_stay_frozen_while_users_move():
    env, policy = gym.make(FAIR, **SMALL), baselines.make("weighted-zfs")
    observation, _ = env.reset(seed=0)
    truth = env.unwrapped.channels
    _, exact = textbook.finish(policy, env, observation)
    with pytest.warns(UserWarning, match="first slot only"):
        _, given = textbook.finish(policy, env, env.reset(seed=0, options={"estimates": truth})[0])
    assert given["sum_se"] == pytest.approx(exact["sum_se"])


def test_a_generators_weights_decide_power_and_reward():
    weights = np.array([5.0, 1, 0.2])
    env = gym.make(
        DEFAULT_ID, num_users=3, generator=lambda rng: Drop(CHANNELS, 10, weights=weights)
    )
    env.reset()
    rewards, infos = zip(
        *((result[1], result[4]) for result in map(env.step, range(3))), strict=True
    )
    gains = 1 / np.linalg.inv(CHANNELS.conj() @ CHANNELS.T).diagonal().real
    rates = np.log2(1 + gains * textbook.waterfill(gains, 10, weights))
    assert (sum(rewards), infos[-1]["sum_se"]) == pytest.approx((weights @ rates, rates.sum()))


def test_configure_and_variations_give_the_episodes_of_those_settings():
    def first(env, seed):
        env.reset(seed=seed)
        return env.unwrapped.drop.snr_db, env.unwrapped.drop.num_antennas

    env = gym.make(DEFAULT_ID, **SMALL)
    env.unwrapped.configure(snr_db=3)
    env.unwrapped.configure(scenario="far")
    made = gym.make(DEFAULT_ID, snr_db=3, scenario="far", **SMALL)
    assert np.array_equal(env.reset(seed=1)[0], made.reset(seed=1)[0])
    env = gym.make(DEFAULT_ID, variations=[{"snr_db": 1}, {"num_modules": 1}], **SMALL)
    assert {first(env, seed) for seed in range(9)} == {(1, 16), (25, 4)}
    with pytest.raises(ValueError, match="the variations set it"):
        env.unwrapped.configure(snr_db=3)
    with pytest.raises(ValueError, match="observation's shape"):
        gym.make(DEFAULT_ID, variations=[{"csi_error_db": -10}])


def test_changed_settings_share_the_users_data():
    settings = Settings(channels=CHANNELS)
    assert settings.changed({"snr_db": 3}).data is settings.data
    assert np.array_equal(settings.changed({"conjugate": True}).data.channels[0], CHANNELS.conj())


def test_an_unknown_keyword_is_a_type_error_and_a_value_error():
    with pytest.raises(TypeError, match="got an unexpected keyword argument 'frameskip'") as caught:
        gym.make(DEFAULT_ID, frameskip=1)
    assert isinstance(caught.value, ValueError)
