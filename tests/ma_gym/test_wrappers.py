"""One slot a step, by priorities."""

import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import textbook
from gymnasium.utils.env_checker import check_env, data_equivalence
from ids import EVERY_ID, PLAIN_IDS
from monitored import unmonitored
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common import env_checker
from stable_baselines3.common.vec_env import DummyVecEnv

import agents
import baselines
from agents.playing import score
from ma_gym.wrappers import DictObservation, PriorityActions

TRAFFIC = "ModularMIMOSchedTraffic-v0"
TINY = {"num_users": 8, "num_modules": 1}
every_id = pytest.mark.parametrize("env_id", EVERY_ID)


class Fixed(baselines.PriorityPolicy):
    def priorities(self, observation, env):
        return np.sin(np.arange(8))


@pytest.mark.parametrize("env_id", PLAIN_IDS)
@pytest.mark.parametrize("more", [{}, {"csi_error_db": -15}])
def test_a_step_is_the_admissions_of_its_slot(env_id, more):
    plain = gym.make(env_id, **TINY, **more)
    rewards, expected = textbook.finish(Fixed(), plain, plain.reset(seed=2)[0])
    env = PriorityActions(gym.wrappers.RecordEpisodeStatistics(gym.make(env_id, **TINY, **more)))
    observation, steps, done = env.reset(seed=2)[0], 0, False
    while not done:
        env = pickle.loads(pickle.dumps(env))
        observation, _, *ends, info = env.step(Fixed().priorities(observation, env))
        steps, done = steps + 1, any(ends)
    assert steps == info.get("slot", 1) and info.pop("episode")["r"] == pytest.approx(sum(rewards))
    assert sum(rewards) != 0 and info.keys() == expected.keys()
    assert all(info[name] == pytest.approx(expected[name], rel=1e-10) for name in info)
    quick = score(Fixed(), plain.unwrapped, 2)
    assert all(quick[name] == info[name] for name in plain.unwrapped.measures)


@pytest.mark.filterwarnings("ignore:.*(unconventional shape|symmetric and normalized|unwrapped)")
def test_both_checkers_pass_and_the_spec_remakes_it():
    env = PriorityActions(gym.make(TRAFFIC))
    check_env(env, skip_render_check=True)
    env_checker.check_env(env)
    assert gym.make(
        gym.envs.registration.EnvSpec.from_json(env.spec.to_json())
    ).action_space.shape == (70,)


@every_id
@pytest.mark.filterwarnings("ignore:The seed . gives drops that evaluation")
def test_both_vector_environments_give_the_wrappers_episodes(env_id):
    native = gym.make_vec(env_id, 3, actions="priorities", **TINY)
    sync = gym.make_vec(env_id, 3, "sync", wrappers=[PriorityActions], **TINY)
    ours = agents.SchedulingVecEnv(env_id, 3, actions="priorities", **TINY)
    dummy = DummyVecEnv([lambda: PriorityActions(gym.make(env_id, **TINY))] * 3)
    assert native.action_space == sync.action_space and ours.action_space == dummy.action_space
    assert data_equivalence(native.reset(seed=3), sync.reset(seed=3), exact=True)
    assert ours.seed(3) == dummy.seed(3) and np.array_equal(ours.reset(), dummy.reset())
    for action in np.random.default_rng(0).normal(size=(70, 3, 8)):
        assert data_equivalence(native.step(action), sync.step(action), exact=True)
        assert data_equivalence(unmonitored(ours.step(action)), dummy.step(action), exact=True)


@pytest.mark.parametrize("algorithm", [PPO, SAC, TD3])
@pytest.mark.filterwarnings("ignore:The seed . gives drops that evaluation")
def test_stock_algorithms_train_and_their_models_are_policies(algorithm):
    envs = agents.SchedulingVecEnv(TRAFFIC, 2, actions="priorities", **TINY)
    options = {"n_steps": 32} if algorithm is PPO else {"buffer_size": 99, "learning_starts": 56}
    model = algorithm("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": [8]}, **options)
    before = model.policy.parameters_to_vector()
    assert not np.array_equal(model.learn(64).policy.parameters_to_vector(), before)

    class Stock(baselines.PriorityPolicy):
        def priorities(self, observation, env):
            return model.predict(observation, deterministic=True)[0]

    assert score(Stock(), gym.make(TRAFFIC, **TINY), 0)["frames_delivered"] > 0


def test_minus_infinity_keeps_a_user_out():
    env = gym.make("ModularMIMOSched-v0", snr_db=60, **TINY).unwrapped
    for kept in ([], [5], [1, 6]):
        env.reset(seed=0)
        env.fill_slot([0 if user in kept else -np.inf for user in range(8)])
        assert sorted(env.admitted) == kept


@pytest.mark.parametrize("bad", [3, [0] * 7, [np.nan] * 8, [np.inf] * 8, "high"])
def test_bad_priorities_are_refused(bad):
    env = PriorityActions(gym.make(TRAFFIC, **TINY))
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(8))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="priorities must"):
        env.step(bad)


def test_what_cannot_be_wrapped_says_why():
    with pytest.raises(TypeError, match='actions="priorities"'):
        PriorityActions(gym.make_vec(TRAFFIC, 2, **TINY))
    with pytest.raises(ValueError, match="before any other wrapper of actions"):
        PriorityActions(PriorityActions(gym.make(TRAFFIC, **TINY)))


def test_importing_the_package_is_enough():
    subprocess.run(
        [sys.executable, "-c", "import ma_gym; ma_gym.wrappers.PriorityActions"], check=True
    )


@pytest.mark.parametrize("env_id", EVERY_ID)
@pytest.mark.parametrize("style", ["flat", "tianshou", "rllib"])
def test_a_dict_observation_lies_in_its_space_and_follows_the_slots(env_id, style):
    env = DictObservation(gym.make(env_id, num_users=5, num_modules=2), style, True, True)
    seen = [env.reset(seed=0)[0], env.step(0)[0], env.step(5)[0]][-1]
    assert (
        seen in env.observation_space
        and gym.make(env.spec).observation_space == env.observation_space
    )
    inner = seen.get("obs", seen.get("observations", seen))
    channels = env.unwrapped.channels  # The estimates, where there are errors.
    units = channels / np.linalg.norm(channels, axis=1, keepdims=True)
    np.testing.assert_allclose(inner["channels"] @ [1, 1j], channels, rtol=1e-6)
    np.testing.assert_allclose(inner["correlations"], abs(units.conj() @ units.T) ** 2, atol=1e-6)


def test_the_dict_has_the_true_mask_and_no_extras_unless_asked():
    plain = gym.make("ModularMIMOSched-v0", num_users=3)
    env = DictObservation(gym.wrappers.NormalizeObservation(plain), "tianshou")
    env.reset(seed=0)
    seen = env.step(1)[0]
    assert list(seen) == ["obs", "mask"] and seen["mask"].tolist() == [1, 0, 1, 1]
    assert "correlations" not in vars(plain.unwrapped.drop)
    with pytest.raises(ValueError, match="for correlations, must be"):
        DictObservation(gym.make("ModularMIMOSched-v0", num_users=5001), correlations=True)


@every_id
def test_the_keyword_actions_gives_the_wrappers_episodes(env_id):
    env, wrapped = (
        gym.make(env_id, actions="priorities", **TINY),
        PriorityActions(gym.make(env_id, **TINY)),
    )
    assert env.action_space == wrapped.action_space
    assert data_equivalence(env.reset(seed=3), wrapped.reset(seed=3), exact=True)
    rng = np.random.default_rng(0)
    while env.unwrapped.is_running:
        action = rng.normal(size=8)
        assert data_equivalence(env.step(action), wrapped.step(action), exact=True)
    with pytest.raises(ValueError, match="no need for PriorityActions"):
        PriorityActions(env)


def test_a_rule_scores_the_same_under_either_kind_of_actions():
    envs = (
        gym.make(TRAFFIC, actions=kind, **TINY).unwrapped for kind in ("admissions", "priorities")
    )
    first, second = (score(baselines.make("edf"), env, 0) | {"seconds": 0} for env in envs)
    assert first == second
