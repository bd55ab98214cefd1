"""What release 77375ee stored still opens, and what was written against it still runs."""

import importlib
import inspect
import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from release_checks import assert_replays

import agents
import baselines
from ma_experiments import evaluate
from ma_gym import Drop, ZeroForcing

pytestmark = pytest.mark.usefixtures("no_plots")

STORED = Path(__file__).parent / "77375ee"
NAMES = json.loads((STORED / "names.json").read_text())
IDS = [path.stem for path in sorted(STORED.glob("*.npz"))]
SMALL = {"num_users": 12, "num_modules": 2}
FAIR = {"env": "ModularMIMOSchedFair-v0", "num_slots": 3, **SMALL}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy of the files, as the current folder."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    return Path.cwd()


def episode(env_id):
    with np.load(STORED / f"{env_id}.npz") as archive:
        return dict(archive) | json.loads(archive["facts"].item())


@pytest.mark.parametrize("name", NAMES)
def test_each_module_imports_with_its_names_and_parameters(name):
    module = importlib.import_module(name)
    for key, parameters in NAMES[name].items():
        value = getattr(module, key)
        if parameters is not None:
            now = inspect.signature(value).parameters
            assert set(parameters) <= set(now), key
            by_position = [p for p in parameters if now[p].kind == now[p].POSITIONAL_OR_KEYWORD]
            assert list(now)[: len(by_position)] == by_position, key


@pytest.mark.parametrize(("fair", "worth"), [(False, np.sum), (True, lambda x: np.log1p(x).sum())])
def test_a_slot_can_be_stepped_by_hand(fair, worth):
    slots = importlib.import_module("ma_gym.slot")
    weights, channels = np.array([1, 2, 3.0]), np.random.default_rng(0).normal(size=(3, 4))
    zf = ZeroForcing(Drop(channels, 20, weights=weights))
    slot = slots.open_slot(zf, 13, None, fair)
    shown = np.empty((3, 13), np.float32), np.empty(4, np.int8)
    paid = sum(slots.step(slot, user, *shown)[0] for user in range(3))
    assert paid == pytest.approx(worth(weights * zf.solution().rates))


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("made_from", ["id", "spec"])
def test_a_recorded_episode_replays(env_id, made_from):
    recorded = episode(env_id)
    spec, policy = EnvSpec.from_json(recorded["spec"]), baselines.make(recorded["policy"])
    env = gym.make(spec) if made_from == "spec" else gym.make(env_id, **spec.kwargs)
    steps = enumerate(recorded["actions"])

    def checked(observation, env):
        index, action = next(steps)
        assert index == 1 or policy(observation, env) == action
        return action

    assert_replays(env, recorded, checked)


@pytest.mark.parametrize("env_id", IDS)
def test_a_stored_spec_gives_the_vector_environment_of_its_id(env_id):
    recorded = episode(env_id)
    envs = gym.make_vec(EnvSpec.from_json(recorded["spec"]), num_envs=1)
    envs.reset(seed=7)
    rewards = [envs.step([action])[1][0] for action in recorded["actions"]]
    np.testing.assert_allclose(rewards, recorded["rewards"], rtol=0, atol=1e-8)


def test_the_agent_scores_as_it_did(stored):
    lines = (stored / "evaluation/rows.jsonl").read_bytes().splitlines()
    rows = [row for line in lines for row in json.loads(line)]
    before = [row["utility"] for row in rows if row["policy"] == "training"]
    now = [row["utility"] for row in evaluate(["training"], drops=3, workers=1, **FAIR).rows]
    assert now == pytest.approx(before, abs=1e-8)


def test_the_training_resumes(stored):
    _, env, history = agents.train("training", resume=True, steps=512)
    assert [entry["steps"] for entry in history] == [0, 128, 256, 512]
    assert env.settings.num_slots == 3


def test_the_evaluation_continues(stored):
    before = set((stored / "evaluation/results.csv").read_text().splitlines())
    policies = ["weighted-zfs", "greedy", "training"]
    for drops in (3, 12):
        assert (
            len(evaluate(policies, drops=drops, workers=1, out="evaluation", **FAIR).rows)
            == 3 * drops
        )
        if drops == 3:  # The times too are those stored, so nothing was run again.
            assert set((stored / "evaluation/results.csv").read_text().splitlines()) == before


def test_the_dataset_replays_in_its_recovered_environment(stored, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(stored / "minari"))
    dataset = minari.load_dataset("mimo/fair-v0")
    env, played = dataset.recover_environment(), dataset[0]
    env.reset(seed=2**97)
    observations, rewards, *_ = zip(*map(env.step, played.actions), strict=True)
    np.testing.assert_allclose(rewards, played.rewards, rtol=0, atol=1e-8)
    np.testing.assert_allclose(observations, played.observations[1:], rtol=0, atol=1e-3)


def test_the_sb3_model_predicts_as_it_did_and_learns_on():
    from sb3_contrib import MaskablePPO

    model = MaskablePPO.load(STORED / "model.zip", agents.SchedulingVecEnv(num_envs=2, **SMALL))
    seen = gym.make("ModularMIMOSched-v0", **SMALL).reset(seed=7)[0]
    value = model.policy.predict_values(model.policy.obs_to_tensor(seen)[0]).item()
    now = {"action": model.predict(seen, deterministic=True)[0].item(), "value": value}
    assert now == pytest.approx(json.loads((STORED / "model.json").read_text()), rel=1e-4)
    with pytest.warns(UserWarning, match="The seed 0 gives drops that evaluation reports"):
        assert model.learn(64, reset_num_timesteps=False).num_timesteps == 128


def test_models_and_policies_stored_with_keywords_that_did_nothing_still_open():
    from stable_baselines3 import PPO

    seen = gym.make("ModularMIMOSched-v0", **SMALL).reset(seed=7)[0]
    with pytest.warns(UserWarning, match="leave out net_arch"):
        model = PPO.load(STORED / "net_arch_model.zip")
    policy = agents.ScoringPolicy.load(STORED / "net_arch_policy.pt")
    values = [
        each.predict_values(each.obs_to_tensor(seen)[0]).item() for each in (model.policy, policy)
    ]
    assert values == pytest.approx(
        [json.loads((STORED / "net_arch.json").read_text())] * 2, rel=1e-4
    )
