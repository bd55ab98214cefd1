"""Queues on the NR link and on subbands, and the preset `ModularMIMOSchedNR-v0`."""

import copy
import pickle
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import textbook

import baselines
from agents.playing import begin, play, score
from ma_gym.link import MCS_TABLE
from ma_gym.wrappers import Priorities, PriorityActions

NR = "ModularMIMOSchedNR-v0"
BUSY = {"num_users": 12, "num_modules": 3, "num_slots": 45, "bitrate_bps": 90e6}
CASES = {
    "preset": {},
    "walking": {"speed_m_per_s": 1, "sounding_period": 7, "feedback_slots": 1},
    "exact": {"csi_error_db": None, "num_subbands": 1, "snr_db": 40, "max_layers": 3},
    "old estimates": {"csi_error_db": None, "speed_m_per_s": 0.05, "traffic": "poisson"},
    "shannon": {"link": "shannon", "sounding_period": 1},
    "tdd": {"tdd_pattern": "DDDSU", "margin_db": 0.3, "speed_m_per_s": 0.1, "sounding_period": 7},
    "long uplink": {"tdd_pattern": "DDSUUU", "feedback_slots": 3, "bitrate_bps": 30e6},
}
PLAIN_CASES = {
    "waterfilling": {"power_allocation": "waterfilling"},
    "rzf": {"precoder": "rzf"},
    "own link": {"link": np.sqrt, "power_allocation": "waterfilling", "snr_db": 30},
}


def make(env_id=NR, **settings):
    return gym.make(env_id, **BUSY | settings).unwrapped


def step(env, priorities=None):
    rule = baselines.make("feedback-index")
    return env.step(Priorities(rule.log_weights(env.drop) if priorities is None else priorities))


def unaccounted_bits(env):
    counts = env.bit_counts
    settled = counts["sent"] + counts["discarded"] + counts.get("awaiting_feedback", 0)
    return counts["arrived"] - settled - env.backlog_bits


@pytest.mark.parametrize("more", (CASES | PLAIN_CASES).values(), ids=list(CASES | PLAIN_CASES))
def test_every_bit_and_frame_is_accounted_for(more):
    env, rewards = make(**more), 0
    env.reset(seed=0)
    while env.is_running:
        observation, reward, _, _, info = step(env)
        rewards += reward
        assert observation in env.observation_space
        assert np.abs(unaccounted_bits(env)).max() < 1e-3
    queues = env.time_step_state.queues
    assert info["frames_missed"] + info["frames_delivered"] == np.sum(queues.due <= 45)
    assert info["frames_delivered"] > 0 and rewards == -info["frames_missed"]
    assert (info["blocks_failed"] > 0) == ("link" not in more)


def test_a_separate_account_of_the_blocks_gives_the_same_episode():
    env = make(bitrate_bps=130e6, num_slots=70, olla_start_db=-1)
    env.reset(seed=1)
    q, per_rate = env.time_step_state.queues, 100e6 * 0.5e-3 * 0.86
    frames = [
        [
            {
                "from": q.arrivals[i],
                "due": q.due[i],
                "left": q.bits_left[i],
                "lacks": q.bits_left[i],
            }
            for i in range(first, end)
        ]
        for first, end in zip(np.r_[0, q.ends[:-1]], q.ends, strict=True)
    ]
    offsets_db, feedback, chances, failures = np.full(12, -1.0), {}, [], 0
    for slot in range(70):
        for user, failed, pieces in feedback.pop(slot, []):
            offsets_db[user] += 0.5 if failed else -0.5 / 9
            for frame, bits in pieces:
                frame["left"] += bits * failed
        live = [[f for f in own if f["from"] <= slot < f["due"]] for own in frames]
        backlog = [sum(f["left"] for f in own) for own in live]
        assert env.backlog_bits == pytest.approx(backlog, abs=1e-3)
        assert 10 * np.log10(env.drop.queues.backoffs) == pytest.approx(offsets_db, abs=1e-9)
        allocation = env.allocation
        info = step(env, np.zeros(12))[4]
        for user in allocation.users:
            expected, failed = allocation.expected[user], allocation.blocks[1][user]
            highest, error_rate = textbook.block(allocation.sinr[user], expected, offsets_db[user])
            sizes = [np.mean(expected > 0) * per_rate * mcs.efficiency for mcs in MCS_TABLE]
            mcs = next(m for m in range(28) if m == highest or sizes[m] >= backlog[user])
            room, pieces = sizes[mcs], []
            for frame in live[user]:
                pieces.append((frame, bits := min(room, frame["left"])))
                room, frame["left"] = room - bits, frame["left"] - bits
                frame["lacks"] -= 0 if failed else bits
            feedback.setdefault(slot + 4, []).append((user, failed, pieces))
            chances.append((error_rate(mcs), failed))
            failures += failed
        missed = sum(f["due"] <= slot + 1 and f["lacks"] > 1e-3 for own in frames for f in own)
        assert (info["frames_missed"], info["blocks_failed"]) == (missed, failures)
    chance, failed = np.transpose(chances)
    assert missed > 0 and abs(failed.sum() - chance.sum()) < 4 * np.sqrt(chance @ (1 - chance))
    assert not failed[chance < 1e-6].any() and failed[chance > 1 - 1e-6].all()


def seen(env, observation):
    queues = env.drop.queues
    return [observation, env.action_masks(), env.channels, env.backlog_bits, *queues]


@pytest.mark.parametrize("by_admissions", [False, True])
def test_nothing_of_the_truth_shows_before_the_feedback(by_admissions):
    env, rule = make(), baselines.make("feedback-index")
    env.reset(seed=0)
    for _ in range(22):
        observation = step(env)[0]
    env.solution()
    other = copy.deepcopy(env)
    other.time_step_state.channels.truth[:] = 0  # Every block from now on fails.
    other.time_step_state.grams.cross[:] = 0
    for slot in range(4):
        while by_admissions and env.report["slot"] == 22 + slot:
            action = rule(observation, env)
            assert action == rule(observation, other)
            (observation, *_), (twin, *_) = env.step(action), other.step(action)
            if env.report["slot"] < 26:
                assert all(map(np.array_equal, seen(env, observation), seen(other, twin)))
        if not by_admissions:
            (observation, *_), (twin, *_) = step(env), step(other)
        same = list(map(np.array_equal, seen(env, observation), seen(other, twin)))
        assert all(same) if slot < 3 else not same[0]
        assert other.report["blocks_failed"] > env.report["blocks_failed"]


def test_two_policies_meet_the_same_users_frames_estimates_and_luck():
    first, second = envs = [make(), make()]
    for env, priorities in zip(envs, (None, np.where(np.arange(12) < 2, 0, -np.inf)), strict=True):
        env.reset(seed=3)
        while env.is_running:
            step(env, priorities)
    assert first.report["blocks_sent"] > 2 * second.report["blocks_sent"]
    assert np.array_equal(first.channels, second.channels)
    assert first.bit_counts["arrived"] == pytest.approx(second.bit_counts["arrived"])
    assert first.np_random.random() == second.np_random.random()
    assert first.time_step_state.harq.key == second.time_step_state.harq.key


@pytest.mark.parametrize("target", [0.1, 0.2])
def test_olla_reaches_its_target(target):
    env = make(bler_target=target, num_slots=1500)
    found = score(baselines.make("edf"), env, 0)["block_error_rate"]
    assert found == pytest.approx(target, rel=0.15)


@pytest.mark.parametrize("more", CASES.values(), ids=list(CASES))
def test_the_compiled_slot_gives_the_plain_episode(more):
    fast, plain, rng, played = make(**more), make(**more), np.random.default_rng(0), 0
    plain.selects_from_gram = False
    fast.reset(seed=0), plain.reset(seed=0)
    while fast.is_running:
        priorities = np.where(rng.random(12) < 0.1, -np.inf, rng.normal(0, 2, 12).round())
        found, *rest, info = step(fast, priorities)
        right, *expected, right_info = step(plain, priorities)
        played += fast._resource is None  # The Gram matrix has needed none.
        assert plain._resource is not None
        np.testing.assert_allclose(found, right, atol=1e-6)
        assert rest == expected
        assert np.array_equal(info.pop("action_mask"), right_info.pop("action_mask"))
        assert info == pytest.approx(right_info)
        if rng.random() < 0.15:
            fast = pickle.loads(pickle.dumps(fast))
    assert played > 0.9 * 45 * np.mean(fast.settings.pattern.shares > 0)


@pytest.mark.parametrize("more", [{}, PLAIN_CASES["waterfilling"]], ids=["compiled", "plain"])
def test_a_vector_on_priorities_gives_the_single_episodes(more):
    settings, rng = BUSY | more | {"num_slots": 22}, np.random.default_rng(0)
    theirs = gym.make_vec(NR, 2, vectorization_mode="sync", wrappers=[PriorityActions], **settings)
    with closing(gym.make_vec(NR, 2, actions="priorities", **settings)) as ours:
        ours.reset(seed=0), theirs.reset(seed=0)
        for actions in rng.normal(size=(30, 2, 12)):
            found, right = ours.step(actions), theirs.step(actions)
            np.testing.assert_allclose(found[0], right[0], atol=1e-6)
            assert all(map(np.array_equal, found[1:4], right[1:4]))
            assert np.array_equal(found[4]["blocks_failed"], right[4]["blocks_failed"])


def test_a_ranking_policy_plays_the_same_by_admissions():
    class ByHeadroom(baselines.PriorityPolicy):
        def priorities(self, observation, env):
            return 3 * observation[:, 2]  # It changes from subband to subband.

    env, policy = make(num_slots=25), ByHeadroom()
    infos = [
        list(play(policy, env, begin(policy, env, 0), whole))[-1][3] for whole in (False, True)
    ]
    assert infos[0]["sum_se"] == pytest.approx(infos[1]["sum_se"]) != 0


def test_later_subbands_serve_what_the_earlier_left():
    trace = np.array([[0, 0, 30e3], [1, 0, 3e6]])
    env = gym.make(NR, num_users=2, trace=trace, num_slots=25).unwrapped
    env.reset(seed=0)
    env.step(0)
    observation = env.step(1)[0]  # Nobody is left, so the subband closes.
    column = dict(zip(env.feature_names, observation.T, strict=True))
    assert env.drop.subband == 1 and env.action_masks().tolist() == [False, True, True]
    assert column["subbands_held"].tolist() == column["subband"].tolist() == [0.25, 0.25]
    assert column["planned"] == pytest.approx([1, 7.40625 * 43e3 / 4 / 3e6])


def test_the_allocation_has_every_subband_as_soon_as_the_slot_is_filled():
    env = gym.make(NR, num_users=2, trace=np.array([[1, 0, 3e6]]), num_slots=25).unwrapped
    env.reset(seed=0)
    env.fill_slot(np.zeros(2))
    assert (env.allocation.sinr > 0).tolist() == [[False] * 4, [True] * 4]


def test_subbands_on_shannons_link_send_no_more_than_the_queue():
    env = make("ModularMIMOSchedTraffic-v1", num_subbands=3, bitrate_bps=10e6, snr_db=45)
    env.reset(seed=0)
    for _ in range(30):
        backlog, before = env.backlog_bits, env.bit_counts["sent"]
        env.fill_slot(np.zeros(12)), env.solution()
        allocation = env.allocation
        env.step(12)
        bits = np.log2(1 + allocation.sinr).mean(axis=1) * 25e3
        assert env.bit_counts["sent"] - before == pytest.approx(bits, abs=1e-3)
        assert (bits <= backlog + 1e-3).all()
    assert env.report["frames_delivered"] > 0


@pytest.mark.parametrize("stalls", [False, True])
def test_version_0_settles_every_frame_on_the_nr_link(stalls):
    env = make("ModularMIMOSchedTraffic-v0", link="nr", bitrate_bps=10e6, snr_db=45, num_slots=20)
    env.reset(seed=0)
    while env.is_running:
        idle = np.flatnonzero(~env.action_masks())[:1]
        info = (env.step(*idle) if stalls and env.report["slot"] == 9 else step(env))[4]
    counts = env.bit_counts
    assert info["frames_missed"] + info["frames_delivered"] == len(env.time_step_state.queues.due)
    assert info["frames_waiting"] == 0 < info["frames_delivered"]
    assert np.abs(unaccounted_bits(env)).max() < 1e-3 and counts["sent"].sum() > 0


def test_feedback_index_reads_the_feedback_and_is_otherwise_deadline_index():
    env = make(bitrate_bps=200e6)
    env.reset(seed=0)
    while not (env.drop.queues.late_blocks * env.drop.queues.backlog).any():
        step(env, np.zeros(12))
    names = list(baselines.make("feedback-index").tunable)
    shared, off = dict.fromkeys(names[:14], 0) | {"cutoff": 100}, dict.fromkeys(names[14:], 0)
    plain = baselines.make("deadline-index", **shared).log_weights(env.drop)
    assert np.array_equal(
        baselines.make("feedback-index", **shared | off).log_weights(env.drop), plain
    )
    for name in off:
        found = baselines.make("feedback-index", **shared | off | {name: 1}).log_weights(env.drop)
        assert not np.array_equal(found, plain), name


def test_the_picture_shows_the_failed_blocks():
    env, blue = make(render_mode="rgb_array"), []
    env.reset(seed=0)
    for has_failures in (False, True):
        while True:
            before = env.report["blocks_failed"]
            if (step(env)[4]["blocks_failed"] > before) == has_failures:
                break
        blue.append((env.render()[-150:] == (31, 119, 180)).all(axis=-1).any())
    assert blue == [False, True]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tdd_pattern": "UD"}, "tdd_pattern must be"),
        ({"tdd_pattern": "DDXU"}, "tdd_pattern must be"),
        ({"special_slot_share": 0.5}, "special_slot_share has no effect without an S"),
        ({"warmup_slots": -1}, "warmup_slots must be"),
        ({"link": "shannon", "bler_target": 0.2}, "bler_target has no effect"),
        ({"feedback_slots": 0}, "feedback_slots must be"),
        ({"bler_target": 1}, "bler_target must be"),
        ({"overhead_share": 1}, "overhead_share must be"),
        ({"sounding_period": 0}, "sounding_period must be"),
    ],
)
def test_bad_settings_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        make(**keywords)
