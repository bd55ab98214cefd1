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
    assert min(gains) >= 0 and max(gains) > 0.01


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
