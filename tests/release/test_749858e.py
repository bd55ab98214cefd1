"""What release 749858e stored still opens, and what was written against it still runs."""

import json
import re
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import write_749858e as written
from gymnasium.envs.registration import EnvSpec
from release_checks import assert_names_hold, assert_replays
from test_3f48c8d import assert_rows_hold
from write_749858e import BUSY_NR, NR

import agents
import baselines
from ma_experiments import evaluate

pytestmark = pytest.mark.usefixtures("no_plots")

STORED = Path(__file__).parent / "749858e"
NAMES, FLAGS, EXPECTED, EXAMPLES = (
    json.loads((STORED / f"{name}.json").read_text())
    for name in ("names", "flags", "expected", "examples")
)
# tests/test_docs.py runs today's examples, so only a page that has lost some need run here.
TODAY = written.examples(Path(__file__).parents[2])
REWRITTEN = [page for page, blocks in EXAMPLES.items() if set(blocks) - set(TODAY.get(page, ()))]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A copy of the files and of the user's programs, as the current folder."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    shutil.copy(written.PROGRAM, ".")
    known = set(gym.registry)
    yield Path.cwd()
    for path in Path().glob("*.py"):
        sys.modules.pop(path.stem, None)
    for name in set(gym.registry) - known:
        del gym.registry[name]


def episode(name):
    with np.load(STORED / f"{name}.npz") as archive:
        return dict(archive) | json.loads(archive["facts"].item())


@pytest.mark.parametrize("place", NAMES)
def test_each_public_name_is_there_with_its_parameters(place):
    assert_names_hold(written.find(place), NAMES[place])


@pytest.mark.parametrize("command", FLAGS)
def test_each_command_has_its_flags(command):
    assert FLAGS[command] and set(FLAGS[command]) <= set(written.flags(command))


def test_each_scheduler_has_its_name():
    assert set(EXPECTED["policies"]) <= set(baselines.NAMES)


@pytest.mark.parametrize("name", written.EPISODES)
@pytest.mark.parametrize("actions_from", ["record", "policy"])
def test_a_recorded_episode_replays(name, actions_from):
    recorded = episode(name)
    env, policy = gym.make(EnvSpec.from_json(recorded["spec"])), recorded["policy"]
    policy = written.load_policy(policy) if actions_from == "policy" else None
    assert_replays(env, recorded, policy)


@pytest.mark.parametrize("name", written.EPISODES)
def test_a_recorded_episode_replays_in_the_vector_environment(name):
    recorded = episode(name)
    spec = EnvSpec.from_json(recorded["spec"])
    envs = gym.make_vec(spec.id, 1, actions=recorded["way"], **spec.kwargs)
    envs.reset(seed=7)
    observations, rewards, *_ = zip(*(envs.step([a]) for a in recorded["actions"]), strict=True)
    np.testing.assert_allclose(np.ravel(rewards), recorded["rewards"], rtol=0, atol=1e-8)
    found = np.concatenate(observations)
    np.testing.assert_allclose(found, recorded["observations"][1:], rtol=0, atol=1e-3)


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
    """A block that starts with a file's name is also saved as that file."""
    for code in (code for blocks in EXAMPLES.values() for code in blocks):
        if named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
    assert Path("lab.py").exists()
    for page in REWRITTEN:
        names = {"__name__": "__main__"}
        for code in EXAMPLES[page]:
            exec(compile(code, page, "exec"), names)
