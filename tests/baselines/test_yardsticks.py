from itertools import combinations

import numpy as np
import pytest
import textbook

import baselines
from ma_gym import Drop, Settings, draw_drop, sum_capacity


def small_drop(seed, users, antennas, weighted=False):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2, users) if weighted else None
    return Drop(textbook.gaussian(rng, users, antennas), rng.uniform(0, 30), weights=weights)


def value(drop, users):
    users = list(users)
    return textbook.sum_se(drop.channels[users], drop.snr_db, drop.weights[users])


@pytest.mark.parametrize("seed", range(6))
def test_exhaustive_finds_the_best_subset(seed):
    drop = small_drop(seed, 8, 5)
    subsets = [users for size in range(1, 6) for users in combinations(range(8), size)]
    for fixed in ([], [3]):
        best = max(value(drop, users) for users in subsets if set(fixed) <= set(users))
        assert baselines.make("exhaustive").select(drop, fixed).sum_se == pytest.approx(best)


def test_exhaustive_refuses_many_users():
    with pytest.raises(ValueError, match="at most 20 users; got 21"):
        baselines.make("exhaustive").schedule(small_drop(0, 21, 4))


def test_no_single_move_improves_on_swap():
    gains = []
    for seed in range(12):
        drop = small_drop(seed, 16, 6)
        zf = baselines.make("swap").select(drop)
        chosen = set(zf.users.tolist())
        for out in [None, *chosen]:
            for new in [None, *set(range(16)) - chosen]:
                users = (chosen | {new}) - {out, None}
                assert len(users) > 6 or value(drop, users) <= zf.sum_se + 1e-9
        gains.append(zf.sum_se - baselines.make("zfs").select(drop).sum_se)
    assert min(gains) > -1e-9 and max(gains) > 0.01


def test_the_capacity_of_orthogonal_users_is_waterfilling():
    drop = Drop(np.diag([1, 2j, 0.1, 3]), 5)
    capacity, expected = sum_capacity(drop, 1e-7), textbook.sum_se(drop.channels, 5)
    assert capacity.achievable - 1e-12 <= expected <= capacity.upper_bound + 1e-12
    assert capacity.gap <= 1e-7 * expected


@pytest.mark.parametrize("snr_db", [-60, 0, 20, 80])
def test_the_capacity_of_two_users_matches_a_sweep(snr_db):
    drop = Drop(textbook.gaussian(np.random.default_rng(1), 2, 3), snr_db)
    gram, p = drop.channels.conj() @ drop.channels.T, np.linspace(0, drop.power, 20001)
    q, determinant = drop.power - p, np.linalg.det(gram).real
    best = np.log1p(p * gram[0, 0].real + q * gram[1, 1].real + p * q * determinant).max()
    capacity = sum_capacity(drop)
    assert capacity.achievable == pytest.approx(best / np.log(2), rel=1e-4)
    assert capacity.upper_bound >= best / np.log(2) * (1 - 1e-9)


def test_the_capacity_is_about_a_fifth_above_sus():
    drop = draw_drop(Settings(), np.random.default_rng(0))
    capacity = sum_capacity(drop)
    assert 1.15 < capacity.upper_bound / baselines.make("sus").select(drop).sum_se < 1.3
    assert capacity.powers.sum() == pytest.approx(drop.power) and capacity.powers.min() >= 0


def test_search_reaches_the_best_subset_where_swap_is_stuck():
    drops = [small_drop(seed, 14, 6) for seed in range(25)]
    swap, search, best = (
        np.array([baselines.make(name).select(drop).sum_se for drop in drops])
        for name in ("swap", "search", "exhaustive")
    )
    assert np.all(swap - 1e-9 <= search) and np.all(search <= best + 1e-9)
    assert (best - swap).sum() > 0.01  # Swap is stuck, by more than rounding.
    assert (best - search).sum() < (best - swap).sum() / 2


def test_search_heeds_its_budget_and_its_seed():
    drop = draw_drop(Settings(num_users=100, num_modules=8, snr_db=45), np.random.default_rng(1))

    def found(name, **parameters):
        return baselines.make(name, **parameters).select(drop).sum_se

    assert found("search", budget=0) == pytest.approx(found("swap"))
    assert found("search", budget=30) == found("search", budget=30) > found("swap") + 1e-6
    assert len({round(found("search", budget=10, seed=seed), 6) for seed in range(5)}) > 1


def test_on_estimates_search_raises_the_sum_se_to_be_expected():
    settings, gains = Settings(num_users=60, num_modules=4, snr_db=45, csi_error_db=-15), []

    def expected(name, drop):
        users, error = baselines.make(name).select(drop).users, drop.error_model
        _, powers, rates = textbook.zero_force(drop.channels[users], drop.snr_db)
        leaks = error.leakage * drop.gains[users] / 16
        signals = error.trust * (2**rates - 1) + leaks * powers
        return np.log2(1 + signals / (1 + leaks * (drop.power - powers))).sum()

    for seed in range(4):
        drop = draw_drop(settings, np.random.default_rng(seed))
        gains.append(expected("search", drop) - expected("robust-zfs", drop))
    assert min(gains) > -1e-9 and max(gains) > 0.01


@pytest.mark.parametrize("snr_db", [0, 40])
def test_among_many_users_the_capacity_has_a_valid_certificate(snr_db):
    drop = draw_drop(
        Settings(num_users=3000, num_modules=4, snr_db=snr_db), np.random.default_rng(0)
    )
    capacity, h = sum_capacity(drop), drop.channels
    matrix = np.eye(16) + (h.T * capacity.powers) @ h.conj()
    slopes = np.einsum("ka,ak->k", h.conj(), np.linalg.solve(matrix, h.T)).real
    value, gap = np.linalg.slogdet(matrix)[1], drop.power * slopes.max() - capacity.powers @ slopes
    assert capacity.powers.sum() == pytest.approx(drop.power) and gap <= 1e-4 * value
    assert capacity.achievable == pytest.approx(value / np.log(2), rel=1e-10)
    assert capacity.upper_bound == pytest.approx((value + gap) / np.log(2), rel=1e-10)


def test_with_only_scattered_paths_the_capacity_grows_by_their_number():
    low, high = (
        sum_capacity(
            draw_drop(Settings(snr_db=snr, rician_factor_db=-300), np.random.default_rng(0))
        )
        for snr in (100, 180)
    )
    assert high.achievable - low.achievable == pytest.approx(20 * 8 * np.log2(10), abs=0.1)
