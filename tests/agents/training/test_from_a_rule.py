"""Training by evolution, from a rule."""

import json
import logging
from signal import SIGINT, raise_signal

import gymnasium as gym
import numpy as np
import pytest

import agents
import baselines
from agents.pairs import Pairs
from agents.playing import score
from agents.search import Search
from agents.tensor_file import read_tensors

V0, V1 = "ModularMIMOSchedNR-v0", "ModularMIMOSchedNR-v1"
BUSY = {"num_users": 14, "num_modules": 3, "num_slots": 25, "warmup_slots": 0}
QUICK = {"validations": 1, "validation_drops": 2} | BUSY
ROUND = 64 * 25

pytestmark = pytest.mark.usefixtures("no_plots", "no_log")


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    for module in ("agents.pairs", "agents.playing"):
        monkeypatch.setattr(f"{module}.available_cores", lambda: 1)


def test_the_search_finds_the_least_of_noisy_counts():
    rng, best = np.random.default_rng(0), np.array([1.0, -2, 0.5])
    search = Search(np.zeros(3), np.zeros(3), 0.3 * np.eye(3))
    for index in range(60):
        changes = search.draw(32, rng)
        plus, minus = (
            rng.poisson(5 + 5 * np.sum((search.point + c - best) ** 2, axis=1))
            for c in (changes, -changes)
        )
        search.learn(changes, Pairs(minus - plus, plus + minus), index, index / 60)
    np.testing.assert_allclose(search.mean, best, atol=0.15)


def test_an_agent_starts_as_its_rule_and_is_saved_whole(tmp_path):
    agent, env, _ = agents.train(tmp_path, env=V1, start_rule="link-index", steps=0, **QUICK)
    rule, (observation, _) = baselines.make("link-index"), env.reset(seed=0)
    for _ in range(15):
        controls = agent(observation, env)
        np.testing.assert_allclose(controls, rule(observation, env), atol=1e-5)
        np.testing.assert_array_equal(agent.predict(observation)[0], controls)
        observation = env.step(controls)[0]
    assert json.loads((tmp_path / "agent.json").read_bytes())["format_version"] == 4
    with pytest.raises(ValueError, match="observation lacks slot_share"):
        score(agent, gym.make(V0, actions="controls", **BUSY).unwrapped, 0)


def test_a_run_reports_its_share_and_can_be_resumed(tmp_path, caplog):
    def stop_after_a_round(done, total):
        if done == ROUND:
            raise_signal(SIGINT)

    keywords = {"env": V1, "steps": 4 * ROUND, "bitrate_bps": 60e6} | QUICK
    with caplog.at_level(logging.INFO, "ma_gym"):
        agents.train(tmp_path / "whole", **keywords)
    assert (
        "After 6,400 steps: missed frames (%)" in caplog.text and "of conventional's" in caplog.text
    )
    with pytest.raises(KeyboardInterrupt, match="Saved at step 1,600"):
        agents.train(tmp_path / "parts", progress=stop_after_a_round, **keywords)
    agents.train(tmp_path / "parts", resume=True)
    whole, parts = (
        read_tensors(tmp_path / n / "checkpoint.safetensors") for n in ("whole", "parts")
    )
    assert whole[1]["rounds"] == parts[1]["rounds"] == 4
    for name in ("policy/index.weight", "policy/score.weight"):  # The network has joined.
        assert whole[0][name][2:].any() and parts[0][name][2:].any()


def test_on_priorities_it_learns_no_controls_and_can_go_on(tmp_path):
    keywords = {"env": V0, "steps": ROUND} | QUICK
    agent = agents.train(tmp_path / "a", **keywords).agent
    assert isinstance(agent, agents.IndexAgent) and agent.actions == "priorities"
    both = agents.train(tmp_path / "b", start_from=[tmp_path / "a"] * 2, **keywords).agent
    assert len(both.weights["first.weight"]) == 32
    moved = read_tensors(tmp_path / "b" / "checkpoint.safetensors")[0]
    assert moved["policy/score.weight"][:2].any() and not moved["policy/score.weight"][2:].any()
    assert not moved["policy/index.weight"][2:].any()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"algo": "evolution", "gamma": 0.9}, "gamma has no effect on evolution"),
        ({"algo": "dqn", "actions": "controls"}, "with --actions controls, must be one of"),
        ({"start_rule": "edf"}, "must be one of deadline-index"),
        ({"algo": "evolution", "start_from": "pretrained-nr"}, "that has started from a rule"),
        ({"env": "ModularMIMOSched-v0", "algo": "evolution"}, "on a task with queues"),
    ],
)
def test_what_evolution_cannot_do_is_refused(keywords, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        agents.train(tmp_path, **{"env": V1} | keywords)
