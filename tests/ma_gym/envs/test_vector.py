"""Both threaded vector environments give the episodes of single environments."""

import copy
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from ids import EVERY_ID
from monitored import unmonitored
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor
from textbook import SMALL

import agents
import baselines
from agents.playing import score
from agents.sb3.vec_env import SchedulingVecEnv
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import env_type

TINY = {"num_users": 6, "num_modules": 1}


def tiny(env_id):
    """With one radio chain, an episode would end at its first admission."""
    return TINY | ({"num_modules": 4} if "Hybrid" in env_id else {})


def actions(steps):
    """Random actions, masked ones too. The last environment repeats one until it is truncated."""
    chosen = np.random.default_rng(0).integers(0, 7, (steps, 5))
    chosen[:, -1] = 0
    return chosen


@pytest.mark.parametrize("env_id", EVERY_ID)
@pytest.mark.parametrize("threads", [1, 3])
def test_make_vec_matches_sync_vector_env(env_id, threads):
    is_continuing = env_type(env_id).traits.is_continuing
    settings = tiny(env_id) | ({"num_slots": 12} if is_continuing else {})
    settings |= {"deadline_s": 0.005, "num_subbands": 2} if "NR" in env_id else {}
    native = gym.make_vec(env_id, 5, num_threads=threads, **settings)
    sync = gym.make_vec(env_id, 5, vectorization_mode="sync", **settings)
    assert native.metadata["autoreset_mode"] == gym.vector.AutoresetMode.NEXT_STEP
    assert data_equivalence(native.reset(seed=3), sync.reset(seed=3), exact=True)
    ends = np.zeros(2, int)
    for action in actions(300):
        result = native.step(action)
        assert data_equivalence(result, sync.step(action), exact=True)
        ends += np.sum(result[2:4], axis=1)
    assert (ends > 0).tolist() == [not is_continuing, True]
    assert np.array_equal(native.action_masks(), sync.call("action_masks"))
    native.close()


@pytest.mark.parametrize("env_id", EVERY_ID)
@pytest.mark.filterwarnings("ignore:The seed . gives drops that evaluation")
def test_the_sb3_vec_env_matches_dummy_vec_env(env_id):
    native = SchedulingVecEnv(env_id, 5, **TINY)
    dummy = DummyVecEnv([lambda: gym.make(env_id, **TINY)] * 5)
    native.seed(3)
    dummy.seed(3)
    assert np.array_equal(native.reset(), dummy.reset())
    for action in actions(300):
        assert data_equivalence(unmonitored(native.step(action)), dummy.step(action), exact=True)
        assert np.array_equal(native.env_method("action_masks"), dummy.env_method("action_masks"))


def test_a_partial_reset_and_a_copy_leave_the_others_alone():
    envs = gym.make_vec(DEFAULT_ID, 2, **TINY)
    envs.reset(seed=0)
    before = envs.step([1, 2])[0]
    twin = copy.deepcopy(envs)
    after, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert np.array_equal(after[1], before[1]) and not np.array_equal(after[0], before[0])
    assert envs.step([3, 3])[1][1] == twin.step([3, 3])[1][1]
    assert twin.get_attr("admitted") == ([1, 3], [2, 3])


@pytest.mark.parametrize("bad", [[0], [0, 7], [-1, 0], [0.5, 1]])
def test_bad_actions_are_refused_before_any_is_taken(bad):
    envs = gym.make_vec(DEFAULT_ID, 2, **TINY)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="actions must be"):
        envs.step(bad)
    assert envs.get_attr("admitted") == ([], [])


@pytest.mark.parametrize("env_id", EVERY_ID)
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.filterwarnings("ignore:max_episode_steps has cut an episode short")
def test_each_autoreset_mode_and_a_time_limit_match_sync_vector_env(env_id, mode):
    keywords = tiny(env_id) | {"max_episode_steps": 4}
    native = gym.make_vec(env_id, 5, autoreset_mode=mode, **keywords)
    sync = gym.make_vec(env_id, 5, "sync", {"autoreset_mode": mode}, **keywords)
    assert native.autoreset_mode == native.metadata["autoreset_mode"] == sync.autoreset_mode
    assert data_equivalence(native.reset(seed=3), sync.reset(seed=3), exact=True)
    truncations = 0
    for action in actions(60):
        result = native.step(action)
        assert data_equivalence(result, sync.step(action), exact=True)
        truncations += result[3].sum()
        if mode == "Disabled" and (ended := result[2] | result[3]).any():
            with pytest.raises(gym.error.ResetNeeded, match="has ended"):
                native.step(action)
            first = [envs.reset(options={"reset_mask": ended})[0] for envs in (native, sync)]
            assert np.array_equal(*first)
    assert truncations > 10


@pytest.mark.parametrize("env_id", EVERY_ID)
@pytest.mark.filterwarnings("ignore:max_episode_steps has cut an episode short")
def test_environments_can_be_reset_and_stepped_one_by_one(env_id):
    keywords = tiny(env_id) | {"max_episode_steps": 5}
    both = gym.make_vec(env_id, 5, **keywords), gym.make_vec(env_id, 5, "sync", **keywords)
    for envs in both:
        envs.reset(seed=3)
        envs.step([0] * 5)
        envs.call("reset", seed=9)
        envs.envs[2].reset(seed=1)
    for action in actions(20):
        assert data_equivalence(*(envs.step(action) for envs in both), exact=True)


@pytest.mark.filterwarnings("ignore:The seed . gives drops that evaluation")
def test_the_sb3_vec_env_follows_env_method_and_keeps_reset_infos():
    keywords = TINY | {"max_episode_steps": 3}
    both = (
        SchedulingVecEnv(DEFAULT_ID, 5, **keywords),
        DummyVecEnv([lambda: gym.make(DEFAULT_ID, **keywords)] * 5),
    )
    for envs in both:
        envs.seed(3)
        envs.reset()
    assert data_equivalence(*(envs.reset_infos for envs in both), exact=True)
    for envs in both:
        envs.step(np.zeros(5, int))
        envs.env_method("reset", seed=9, indices=[1, 2])
    for action in actions(30):
        assert np.array_equal(*(envs.env_method("action_masks") for envs in both))
        assert data_equivalence(unmonitored(both[0].step(action)), both[1].step(action), exact=True)
        assert data_equivalence(*(envs.reset_infos for envs in both), exact=True)


@pytest.mark.parametrize("kind", ["vector_entry_point", "sync", "sb3"])
def test_set_attr_changes_a_setting_from_the_next_episode(kind):
    envs = (
        SchedulingVecEnv(num_envs=2, **TINY)
        if kind == "sb3"
        else gym.make_vec(DEFAULT_ID, 2, kind, **TINY)
    )
    envs.reset()
    envs.set_attr("snr_db", 0)
    assert list(envs.get_attr("snr_db")) == [0, 0]
    assert [drop.snr_db for drop in envs.get_attr("drop")] == [25, 25]
    for _ in range(2):
        envs.step(np.array([6, 0]))
    assert [drop.snr_db for drop in envs.get_attr("drop")] == [0, 25]
    for name, value, message in [("snr_db", 999, "snr_db must"), ("num_users", 7, "shape")]:
        with pytest.raises(ValueError, match=message):
            envs.set_attr(name, value)


@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
def test_get_attr_gives_the_setting_of_the_episode(kind):
    variations = [{"snr_db": 10}, {"snr_db": 20}]
    envs = gym.make_vec(DEFAULT_ID, 6, kind, variations=variations, **TINY)
    envs.reset(seed=0)
    envs.set_attr("max_layers", 2)
    played = [drop.snr_db for drop in envs.get_attr("drop")]
    assert list(envs.get_attr("snr_db")) == played and set(played) == {10, 20}
    assert envs.get_attr("max_layers") == (2,) * 6
    envs.reset(options={"snr_db": 3})
    assert envs.get_attr("snr_db") == (3,) * 6


def test_an_attribute_that_nothing_reads_gets_a_warning():
    envs = gym.make_vec(DEFAULT_ID, 2, **TINY)
    with pytest.warns(UserWarning, match="snr is neither"):
        envs.set_attr("snr", [1, 2])
    assert envs.get_attr("snr") == (1, 2)
    envs.envs[0].snr_db = 3
    with pytest.warns(UserWarning, match=r"configure\(snr_db="):
        envs.reset()


def vector_sums(policy, envs):
    """The sum-SE of each environment's first episode."""
    observations, sums = envs.reset(seed=0)[0], {}
    while len(sums) < envs.num_envs:
        observations, _, terminated, _, infos = envs.step(policy(observations, envs))
        sums = {i: infos["sum_se"][i] for i in np.flatnonzero(terminated)} | sums
    return [sums[index] for index in range(envs.num_envs)]


@pytest.mark.filterwarnings("ignore:The seed . gives drops that evaluation")
def test_policies_give_one_action_for_each_environment():
    names = ("rss", "fls", "sus", "dbs", "zfs", "swap")
    policies = [agents.load("pretrained"), *map(baselines.make, names)]
    env = gym.make(DEFAULT_ID, **SMALL).unwrapped
    expected = [[score(policy, env, seed)["sum_se"] for seed in range(2)] for policy in policies]
    for mode in ("vector_entry_point", "sync", "async"):
        with closing(gym.make_vec(f"ma_gym:{DEFAULT_ID}", 2, mode, **SMALL)) as envs:
            np.testing.assert_allclose([vector_sums(p, envs) for p in policies], expected)
    sb3 = VecMonitor(SchedulingVecEnv(num_envs=2, **SMALL))
    sb3.seed(0)
    assert policies[0](sb3.reset(), sb3).tolist() == [
        policies[0](env.reset(seed=s)[0], env) for s in (0, 1)
    ]


def test_policies_give_priorities_where_a_step_is_a_slot():
    task, keywords = "ModularMIMOSchedTraffic-v0", TINY | {"num_slots": 9}
    envs, env = gym.make_vec(task, 2, actions="priorities", **keywords), gym.make(task, **keywords)
    for policy in (agents.load("pretrained-traffic"), baselines.make("edf")):
        right = [score(policy, env, seed)["sum_se"] for seed in (0, 1)]
        assert vector_sums(policy, envs) == pytest.approx(right, rel=1e-12)
    with pytest.raises(ValueError, match="admits one user a step"):
        vector_sums(baselines.make("zfs"), envs)
