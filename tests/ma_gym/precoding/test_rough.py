"""Single precision must not show: the same episode, with every user in double precision."""

import gymnasium as gym
import numpy as np
import pytest
import textbook

from ma_gym import ModularArray, line_of_sight

ID = "ma_gym:ModularMIMOSched-v0"


def twins(options=None, **settings):
    rough, exact = (gym.make(ID, **settings).unwrapped for _ in range(2))
    for env in (rough, exact):
        env.reset(seed=1, options=options)
    exact.slot.rough.is_on[0] = False
    return rough, exact


def admit_all(rough, exact):
    """Returns the largest difference in an observation."""
    largest = 0
    for user in range(rough.num_users):
        if exact.is_running and exact.action_masks()[user]:
            (seen, *rest, info), (right, *expected, right_info) = rough.step(user), exact.step(user)
            assert rest == expected
            np.testing.assert_array_equal(info["action_mask"], right_info["action_mask"])
            largest = max(largest, np.abs(seen - right).max())
    return largest


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"snr_db": 80},
        {"snr_db": -30},
        {"scenario": "far", "snr_db": 60, "module_size": 16, "module_separation": 16},
        {"channel_model": "planar", "angle_range_deg": (0, 5), "snr_db": 150},
        {"reference_gain_db": -250, "snr_db": 250},
        {"reference_gain_db": 100, "snr_db": -60, "num_users": 37, "num_modules": 3},
    ],
)
def test_filling_the_array_gives_the_same_rewards_and_masks(settings):
    assert 0 < admit_all(*twins(**settings)) < 2e-4


@pytest.mark.parametrize("decades", [0, 2, 29])
def test_unequal_gains_and_users_who_nearly_coincide(decades):
    rng = np.random.default_rng(0)
    places = np.repeat(rng.uniform(10, 50, (10, 2)), 4, axis=0) + 10 ** rng.uniform(-9, -1, (40, 2))
    channels = line_of_sight(ModularArray(), places) * 10 ** rng.uniform(-decades, decades, (40, 1))
    channels[5] = 0
    assert admit_all(*twins({"channels": channels}, num_users=40, snr_db=100)) < 2e-4


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("short_of_half_a_turn", [0, 1e-12, 1e-9, 1e-6, 1e-3])
def test_a_user_in_line_with_the_array(sign, short_of_half_a_turn):
    turns = np.linspace(-3, 3, 12)
    turns[4] = sign * (np.pi - short_of_half_a_turn)
    channels = np.exp(1j * np.outer(turns, np.arange(8)))
    assert admit_all(*twins({"channels": channels}, num_users=12, num_modules=2)) < 2e-4


@pytest.mark.parametrize("taper", [0.5, 1 - 1e-6])
def test_a_channel_that_fades_along_the_module_stays_in_double_precision(taper):
    channels = np.exp(1j * np.outer(np.linspace(-3, 3, 12), np.arange(8)))
    channels[7] *= taper ** np.arange(8)
    assert admit_all(*twins({"channels": channels}, num_users=12, num_modules=2)) == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"channel_model": "spherical"},
        {"rician_factor_db": 80},
        {"num_modules": 5, "module_size": 3},
    ],
)
def test_other_channels_stay_in_double_precision(settings):
    assert admit_all(*twins(num_users=30, **settings)) == 0


def test_priorities_choose_by_exact_values_after_rough_steps():
    rough, _ = twins()
    for user in range(20):
        rough.step(user)
    rough.fill_slot(np.zeros(300))
    allowed, residuals = rough.slot.candidates[:2]
    expected = textbook.residual_gains(rough.channels, rough.admitted)
    np.testing.assert_allclose(residuals[allowed], expected[allowed], rtol=1e-10)
