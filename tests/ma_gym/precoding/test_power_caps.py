"""Waterfilling under power caps, and the selection by priority."""

import gymnasium as gym
import numpy as np
import pytest
import textbook
from hypothesis import given, settings
from hypothesis import strategies as st

import baselines
from ma_gym import ZeroForcing
from ma_gym.precoding.waterfilling import capped_waterfill
from ma_gym.selection.priority import admit_by_priority

BUSY = {"num_users": 16, "num_modules": 2, "bitrate_bps": 25e6, "snr_db": 40}


@settings(max_examples=400)
@given(st.integers(0, 10**6), st.integers(1, 40), st.floats(-8, 8), st.booleans())
def test_capped_waterfilling_meets_its_optimality_conditions(seed, count, exponent, ties):
    rng, power = np.random.default_rng(seed), 10**exponent
    exponents = rng.uniform(-4, 4, (2, count))
    inverse_gains, sinr_caps = 10 ** (exponents.round() if ties else exponents)
    powers, room = np.empty(count), inverse_gains * sinr_caps
    level = capped_waterfill(inverse_gains, sinr_caps, power, powers)
    assert np.all((powers >= 0) & (powers <= room))
    rounding = 2e-15 * inverse_gains[powers > 0].sum()  # A power is the level less an inverse gain.
    assert powers.sum() == pytest.approx(min(power, room.sum()), rel=1e-12, abs=rounding)
    # No power can move from one who has some to one who has room and would gain more from it.
    tops = inverse_gains + powers
    assert tops[powers > 0].max() <= min(tops[powers < room], default=np.inf) * (1 + 1e-12)
    np.testing.assert_allclose(
        powers, np.clip(level - inverse_gains, 0, room), atol=1e-11 * inverse_gains.max()
    )


def busy_drop(seed):
    env = gym.make("ModularMIMOSchedTraffic-v0", **BUSY).unwrapped
    env.reset(seed=seed)
    for _ in range(12):
        env.fill_slot(np.zeros(16))
        env.step(16)
    return env.drop


def rates(drop, users):
    return textbook.capped(drop.channels[users], drop.snr_db, drop.queues.backlog[users])[2]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:Priorities are logarithms")
def test_each_admission_most_raises_the_weighted_sum_of_rates(seed):
    drop, log_weights = busy_drop(seed), np.random.default_rng(seed).normal(size=16)
    zf = ZeroForcing(drop)
    admit_by_priority(zf, log_weights + 900)
    expected, highest = [], 0
    while len(expected) < 8:
        options = [[*expected, k] for k in drop.queues.users if k not in expected]
        values = [
            (np.exp(log_weights[u]) @ r, u) for u in options if (r := rates(drop, u))[-1] > 1e-9
        ]
        if not values or max(values)[0] <= highest:
            break
        highest, expected = max(values)
    assert expected and zf.users.tolist() == expected
    np.testing.assert_allclose(zf.solution().rates, rates(drop, expected), atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_the_other_schedulers_heed_the_ceilings(seed):
    drop = busy_drop(seed)
    equal = ZeroForcing(drop)
    admit_by_priority(equal, np.zeros(16))
    found = {n: baselines.make(n).select(drop) for n in ("zfs", "robust-zfs", "swap", "exhaustive")}
    for zf in found.values():
        assert set(zf.users) <= set(drop.queues.users)
        assert zf.sum_se == pytest.approx(rates(drop, zf.users).sum())
    zfs, robust, swap, best = (zf.sum_se for zf in found.values())
    assert zfs == pytest.approx(robust) == pytest.approx(equal.sum_se)
    assert zfs - 1e-9 <= swap <= best + 1e-9
