import csv

import pytest

from ma_experiments import evaluate, user_capacity
from ma_experiments.capacity import UserCapacity
from ma_experiments.commands.cli import main
from ma_experiments.evaluation.statistics import Estimate

SHORT = {"num_modules": 2, "snr_db": 42, "frames_per_s": 500, "num_slots": 210, "workers": 1}


def test_the_command_plots_what_evaluate_measures(tmp_path, capsys):
    flags = [word for k, v in SHORT.items() for word in (f"--{k.replace('_', '-')}", str(v))]
    main(
        [
            "capacity",
            "--policies",
            "edf",
            "--num-users",
            "20",
            "2",
            "--drops",
            "2",
            "--out",
            str(tmp_path),
            *flags,
        ]
    )
    few, many = csv.DictReader((tmp_path / "capacity.csv").read_text().splitlines())
    alone = evaluate(["edf"], env="ModularMIMOSchedTraffic-v0", num_users=20, drops=2, **SHORT)
    assert float(many["satisfied_share"]) == alone.mean("edf", 42, "satisfied_share").value < 0.9
    assert few["satisfied_share"] == "1.0" and few["capacity"] == "2"
    assert (tmp_path / "capacity.png").exists() and "warning" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("shares", "verdict"),
    [
        ((1, 0.9, 0.89), "20"),
        ((1, 0.8, 0.95), "10"),
        ((0.8, 0, 0), "under 10"),
        ((1, 1, 1), "30 or more"),
    ],
)
def test_the_capacity_is_the_most_users_with_90_percent_satisfied(shares, verdict):
    found = UserCapacity([10, 20, 30], {"edf": [Estimate(share, 0) for share in shares]})
    assert found.verdict("edf") == verdict


def test_what_cannot_be_judged_is_said():
    with pytest.warns(UserWarning, match="too few to judge 99%"):
        user_capacity(["edf"], num_users=[3], num_slots=50, drops=1, workers=1)
    with pytest.raises(ValueError, match="does not measure satisfied users"):
        user_capacity(env="ModularMIMOSched-v0")
