"""However an episode ends, no frame vanishes; and each slot is a new one to a policy."""

import gymnasium as gym
import numpy as np
import pytest
import textbook
from ids import PLAIN_IDS

import agents
import baselines
import ma_gym
from ma_gym.wrappers import PriorityActions

ID = "ModularMIMOSchedTraffic-v0"
BUSY = {"num_users": 12, "num_modules": 2, "snr_db": 40}


def stall(env, after):
    """Play `edf` for some steps, and then repeat one action. Return the rewards and the info."""
    observation, policy, rewards = env.reset(seed=0)[0], baselines.make("edf"), []
    while env.unwrapped.is_running:
        action = policy(observation, env) if len(rewards) < after else 0
        observation, reward, _, _, info = env.step(action)
        rewards.append(reward)
    return rewards, info


@pytest.mark.parametrize("after", [3, 100])
def test_stalling_misses_every_frame_not_yet_delivered(after):
    env = gym.make(ID, **BUSY)
    (played, whole), (rewards, info) = stall(env, 10**9), stall(env, after)
    frames = whole["frames_missed"] + whole["frames_delivered"]
    assert -sum(rewards) == info["frames_missed"] == frames - info["frames_delivered"]
    assert sum(rewards) < sum(played) and info["missed_share"] > whole["missed_share"]
    counts = env.unwrapped.bit_counts
    np.testing.assert_allclose(counts["sent"] + counts["discarded"], counts["arrived"])


@pytest.mark.filterwarnings("ignore:The seed . gives drops that evaluation")
def test_stalling_costs_the_same_in_a_vector_environment():
    rewards, _ = stall(gym.make(ID, **BUSY), 0)
    envs = agents.SchedulingVecEnv(ID, 1, **BUSY)
    envs.seed(0)
    envs.reset()
    assert [envs.step(np.array([0]))[1][0] for _ in rewards] == rewards and rewards[-1] < -20


@pytest.mark.parametrize("env_id", PLAIN_IDS)
def test_stalling_is_never_better_than_stopping(env_id):
    env = gym.make(env_id, **BUSY)
    env.reset(seed=0)
    first = int(env.unwrapped.action_masks().argmax())
    returns = []
    for rest in (first, 12):
        env.reset(seed=0)
        returns.append(env.step(first)[1])
        while env.unwrapped.is_running:
            returns[-1] += env.step(rest)[1]
    assert returns[0] <= returns[1] + 1e-9


@pytest.mark.parametrize("vector", [False, True])
def test_a_time_limit_says_what_it_leaves_unsettled(vector):
    settings = {"max_episode_steps": 8, "trace": [(k, 0, 1e9) for k in range(3)], **BUSY}
    env = PriorityActions(gym.make(ID, **settings))
    if vector:
        env = gym.make_vec(ID, 1, actions="priorities", **settings)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="set num_slots instead"):
        *_, truncated, info = [env.step(np.zeros(env.action_space.shape)) for _ in range(8)][-1]
    assert truncated and info["frames_waiting"] == 3


def test_a_trace_that_starts_after_the_episode_is_refused():
    with pytest.raises(ValueError, match=r"first frame comes at 0\.5 s, after the 50 slots"):
        gym.make(ID, trace=[(0, 0.5, 1e3)], num_slots=50)


class OneDrop(ma_gym.SchedulingEnv):
    """Four slots on the very same Drop."""

    def start_episode(self, scene):
        self.kept, self.schedules = scene.observe(self.np_random)[0], []
        self.open_slot(self.kept)

    def next_slot(self):
        self.schedules.append(sorted(self.admitted))
        if more := len(self.schedules) < 4:
            self.open_slot(self.kept)
        return more


class OneBySlot(baselines.PriorityPolicy):
    def priorities(self, observation, env):
        return np.where(np.arange(12) == len(env.schedules), 0, -np.inf)


@pytest.mark.parametrize(
    ("policy", "schedules"),
    [
        (OneBySlot(), [[0], [1], [2], [3]]),
        (baselines.make("round-robin", group_size=6), [[*range(6)], [*range(6, 12)]] * 2),
    ],
)
def test_slots_on_one_drop_are_planned_one_by_one(policy, schedules):
    env = OneDrop(**BUSY)
    textbook.finish(policy, env, env.reset(seed=0)[0])
    assert env.schedules == schedules


def test_round_robin_takes_turns_in_overload():
    env = gym.make(ID, num_users=140).unwrapped
    textbook.finish(baselines.make("round-robin"), env, env.reset(seed=0)[0])
    counts = {kind: bits.reshape(2, 70).sum(axis=1) for kind, bits in env.bit_counts.items()}
    first, last = counts["discarded"] / counts["arrived"]
    assert first == pytest.approx(last, abs=0.1) and first > 0.2


@pytest.mark.parametrize("top", [5, 20, 30, 300])
def test_a_high_priority_leaves_room_for_all_who_fit(top):
    env = gym.make(ID, trace=[(k, 0, 500) for k in range(3)], num_users=3)
    env.reset(seed=0)
    assert PriorityActions(env).step([top, 0, 0])[4]["frames_delivered"] == 3


def test_a_far_lower_priority_takes_nothing_from_a_high_one_and_keeps_its_order():
    env = gym.make(ID, trace=[(0, 0, 1e9), (1, 0, 500)], num_users=2).unwrapped
    env.reset(seed=0)
    env.fill_slot([30, 0])
    assert env.admitted == [0]
    env = gym.make(ID, trace=[(k, 0, 500) for k in range(3)], num_users=3).unwrapped
    env.reset(seed=0)
    env.fill_slot([90, 0, 45])
    assert env.admitted == [0, 2, 1]
    with pytest.warns(UserWarning, match="more than 700 below"):
        env.fill_slot([1000, 0, 0])


@pytest.mark.parametrize("name", ["deadline-index", "max-weight", "edf"])
def test_a_rules_priorities_lie_in_the_action_space(name):
    env, rule = PriorityActions(gym.make(ID, **BUSY)), baselines.make(name)
    observation, _ = env.reset(seed=0)
    while env.unwrapped.is_running:
        action = rule(observation, env)
        assert action in env.action_space
        observation, *_, info = env.step(action)
    _, expected = textbook.finish(rule, env.unwrapped, env.reset(seed=0)[0])
    assert info["frames_missed"] == expected["frames_missed"]
    with pytest.raises(ValueError, match="Leave out RescaleAction"):
        rule(observation, gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1)))
