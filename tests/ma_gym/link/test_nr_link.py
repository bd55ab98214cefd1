"""The stages of the NR link, each against its formula, and the link on a drop without queues."""

import gymnasium as gym
import numpy as np
import pytest
import textbook

import ma_gym
from ma_gym.link import (
    MCS_TABLE,
    block_error_rate,
    effective_sinr,
    mean_block_rates,
    select_mcs,
    update_olla,
)

USERS = [(12, 0), (12, 1.87), (15, -9), (20, 14), (11, -17), (30, 0), (26, -5), (10.5, 24)]
THRESHOLDS_DB = np.array([mcs.threshold_db for mcs in MCS_TABLE])


def linear(db):
    return 10 ** (np.asarray(db) / 10)


def test_the_reference_drop():
    env = gym.make("ModularMIMOSched-v0", num_users=8, link="nr").unwrapped
    env.reset(options={"positions": USERS})
    found, total = {}, 0
    for user in (0, 2, 1, 5, 3):
        _, reward, _, _, info = env.step(user)
        total += reward
        found[len(env.admitted)] = select_mcs(env.solution().sinr).tolist(), info["sum_se"]
        assert total == pytest.approx(info["sum_se"]) == env.solution().sum_se
    assert found[1] == ([26], pytest.approx(6.866444425, abs=1e-8))
    assert found[2] == ([22, 19], pytest.approx(10.983218230, abs=1e-8))
    assert found[5] == ([15, 15, 15, 9, 11], pytest.approx(16.584481774, abs=1e-8))


def test_the_reference_effective_sinrs():
    found = 10 * np.log10(effective_sinr(linear([12, 18, 9, 21]), [4, 12, 20]))
    assert found == pytest.approx([10.171696, 13.040262, 15.741176], abs=1e-6)
    assert effective_sinr([1e9, 1e9], 0) == pytest.approx(1e9)
    assert effective_sinr([0, 1e9], 0) == pytest.approx(1.6 * np.log(2))


def test_the_table_rises_to_256_qam():
    efficiencies = [mcs.efficiency for mcs in MCS_TABLE]
    assert (np.diff(efficiencies) > 0).all() and (np.diff(THRESHOLDS_DB) > 0).all()
    assert efficiencies[::27] == pytest.approx([0.2344, 7.4063], abs=1e-4)
    assert (efficiencies < np.log2(1 + linear(THRESHOLDS_DB))).all()


def test_the_mcs_is_the_highest_that_is_reached():
    assert select_mcs(linear(THRESHOLDS_DB + 0.01)).tolist() == list(range(28))
    assert select_mcs(linear(THRESHOLDS_DB - 0.01)).tolist() == [0, *range(27)]
    assert select_mcs(linear(THRESHOLDS_DB + 3.01), offset_db=3).tolist() == list(range(28))
    assert select_mcs([[0, 1e30]]).tolist() == [[0, 27]]


@pytest.mark.parametrize("excess_db", [-30, -0.5, 0, 0.3, 30])
def test_the_error_curve(excess_db):
    found = block_error_rate(linear(THRESHOLDS_DB + excess_db), np.arange(28))
    assert found == pytest.approx(1 / (1 + 9 * np.exp(8.8 * excess_db)), rel=1e-9, abs=1e-100)


@pytest.mark.parametrize("target", [0.1, 0.2])
def test_olla_stays_level_at_its_target(target):
    up, down = update_olla([0, 0], [True, False], target)
    assert up == 0.5 and target * up + (1 - target) * down == pytest.approx(0)
    assert update_olla([19.9, -20], [True, False]).tolist() == [20, -20]


def test_one_block_spans_the_subbands_and_suffers_the_true_sinr():
    rng = np.random.default_rng(0)
    expected = linear(rng.uniform(-8, 30, (60, 4))) * (rng.random((60, 4)) < 0.6)
    true = expected * linear(rng.normal(0, 0.5, (60, 4)))
    right = [textbook.block_rate(*pair) for pair in zip(true, expected, strict=True)]
    assert mean_block_rates(true, expected) == pytest.approx(right)
    assert ma_gym.link_rates([0, 100], "nr") == pytest.approx(
        [0, textbook.block_rate([100], [100])]
    )


@pytest.mark.parametrize("precoder", ["zf", "rzf"])
def test_with_errors_the_mcs_comes_from_the_estimate(precoder):
    settings = {"link": "nr", "precoder": precoder, "csi_error_db": -8, "snr_db": 50}
    env = gym.make("ModularMIMOSched-v0", **textbook.SMALL | settings).unwrapped
    env.reset(seed=0)
    total = sum(env.step(user)[1] for user in range(5))
    solution, error, known = env.solution(), env.drop.error_model, env.channels[:5]
    unknown = error.leakage * np.linalg.norm(known, axis=1, keepdims=True) ** 2 / 16
    received = (
        error.trust * np.abs(known.conj() @ solution.precoders) ** 2 + unknown
    ) * solution.powers
    expected = received.diagonal() / (1 + received.sum(axis=1) - received.diagonal())
    right = [textbook.block_rate([a], [b]) for a, b in zip(solution.sinr, expected, strict=True)]
    assert env.rates == pytest.approx(right) and solution.rates == pytest.approx(right)
    assert total == pytest.approx(sum(right))
    assert total < ma_gym.link_rates(solution.sinr, "nr").sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: select_mcs([-3.0]), "not in dB"),
        (lambda: select_mcs([np.nan]), "finite"),
        (lambda: block_error_rate(1, 28), "from 0 to 27"),
        (lambda: block_error_rate(1, 2.5), "whole numbers"),
        (lambda: effective_sinr(3, 0), "axis of subbands"),
        (lambda: update_olla(0, True, 1), "bler_target"),
        (lambda: mean_block_rates([[1, 2]], [[1]]), "both have shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
