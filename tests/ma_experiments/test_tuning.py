import pytest
from textbook import SMALL

from ma_experiments import evaluate, tune
from ma_experiments.commands.cli import main
from ma_gym.envs.env import TaskEnv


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
