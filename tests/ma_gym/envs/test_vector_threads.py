"""The threads of a vector environment change no result, and rest when there is no work."""

import pickle
import sys
import threading
import time
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.vector import stepping

COUNT, USERS = 16, 20
ACTIONS = np.random.default_rng(0).integers(0, USERS + 1, (400, COUNT))


def started(threads):
    envs = gym.make_vec(DEFAULT_ID, COUNT, num_threads=threads, num_users=USERS, num_modules=2)
    envs.reset(seed=0)
    return closing(envs)


def assert_same_episodes(one, other):
    for action in ACTIONS:
        assert data_equivalence(one.step(action), other.step(action), exact=True)


def test_more_threads_than_cores_give_the_steps_of_one():
    with started(COUNT) as many, started(1) as one:
        assert_same_episodes(many, one)


def test_a_pickled_copy_goes_on_with_threads_of_its_own():
    with started(3) as envs:
        envs.step(ACTIONS[-1])
        with closing(pickle.loads(pickle.dumps(envs))) as twin:
            assert_same_episodes(envs, twin)


@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_in_a_step_leaves_the_environments_usable(monkeypatch, threads):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with started(threads) as envs, started(1) as fresh:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(stepping.Stepper, "finish", interrupt)
            envs.step(ACTIONS[-1])
        assert data_equivalence(envs.reset(seed=5), fresh.reset(seed=5), exact=True)
        assert_same_episodes(envs, fresh)


def test_the_work_is_compiled_before_a_helper_gets_it(monkeypatch):
    """A process that ends while a helper compiles would crash."""
    events = []
    monkeypatch.setattr(stepping, "_work", lambda *_: events.append("work"))
    monkeypatch.setattr(stepping.WorkerThreads, "submit", lambda *_: events.append("submit"))
    with started(2):
        assert events[:2] == ["work", "submit"]


def test_helpers_sleep_after_the_last_step_and_end_with_close():
    others = set(threading.enumerate())
    with started(3) as envs:
        helpers = set(threading.enumerate()) - others
        assert len(helpers) == 2
        envs.step(ACTIONS[0])
        deadline = time.monotonic() + 60
        while any(sys._current_frames()[h.ident].f_code.co_name != "_serve" for h in helpers):
            assert time.monotonic() < deadline
            time.sleep(0.01)
    for helper in helpers:
        helper.join(60)
        assert not helper.is_alive()
