"""Controls of margin and power, time-division duplex, and the warm-up."""

import copy
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import textbook
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given
from hypothesis import strategies as st

import agents
import baselines
from agents.playing import score
from ma_experiments import evaluate
from ma_gym.link import MCS_TABLE, update_olla
from ma_gym.link.tdd import downlink_slots, pattern_of

NR, STEADY = "ModularMIMOSchedNR-v0", "ModularMIMOSchedTraffic-v1"
BUSY = {"num_users": 12, "num_modules": 3, "num_slots": 45, "bitrate_bps": 90e6}
TDD = {"tdd_pattern": "DDDSU", "margin_db": 0.5}


def make(env_id=NR, **settings):
    return gym.make(env_id, **{"actions": "controls"} | BUSY | settings).unwrapped


def draw(rng, *envs):
    return rng.uniform(-1.1, 1.1, (*envs, 12, 3))


def test_with_no_margin_and_equal_powers_they_are_priorities():
    env, plain, rng = make(), make(actions="priorities"), np.random.default_rng(0)
    check_env(make(), skip_render_check=True)
    env.reset(seed=0), plain.reset(seed=0)
    while env.is_running:
        controls = draw(rng) * [1, 0, 0]
        priorities = np.where(controls[:, 0] > -1, 5 * controls[:, 0].clip(-1, 1), -np.inf)
        assert data_equivalence(env.step(controls), plain.step(priorities), exact=True)
    assert env.report["frames_delivered"] > 0


@pytest.mark.parametrize("more", [{}, {"selects_from_gram": False}, {"precoder": "rzf"}])
def test_each_subband_shares_its_budget_by_the_controls(more):
    env, rng = make(precoder=more.get("precoder", "zf"), **TDD), np.random.default_rng(0)
    env.selects_from_gram = more.get("selects_from_gram", True)
    env.reset(seed=0)
    for _ in range(20):
        controls, steps = draw(rng).clip(-1, 1), env.time_step_state
        allocation, drops, truth = env.allocation, steps.drops, steps.channels.truth
        env.step(controls)
        for b, drop in enumerate(drops):
            if len(users := np.flatnonzero(allocation.expected[:, b])):
                powers = drop.power * 10 ** controls[users, 2] / np.sum(10 ** controls[users, 2])
                beams = textbook.zero_force(drop.channels[users], 65)[0]
                if drop.precoder == "rzf":
                    leakage = drop.error_model.leakage
                    beams = textbook.regularise(drop.channels[users], 65, leakage)[0]
                heard = np.abs(truth[b, users].conj() @ beams) ** 2 * powers
                sinr = heard.diagonal() / (1 + heard.sum(axis=1) - heard.diagonal())
                np.testing.assert_allclose(allocation.sinr[users, b], sinr, rtol=1e-6)
                assert (controls[users, 0] > -1).all()
    assert env.report["blocks_sent"] > 20
    env.fill_slot(env.take_controls(draw(rng).clip(-1, 1)))
    assert env.solution().powers.sum() <= env.drop.power * (1 + 1e-12)


@given(
    st.integers(0, 2**32),
    st.sampled_from(["D", "DDDSU", "DU"]),
    st.sampled_from([{}, {"csi_error_db": None}, {"speed_m_per_s": 1}, {"num_subbands": 1}]),
)
@pytest.mark.filterwarnings("ignore:sounding_period has no effect")
def test_the_gram_matrix_a_resource_and_a_vector_agree(seed, pattern, more):
    settings = BUSY | {"tdd_pattern": pattern, "num_slots": 21, "warmup_slots": 2} | more
    settings |= {"bandwidth_hz": 40e6, "sounding_period": 20 if "csi_error_db" not in more else 1}
    fast, plain, rng = make(**settings), make(**settings), np.random.default_rng(seed)
    plain.selects_from_gram = False
    with closing(gym.make_vec(NR, 1, actions="controls", **settings)) as vector:
        for env in (fast, plain, vector):
            env.reset(seed=seed)
        while plain.is_running:
            controls = draw(rng)
            (found, *rest, info), (right, *expected, right_info) = (
                env.step(controls) for env in (fast, plain)
            )
            assert np.array_equal(vector.step(controls[None])[0][0], found) and rest == expected
            np.testing.assert_allclose(found, right, atol=1e-5)
            assert info["blocks_failed"] == right_info["blocks_failed"]
            assert info["sum_se"] == pytest.approx(right_info["sum_se"])


def test_the_designs_delays_and_targets():
    pattern = pattern_of("DDDSU", 0.67, 4)
    assert (pattern.delays[:4] + np.arange(4)).tolist() == [6, 6, 6, 11]
    assert [downlink_slots(pattern, 3, end) for end in (3, 4, 5, 6, 13)] == [0, 1, 1, 2, 8]
    steps = update_olla(0, [False, False, True], margin_db=[1.2, -0.5, 1.2]) * 0.9 / 0.5
    assert steps == pytest.approx([-0.003027, -0.332428, 1 - 0.003027], abs=1e-6)


def test_a_separate_account_of_the_blocks_gives_the_same_episode():
    env, rng = make(warmup_slots=12, num_slots=60, **TDD), np.random.default_rng(0)
    env.reset(seed=1)
    q, per_rate = env.time_step_state.queues, 100e6 * 0.5e-3 * 0.86
    owners = np.searchsorted(q.ends, np.arange(len(q.due)), side="right")
    left, lacking = q.bits_left.copy(), q.bits_left.copy()
    offsets_db, feedback, blocks, bits = np.zeros(12), {}, [], 0.0
    for slot in range(72):
        for user, failed, margin_db, pieces in feedback.pop(slot, []):
            offsets_db[user] += 0.5 * (failed - 1 / (1 + 9 * np.exp(3 * margin_db))) / 0.9
            left += failed * pieces
        if slot % 5 == 4:
            continue
        live = (q.arrivals <= slot) & (slot < q.due)
        backlog = np.bincount(owners, left * live, 12)
        assert env.report["slot"] == slot and env.backlog_bits == pytest.approx(backlog, abs=1e-3)
        assert 10 * np.log10(env.drop.queues.backoffs) == pytest.approx(offsets_db + 0.5, abs=1e-9)
        for user in np.flatnonzero(backlog > 1e-3):
            due = q.due[live & (owners == user) & (left > 1e-3)][0]
            assert env.slots_left[user] == sum(t % 5 != 4 for t in range(slot, due))
        controls, allocation = draw(rng).clip(-1, 1), env.allocation
        info = env.step(controls)[4]
        for user in allocation.users:
            margin_db, failed = 0.5 + 3 * controls[user, 1], allocation.blocks[1][user]
            expected = allocation.expected[user]
            highest = textbook.block(expected, expected, offsets_db[user] + margin_db)[0]
            width = np.mean(expected > 0) * per_rate * (0.67 if slot % 5 == 3 else 1)
            own = left * live * (owners == user)
            size = min(width * MCS_TABLE[highest].efficiency, own.sum())
            pieces = np.diff(own.cumsum().clip(max=size), prepend=0)
            left, lacking = left - pieces, lacking - pieces * (not failed)
            returns = slot // 5 * 5 + (11 if slot % 5 == 3 else 6)
            feedback.setdefault(returns, []).append((user, failed, margin_db, pieces))
            if slot >= 12:
                blocks, bits = [*blocks, failed], bits + size * (not failed)
        counts = env.bit_counts
        settled = counts["sent"] + counts["discarded"] + counts["awaiting_feedback"]
        assert counts["arrived"] - settled == pytest.approx(env.backlog_bits, abs=1e-3)
    counted = (q.due > 12) & (q.due <= 72)
    assert not env.is_running and info["slot"] == 72
    assert info["frames_missed"] == np.sum(counted & (lacking > 1e-3)) > 0
    assert info["frames_delivered"] == np.sum(counted & (lacking <= 1e-3)) > 0
    assert (info["blocks_sent"], info["blocks_failed"]) == (len(blocks), sum(blocks))
    assert info["sum_se"] == pytest.approx(bits / per_rate / 60) and sum(blocks) > 0


def test_no_blocks_fate_shows_before_its_feedback():
    env, rng = make(**TDD), np.random.default_rng(0)
    env.reset(seed=0)
    while env.report["slot"] < 20:
        env.step(draw(rng))
    other = copy.deepcopy(env)
    other.time_step_state.channels.truth[:] = 0  # Every block from now on fails.
    other.time_step_state.grams.cross[:] = 0
    while env.report["slot"] < 26:
        controls = draw(rng)
        seen, twin = ([each.step(controls)[0], *each.drop.queues] for each in (env, other))
        assert all(map(np.array_equal, seen, twin)) == (env.report["slot"] < 26)
        assert other.report["blocks_failed"] > env.report["blocks_failed"]


def test_olla_keeps_the_margin():
    env = make(margin_db=0.5, num_slots=2500, bitrate_bps=150e6)
    found = score(baselines.make("edf"), env, 0)["block_error_rate"]
    assert found == pytest.approx(1 / (1 + 9 * np.exp(1.5)), rel=0.25)


def test_the_columns_describe_the_slot():
    env, seen = make(sounding_period=4, **TDD), []
    observation = env.reset(seed=0)[0]
    columns = [env.feature_names.index(n) for n in ("slot_share", "feedback_delay", "estimate_age")]
    for _ in range(6):
        queues = env.drop.queues
        seen.append([*observation[0, columns], queues.feedback_slots, queues.estimate_age])
        observation = env.step(np.zeros((12, 3)))[0]
    shares, delays = [1, 1, 1, 0.67, 1, 1], np.array([6, 5, 4, 8, 6, 5])
    ages = np.array([0, 1, 2, 3, 1, 2])
    right = [shares, delays / (delays + 5), ages / (ages + 10), [5, 4, 3, 6, 5, 4], ages]
    np.testing.assert_allclose(np.transpose(seen), right, rtol=1e-6)


@pytest.mark.parametrize("env_id", [STEADY, "ModularMIMOSchedTraffic-v0"])
def test_uplink_slots_carry_nothing_on_shannons_link(env_id):
    def sent(**more):
        trace = np.array([[0, 0, 1e9]])
        env = gym.make(env_id, num_users=1, trace=trace, num_slots=15, **more).unwrapped
        assert score(baselines.make("edf"), env, 0)["frames_missed"] == 1
        return env.bit_counts["sent"].sum()

    assert sent(tdd_pattern="ddsuu", special_slot_share=0.5) == pytest.approx(sent() / 2)


def test_the_warm_up_is_the_start_of_a_longer_episode():
    warm, long = make(warmup_slots=35, num_slots=30), make(num_slots=65)
    warm.reset(seed=0), long.reset(seed=0)
    rng, rewards = np.random.default_rng(0), []
    while long.is_running:
        controls = draw(rng) - [1.5, 0, 0]
        (seen, reward, *ends, _), (right, whole, *right_ends, _) = (
            env.step(controls) for env in (warm, long)
        )
        assert np.array_equal(seen, right) and ends == right_ends
        rewards.append((reward, whole))
    counted, whole = np.transpose(rewards)
    assert whole[:35].any() and not counted[:35].any() and np.array_equal(counted[35:], whole[35:])


def test_evaluation_plays_a_policys_controls_or_says_that_it_cannot():
    class Careful(type(baselines.make("edf"))):
        def controls(self, observation, env):
            return super().controls(observation, env) + np.array([0, 1, 0])

    options = {"env": NR, "drops": 2, "workers": 1, **BUSY}
    policies = {"careful": Careful(), "edf": "edf", "agent": agents.load("pretrained-nr")}
    sweep = "tdd_pattern", ["DDDSU", "DU"]
    results = evaluate(policies, actions="controls", sweep=sweep, **options)
    errors = {name: results.mean(name, "DU", "block_error_rate").value for name in policies}
    assert errors["careful"] < errors["edf"] / 3
    with pytest.warns(UserWarning, match="The controls of Careful have no effect"):
        evaluate({"careful": Careful()}, **options)


@pytest.mark.parametrize(
    ("env_id", "more"),
    [
        ("ModularMIMOSched-v0", {"link": "nr", "power_allocation": "equal"}),
        (STEADY, {"link": "nr"}),
        (NR, {"variations": [{}, {"link": "shannon"}]}),
    ],
)
def test_controls_are_refused_where_they_cannot_work(env_id, more):
    for maker in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match='actions="controls" needs'):
            maker(env_id, actions="controls", **more)


@pytest.mark.parametrize("bad", [3, np.zeros(12), np.full((12, 3), np.nan), "high"])
def test_bad_controls_are_refused(bad):
    env = make()
    env.reset(seed=0)
    with pytest.raises(ValueError, match="controls must"):
        env.step(bad)
