"""`train.py --network`."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from textbook import SMALL
from torch import nn

import agents
from agents.playing import score
from agents.sb3.vec_env import WithExtras
from agents.tensor_file import read_tensors
from ma_experiments import evaluate
from ma_experiments.commands.train import main

pytestmark = pytest.mark.usefixtures("no_plots", "no_log")

ATTENTION = f"{Path(__file__).parents[3] / 'examples' / 'attention.py'}:Attention"
QUICK = {"num_envs": 2, "validations": 1, "validation_drops": 2, **SMALL}


class Linear(nn.Module):
    extras = ("channels", "correlations")

    def __init__(self, num_features, width):
        super().__init__()
        self.layer = nn.Linear(num_features + 2, 2)

    def forward(self, observations, channels, correlations):
        assert channels.shape[1:] == (24, 16, 2)
        assert torch.allclose(correlations.diagonal(0, 1, 2), torch.ones(1))
        more = torch.stack([channels.square().sum((2, 3)), correlations.mean(2)], dim=2)
        scores, values = self.layer(torch.cat([observations, more], dim=2)).unbind(2)
        return nn.functional.pad(scores, (0, 1)), values.mean(1)


class NoValue(Linear):
    def forward(self, observations, **extras):
        return super().forward(observations, **extras)[0]


def test_the_attention_network_learns_and_loads_only_when_it_is_named(tmp_path):
    options = QUICK | {"imitate": "zfs", "imitation_steps": 1500, "validation_drops": 5}
    _, _, history = agents.train(tmp_path, network=ATTENTION, steps=0, **options)
    assert history[0]["ratio_to_zfs"] < 0.95 < history[-1]["ratio_to_zfs"]
    assert json.loads((tmp_path / "agent.json").read_text())["format_version"] == 3
    with pytest.raises(ValueError, match=r"needs its network's code.*:network="):
        agents.load(tmp_path)
    with pytest.raises(ValueError, match="add --network"):
        agents.train(tmp_path, resume=True)
    with pytest.raises(ValueError, match="weights are not those of"):
        agents.load(tmp_path, Linear)
    agent, env, history = agents.train(tmp_path, resume=True, network=ATTENTION, steps=64)
    assert history[-1]["steps"] == 1564
    results = evaluate([f"{tmp_path}:network={ATTENTION}"], drops=1, workers=1, **SMALL)
    assert results.rows[0]["sum_se"] == score(agent, env, 0)["sum_se"]


@pytest.mark.parametrize(
    "options",
    [{"algo": algo} for algo in ("maskable-ppo", "ppo", "a2c", "dqn")]
    + [{"actions": "priorities"}],
)
def test_every_algorithm_moves_the_weights_and_takes_no_masked_action(options, tmp_path):
    weights = []
    for steps in (1, 256):
        agent, env, _ = agents.train(
            tmp_path, network=Linear, steps=steps, overwrite=True, **QUICK | options
        )
        checkpoint = read_tensors(tmp_path / "checkpoint.safetensors")[0]
        weights.append(
            next(
                v
                for k, v in checkpoint.items()
                if k.startswith("policy") and k.endswith("layer.weight")
            )
        )
        assert (
            score(agent, env, 0)["sum_se"] >= 0
        )  # It raises if masked actions run it out of steps.
    assert not np.array_equal(*weights)


def test_the_extras_are_those_of_each_new_drop():
    envs = agents.SchedulingVecEnv(num_envs=2, **SMALL)
    wide = WithExtras(envs, ["correlations"])
    before = wide.reset()
    after, _, _, infos = wide.step(np.array([24, 0]))
    assert np.array_equal(infos[0]["terminal_observation"], before[0])
    assert np.array_equal(after[..., 13:], [env.drop.correlations for env in envs.envs])


def test_a_faulty_network_is_named_before_the_folder_is_touched(tmp_path):
    (tmp_path / "agent.json").write_text("kept")
    with pytest.raises(ValueError, match=r"must return scores of shape \(1, 25\)"):
        agents.train(tmp_path, network=NoValue, overwrite=True, **QUICK)
    assert (tmp_path / "agent.json").read_text() == "kept"
    for network, message in [("Net", "must be module:name"), ("json:loads", "must be a subclass")]:
        with pytest.raises(SystemExit, match=message):
            main(["--network", network, "--out", str(tmp_path / "other")])
