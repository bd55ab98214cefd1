"""The selection from the Gram matrix gives what a resource gives, or else steps aside."""

import pickle
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from hypothesis import given
from hypothesis import strategies as st

from ma_gym import Drop, ZeroForcing
from ma_gym.precoding.drop import Queues
from ma_gym.selection.from_gram import select
from ma_gym.selection.gram_table import DECLINED, gram_matrices, new_workspace
from ma_gym.selection.priority import admit_by_priority
from ma_gym.tasks.traffic import SteadyTrafficEnv, stepping
from ma_gym.tasks.traffic.steady import SteadySlots
from ma_gym.wrappers import Priorities, PriorityActions

IDS = ["ModularMIMOSchedTraffic-v0", "ModularMIMOSchedTraffic-v1"]
BUSY = {"num_users": 14, "num_modules": 2, "snr_db": 40, "num_slots": 25}


def selected(channels, snr_db, log_weights, caps):
    """By the fast path, or None if it declines; and by the plain one."""
    blank = Queues(*[None] * len(Queues._fields))
    drop = Drop(channels, snr_db).with_queues(blank._replace(sinr_caps=caps))
    admit_by_priority(zf := ZeroForcing(drop), log_weights)
    w, weights = (
        new_workspace(len(caps), min(channels.shape)),
        np.exp(log_weights - max(log_weights)),
    )
    n = select(w, gram_matrices(drop.channels[None])[0], weights, caps, drop.power)
    return None if n == DECLINED else (w.users[:n], w.powers[:n] / w.inverse_gains[:n]), zf


@given(st.integers(0, 2**32), st.integers(1, 24), st.integers(1, 12), st.floats(-30, 70))
def test_the_selection_is_the_plain_one(seed, users, antennas, snr_db):
    rng = np.random.default_rng(seed)
    channels = rng.normal(size=(users, antennas, 2)) @ [1, 1j] * rng.uniform(0.02, 1, (users, 1))
    fast, zf = selected(channels, snr_db, rng.normal(size=users), 10 ** rng.uniform(-2, 6, users))
    assert fast[0].tolist() == zf.users.tolist()
    np.testing.assert_allclose(fast[1], zf.solution().sinr, rtol=1e-7)


def test_it_declines_what_rounding_could_spoil():
    twins, caps = np.array([[1, 0], [1, 1e-4]], complex), np.full(2, 10.0)
    for channels, log_weights in ((twins, np.zeros(2)), (np.eye(2) + 0j, np.array([0, -40.0]))):
        fast, zf = selected(channels, 120, log_weights, caps)
        assert fast is None and len(zf) == 2


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("more", [{}, {"traffic": "poisson", "snr_db": 60}, {"active_users": 2}])
def test_episodes_are_those_of_the_plain_path(env_id, more):
    fast, plain = (gym.make(env_id, **BUSY | more).unwrapped for _ in range(2))
    plain.selects_from_gram = False
    rng, played = np.random.default_rng(0), 0
    for seed in range(3):
        fast.reset(seed=seed), plain.reset(seed=seed)
        while fast.is_running:
            priorities = np.where(rng.random(14) < 0.1, -np.inf, rng.normal(0, 2, 14))
            seen, *rest, info = fast.step(Priorities(priorities))
            right, *expected, right_info = plain.step(Priorities(priorities))
            played += fast._resource is None  # The Gram matrix has needed none.
            assert plain._resource is not None
            np.testing.assert_allclose(seen, right, atol=1e-6)
            assert rest == expected
            assert np.array_equal(info.pop("action_mask"), right_info.pop("action_mask"))
            assert info == pytest.approx(right_info)
            if rng.random() < 0.3:
                assert fast.admitted == plain.admitted
                assert np.array_equal(fast.drop.waiting, plain.drop.waiting)
                np.testing.assert_allclose(fast.backlog_bits, plain.backlog_bits, atol=1e-3)
            if rng.random() < 0.1:
                fast = pickle.loads(pickle.dumps(fast))
    assert played > 50


def test_single_admissions_can_come_before_and_after_priorities():
    env = gym.make(IDS[1], **BUSY).unwrapped
    env.reset(seed=0)
    for _ in range(8):
        env.fill_slot(np.full(14, -np.inf))
        mask = env.step(14)[4]["action_mask"]
    first, second, third = np.flatnonzero(mask)[:3]
    env.fill_slot(np.where(np.arange(14) == first, 0, -np.inf))
    env.step(second)
    assert env.admitted == [first, second] and not env.can_serve_from_grams()
    env.step(Priorities(np.full(14, -np.inf)))
    assert env.drop.waiting[[first, second, third]].tolist() == [0, 0, 9]


def test_a_task_that_changes_the_reward_or_the_slots_gets_the_plain_path():
    class Doubled(SteadyTrafficEnv):
        def worth(self):
            return 2 * super().worth()

    class Delivered(SteadyTrafficEnv):
        parts = SteadyTrafficEnv.parts._replace(reward=lambda _, resource: resource.num_served)

    class Same(SteadyTrafficEnv):
        parts = SteadyTrafficEnv.parts._replace(time_steps=type("Empty", (SteadySlots,), {}))

    class Watching(SteadySlots):
        def advance(self, closed):
            return super().advance(closed)

    class Watched(SteadyTrafficEnv):
        parts = SteadyTrafficEnv.parts._replace(time_steps=Watching)

    assert Same.traits == SteadyTrafficEnv.traits and not Watching.takes_subbands
    for kind in (SteadyTrafficEnv, Same, Doubled, Delivered, Watched):
        is_fast = kind in (SteadyTrafficEnv, Same)
        env = kind(**BUSY)
        env.reset(seed=0)
        assert env.can_serve_from_grams() == is_fast


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("limit", [None, 9])
@pytest.mark.filterwarnings("ignore:max_episode_steps")
def test_a_vector_environment_can_mix_both_paths(env_id, limit):
    mixed = [{}, {}, {"num_modules": 1}, {"speed_m_per_s": 3}, {"link": np.log1p}]
    settings = BUSY | {"variations": mixed, "max_episode_steps": limit}
    slow = gym.make_vec(
        env_id, 5, vectorization_mode="sync", wrappers=[PriorityActions], **settings
    )
    with closing(gym.make_vec(env_id, 5, actions="priorities", num_threads=3, **settings)) as fast:
        fast.reset(seed=0), slow.reset(seed=0), fast.action_space.seed(0)
        for _ in range(120):
            action = fast.action_space.sample()
            (seen, *rest, info), (right, *expected, right_info) = (
                fast.step(action),
                slow.step(action),
            )
            np.testing.assert_allclose(seen, right, atol=1e-6)
            np.testing.assert_array_equal(rest, expected)
            for name in ("sum_se", "frames_waiting", "action_mask", "mean_delay_s"):
                np.testing.assert_allclose(info[name], right_info[name])
        assert fast._batch._slot_stepper._states is not None


@pytest.mark.parametrize("env_id", [*IDS, "ModularMIMOSchedNR-v0"])
def test_neither_a_look_nor_a_picture_changes_the_episode(env_id):
    modes = None, None, "rgb_array"
    envs = blind, looking, drawn = [
        gym.make(env_id, render_mode=m, **BUSY).unwrapped for m in modes
    ]
    plain = gym.make(env_id, render_mode="rgb_array", **BUSY).unwrapped
    plain.selects_from_gram, rng = False, np.random.default_rng(0)
    for env in (*envs, plain):
        env.reset(seed=0)
    while blind.is_running:
        priorities = rng.normal(size=14)
        looked_at, right = looking.allocation, plain.allocation
        assert drawn.can_serve_from_grams() and looking.can_serve_from_grams()
        first, *others = (env.step(Priorities(priorities)) for env in envs)
        assert all(data_equivalence(first, other, exact=True) for other in others)
        plain.step(Priorities(priorities))
        if right is not None:
            np.testing.assert_allclose(looked_at.sinr, right.sinr, rtol=1e-7)
            np.testing.assert_allclose(looked_at.blocks, right.blocks, atol=1e-7)
        (shown, allocation), (right, right_allocation) = drawn.shown_slot(), plain.shown_slot()
        assert np.array_equal(shown.zf.users, right.zf.users)
        np.testing.assert_allclose(shown.drop.queues.backlog, right.drop.queues.backlog, atol=1e-7)
        if allocation is not None:
            np.testing.assert_allclose(allocation.sinr, right_allocation.sinr, rtol=1e-7)
            np.testing.assert_allclose(allocation.blocks, right_allocation.blocks, atol=1e-7)


def test_a_slot_that_is_declined_on_a_later_subband_is_left_as_it_was():
    env = gym.make("ModularMIMOSchedNR-v0", actions="priorities", **BUSY).unwrapped
    env.reset(seed=0)
    for _ in range(12):
        env.step(np.full(14, -np.inf))
    slots = env.time_step_state
    before = pickle.loads(pickle.dumps((slots.queue_view, slots.grid)))
    slots.grams.known[2], slots.grams.leaks[2] = 1e9 * (1 + 1e-7 * np.eye(14)), 0  # Near twins.
    assert not slots.serve_subbands(np.zeros(14))
    assert data_equivalence(tuple(slots.queue_view.queues), tuple(before[0].queues), exact=True)
    assert np.array_equal(slots.queue_view.share_left, before[0].share_left)
    assert env.can_serve_from_grams() and not slots.grid.is_admitted.any()
    assert env.step(np.zeros(14))[4]["blocks_sent"] > 0


def test_a_wrapper_that_looks_sees_the_filled_slot_and_the_stop_action():
    class Looking(gym.Wrapper):
        def step(self, action):
            seen.append((action, len(self.unwrapped.admitted)))
            return super().step(action)

    seen = []
    watched = PriorityActions(Looking(gym.make(IDS[1], **BUSY)))
    usual = PriorityActions(gym.wrappers.RecordEpisodeStatistics(gym.make(IDS[1], **BUSY)))
    watched.reset(seed=0), usual.reset(seed=0)
    for _ in range(15):
        np.testing.assert_allclose(*(e.step(np.zeros(14))[0] for e in (watched, usual)), atol=1e-6)
    assert {action for action, _ in seen} == {14} and max(count for _, count in seen) > 0
    assert usual.unwrapped._resource is None


@pytest.mark.parametrize("env_id", ["ModularMIMOSched-v0", "ModularMIMOSchedFair-v0"])
def test_priorities_after_admissions_pay_only_for_what_they_add(env_id):
    env, twin = (gym.make(env_id, num_users=14) for _ in range(2))
    env.reset(seed=0), twin.reset(seed=0)
    assert env.step(3)[1] == twin.step(3)[1] > 0
    twin.unwrapped.fill_slot(np.zeros(14))
    assert data_equivalence(env.step(Priorities(np.zeros(14))), twin.step(14))


def test_a_thread_that_comes_after_its_pass_reads_no_state():
    keywords = BUSY | {"actions": "priorities", "sounding_period": 1, "num_threads": 4}
    with closing(gym.make_vec("ModularMIMOSchedNR-v0", 4, **keywords)) as envs:
        envs.reset(seed=0)
        envs.step(np.zeros((4, 14)))
        stepper, finished = envs._batch._slot_stepper, np.array([4, 4])
    arrays = np.zeros((4, 14)), np.empty((4, 14, 1), np.float32), np.empty((4, 15), np.int8)
    nothing = stepping.repeated(stepper._entered[0], 0)  # Reading it would raise an IndexError.
    stepping._play_slots(nothing, *arrays, np.ones(4, bool), np.zeros(4, bool), finished)
    assert finished.tolist() == [5, 4]
