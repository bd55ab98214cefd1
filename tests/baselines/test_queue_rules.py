from contextlib import nullcontext
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import baselines
from agents.playing import score
from baselines.link.feedback_index import FeedbackIndex
from baselines.queue_rules import EDF
from ma_gym import Settings, ZeroForcing, draw_drop

ID = "ma_gym:ModularMIMOSchedTraffic-v0"


@pytest.fixture(scope="module")
def busy():
    """An environment in slot 15, and the mean rate that each user has had."""
    env = gym.make(ID, num_users=80).unwrapped
    env.reset(seed=0)
    for _ in range(15):
        env.fill_slot(np.zeros(80))
        env.step(80)
    return env, env.bit_counts["sent"] / 25e3 / 15


def test_each_rule_gives_the_weights_of_its_formula(busy):
    env, average = busy
    on = env.slots_left > 0
    left, backlog, average = env.slots_left[on], env.backlog_bits[on] / 25e3, average[on]
    late, r = (11 - left) / 10, np.log2(1 + env.drop.gains[on] * 10**3.5 / (2 * on.sum()))
    bits, crowding = env.drop.queues.oldest[on], 1 + env.drop.queues.crowding[on]
    need = np.minimum(bits / left / r, 3)
    simple = dict.fromkeys(("sharing", "hurry", "caution", "shyness", "strain"), 0) | {"reach": 1}
    simple |= {"finishing": 0.3, "urgency": 0.64, "equality": 0.79, "cutoff": 1.8}
    more = {"sharing": 1, "hurry": 2, "reach": 0.7, "caution": 0.1, "shyness": 0.5, "strain": 0.3}
    index = bits**-0.3 / (left**0.64 * r**0.79)
    limit = 1.8 * r**0.7 / (left**0.1 * crowding**0.5 * need.mean() ** 0.3)
    cases = [
        ("max-weight", {}, backlog),
        ("proportional-fair", {"floor": 0.5}, 1 / (average + 0.5)),
        ("m-lwdf", {"urgency": 2, "floor": 0.5}, late**2 / (average + 0.5)),
        ("log-rule", {"urgency": 5, "offset": 0.1, "equality": 1}, np.log(1.1 + 5 * late) / r),
        (
            "exp-rule",
            {"urgency": 6, "equality": 1},
            np.exp(6 * late / (1 + np.sqrt(np.mean(6 * late)))) / r,
        ),
        ("edf", {"urgency": 1}, 1 / left),
        ("deadline-index", simple, index * (bits / left <= 1.8 * r)),
        (
            "deadline-index",
            simple | more,
            index * crowding * np.exp(2 * need) * (bits / left <= limit),
        ),
    ]
    for name, parameters, expected in cases:
        weights = np.exp(baselines.make(name, **parameters).log_weights(env.drop))
        np.testing.assert_allclose(weights[on], expected, rtol=1e-7, err_msg=name)
        assert not weights[~on].any()
    assert {name for name, _, _ in cases} == set(env.rivals) and not expected.all()


def test_a_rule_selects_the_same_on_a_drop_and_as_a_policy(busy):
    env, rule = busy[0].sibling(), baselines.make("deadline-index")
    planned = rule.select(env.drop).users.tolist()
    taken = []
    while env.report["slot"] == 15:
        taken.append(rule(None, env))
        env.step(taken[-1])
    assert taken == [*planned, 80] and len(planned) > 10


def test_without_queues_a_rule_says_what_it_does():
    drop = draw_drop(Settings(num_users=30), np.random.default_rng(0))
    with pytest.warns(UserWarning, match="EDF ranks queues, and this drop has none"):
        users = baselines.make("edf").select(drop).users
    assert np.array_equal(users, baselines.make("weighted-zfs").select(drop).users)


@pytest.mark.parametrize("parameters", [{"cutoff": 0}, {"urgency": np.nan}, {"urgency": "high"}])
def test_a_bad_parameter_is_named(parameters):
    with pytest.raises(ValueError, match=f"{next(iter(parameters))} must be a number"):
        baselines.make("deadline-index", **parameters)


STEADY, NR = "ModularMIMOSchedTraffic-v1", "ModularMIMOSchedNR-v0"
SHORT = {"num_users": 16, "num_modules": 2, "num_slots": 40}


def sent(policy, env_id=STEADY):
    return score(policy, gym.make(env_id, **SHORT).unwrapped, 0)["sum_se"]


def test_a_subclass_or_a_copy_of_a_rule_keeps_its_tuned_parameters():
    class Mine(FeedbackIndex):
        pass

    rule = FeedbackIndex()
    assert sent(Mine(), NR) == sent(replace(rule), NR) == sent(rule, NR)
    assert sent(replace(rule, hurry=0), NR) == sent(FeedbackIndex(hurry=0), NR) != sent(rule, NR)
    assert repr(EDF()) == "EDF(urgency=<tuned for each task>)"
    assert repr(EDF(urgency=0.783)) == "EDF(urgency=0.783)"


def test_without_block_errors_feedback_index_is_deadline_index():
    assert sent(FeedbackIndex()) == sent(baselines.make("deadline-index"))


@pytest.mark.parametrize("method", ["priorities", "ranking", "plan", "extend"])
def test_evaluation_plays_the_method_that_a_subclass_replaces(method):
    nobody = {
        "priorities": lambda self, obs, env: EDF.ranking(self, obs, env) - np.inf,
        "ranking": lambda self, obs, env: np.full(len(obs), -np.inf),
        "plan": lambda self, obs, env: ZeroForcing(env.unwrapped.drop),
        "extend": lambda self, zf: None,
    }
    policy = type("Nobody", (EDF,), {method: nobody[method]})()
    assert sent(policy) == 0 < sent(EDF())
    warns = pytest.warns(UserWarning, match="Nobody ranks queues, and this drop has none")
    with warns if method == "priorities" else nullcontext():
        assert score(policy, gym.make("ModularMIMOSched-v0", num_users=9), 0)["sum_se"] == 0


def test_the_released_names_of_parameters_still_work():
    rule = baselines.make("feedback-index", hurry=1, shyness=2, rivalry=3, haste=4)
    assert (rule.need, rule.crowding, rule.conflict, rule.retry_need) == (1, 2, 3, 4)
    rule.hurry = 5
    assert (rule.need, rule.haste, replace(rule, shyness=6).crowding) == (5, 4, 6)
    with pytest.raises(ValueError, match="under two names"):
        baselines.make("deadline-index", hurry=1, need=2)
