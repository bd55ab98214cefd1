"""Training never sees a reported drop, and SB3 gets what it expects of a vector environment."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from textbook import SMALL

import agents
from agents.inputs import extra_columns
from agents.playing import score
from agents.sb3.vec_env import SchedulingVecEnv, WithExtras
from ma_gym.envs.env import TaskEnv
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.wrappers import TrainingSeeds

TRAFFIC = "ModularMIMOSchedTraffic-v0"
SHORT = {"n_steps": 32, "batch_size": 32, "n_epochs": 1}
SAFE = {
    "ours": lambda **more: agents.make_vec_env(DEFAULT_ID, 2, **SMALL | more),
    "sb3": lambda **more: make_vec_env(
        DEFAULT_ID, 2, wrapper_class=TrainingSeeds, env_kwargs=SMALL | more
    ),
    "single": lambda **more: TrainingSeeds(gym.make(DEFAULT_ID, **SMALL | more)),
}


@pytest.fixture
def seeds(monkeypatch):
    """Every seed that reaches an environment."""
    given, reset = [], TaskEnv.reset

    def noting(self, *, seed=None, options=None):
        given.append(seed)
        return reset(self, seed=seed, options=options)

    monkeypatch.setattr(TaskEnv, "reset", noting)
    return given


@pytest.mark.parametrize("way", SAFE)
@pytest.mark.parametrize("seed", [None, 0, 2**32 - 1])
def test_ppo_trains_on_training_seeds_whatever_its_own(way, seed, seeds):
    model = PPO(agents.ScoringPolicy, SAFE[way](), seed=seed, **SHORT).learn(1)
    first, later = seeds[: model.n_envs], seeds[model.n_envs :]
    assert all(2**97 <= each < 3 * 2**96 for each in first) and set(later) == {None}
    assert seed is None or first == [2**97 + seed + i for i in range(model.n_envs)]


def test_seeds_of_every_range_move_into_that_of_training(seeds):
    for seed in (5, 2**96 + 5, 2**97 + 5):
        agents.make_vec_env(seed=seed, **SMALL).reset()
        SAFE["single"]().reset(seed=seed)
    assert seeds == [2**97 + 5] * 6
    with pytest.raises(ValueError, match="seed must be"):
        agents.make_vec_env(seed=-1, **SMALL)


@pytest.mark.parametrize("way", SAFE)
def test_seeds_are_not_said_to_separate_the_drops_of_own_data(way):
    channels = np.random.default_rng(0).normal(size=(5, 24, 32)).view(complex)
    with pytest.warns(UserWarning, match="its own drop_range"):
        SAFE[way](channels=channels)
    SAFE[way](channels=channels, drop_range=(2, 5))


def test_the_plain_class_warns_when_it_plays_reported_drops():
    def model(**keywords):
        envs = agents.SchedulingVecEnv(num_envs=2, **SMALL, **keywords)
        return PPO(agents.ScoringPolicy, envs, seed=0, **SHORT)

    with pytest.warns(UserWarning, match=r"agents\.make_vec_env"):
        model().learn(1)
    model(warn_of_seeds=False).learn(1)
    reseeded = model()
    reseeded.env.seed(2**97)
    reseeded.learn(1)


@pytest.mark.parametrize(
    "wrap", [lambda envs: envs, VecMonitor, lambda envs: VecNormalize(envs, norm_obs=False)]
)
def test_sb3_gets_the_returns_that_its_own_monitor_gives(wrap):
    ours, theirs = (
        PPO(agents.ScoringPolicy, envs, seed=0, **SHORT).learn(1)
        for envs in (wrap(SAFE["ours"]()), SAFE["sb3"]())
    )
    assert len(ours.ep_info_buffer) == len(theirs.ep_info_buffer) > 2
    for mine, expected in zip(ours.ep_info_buffer, theirs.ep_info_buffer, strict=True):
        assert (mine["r"], mine["l"]) == pytest.approx((expected["r"], expected["l"]), rel=1e-5)

    agent, envs = agents.load("pretrained"), wrap(SAFE["ours"](seed=0))
    sums = [score(agent, gym.make(DEFAULT_ID, **SMALL), 2**97 + i)["sum_se"] for i in (0, 1)]
    assert evaluate_policy(agent, envs, 2)[0] == pytest.approx(np.mean(sums), rel=1e-5)


def test_a_reset_from_outside_starts_the_count_again():
    envs = SAFE["ours"](seed=0)
    envs.reset()
    first = envs.step(np.array([0, 0]))[1]
    envs.env_method("reset", indices=[1])
    episodes = [info["episode"] for info in envs.step(np.array([24, 24]))[3]]
    assert [each["l"] for each in episodes] == [2, 1]
    assert [each["r"] for each in episodes] == pytest.approx([first[0], 0])


@pytest.mark.parametrize(
    ("name", "actions", "fix"),
    [
        ("pretrained-traffic", "admissions", 'with actions="priorities"'),
        ("pretrained", "priorities", 'Leave out actions="priorities"'),
    ],
)
def test_an_agent_that_acts_the_other_way_is_told_the_fix(name, actions, fix):
    envs = agents.make_vec_env(TRAFFIC, 2, actions=actions, **SMALL)
    with pytest.raises(ValueError, match=fix):
        evaluate_policy(agents.load(name), envs, 1)


def test_the_frame_rate_is_where_the_video_recorder_reads_it():
    envs = SAFE["ours"](render_mode="rgb_array")
    assert envs.metadata["render_fps"] == gym.make(DEFAULT_ID).metadata["render_fps"]


def test_the_extras_of_a_last_observation_are_those_of_its_slot():
    settings = {"num_users": 4, "num_modules": 1, "num_slots": 11, "speed_m_per_s": 50}
    env = gym.make(steady := "ModularMIMOSchedTraffic-v1", **settings)
    envs = WithExtras(SchedulingVecEnv(steady, 1, warn_of_seeds=False, **settings), ["channels"])
    envs.seed(0), envs.reset(), env.reset(seed=0)
    for _ in range(11):
        last, infos = env.step(4)[0], envs.step(np.array([4]))[3]
    right = np.hstack([last, extra_columns(env.unwrapped.drop, ["channels"])])
    np.testing.assert_allclose(infos[0]["terminal_observation"], right, atol=1e-6)
