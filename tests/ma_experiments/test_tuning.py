import json
import signal
from pathlib import Path

import numpy as np
import pytest
from textbook import SMALL

from ma_experiments import evaluate, tune
from ma_experiments.commands.cli import main
from ma_experiments.evaluation import tuning
from ma_experiments.evaluation.tuning_checkpoint import Checkpoint
from ma_gym.envs.env import TaskEnv

QUICK = {"drops": 2, "rounds": 1, "workers": 1, "out": "out", **SMALL}
BUSY = "--env ModularMIMOSchedTraffic-v0 --num-users 20 --num-modules 2 --snr-db 40 --num-slots 20"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_tuning_improves_a_poor_start_on_tuning_seeds_alone(monkeypatch):
    seeds, reset = [], TaskEnv.reset
    monkeypatch.setattr(
        TaskEnv, "reset", lambda env, seed: seeds.append(seed) or reset(env, seed=seed)
    )
    start = "rss:step_m=2,threshold=0.99"
    tuned = tune(start, drops=10, workers=1, **SMALL)
    assert len(set(seeds)) == 5 * 10 + 50 and all(2**96 <= seed < 2**97 for seed in seeds)
    assert tuned.after.value > 1.1 * tuned.before.value and tuned.policy.endswith(",step_m=2")
    assert (
        evaluate([start, tuned.policy], drops=20, workers=1, **SMALL)
        .percent_above(tuned.policy, 25)
        .value
        > 10
    )


def test_where_lower_is_better_it_goes_down(capsys):
    flags = (
        "--num-users 12 --num-modules 2 --snr-db 40 --num-slots 15 --drops 3 --rounds 4 --workers 1"
    )
    main(
        [
            "tune",
            "--env",
            "ModularMIMOSchedTraffic-v0",
            "--policies",
            "deadline-index:cutoff=1,reach=0",
            *flags.split(),
        ]
    )
    policy, scores = capsys.readouterr().out.splitlines()
    after, before = (float(scores.split()[index]) for index in (3, 7))
    assert policy.startswith("deadline-index:finishing=") and after < before


def test_a_policy_without_parameters_is_refused():
    with pytest.raises(SystemExit, match=r"a policy to tune must be one of rss.*got 'zfs'"):
        main(["tune", "--policies", "rss", "zfs"])


@pytest.mark.parametrize("search", ["cma", "pairs"])
def test_ctrl_c_gives_the_result_so_far_and_the_same_command_ends_as_an_unbroken_one(
    search, monkeypatch, capsys
):
    command = f"tune {BUSY} --policies deadline-index:cutoff=1 --search {search} --drops 3 "
    command += "--rounds 4 --first-spread 0.6 --workers 1"
    add_round, played = Checkpoint.add_round, []

    def add_then_interrupt(checkpoint, *given):
        add_round(checkpoint, *given)
        played.append(checkpoint.found)
        if len(played) == 6:
            signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(Checkpoint, "add_round", add_then_interrupt)
    main([*command.split(), "--out", "None"])
    whole = capsys.readouterr().out
    assert list(Path().iterdir()) == [] and len(set(played)) == 4
    with pytest.raises(SystemExit, match="130"):
        main(command.split())
    (found,) = Path().glob("results/tuning/deadline-index-*/found.txt")
    assert found.read_text() == f"{played[1]}\n" and f"\n{played[1]}\n" in capsys.readouterr().err
    main(command.split())
    assert played[4:] == played[:4] and capsys.readouterr().out == whole


def test_without_a_folder_the_interrupt_still_has_the_result_so_far():
    def progress(done, total):
        if done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match=r"After 1 of 1 rounds.*\nrss:threshold=0\."):
        tune("rss", progress=progress, **QUICK | {"out": None})


def test_a_changed_request_neither_continues_nor_replaces_another_search(monkeypatch, caplog):
    changes = [{}, {"seed": 1}, {"drops": 3}, {"rounds": 2}, {"first_spread": 0.2}, {"snr_db": 9}]
    changes += [{"variations": [{}, {"snr_db": value}]} for value in (9, 10)]
    folders = [tune("rss", **QUICK | change).folder for change in changes]
    folders.append(tune("rss:step_m=2", **QUICK).folder)
    with monkeypatch.context() as patch:  # Code that no digest sees.
        reset = TaskEnv.reset
        patch.setattr(TaskEnv, "reset", lambda env, seed: reset(env, seed=seed + 1))
        folders.append(tune("rss", **QUICK).folder)
    assert len(set(folders)) == len(folders) and "Reused" not in caplog.text
    assert tune("rss", **QUICK | {"snr_db": 9.0}).folder == folders[5]
    assert "Reused 1 of 1 rounds" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "newer than this release"),
        ({"request": {}}, "is damaged"),
        ({"rounds": None}, "is damaged"),
        ({"rounds": 1}, "draws other candidates"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(change, message):
    path = tune("rss", **QUICK | {"rounds": 2}).folder / "checkpoint.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        tune("rss", **QUICK | {"rounds": 2})


def test_a_result_that_loses_the_closing_comparison_is_given_too(monkeypatch, capsys):
    monkeypatch.setattr(tuning, "_search_by_cma", lambda *_: [(np.ones(1), [])])
    tuned = tune("rss", **QUICK)
    assert (tuned.policy, tuned.after) == ("rss", tuned.before)
    assert tuned.found.startswith("rss:threshold=") and tuned.found_score.value < tuned.before.value
    assert tuned.change_percent.value == pytest.approx(
        100 * (tuned.found_score.value / tuned.before.value - 1)
    )
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in QUICK.items()]
    main(["tune", "--policies", "rss", *flags])
    printed = capsys.readouterr()
    assert printed.out.startswith("rss\n") and "favours the start" in printed.err
    assert tuned.found in printed.err and str(tuned.folder / "found.txt") in printed.err
