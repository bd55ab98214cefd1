import io
import json
import signal
import subprocess
import sys
import time
from contextlib import redirect_stderr
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from textbook import SMALL

import agents
from agents.tensor_file import read_tensors
from agents.training.algorithms import build_model
from agents.training.checkpoint import load_checkpoint, save_checkpoint
from agents.training.learners.base import Progress
from agents.training.options import Training
from agents.training.validation import Validation
from ma_experiments.commands.train import main
from ma_gym import Settings
from ma_gym.envs.task import find_task, make_unwrapped

QUICK = {"num_envs": 8, "validations": 4, "validation_drops": 10, **SMALL}
FLAGS = [word for k, v in QUICK.items() for word in (f"--{k.replace('_', '-')}", str(v))]


def logged(folder, tag):
    log = EventAccumulator(str(folder / "tensorboard"))
    log.Reload()
    return {
        "steps": [e.step for e in log.Scalars(tag)],
        "values": [e.value for e in log.Scalars(tag)],
    }


def progress_in(folder):
    return read_tensors(folder / "checkpoint.safetensors")[1]


def test_the_command_keeps_the_best_agent_and_ends_with_a_table(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in (Path("runs/1"), Path("runs/2")):
        main(["--steps", "1024", "--drops", "5", "--snr-db", "20", *FLAGS])
        printed = capsys.readouterr().out
        assert " agent " in printed and " zfs " in printed and f"saved in {folder}" in printed
    first, second = agents.load("runs/1"), agents.load("runs/2")
    assert first.training["settings"]["snr_db"] == 20
    assert all(np.array_equal(first.weights[k], second.weights[k]) for k in first.weights)

    merit = Validation(make_unwrapped(snr_db=20, **SMALL), 10).measure(second)["merit"]
    assert merit == max(entry["merit"] for entry in progress_in(folder)["history"])
    assert logged(folder, "validation/ratio_to_sus")["steps"] == [0, 256, 512, 768, 1024]
    assert (folder / "learning_curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("no_plots", "no_log")
def test_a_run_is_not_overwritten_or_changed_unasked(tmp_path):
    first = agents.train(tmp_path, steps=256, **QUICK).agent
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="--resume or --overwrite"):
        agents.train(tmp_path, steps=256, **QUICK)
    for change in ({"snr_db": 3}, {"seed": 1}, {"steps": 100}):
        with pytest.raises(ValueError, match=f"cannot change.*{next(iter(change))} was"):
            agents.train(tmp_path, resume=True, **change)
    assert agents.train(tmp_path, resume=True, steps=512).history[-1]["steps"] == 512
    other = agents.train(tmp_path, overwrite=True, steps=256, seed=1, **QUICK).agent
    assert not np.array_equal(first.weights["first.weight"], other.weights["first.weight"])
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("algo", ["maskable-ppo", "a2c", "dqn"])
def test_a_checkpoint_restores_the_networks_and_the_optimiser(algo, tmp_path):
    trained, fresh = (
        build_model(Training(algo=algo, seed=seed), agents.make_vec_env(n_envs=4, **SMALL), "cpu")
        for seed in (0, 1)
    )
    trained.learn(128)
    save_checkpoint(tmp_path, trained, Progress(128))
    assert load_checkpoint(tmp_path, fresh).steps == 128
    states = [
        (m.policy.state_dict(), m.policy.optimizer.state_dict()["state"]) for m in (trained, fresh)
    ]
    assert states[0][1]
    torch.testing.assert_close(*states, rtol=0, atol=0)


def kill(flags, folder):
    script = Path(__file__).parents[3] / "train.py"
    with subprocess.Popen([sys.executable, script, *flags]) as process:
        while not (folder / "agent.json").exists() or progress_in(folder)["steps"] == 0:
            assert process.poll() is None
            time.sleep(0.01)
        time.sleep(0.1)
        process.kill()


def interrupt(flags, folder):
    def save_then_interrupt(folder, model, progress):
        save_checkpoint(folder, model, progress)
        if progress.steps and not sent:
            sent.append(signal.SIGINT)
            signal.raise_signal(signal.SIGINT)

    sent, errors = [], io.StringIO()
    with (
        patch("agents.training.run.save_checkpoint", save_then_interrupt),
        redirect_stderr(errors),
        pytest.raises(SystemExit) as ended,
    ):
        main(flags)
    assert ended.value.code == 130
    assert "--resume" in errors.getvalue() and "Traceback" not in errors.getvalue()


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("stop", [interrupt, kill])
def test_a_stopped_run_resumes_to_the_same_total_on_one_curve(stop, tmp_path):
    stop(["--out", str(tmp_path), "--steps", "4096", *FLAGS], tmp_path)
    before = progress_in(tmp_path)
    assert 0 < before["steps"] < 4096 and agents.load(tmp_path).features
    main(["--resume", "--out", str(tmp_path), "--drops", "2"])
    assert progress_in(tmp_path)["history"][: len(before["history"])] == before["history"]
    assert logged(tmp_path, "validation/sum_se")["steps"] == list(range(0, 4097, 1024))
    assert logged(tmp_path, "rollout/ep_rew_mean")["steps"] == list(range(256, 4097, 256))


@pytest.mark.parametrize(
    ("env", "teacher", "more"),
    [
        ("ModularMIMOSched-v0", "swap", {}),
        ("ModularMIMOSchedNoisy-v0", "robust-zfs", {}),
        ("ModularMIMOSchedFair-v0", "weighted-zfs", {"num_slots": 8}),
    ],
)
@pytest.mark.usefixtures("no_plots", "no_log")
def test_imitation_comes_close_to_the_best_baseline(env, teacher, more, tmp_path):
    options = {"imitate": teacher, "imitation_steps": 2000, "steps": 256, **QUICK, **more}
    history = agents.train(tmp_path, env=env, **options).history
    assert [entry["merit"] for entry in history if entry["steps"] == 2000] > [0.9]
    assert history[-1]["steps"] == 2256


def test_a_mix_varies_the_task():
    mix = Training(mix=True, mix_snr_db=(0, 30), mix_users=(5, 9), mix_arrays=("2x4x13", "3x1x1"))
    env, seen = make_unwrapped(**mix.keywords(Settings, {})), set()
    for seed in range(200):
        allowed = int(env.reset(seed=seed)[1]["action_mask"][:-1].sum())
        seen.add((allowed, env.drop.num_antennas, env.drop.snr_db // 15))
    assert seen == {(k, n, half) for k in (5, 9) for n in (8, 3) for half in (0, 1)}


@pytest.mark.usefixtures("no_plots", "no_log")
def test_the_records_of_a_mix_have_what_it_draws_and_it_resumes(tmp_path):
    mix = {"mix_snr_db": (0, 30), "mix_users": (5, 9), "mix_arrays": ("2x4x13",), "mix": True}
    agents.train(tmp_path, steps=64, num_envs=2, validation_drops=2, **mix)
    path = tmp_path / "training.json"
    record = json.loads(path.read_text())
    drawn = {"snr_db": {"from": 0, "to": 30}, "num_users": [5, 9], "num_modules": [2]}
    assert record["mix"] == drawn | {"scenario": ["urban", "rectangle", "far"]}
    assert [record["settings"][name] for name in drawn] == [None, None, 2]
    as_released = record | {"format_version": 1, "settings": Settings().record()}
    del as_released["mix"]
    for steps, stored in ((128, record), (192, as_released)):
        path.write_text(json.dumps(stored))
        kept = agents.train(tmp_path, resume=True, steps=steps).agent.training
        assert (kept["mix"], kept["settings"]) == (record["mix"], record["settings"])
    with pytest.raises(ValueError, match="With --mix, set snr_db"):
        agents.train(tmp_path, resume=True, snr_db=3)


def test_the_record_of_a_task_s_own_mix_lists_the_values_of_its_variations():
    task = find_task("ModularMIMOSchedTraffic-v1")
    drawn = Training(mix=True).drawn(task.settings(), task.env_type.mix)
    assert drawn["snr_db"] == [35, 33, 38] and drawn["num_users"] == [80]
    assert "deadline_s" not in drawn


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--algo sac", "algo must be one of"),
        ("--steps 0", "steps must be"),
        ("--num-users 0", "num_users must be"),
        ("--device abacus", "device 'abacus' cannot be used"),
        ("--mix --snr-db 3", "With --mix, set snr_db"),
        ("--mix --env ModularMIMOSchedFair-v0", "many slots"),
        ("--mix-users 5", "without --mix"),
        ("--resume", "no run to resume"),
        ("--env CartPole-v1", "env must be one of"),
    ],
)
def test_bad_flags_end_in_one_line_and_leave_nothing(flags, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        main([*flags.split(), "--out", str(tmp_path / "run")])
    assert not (tmp_path / "run").exists()
