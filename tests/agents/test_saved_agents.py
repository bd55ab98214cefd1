import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
from ma_experiments import evaluate


@pytest.mark.parametrize(
    ("name", "rival", "percent", "settings"),
    [
        ("pretrained", "zfs", -0.1, {"snr_db": [0, 25]}),
        ("pretrained", "zfs", -0.5, {"num_users": 50, "channel_model": "exact"}),
        ("pretrained-noisy", "robust-zfs", -1, {"env": "ModularMIMOSchedNoisy-v0"}),
        ("pretrained-fair", "weighted-zfs", -1, {"env": "ModularMIMOSchedFair-v0"}),
    ],
)
def test_the_shipped_agents_keep_up_with_the_best_baseline(name, rival, percent, settings):
    results = evaluate([rival, name], drops=10, workers=1, **settings)
    assert all(results.percent_above(name, snr).value > percent for snr in results.snrs_db)


def test_the_traffic_agent_misses_far_fewer_frames_than_the_best_rule():
    policies, env = ["deadline-index", "pretrained-traffic"], "ModularMIMOSchedTraffic-v0"
    results = evaluate(policies, env=env, drops=40, workers=1)
    assert results.percent_above("pretrained-traffic", 35, "missed_share").value < -25


@pytest.fixture
def saved(tmp_path):
    agents.save(agents.load("pretrained"), tmp_path)
    return tmp_path


def test_a_saved_agent_comes_back_whole_and_is_not_replaced(saved):
    original, loaded = agents.load("pretrained"), agents.load(saved)
    assert (loaded.features, loaded.training) == (original.features, original.training)
    assert all(np.array_equal(loaded.weights[k], v) for k, v in original.weights.items())
    with pytest.raises(FileExistsError):
        agents.save(original, saved)


@pytest.mark.parametrize("name", ["agent.json", "agent.safetensors"])
@pytest.mark.parametrize("keep", [0, 0.5, 0.99])
def test_a_truncated_agent_is_refused(saved, name, keep):
    content = (saved / name).read_bytes()
    (saved / name).write_bytes(content[: int(keep * len(content))])
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        agents.load(saved)


def test_a_changed_bit_a_newer_format_and_a_stranger_are_refused(saved):
    weights, settings = saved / "agent.safetensors", saved / "agent.json"
    content = weights.read_bytes()
    weights.write_bytes(content[:-4] + bytes([content[-4] ^ 1]) + content[-3:])
    with pytest.raises(ValueError, match="checksum"):
        agents.load(saved)
    shutil.copy(Path(agents.__file__).parent / "shipped/pretrained-fair/agent.safetensors", saved)
    with pytest.raises(ValueError, match="does not belong"):
        agents.load(saved)
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"format_version": 6}))
    with pytest.raises(ValueError, match="newer than this release"):
        agents.load(saved)
    with pytest.raises(FileNotFoundError, match="no saved agent"):
        agents.load(saved / "absent")


def test_loading_does_not_unpickle(saved):
    class Marker:
        def __reduce__(self):
            return Path.touch, (saved / "ran",)

    torch.save(Marker(), saved / "agent.safetensors")
    with pytest.raises(ValueError, match="damaged"):
        agents.load(saved)
    assert not (saved / "ran").exists()


@pytest.mark.parametrize("env_id", ["ModularMIMOSched-v0", "CartPole-v1"])
def test_an_agent_says_when_it_does_not_fit(env_id):
    env = gym.make(env_id)
    with pytest.raises(ValueError, match=r"does not fit.*ModularMIMOSchedFair-v0"):
        agents.load("pretrained-fair")(env.reset(seed=0)[0], env)
