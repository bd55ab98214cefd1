"""What release 3f48c8d stored still opens, and what was written against it still runs."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import write_3f48c8d as written
from gymnasium.envs.registration import EnvSpec
from release_checks import assert_replays, assert_rows_hold, episode, stored_copy
from write_3f48c8d import BUSY, SMALL, TRAFFIC

import agents
from ma_experiments import evaluate

STORED = Path(__file__).parent / "3f48c8d"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.fixture
def stored(tmp_path, monkeypatch):
    yield from stored_copy(STORED, tmp_path, monkeypatch, written.PROGRAM)


@pytest.mark.parametrize("name", written.EPISODES)
@pytest.mark.parametrize("actions_from", ["record", "policy"])
def test_a_recorded_episode_replays(name, actions_from):
    recorded = episode(STORED / f"{name}.npz")
    env, policy = gym.make(EnvSpec.from_json(recorded["spec"])), recorded["policy"]
    policy = written.load_policy(policy) if actions_from == "policy" else None
    rewards = assert_replays(env, recorded, policy)
    assert rewards == recorded["rewards"].tolist()


@pytest.mark.parametrize("name", written.EPISODES)
def test_a_recorded_episode_replays_in_the_vector_environment(name):
    recorded = episode(STORED / f"{name}.npz")
    settings = EnvSpec.from_json(recorded["spec"]).kwargs
    envs = gym.make_vec(TRAFFIC, 1, actions=recorded["way"], **settings)
    envs.reset(seed=7)
    rewards = [envs.step([action])[1][0] for action in recorded["actions"]]
    assert rewards == recorded["rewards"].tolist()


@pytest.mark.parametrize(
    ("version", "policy", "settings"),
    [
        (2, "version2", {"env": TRAFFIC, **BUSY}),
        (3, "version3:network=pinned_lab:Network", SMALL),
    ],
)
def test_an_agent_scores_as_it_did(stored, version, policy, settings):
    folder = f"version{version}"
    assert json.loads((stored / folder / "agent.json").read_text())["format_version"] == version
    assert_rows_hold(written.results([policy], **settings), EXPECTED[folder])


@pytest.mark.parametrize(
    ("folder", "keywords", "steps"),
    [
        ("version2", {"steps": 512}, [0, 128, 256, 512]),
        ("version3", {"steps": 256, "network": "pinned_lab:Network"}, [0, 64, 128, 256]),
    ],
)
def test_a_training_resumes_from_its_checkpoint(stored, folder, keywords, steps):
    history = agents.train(folder, resume=True, **keywords).history
    assert [entry["steps"] for entry in history] == steps


def test_the_half_finished_sweep_goes_on_from_its_rows(stored):
    lines = (stored / "sweep/rows.jsonl").read_bytes().splitlines()
    before = [row for line in lines for row in json.loads(line)]
    results = evaluate(written.SWEPT, drops=12, out="sweep", **written.SWEEP)
    assert results.reused == len(before) == 40 and len(results.rows) == 72
    now = {(row["policy"], row["bitrate_bps"], row["drop"]): row for row in results.rows}
    kept = [now[row["policy"], row["bitrate_bps"], row["drop"]] for row in before]
    assert_rows_hold(kept, before)  # The times too are those stored.


@pytest.mark.parametrize("env_id", written.OWN_TASKS)
def test_a_users_tasks_and_policies_give_the_same_results(stored, env_id):
    settings = SMALL | written.OWN_TASKS[env_id]
    rows = written.results(["zfs", *written.OWN_POLICIES], env=env_id, **settings)
    assert_rows_hold(rows, EXPECTED[env_id])


def test_the_sb3_model_predicts_as_it_did_and_learns_on(stored):
    from stable_baselines3 import PPO

    assert_rows_hold(written.results(["sb3:model.zip"], env=TRAFFIC, **BUSY), EXPECTED["sb3"])
    model = PPO.load("model.zip", agents.SchedulingVecEnv(TRAFFIC, 2, actions="priorities", **BUSY))
    seen = written.busy_observation()
    for player in (model, agents.to_agent(model)):
        priorities = player.predict(seen, deterministic=True)[0]
        np.testing.assert_allclose(priorities, EXPECTED["model"], rtol=1e-4, atol=1e-6)
    with pytest.warns(UserWarning, match="The seed 0 gives drops that evaluation reports"):
        assert model.learn(64, reset_num_timesteps=False).num_timesteps == 128
