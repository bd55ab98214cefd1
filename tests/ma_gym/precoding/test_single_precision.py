"""Single precision must not show: the same episode, with every user in double precision."""

import gymnasium as gym
import numpy as np
import pytest
import textbook

from ma_gym import ModularArray, line_of_sight

ID = "ma_gym:ModularMIMOSched-v0"


def twins(options=None, seed=1, **settings):
    single, exact = (gym.make(ID, **settings).unwrapped for _ in range(2))
    for env in (single, exact):
        env.reset(seed=seed, options=options)
    exact.current_resource.state.single.is_on[0] = False
    return single, exact


def admit_all(single, exact):
    """Returns the largest difference in an observation."""
    largest = 0
    for user in range(single.num_users):
        if exact.is_running and exact.action_masks()[user]:
            (seen, *rest, info), (right, *expected, right_info) = (
                single.step(user),
                exact.step(user),
            )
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


@pytest.mark.parametrize(
    ("seed", "settings"),
    [
        (
            3039,
            {"scenario": "far", "snr_db": 3, "channel_model": "planar"}
            | {"num_modules": 4, "module_size": 8, "module_separation": 64},
        ),
        (5185, {"scenario": "far", "snr_db": 8, "num_modules": 16, "angle_range_deg": (70, 89)}),
    ],
)
def test_the_worst_drops_of_a_random_search(seed, settings):
    assert 0 < admit_all(*twins(seed=seed, **settings)) < 2e-4


@pytest.mark.parametrize("headroom", [1e-2, 1e-4, 1e-6, 1e-8, 1e-10])
def test_users_who_are_barely_worth_serving(headroom):
    rng = np.random.default_rng(0)
    channels = line_of_sight(ModularArray(), rng.uniform(10, 50, (40, 2)))
    level = 100 + 1 / np.vdot(channels[0], channels[0]).real  # Once user 0 is admitted.
    wanted = (1 + headroom * rng.uniform(-1, 1, 39)) / level
    channels[1:] *= np.sqrt(wanted / textbook.residual_gains(channels, [0])[1:])[:, None]
    envs = twins({"channels": channels}, num_users=40, snr_db=20)
    seen, right = (env.step(0)[0] for env in envs)
    assert envs[0].current_resource.state.single.is_on[0]
    np.testing.assert_allclose(seen, right, rtol=0, atol=2e-4)


@pytest.mark.parametrize("gap", [1e-3, 1e-4, 1e-5])
def test_users_who_nearly_coincide_with_one_who_has_no_power(gap):
    turns = np.array([-1, 0.5, 2, *(2 + gap * np.linspace(1, 2, 20))])
    channels = np.exp(1j * np.outer(turns, np.arange(8)))
    channels[2:] /= 10
    envs = twins({"channels": channels}, num_users=23, num_modules=2, snr_db=0)
    for user in range(3):
        seen, right = (env.step(user)[0] for env in envs)
    assert envs[0].current_resource.state.single.is_on[0] and envs[0].solution().num_served == 2
    assert envs[0].action_masks()[3:].all()
    np.testing.assert_allclose(seen, right, rtol=0, atol=2e-4)


@pytest.mark.parametrize("snr_db", [-60, -80, -100])
def test_the_surplus_is_accurate_far_below_the_noise(snr_db):
    """For a small headroom a it is a² / 2, so half the headroom gives a quarter of the surplus."""
    channels = np.diag(np.sqrt([1, 1 - 10 ** (snr_db / 10) / 2])) + 0j
    env = gym.make(ID, num_users=2, num_modules=1, module_size=2, snr_db=snr_db).unwrapped
    surplus = env.reset(options={"channels": channels})[0][:, env.feature_names.index("surplus")]
    np.testing.assert_allclose(surplus, [1, 0.25], rtol=0, atol=2e-4)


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


def test_priorities_choose_by_exact_values_after_single_steps():
    single, _ = twins()
    for user in range(20):
        single.step(user)
    single.fill_slot(np.zeros(300))
    allowed, residuals = single.current_resource.state.candidates[:2]
    expected = textbook.residual_gains(single.channels, single.admitted)
    np.testing.assert_allclose(residuals[allowed], expected[allowed], rtol=1e-10)
