"""`user_rewards=True`: each user's part of the reward."""

import gymnasium as gym
import numpy as np
import pytest

import agents
import baselines
from ma_gym import Drop, SchedulingEnv
from ma_gym.envs.registration import DEFAULT_ID, ENTRY_POINTS
from ma_gym.envs.task import env_type

TRAFFIC, NR = "ModularMIMOSchedTraffic-v1", "ModularMIMOSchedNR-v1"
CELL = {"num_users": 8, "num_modules": 2}


def small(env_id):
    shorter = {"num_slots": 22, "warmup_slots": 2, "bitrate_bps": 900e6}
    known = env_type(env_id).settings_type.names()
    return CELL | {name: value for name, value in shorter.items() if name in known}


def weighted(rng):
    return Drop(rng.normal(size=(8, 8, 2)) @ [1, 1j], 10, weights=rng.uniform(1, 9, 8))


def episode(env):
    """The rewards and the infos of random actions, masked ones too."""
    env.action_space.seed(0)
    rewards, infos = [0.0], [env.reset(seed=0)[1]]
    while env.unwrapped.is_running:
        _, reward, *_, info = env.step(env.action_space.sample())
        rewards.append(reward)
        infos.append(info)
    return np.array(rewards), infos


@pytest.mark.parametrize("actions", ["admissions", "priorities"])
@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        *((env_id, {}) for env_id in list(ENTRY_POINTS)[:8]),
        (DEFAULT_ID, {"num_subbands": 2}),
        (DEFAULT_ID, {"precoder": "rzf", "link": "nr", "snr_db": 60}),
        (DEFAULT_ID, {"generator": weighted}),
        ("ModularMIMOSchedFair-v0", {"num_subbands": 2, "csi_error_db": -10}),
    ],
)
def test_they_add_up_to_the_reward_which_stays_as_it_was(env_id, settings, actions):
    settings = small(env_id) | settings | {"actions": actions}
    rewards, infos = episode(gym.make(env_id, user_rewards=True, **settings))
    parts = np.array([info["user_rewards"] for info in infos])
    assert parts.shape == (len(rewards), 8) and parts.any()
    np.testing.assert_allclose(parts.sum(axis=1), rewards, atol=1e-9)
    plain, infos = episode(gym.make(env_id, **settings))
    np.testing.assert_allclose(rewards, plain, atol=1e-9)
    assert "user_rewards" not in infos[-1]


def test_each_part_goes_to_the_user_who_earned_it():
    def totals(env_id, **settings):
        env = gym.make(env_id, user_rewards=True, actions="priorities", **small(env_id) | settings)
        return env.unwrapped, sum(info["user_rewards"] for info in episode(env)[1])

    core, earned = totals(DEFAULT_ID, snr_db=60)
    assert len(core.admitted) > 1 and earned[core.admitted] == pytest.approx(core.rates)
    core, earned = totals("ModularMIMOSchedFair-v0")
    assert earned == pytest.approx(np.log1p(core.average_rates / 1e-3))
    core, earned = totals(TRAFFIC, active_users=3, warmup_slots=0)
    assert earned[:3].all() and not earned[3:].any()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize(
    ("env_id", "settings"),
    [(DEFAULT_ID, {}), (TRAFFIC, {"actions": "priorities"}), (NR, {"max_episode_steps": 99})],
)
def test_a_vector_environment_has_them_under_each_autoreset_mode(env_id, settings, mode):
    settings = small(env_id) | settings
    envs = gym.make_vec(env_id, 3, autoreset_mode=mode, user_rewards=True, **settings)
    envs.action_space.seed(0)
    assert not envs.reset(seed=0)[1]["user_rewards"].any()
    last_rewards = []
    for _ in range(100):
        _, rewards, terminated, truncated, info = envs.step(envs.action_space.sample())
        np.testing.assert_allclose(info["user_rewards"].sum(axis=1), rewards, atol=1e-9)
        if (ended := terminated | truncated).any():
            last_rewards += rewards[ended].tolist()
            if mode == "SameStep":
                final = info["final_info"]["user_rewards"]
                assert np.array_equal(final[ended], info["user_rewards"][ended])
            if mode == "Disabled":
                envs.reset(options={"reset_mask": ended})
    assert any(last_rewards)


def test_the_vector_environment_of_sb3_has_them():
    envs = agents.make_vec_env(NR, 2, seed=0, user_rewards=True, **small(NR))
    observations, rule, total = envs.reset(), baselines.make("edf"), 0
    for _ in range(30):
        observations, rewards, _, infos = envs.step(rule(observations, envs))
        assert [info["user_rewards"].sum() for info in infos] == rewards.tolist()
        total += rewards.sum()
    assert total < 0


def test_a_task_of_your_own_gives_them_or_is_refused():
    class TwoSlots(SchedulingEnv):
        def next_slot(self):
            if is_first := not self.report.get("is_second"):
                self.open_slot(self.drop)
            self.report = {"is_second": is_first}
            return is_first

    class Doubled(SchedulingEnv):
        def worth(self):
            return 2 * self.sum_se

    class Miscounted(Doubled):
        def returns_by_user(self):
            return self.current_resource.rates_by_user()

    rewards, infos = episode(TwoSlots(user_rewards=True, actions="priorities", **CELL))
    assert len(rewards) == 3 and [i["user_rewards"].sum() for i in infos] == pytest.approx(rewards)
    with pytest.raises(ValueError, match="returns_by_user"):
        Doubled(user_rewards=True)
    with pytest.raises(ValueError, match="add up to worth"):
        episode(Miscounted(user_rewards=True, actions="priorities", **CELL))
