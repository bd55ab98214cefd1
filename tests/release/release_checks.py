"""The checks that the tests of several releases share."""

import inspect
import json
import re
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from write_3f48c8d import load_policy
from write_749858e import examples


def stored_copy(folder, tmp_path, monkeypatch, *programs):
    """For a fixture: a copy of the files and of the user's programs, as the current folder."""
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "stored"))
    for program in programs:
        shutil.copy(program, ".")
    known = set(gym.registry)
    yield Path.cwd()
    for path in Path().glob("*.py"):
        sys.modules.pop(path.stem, None)
    for name in set(gym.registry) - known:
        del gym.registry[name]


def episode(path):
    with np.load(path) as archive:
        return dict(archive) | json.loads(archive["facts"].item())


def assert_rows_hold(rows, expected):
    for row, before in zip(rows, expected, strict=True):
        assert {name: row[name] for name in before} == pytest.approx(before)


def assert_names_hold(place, names):
    """Each name is in `place`, with its parameters, and with those by position in their order."""
    for name, parameters in names.items():
        value = getattr(place, name)
        if parameters is not None:
            now = inspect.signature(value).parameters
            assert set(parameters) <= set(now), name
            by_position = [p for p in parameters if now[p].kind == now[p].POSITIONAL_OR_KEYWORD]
            assert list(now)[: len(by_position)] == by_position, name


def assert_replays(env, recorded, policy=None):
    """Play the recorded actions, or those of `policy`, and compare. Return the rewards."""
    observations, rewards, ends = [env.reset(seed=7)[0]], [], []
    for action in recorded["actions"]:
        step = env.step(policy(observations[-1], env) if policy else action)
        observation, reward, terminated, truncated, info = step
        observations.append(observation)
        rewards.append(reward)
        ends.append(terminated or truncated)
    np.testing.assert_allclose(rewards, recorded["rewards"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(observations, recorded["observations"], rtol=0, atol=1e-3)
    assert ends == [False] * (len(ends) - 1) + [True]
    assert {key: info[key] for key in recorded["info"]} == pytest.approx(recorded["info"], abs=1e-8)
    return rewards


def assert_replays_alone(path, by_policy):
    recorded = episode(path)
    env = gym.make(EnvSpec.from_json(recorded["spec"]))
    assert_replays(env, recorded, load_policy(recorded["policy"]) if by_policy else None)


def assert_replays_in_a_vector(path):
    recorded = episode(path)
    spec = EnvSpec.from_json(recorded["spec"])
    envs = gym.make_vec(spec.id, 1, actions=recorded["way"], **spec.kwargs)
    envs.reset(seed=7)
    observations, rewards, *_ = zip(*(envs.step([a]) for a in recorded["actions"]), strict=True)
    np.testing.assert_allclose(np.ravel(rewards), recorded["rewards"], rtol=0, atol=1e-8)
    found = np.concatenate(observations)
    np.testing.assert_allclose(found, recorded["observations"][1:], rtol=0, atol=1e-3)


def run_examples(folder):
    """Run the pages of a release's docs that have since lost a block of Python.

    tests/test_docs.py runs today's. A block that starts with a file's name is saved as that file.
    """
    pages = json.loads((folder / "examples.json").read_text())
    today = examples(Path(__file__).parents[2])
    for code in (code for blocks in pages.values() for code in blocks):
        if named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
    assert Path("lab.py").exists()
    for page, blocks in pages.items():
        names = {"__name__": "__main__"}
        for code in blocks if set(blocks) - set(today.get(page, ())) else ():
            exec(compile(code, page, "exec"), names)
