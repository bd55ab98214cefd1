from dataclasses import replace

import numpy as np
import pytest
import textbook
from hypothesis import given
from hypothesis import strategies as st

from ma_gym import Drop, ZeroForcing, check_solution, sinr_rates, waterfill
from ma_gym.compiled import products

seeds = st.integers(0, 2**32 - 1)


@st.composite
def drops(draw):
    """A drop with no more users than antennas, so that all can be admitted."""
    rng = np.random.default_rng(draw(seeds))
    antennas = draw(st.integers(1, 20))
    users = draw(st.integers(1, antennas))
    channels = textbook.gaussian(rng, users, antennas) * 10 ** rng.uniform(-2, 0, (users, 1))
    weights = rng.uniform(0.1, 10, users) if draw(st.booleans()) else None
    return Drop(channels, draw(st.floats(-30, 80)), weights=weights)


@given(drops())
def test_the_schur_update_matches_the_pseudo_inverse(drop):
    zf = ZeroForcing(drop, range(drop.num_users))
    precoders, powers, rates = textbook.zero_force(drop.channels, drop.snr_db, drop.weights)
    solution = zf.solution()
    np.testing.assert_allclose(solution.precoders, precoders, atol=1e-9)
    np.testing.assert_allclose(solution.powers, powers, atol=1e-8 * drop.power)
    assert zf.sum_se == pytest.approx(rates @ drop.weights, rel=1e-9, abs=0)
    gram = drop.channels.conj() @ drop.channels.T
    np.testing.assert_allclose(zf.inverse_gram() @ gram, np.eye(len(gram)), atol=1e-7)


@given(drops())
def test_there_is_no_interference_and_the_budget_is_met(drop):
    solution = ZeroForcing(drop, range(drop.num_users)).solution()
    received = np.abs(drop.channels.conj() @ solution.precoders)
    assert np.max(received - np.diag(received.diagonal())) < 1e-12
    assert solution.powers.sum() == pytest.approx(drop.power, rel=1e-12, abs=0)
    np.testing.assert_allclose(check_solution(drop, solution), solution.rates, rtol=1e-8)


@given(drops(), seeds)
def test_the_order_of_admission_does_not_matter(drop, seed):
    shuffled = ZeroForcing(drop, np.random.default_rng(seed).permutation(drop.num_users))
    expected = ZeroForcing(drop, range(drop.num_users)).sum_se
    assert shuffled.sum_se == pytest.approx(expected, rel=1e-9, abs=0)


@given(seeds, st.integers(1, 50), st.floats(-6, 8))
def test_waterfilling_meets_its_optimality_conditions(seed, count, exponent):
    rng = np.random.default_rng(seed)
    gains, weights = 10 ** rng.uniform(-12, 3, count), rng.uniform(0.1, 10, count)
    powers = waterfill(gains, 10**exponent, weights)
    slopes = weights / (powers + 1 / gains)
    assert powers.min() >= 0
    assert powers.sum() == pytest.approx(10**exponent, rel=1e-12, abs=0)
    np.testing.assert_allclose(slopes[powers > 0], slopes.max(), rtol=1e-12)


def test_waterfilling_gives_a_dead_channel_nothing():
    assert waterfill([0, 1, 1], 4).tolist() == [0, 2, 2]
    with pytest.raises(ValueError, match="gains"):
        waterfill([np.nan], 1)


@given(seeds, st.integers(0, 9), st.integers(1, 21))
def test_the_products_match_numpy(seed, count, length):
    rng = np.random.default_rng(seed)
    rows, vector = textbook.gaussian(rng, count, length), textbook.gaussian(rng, length)
    scratch, out = np.empty((2, length), complex), np.empty(count, complex)
    energy = products.inner_products(rows, vector, scratch, out, np.inf)
    np.testing.assert_allclose(out, rows.conj() @ vector, atol=1e-12)
    assert energy == pytest.approx(np.vdot(out, out).real)
    expected = vector - out @ rows
    products.subtract_combination(rows, out, scratch, vector)
    np.testing.assert_allclose(vector, expected, atol=1e-12)


def test_trying_a_user_changes_nothing():
    drop = Drop(textbook.gaussian(np.random.default_rng(0), 5, 4), 10)
    zf = ZeroForcing(drop, [3, 1])
    assert zf.sum_se_with(0) == pytest.approx(textbook.sum_se(drop.channels[[3, 1, 0]], 10))
    assert zf.residual_gain(2) == pytest.approx(textbook.residual_gains(drop.channels, [3, 1])[2])
    assert zf.sum_se_with(3) == -np.inf
    with pytest.raises(ValueError, match="user 3 cannot be admitted"):
        zf.admit(3)
    assert zf.solution().sum_se == pytest.approx(textbook.sum_se(drop.channels[[3, 1]], 10))


def test_sinr_rates_count_interference():
    # Both beams point along the first antenna, where user 0 has gain 4 and user 1 has gain 1.
    rates = sinr_rates([[2j, 0], [1, 1]], [[1, 1], [0, 0]], [3, 5])
    np.testing.assert_allclose(rates, np.log2([1 + 12 / 21, 1 + 5 / 4]))


def test_check_solution_refuses_what_is_not_feasible():
    drop = Drop(textbook.gaussian(np.random.default_rng(0), 3, 4), 10)
    good = ZeroForcing(drop, [0, 2]).solution()
    for name, value in [
        ("powers", good.powers * 1.01),
        ("precoders", good.precoders * 2),
        ("users", [1, 1]),
    ]:
        with pytest.raises(ValueError, match=name):
            check_solution(drop, replace(good, **{name: value}))
