"""A saved model whose users share its weights plays any number of them."""

import copy
from contextlib import nullcontext
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FlattenObservation, RescaleAction, RescaleObservation
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize

import agents
from agents.own_network import Recipe
from agents.playing import score
from agents.sb3.vec_env import VecResidual, WithExtras
from ma_experiments import benchmark
from ma_experiments.benchmarking import suites
from ma_experiments.benchmarking.methods import gather
from ma_experiments.evaluation.policies import resolve
from ma_gym.wrappers import Residual

PAPER, NR = "ModularMIMOSched-v0", "ModularMIMOSchedNR-v1"
SETTINGS = {PAPER: {"num_modules": 3}, NR: {"num_modules": 3, "num_slots": 20, "warmup_slots": 5}}
ATTENTION = f"{Path(__file__).parents[3]}/examples/attention.py:Attention"
SHORT = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "seed": 0}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Linear(ActorCriticPolicy):
    """A user's own policy of priorities, with one weight for each feature."""

    def _build(self, lr_schedule):
        self.layer = torch.nn.Linear(self.observation_space.shape[1], 1)
        self.log_std = torch.nn.Parameter(torch.zeros(1))
        self.optimizer = torch.optim.Adam(self.parameters())

    def get_distribution(self, obs):
        return self.action_dist.proba_distribution(self.layer(obs)[..., 0], self.log_std)

    def predict_values(self, obs):
        return self.layer(obs).mean(dim=1)

    def evaluate_actions(self, obs, actions):
        distribution = self.get_distribution(obs)
        return self.predict_values(obs), distribution.log_prob(actions), distribution.entropy()

    def forward(self, obs, deterministic=False):
        actions = self.get_distribution(obs).get_actions(deterministic)
        return actions, *self.evaluate_actions(obs, actions)[:2]


def make(env_id, count, actions):
    return gym.make(env_id, num_users=count, actions=actions, **SETTINGS[env_id])


def vector(count, env_id=NR, actions="priorities"):
    return agents.make_vec_env(env_id, 1, num_users=count, actions=actions, **SETTINGS[env_id])


def played(env, choose):
    observation, done = env.reset(seed=0)[0], False
    while not done:
        observation, _, terminated, truncated, info = env.step(choose(observation))
        done = terminated or truncated
    return pytest.approx(info["sum_se"], rel=1e-5)


def plain(env):
    return env


def residual(env):
    return Residual(env, "conventional", 1)


def rescaled(env):
    return RescaleAction(env, np.float32(0), np.float32(0.5))


@pytest.mark.parametrize(
    ("algorithm", "policy", "env_id", "actions", "wrap"),
    [
        (MaskablePPO, agents.MaskableScoringPolicy, PAPER, "admissions", plain),
        (PPO, agents.ScoringPolicy, PAPER, "admissions", plain),
        (agents.MaskedDQN, agents.ScoringDQNPolicy, PAPER, "admissions", plain),
        (PPO, agents.PriorityScoringPolicy, NR, "controls", plain),
        (PPO, agents.PriorityScoringPolicy, NR, "controls", residual),
        (PPO, agents.PriorityScoringPolicy, NR, "priorities", rescaled),
        (PPO, agents.PriorityScoringPolicy, NR, "controls", lambda env: rescaled(residual(env))),
        (PPO, Linear, NR, "priorities", residual),
    ],
)
def test_it_acts_as_a_model_that_was_made_for_those_users(algorithm, policy, env_id, actions, wrap):
    options = {"buffer_size": 8, "seed": 0} if algorithm is agents.MaskedDQN else SHORT
    trained = algorithm(policy, env := wrap(make(env_id, 12, actions)), **options)
    for name, weights in trained.policy.named_parameters():
        if name.endswith("stop_and_value.bias"):
            weights.data[0] = -9  # It goes on admitting.
    trained.save("model")
    with pytest.warns(match="RescaleAction") if isinstance(env, RescaleAction) else nullcontext():
        loaded = resolve("sb3:model.zip")
    for count in (17, 12, 7, 17):
        model = algorithm(policy, env := wrap(make(env_id, count, actions)), **options)
        model.policy.load_state_dict(trained.policy.state_dict())
        expected = played(env, lambda obs, model=model: model.predict(obs, deterministic=True)[0])
        assert 0 < score(loaded, env.unwrapped, 0)["sum_se"] == expected


def test_a_network_of_ones_own_gets_its_extras():
    def model_for(count):
        envs = WithExtras(VecResidual(vector(count), "conventional", 1), ["correlations"])
        recipe = Recipe.of(ATTENTION, len(envs.envs[0].feature_names), 8)
        return PPO(agents.PriorityScoringPolicy, envs, policy_kwargs={"recipe": recipe}, **SHORT)

    (trained := model_for(12).learn(8)).save("model")
    for count in (12, 15):
        model, env = model_for(count), residual(make(NR, count, "priorities"))
        model.policy.load_state_dict(trained.policy.state_dict())

        def choose(observation, model=model, core=env.unwrapped):
            wide = np.hstack([observation, core.drop.correlations])
            return model.predict(wide, deterministic=True)[0]

        assert score(resolve("sb3:model.zip"), env.unwrapped, 0)["sum_se"] == played(env, choose)


def test_what_depends_on_the_users_or_on_other_features_is_refused():
    env, high = make(NR, 12, "priorities"), np.arange(1, 13, dtype=np.float32)
    larger, fewer_features = make(NR, 13, "priorities"), make(PAPER, 13, "priorities")
    for policy, trained_on, task, cause in (
        ("MlpPolicy", env, larger, "only if all users share its weights"),
        ("MlpPolicy", FlattenObservation(env), larger, "only a plain observation"),
        (Linear, RescaleAction(env, -high, high), larger, "the bounds of its actions"),
        (Linear, RescaleObservation(env, np.float32(0), np.float32(1)), larger, "other wrappers"),
        (agents.PriorityScoringPolicy, env, fewer_features, "the same settings"),
    ):
        PPO(policy, trained_on, **SHORT).save("model")
        is_rescaled = isinstance(trained_on, RescaleAction)
        with pytest.warns(match="RescaleAction") if is_rescaled else nullcontext():
            loaded = resolve("sb3:model.zip")
        with pytest.raises(ValueError, match=cause):
            score(loaded, task.unwrapped, 0)


def normalised_run(folder, seed=0, policy=Linear, **keywords):
    envs = VecNormalize(vector(12), **keywords)
    model = PPO(policy, envs, **SHORT | {"seed": seed}).learn(40)
    Path(folder).mkdir(parents=True)
    model.save(f"{folder}/model.zip")
    envs.save(f"{folder}/statistics.pkl")
    return model, envs


def test_the_statistics_of_all_users_are_pooled_for_another_number():
    model, envs = normalised_run("run")
    loaded = resolve("sb3:run/model.zip,run/statistics.pkl")
    mean = envs.obs_rms.mean.mean(axis=0)
    variance = (envs.obs_rms.var + envs.obs_rms.mean**2).mean(axis=0) - mean**2
    layer, env = copy.deepcopy(model.policy.layer).requires_grad_(False), make(NR, 15, "priorities")

    def choose(observation):
        inputs = np.clip((observation - mean) / np.sqrt(variance + 1e-8), -10, 10)
        return layer(torch.tensor(inputs).float())[:, 0].numpy().clip(-5, 5)

    with pytest.warns(UserWarning, match="statistics for each of 12 users"):
        assert score(loaded, env.unwrapped, 0)["sum_se"] == played(env, choose)
    env = make(NR, 12, "priorities")
    expected = played(env, lambda obs: model.predict(envs.normalize_obs(obs), None, None, True)[0])
    assert score(loaded, env.unwrapped, 0)["sum_se"] == expected


def test_each_globbed_model_gets_the_statistics_of_its_own_run():
    def runs(pattern):
        return gather([f"Ours=sb3:{pattern}"], {}, "missed_share", NR)[0]["Ours"].runs

    for seed in (1, 10):
        normalised_run(f"runs/{seed}", seed)
    Path("runs/0").mkdir()
    Path("runs/0/statistics.pkl").touch()  # A run that has saved no model.
    expected = [f"sb3:runs/{seed}/model.zip,runs/{seed}/statistics.pkl" for seed in (1, 10)]
    assert runs("./runs/*/model.zip,runs/*/statistics.pkl") == expected
    for pattern in ("runs/*/model.zip,runs/1/statistics.pkl", "runs/1/model.zip,runs/*/*.pkl"):
        with pytest.raises(ValueError, match="the same number of"):
            runs(pattern)
    Path("runs/10/statistics.pkl").unlink()
    with pytest.raises((OSError, ValueError), match=r"runs.10.statistics\.pkl"):
        runs("runs/*/model.zip,runs/*/statistics.pkl")


def test_a_model_plays_every_row_of_the_benchmark(monkeypatch):
    def short(env, real=suites.suite):
        brief = {"num_slots": 30, "warmup_slots": 2}
        return [row._replace(settings=row.settings | brief) for row in real(env)]

    monkeypatch.setattr("ma_experiments.benchmarking.protocol.suite", short)
    monkeypatch.setattr("ma_experiments.benchmarking.protocol.draw_ratios", lambda *_: None)
    normalised_run("runs/1", policy=agents.PriorityScoringPolicy, norm_obs=False)
    ours = "Ours=sb3:runs/*/model.zip,runs/*/statistics.pkl"
    benchmark([ours], env=NR, drops=2, workers=1, out="results")
    lines = Path("results/benchmark.csv").read_text("utf-8").splitlines()
    assert sum("Ours" in line for line in lines) == len(suites.suite(NR)) == 7
