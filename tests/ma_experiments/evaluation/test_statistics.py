"""Episodes are combined as ratios of totals, and the intervals cover what they say."""

import gymnasium as gym
import numpy as np
import pytest
import textbook
from scipy import stats

import baselines
from agents.training.validation import Validation
from ma_experiments import Results, evaluate, tune, user_capacity
from ma_experiments.evaluation.statistics import percent_above, share
from ma_gym.common.seeds import drop_seed

TRAFFIC = "ModularMIMOSchedTraffic-v0"
LIGHT = {"traffic": "poisson", "num_modules": 4, "frames_per_s": 2, "bitrate_bps": 3e6}
FOUR = LIGHT | {"num_users": 4}


def by_hand(seeds, policy="edf"):
    """Each measure over all the frames, users and slots of the episodes."""
    env, delays, missed, users, bits, slots = gym.make(TRAFFIC, **FOUR).unwrapped, [], 0, [], 0, 0
    for seed in seeds:
        _, info = textbook.finish(baselines.make(policy), env, env.reset(seed=seed)[0])
        delays += [delay for delay, count in env.delays_s.items() for _ in range(count)]
        counts, missed = env.bit_counts, missed + info["frames_missed"]
        users += list(counts["discarded"][counts["arrived"] > 0] == 0)
        bits, slots = bits + counts["sent"].sum(), slots + info["slot"]
    return {
        "missed_share": missed / (missed + len(delays)),
        "satisfied_share": np.mean(users),
        "mean_delay_s": np.mean(delays),
        "delay_99th_percentile_s": np.percentile(delays, 99, method="inverted_cdf"),
        "sum_se": bits / 25e3 / slots,
    }


@pytest.fixture(scope="module")
def light():
    return evaluate(["edf", "max-weight"], env=TRAFFIC, drops=60, workers=1, **FOUR)


def test_a_drop_with_no_frames_does_not_count_as_perfect(light):
    expected = by_hand(range(60))
    assert {name: light.mean("edf", 35, name).value for name in expected} == pytest.approx(expected)
    assert expected["missed_share"] > 2 * np.mean([row["missed_share"] for row in light.rows])
    assert f"EDF & {100 * expected['missed_share']:.2f} " in light.latex()
    other = by_hand(range(60), "max-weight")
    for name in expected:
        percent = 100 * (other[name] / expected[name] - 1)
        assert light.percent_above("max-weight", 35, name).value == pytest.approx(percent, abs=1e-9)


def test_validation_tuning_and_capacity_count_frames_too():
    seeds = [drop_seed("tuning", 0, index) for index in range(24)]
    env = gym.make(TRAFFIC, **FOUR).unwrapped
    measured = Validation(env, 24).measure(baselines.make("edf"))
    assert measured["missed_share"] == pytest.approx(by_hand(seeds)["missed_share"])
    tuned = tune("edf", env=TRAFFIC, drops=4, rounds=1, workers=1, **FOUR)
    assert tuned.before.value == pytest.approx(by_hand(seeds[4:])["missed_share"])
    with pytest.warns(UserWarning, match="too few to judge"):
        found = user_capacity(["edf"], num_users=[4], num_slots=50, drops=30, workers=1, **LIGHT)
    assert found.satisfied["edf"][0].value == pytest.approx(by_hand(range(30))["satisfied_share"])


def test_with_no_frames_at_all_there_is_no_share():
    idle = FOUR | {"frames_per_s": 0.01, "num_slots": 1}
    results = evaluate(["edf", "zfs"], env=TRAFFIC, drops=10, workers=1, **idle)
    assert np.isnan(results.mean("edf", 35, "missed_share")).all() and "nan" in results.latex()
    with pytest.raises(ValueError, match="nothing to measure missed_share on"):
        Validation(gym.make(TRAFFIC, **idle).unwrapped, 3)


def test_rows_that_lack_a_count_say_so(light):
    rows = [{k: v for k, v in row.items() if k != "users_with_frames"} for row in light.rows]
    with pytest.warns(UserWarning, match="satisfied_share is only a mean over drops"):
        Results(rows, "edf").mean("edf", 35, "satisfied_share")


@pytest.mark.parametrize("drops", [3, 10, 40])
def test_intervals_cover_95_percent_of_skewed_and_of_rare_outcomes(drops):
    rng, covered = np.random.default_rng(0), []
    for _ in range(2000):
        reference, frames = rng.normal(100, 5, drops), rng.poisson(50, drops)
        gain = percent_above(reference + rng.exponential(2, drops), reference)
        missed = share(rng.binomial(frames, rng.beta(1, 99, drops)), frames)
        covered.append(
            [abs(gain.value - 2) <= gain.margin, abs(missed.value - 0.01) <= missed.margin]
        )
    assert np.mean(covered, axis=0).min() > 0.93


def test_no_missed_frame_is_not_a_certainty():
    margin = share(np.zeros(200), np.ones(200)).margin
    assert margin == pytest.approx(stats.binomtest(0, 200).proportion_ci().high, rel=0.02)


def test_few_drops_are_called_few():
    results = evaluate(["sus"], drops=3, workers=1, **textbook.SMALL)
    assert "3 drops, with rough 95% intervals" in str(results.table(25).title)
