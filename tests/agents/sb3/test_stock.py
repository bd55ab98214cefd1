"""`sb3:model.zip` gives the model's own score, or says why it cannot."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecNormalize
from textbook import SMALL

import agents
from ma_experiments import PolicyError, evaluate
from ma_experiments.evaluation.policies import resolve
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.wrappers import DictObservation, PriorityActions

SHORT = {"n_steps": 8, "batch_size": 8, "seed": 0}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def evaluated(policy, **keywords):
    return [
        row["sum_se"]
        for row in evaluate({"it": policy}, drops=2, workers=1, **SMALL | keywords).rows
    ]


def played(env, choose):
    sums = []
    for seed in range(2):
        observation, done = env.reset(seed=seed)[0], False
        while not done:
            observation, _, done, _, info = env.step(choose(observation))
        sums.append(info["sum_se"])
    return sums


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env,
        gym.wrappers.FlattenObservation,
        lambda env: DictObservation(env, correlations=True),
    ],
)
def test_a_maskable_model_gets_its_masks_and_its_observation(wrap):
    env = wrap(gym.make(DEFAULT_ID, **SMALL))
    kind = "MultiInputPolicy" if isinstance(env, DictObservation) else "MlpPolicy"
    model = MaskablePPO(kind, env, **SHORT).learn(8)
    model.save("model")
    masks = env.unwrapped.action_masks
    expected = played(env, lambda obs: model.predict(obs, None, None, True, masks())[0])
    assert evaluated("sb3:model.zip") == expected
    with pytest.raises(PolicyError, match="was trained on observations in"):
        evaluated("sb3:model.zip", num_users=9)


@pytest.mark.parametrize("algorithm", [PPO, DQN, QRDQN])
def test_a_model_that_knows_no_masks_takes_its_best_allowed_action(algorithm):
    options = SHORT if algorithm is PPO else {"buffer_size": 8}
    model = algorithm("MlpPolicy", gym.make(DEFAULT_ID, **SMALL), **options)
    *_, weight, bias = (
        model.policy.action_net if algorithm is PPO else next(model.policy.children())
    ).parameters()
    weight.data[:] = 0
    bias.data.view(-1, 25)[:] = 0
    bias.data.view(-1, 25)[:, [7, 3, 24]] = bias.new_tensor([3, 2, 1])
    model.save("model")
    script = iter([7, 3, 24] * 2)
    assert evaluated("sb3:model") == played(gym.make(DEFAULT_ID, **SMALL), lambda _: next(script))


def test_a_model_of_priorities_plays_slots():
    env = PriorityActions(gym.make(DEFAULT_ID, **SMALL))
    for model in (
        SAC("MlpPolicy", env, buffer_size=8),
        RecurrentPPO("MlpLstmPolicy", env, **SHORT),
    ):
        model.save("model")
        expected = played(env, lambda obs, model=model: model.predict(obs, deterministic=True)[0])
        assert evaluated("sb3:model.zip") == expected


def test_a_normalised_model_needs_its_statistics():
    envs = VecNormalize(agents.make_vec_env(n_envs=2, **SMALL))
    model = MaskablePPO("MlpPolicy", envs, **SHORT).learn(16)
    model.save("model")
    envs.save("statistics.pkl")
    with pytest.raises(ValueError, match=r"sb3:model\.zip,statistics\.pkl"):
        evaluated("sb3:model.zip")
    env = gym.make(DEFAULT_ID, **SMALL).unwrapped
    expected = played(
        env,
        lambda obs: model.predict(envs.normalize_obs(obs), None, None, True, env.action_masks())[0],
    )
    assert evaluated("sb3:model.zip,statistics.pkl") == expected


def trained(name, seed=0, callback=None, settings=SMALL, **normalising):
    envs = agents.make_vec_env(n_envs=2, **settings)
    envs = VecNormalize(envs, **normalising) if normalising else envs
    options = {"n_steps": 200, "batch_size": 400, "n_epochs": 1, "seed": seed}
    MaskablePPO("MlpPolicy", envs, **options).learn(400, callback).save(name)
    if normalising:
        envs.save(f"{name}.pkl")


def test_statistics_must_be_the_models_own():
    checkpoints = CheckpointCallback(150, ".", "run", save_vecnormalize=True)
    trained("plain")
    trained("rewards", norm_obs=False)
    trained("first", callback=checkpoints, norm_obs=True)
    trained("second", seed=5, norm_obs=True)
    trained("fewer", settings=SMALL | {"num_users": 9}, norm_obs=True)
    Path("list.pkl").write_bytes(pickle.dumps([]))
    for files, cause in (
        ("plain.zip,first.pkl", "was not trained on observations that first.pkl"),
        ("plain.zip,rewards.pkl", "was not trained on"),
        ("rewards.zip,first.pkl", "was not trained on"),
        ("first.zip,rewards.pkl", "add its saved statistics"),
        ("first.zip,fewer.pkl", "another shape"),
        ("plain.zip,list.pkl", "not a VecNormalize"),
    ):
        with pytest.raises(ValueError, match=cause):
            resolve(f"sb3:{files}")
    with pytest.warns(UserWarning, match="with other statistics than those in second.pkl"):
        resolve("sb3:first.zip,second.pkl")
    assert resolve("sb3:run_300_steps.zip,run_vecnormalize_300_steps.pkl").normaliser.norm_obs
    assert evaluated("sb3:rewards.zip,rewards.pkl") == evaluated("sb3:rewards.zip")


@pytest.mark.usefixtures("no_plots")
def test_only_the_prefix_unpickles_and_a_retrained_model_is_not_taken_for_the_old(tmp_path):
    env = gym.make(DEFAULT_ID, **SMALL)
    MaskablePPO("MlpPolicy", env, **SHORT).save("model")
    with pytest.raises(ValueError, match=r"write sb3:model\.zip"):
        evaluated("model.zip")
    assert evaluated("sb3:model.zip", out="run") == evaluated("sb3:model.zip", out="run")
    MaskablePPO("MlpPolicy", env, **SHORT | {"seed": 1}).save("model")
    with pytest.raises(FileExistsError, match="holds other results"):
        evaluated("sb3:model.zip", out="run")
    (tmp_path / "model.zip").write_text("not a model")
    with pytest.raises(ValueError, match="Cannot load sb3"):
        evaluated("sb3:model.zip")


def test_the_predict_recipe_works_on_a_model_with_a_tensorboard_log():
    env = gym.make(DEFAULT_ID, **SMALL)
    model = MaskablePPO("MlpPolicy", env, tensorboard_log="logs", **SHORT).learn(8)

    def predict(obs, env):
        masks = env.unwrapped.action_masks()
        return int(model.predict(obs, action_masks=masks, deterministic=True)[0])

    assert np.array_equal(evaluated(predict), played(env, lambda obs: predict(obs, env)))
    assert model.learn(8).logger.output_formats  # The model itself keeps its log.
