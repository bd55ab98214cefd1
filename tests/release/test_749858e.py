"""What release 749858e stored still opens, and what was written against it still runs."""

import json
from pathlib import Path

import pytest
import write_749858e as written
from release_checks import (
    assert_replays_alone,
    assert_replays_in_a_vector,
    assert_rows_hold,
    run_examples,
    stored_copy,
)
from write_749858e import BUSY_NR, NR

import agents
from ma_experiments import evaluate

pytestmark = pytest.mark.usefixtures("no_plots")

STORED = Path(__file__).parent / "749858e"
EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.fixture
def stored(tmp_path, monkeypatch):
    yield from stored_copy(STORED, tmp_path, monkeypatch, written.PROGRAM)


@pytest.mark.parametrize("name", written.EPISODES)
@pytest.mark.parametrize("actions_from", ["record", "policy"])
def test_a_recorded_episode_replays(name, actions_from):
    assert_replays_alone(STORED / f"{name}.npz", actions_from == "policy")


@pytest.mark.parametrize("name", written.EPISODES)
def test_a_recorded_episode_replays_in_the_vector_environment(name):
    assert_replays_in_a_vector(STORED / f"{name}.npz")


def test_the_agent_scores_as_it_did(stored):
    assert_rows_hold(written.results(["agent"], env=NR, **BUSY_NR), EXPECTED["agent"])


def test_its_training_resumes_from_the_checkpoint(stored):
    history = agents.train("agent", resume=True, steps=512).history
    assert [entry["steps"] for entry in history] == [0, 128, 256, 512]


def test_the_half_finished_sweep_goes_on_from_its_rows(stored):
    lines = (stored / "sweep/rows.jsonl").read_bytes().splitlines()
    before = [row for line in lines for row in json.loads(line)]
    results = evaluate(written.SWEPT, drops=12, out="sweep", **written.SWEEP)
    assert results.reused == len(before) == 30 and len(results.rows) == 48
    now = {(row["policy"], row["bler_target"], row["drop"]): row for row in results.rows}
    kept = [now[row["policy"], row["bler_target"], row["drop"]] for row in before]
    assert_rows_hold(kept, before)  # The times too are those stored.


@pytest.mark.filterwarnings("ignore:Charged has a reward of its own")
@pytest.mark.parametrize("name", written.OWN_CODE)
def test_a_users_code_gives_the_same_results(stored, name):
    policies, keywords = written.OWN_CODE[name]
    assert_rows_hold(written.results(policies, **keywords), EXPECTED[name])


def test_a_users_task_is_trained_as_it_declares(stored):
    quick = {"steps": 128, "num_envs": 2, "width": 4, "validation_drops": 1, **BUSY_NR}
    trained = agents.train("run", env="pinned_nr_lab:PinnedDeclared-v0", mix=True, **quick)
    record = json.loads((stored / "run/agent.json").read_text())
    assert (record["training"]["options"]["algo"], len(trained.history)) == ("ppo", 2)
    assert isinstance(trained.agent, agents.PriorityAgent)
    assert [each.snr_db for each in trained.env.scene_generator.choices] == [60, 70]


def test_the_examples_of_its_docs_run(stored):
    run_examples(STORED)
