"""Agents that act by priorities are trained, saved and used like the others."""

import json
import os
import signal
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
import psutil
import pytest
import textbook
import torch
from stable_baselines3 import PPO

import agents
from agents.pairs import Pairs
from agents.playing import score
from agents.search import Search
from agents.tensor_file import read_tensors
from agents.training.learners import evolution
from ma_experiments.commands.train import main

pytestmark = pytest.mark.usefixtures("no_plots", "no_log")

TRAFFIC = "ModularMIMOSchedTraffic-v0"
BUSY = {"num_users": 12, "num_modules": 2, "snr_db": 42}
QUICK = {"env": TRAFFIC, "num_envs": 4, "validations": 1, "validation_drops": 2, **BUSY}


def test_ppo_learns_to_miss_fewer_frames_and_keeps_the_best(tmp_path):
    options = QUICK | {"num_envs": 8, "validations": 2, "validation_drops": 30, "width": 16}
    agent, env, history = agents.train(tmp_path, steps=12_288, **options)
    shares = [entry["missed_share"] for entry in history]
    assert min(shares) < 0.8 * shares[0]
    scores = [score(agent, env, 2**96 + index) for index in range(30)]
    missed, delivered = (sum(s[f"frames_{k}"] for s in scores) for k in ("missed", "delivered"))
    assert missed / (missed + delivered) == pytest.approx(min(shares), rel=1e-12)
    stored = json.loads((tmp_path / "agent.json").read_text())
    assert (stored["format_version"], stored["actions"]) == (2, "priorities")

    plain = gym.make(TRAFFIC, **BUSY)
    info = textbook.finish(agent, plain, plain.reset(seed=2**96)[0])[1]
    assert info["missed_share"] == scores[0]["missed_share"]


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"algo": "a2c"}, agents.PriorityAgent),
        ({"env": "ModularMIMOSchedFair-v0", "actions": "priorities"}, agents.PriorityAgent),
        ({"actions": "admissions"}, agents.Agent),
        ({"algo": "dqn"}, agents.Agent),
        ({"actions": "admissions", "imitate": "edf", "imitation_steps": 50}, agents.Agent),
    ],
)
def test_either_kind_trains_and_resumes(options, kind, tmp_path):
    agents.train(tmp_path, steps=256, num_slots=8, **QUICK | options)
    agent, _, history = agents.train(tmp_path, resume=True, steps=768)
    assert type(agent) is kind and history[-1]["steps"] >= 768


def test_a_finished_run_can_go_on_to_evolve(tmp_path, monkeypatch):
    monkeypatch.setattr("agents.pairs.available_cores", lambda: 1)
    monkeypatch.setattr(evolution, "ROUND", 40)
    before = agents.train(tmp_path, steps=256, num_slots=1, **QUICK).history
    after = agents.train(tmp_path, resume=True, evolve_rounds=2).history
    assert [entry["steps"] for entry in after] == [0, 256, 256 + 2 * 40] and after[:2] == before
    assert agents.train(tmp_path, resume=True).history == after


@pytest.mark.skipif(os.name != "posix", reason="It signals a process group.")
def test_ctrl_c_during_evolution_ends_with_a_checkpoint(tmp_path, monkeypatch):
    """It comes while the workers are still importing, before any code of ours runs in them."""
    flags = f"--env {TRAFFIC} --steps 1 --evolve-rounds 999 --num-users 4 --num-modules 1 "
    flags += "--num-slots 2 --frames-per-s 900 --num-envs 1 --validations 1 --validation-drops 1"
    code = (
        "from agents.training import run; run.save_learning_curve = lambda *_: None\n"
        "from agents.training.learners import evolution\n"
        "from agents import pairs\n"
        "pairs.available_cores, evolution.ROUND = lambda: 2, 40\n"
        "from ma_experiments.commands.train import main; main()"
    )

    def stored():
        return read_tensors(tmp_path / "checkpoint.safetensors")[1]

    def has_workers():
        children = psutil.Process(run.pid).children()
        return any("LokyProcess" in " ".join(child.cmdline()) for child in children)

    command = [sys.executable, "-c", code, "--out", tmp_path, *flags.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as run:
        while not has_workers():
            assert run.poll() is None
            time.sleep(0.05)
        os.killpg(run.pid, signal.SIGINT)  # As a terminal does.
        errors = run.communicate()[1]
    assert run.returncode == 130 and "Traceback" not in errors and "warning" not in errors
    assert errors.splitlines()[-1].startswith("Interrupted. Saved at step")

    def stop_after_two_rounds(done, _):
        if done == before["steps"] + 2 * 40:
            signal.raise_signal(signal.SIGINT)

    before = stored()
    monkeypatch.setattr("agents.pairs.available_cores", lambda: 1)
    monkeypatch.setattr(evolution, "ROUND", 40)
    with pytest.raises(KeyboardInterrupt, match="--resume"):
        agents.train(tmp_path, resume=True, progress=stop_after_two_rounds)
    assert stored()["rounds"] == before["rounds"] + 2


def test_an_agent_gives_the_priorities_of_its_policy_however_that_was_stored(tmp_path):
    envs = agents.SchedulingVecEnv(TRAFFIC, 2, actions="priorities", warn_of_seeds=False, **BUSY)
    model = PPO(agents.PriorityScoringPolicy, envs, n_steps=32, seed=0, policy_kwargs={"width": 7})
    model.learn(64).save(tmp_path / "model")
    model.policy.save(tmp_path / "policy")
    agents.save(agents.to_agent(model), tmp_path)
    envs.reset()
    for _ in range(9):
        seen = envs.step(np.zeros((2, 12)))[0]
    expected = [agents.load(tmp_path).priorities(row, envs.envs[0]) for row in seen]
    assert np.count_nonzero(expected) == seen[..., 0].sum() > 4
    for policy in (
        model,
        PPO.load(tmp_path / "model"),
        type(model.policy).load(tmp_path / "policy"),
    ):
        np.testing.assert_allclose(policy.predict(seen, deterministic=True)[0], expected, atol=1e-6)

    actions, _, logs = model.policy(torch.tensor(seen))
    normal = torch.distributions.Normal(
        torch.tensor(np.array(expected)), model.policy.log_std.exp()
    )
    torch.testing.assert_close(logs, (normal.log_prob(actions) * torch.tensor(seen[..., 0])).sum(1))


def test_the_policy_refuses_what_it_cannot_use():
    envs = agents.SchedulingVecEnv(TRAFFIC, 2, actions="priorities", **BUSY)
    with pytest.raises(ValueError, match="leave out net_arch"):
        PPO(agents.PriorityScoringPolicy, envs, policy_kwargs={"net_arch": []})
    with pytest.raises(ValueError, match="needs PriorityActions"):
        PPO(agents.PriorityScoringPolicy, agents.SchedulingVecEnv(TRAFFIC, 2, **BUSY))
    with pytest.raises(ValueError, match="PriorityScoringPolicy"):
        PPO(agents.ScoringPolicy, envs)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--actions priorities --algo dqn", "with --actions priorities, must be one of ppo, a2c"),
        ("--algo ppo --actions priorities --imitate edf", "needs --actions admissions"),
        ("--actions slots", "actions must be one of"),
        ("--algo dqn --gae-lambda 0.5", "no effect on dqn"),
        ("--algo dqn --start-rule conventional", "needs --actions priorities"),
        ("--mix --snr-db 30", "mix of its own, so --mix cannot take snr_db"),
        ("--mix --mix-users 50", "mix of its own, so --mix cannot take mix_users"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(flags, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        main(["--env", TRAFFIC, *flags.split(), "--out", str(tmp_path)])


def test_the_mix_varies_the_load_and_trains(tmp_path):
    options = {"steps": 1, "num_envs": 2, "validations": 1, "validation_drops": 1, "num_slots": 20}
    _, env, _ = agents.train(tmp_path, env=TRAFFIC, mix=True, **options)
    loads = set()
    for seed in range(12):
        score(agents.load(tmp_path), env, seed)
        idle = env.bit_counts["arrived"][env.settings.active_users :]
        assert not idle.any()
        loads.add((len(idle), env.drop.snr_db, env.drop.num_antennas))
    assert len(loads) > 4


def test_a_drop_with_many_misses_does_not_decide_a_round_of_evolution_alone():
    search, changes = Search(np.zeros(2), np.zeros(2), np.eye(2)), np.eye(2)
    search.learn(changes, Pairs(np.array([4.0, 400]), np.array([12.0, 4000])), 0, 0)
    assert search.point[1] == pytest.approx(3 * search.point[0])


@pytest.mark.parametrize("name", ["pretrained-fair", "pretrained-traffic"])
def test_a_run_starts_from_the_mean_of_saved_agents(name, tmp_path):
    first = agents.load(name)
    second = first.with_weights({key: array[::-1].copy() for key, array in first.weights.items()})
    agents.save(second, tmp_path / "second")
    options = QUICK | {"env": first.training["env"], "start_from": [name, tmp_path / "second"]}
    agent, env, _ = agents.train(tmp_path / "run", steps=0, **options)
    env.reset(seed=0)
    seen = [env.step(env.num_users)[0] for _ in range(8)][-1]  # By now some have frames waiting.
    mean = (first.scores_in(seen, env) + second.scores_in(seen, env)) / 2
    unclipped = np.abs([each.scores_in(seen, env) for each in (first, second)]).max(0) != 5
    assert np.any(mean[unclipped])
    np.testing.assert_allclose(agent.scores_in(seen, env)[unclipped], mean[unclipped], atol=1e-4)
    with pytest.raises(ValueError, match="needs an agent of"):
        agents.train(tmp_path / "other", **options | {"start_from": "pretrained"})
