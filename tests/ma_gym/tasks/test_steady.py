"""Version 1 of the traffic task, its tuned rules, and the hindsight yardstick."""

import math
from collections import deque
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
from textbook import draw_frames

import agents
import baselines
from agents.hindsight import Hindsight
from agents.playing import begin, play, score
from baselines.tuned import STEADY_RULES
from ma_experiments import evaluate, tune
from ma_gym.tasks.traffic import SteadyTrafficSettings
from ma_gym.wrappers import PriorityActions

ID, OLD = "ModularMIMOSchedTraffic-v1", "ModularMIMOSchedTraffic-v0"
BUSY = {"num_users": 12, "num_modules": 2, "snr_db": 40, "num_slots": 40}


def make(env_id=ID, **settings):
    return gym.make(env_id, **BUSY | settings).unwrapped


@pytest.mark.parametrize("more", [{}, {"csi_error_db": -20, "deadline_s": 0.0075}])
def test_an_episode_matches_queues_kept_by_hand(more):
    env, rule = make(**more), baselines.make("edf")
    rng, deadline = np.random.default_rng(0), 1e3 * env.settings.deadline_s
    env.scene_generator.draw(rng, 0, {})
    frames = draw_frames(env.settings, rng)
    observation, _ = env.reset(seed=0)
    queues, delays, missed, late = [deque() for _ in range(12)], [], 0, 0
    for slot in range(40):
        for user, time_ms, bits in zip(
            frames.users, 1e3 * frames.times_s, frames.bits, strict=True
        ):
            if math.ceil(time_ms) == slot:
                queues[user].append([time_ms, bits])
        left = [math.floor(queue[0][0] + deadline) - slot if queue else 0 for queue in queues]
        assert env.slots_left.tolist() == left
        env.fill_slot(rule.ranking(observation, env))
        for user, bits in zip(env.admitted, env.rates * 25e3, strict=True):
            while queues[user] and queues[user][0][1] <= bits + 1e-2:
                arrival, size = queues[user].popleft()
                bits, is_counted = bits - size, int(arrival + deadline < 41)
                delays, late = delays + [slot + 1 - arrival] * is_counted, late + (not is_counted)
            if queues[user]:
                queues[user][0][1] -= bits
        expired = [q.popleft() for q in queues if q and q[0][0] + deadline < slot + 2]
        observation, reward, terminated, truncated, info = env.step(12)
        assert (reward, terminated, truncated) == (-len(expired), False, slot == 39)
        missed += len(expired)
    assert missed and late and max(delays) <= deadline
    assert (info["frames_missed"], info["frames_delivered"]) == (missed, len(delays))
    assert missed + len(delays) == np.sum(1e3 * frames.times_s + deadline < 41)
    assert info["mean_delay_s"] == pytest.approx(np.mean(delays) / 1e3)
    longest = np.quantile(delays, 0.99, method="inverted_cdf")
    assert info["delay_99th_percentile_s"] == pytest.approx(math.ceil(10 * longest) / 1e4)
    assert observation[:, 0].any() and not env.admitted  # The next slot, to bootstrap from.
    bits = env.bit_counts
    assert bits["arrived"] == pytest.approx(bits["sent"] + bits["discarded"] + env.backlog_bits)


def test_stalling_closes_the_slot_and_pays_nothing():
    stalling, idle = make(), make()
    steps = list(play(lambda *_: 0, stalling, stalling.reset(seed=0)[0]))
    assert steps[-1][3]["slot"] == 40 and len(steps) <= 40 * 26
    served = sum(step[2] for step in steps)
    unserved = sum(step[2] for step in play(lambda *_: 12, idle, idle.reset(seed=0)[0]))
    assert unserved <= served < 0 and idle.report["missed_share"] == 1


def test_stable_baselines_is_told_to_bootstrap():
    with closing(agents.make_vec_env(ID, n_envs=2, actions="priorities", **BUSY)) as envs:
        envs.reset()
        steps = [envs.step(np.zeros((2, 12))) for _ in range(40)]
    assert [step[2].all() for step in steps] == [False] * 39 + [True]
    assert all(info["TimeLimit.truncated"] and info["slot"] == 40 for info in steps[-1][3])


def test_the_default_length_is_close_to_the_steady_state():
    """Frames that are due in the first 250 slots, against all of 2,500, on the same drops."""
    env, rule = gym.make(ID, num_slots=2500, num_users=16, num_modules=4), baselines.make("edf")
    counts = np.zeros((2, 2))
    for seed in range(12):
        steps = list(play(rule, env.unwrapped, begin(rule, env, seed), whole_slots=True))
        for row, (*_, info) in zip(counts, (steps[249], steps[-1]), strict=True):
            row += info["frames_missed"], info["frames_delivered"]
    short, long = counts[:, 0] / counts.sum(axis=1)
    assert 0.01 < long < 0.9 and short == pytest.approx(long, rel=0.15)


@pytest.mark.parametrize(
    ("settings", "message"), [({"deadline_s": 0.0015}, "two slots"), ({"num_slots": 10}, "above")]
)
def test_settings_that_leave_nothing_to_count_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        SteadyTrafficSettings(**settings)


@pytest.mark.parametrize("name", STEADY_RULES)
def test_a_rule_takes_the_parameters_tuned_for_the_id(name):
    new, old, rule = make(), make(OLD), baselines.make(name)
    for env in (new, old):
        steps = play(rule, env, begin(rule, env, 0), whole_slots=True)
        assert len([next(steps) for _ in range(15)]) == 15
    released = baselines.make(name, **{key: float(getattr(rule, key)) for key in rule.tunable})
    tuned = baselines.make(name, **STEADY_RULES[name])
    assert np.array_equal(rule.log_weights(old.drop), released.log_weights(old.drop))
    assert np.array_equal(rule.log_weights(new.drop), tuned.log_weights(new.drop))
    assert not np.array_equal(rule.log_weights(new.drop), released.log_weights(new.drop))


def test_a_parameter_that_is_set_holds_and_the_others_stay_tuned():
    rule = baselines.make("deadline-index", hurry=0.1)
    rule.cutoff = 9.0
    wanted = STEADY_RULES["deadline-index"] | {"need": 0.1, "cutoff": 9}
    assert rule.parameters(STEADY_RULES) == wanted


def test_tuning_starts_from_the_parameters_of_the_id(monkeypatch):
    starts, (low, high) = [], baselines.make("m-lwdf").tunable["urgency"]

    def record(mean, *_, **__):
        starts.append(low * (high / low) ** mean[0])
        raise KeyboardInterrupt

    monkeypatch.setattr("ma_experiments.evaluation.tuning.CMA", record)
    with pytest.raises(KeyboardInterrupt):
        tune("m-lwdf", env=ID, **BUSY)
    assert starts == [pytest.approx(STEADY_RULES["m-lwdf"]["urgency"])]


@pytest.mark.parametrize("env_id", [ID, OLD])
def test_hindsight_never_misses_more_than_its_agent_and_sometimes_less(env_id):
    env = make(env_id, num_slots=25)
    searched, plain = (
        np.array([score(policy, env, seed)["frames_missed"] for seed in range(4)])
        for policy in (Hindsight(trials=6), agents.load(env.shipped_agent))
    )
    assert (searched <= plain).all() and searched.sum() < plain.sum()


def test_hindsight_is_named_in_evaluations_and_refuses_other_tasks():
    (row,) = evaluate(["hindsight:trials=2"], env=ID, drops=1, workers=1, **BUSY).rows
    env = PriorityActions(gym.make(ID, **BUSY))
    observation, policy, truncated = env.reset(seed=0)[0], Hindsight(trials=2), False
    while not truncated:
        observation, _, _, truncated, info = env.step(policy(observation, env))
    assert info["frames_missed"] == row["frames_missed"]
    with pytest.raises(ValueError, match="tasks with queues"):
        evaluate(["hindsight"], drops=1, workers=1, num_users=4)
