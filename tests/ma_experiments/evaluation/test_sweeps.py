import csv

import numpy as np
import pytest

import baselines
from ma_experiments import evaluate
from ma_experiments.commands.cli import main
from ma_experiments.evaluation.sweep import THRESHOLDS, TUNING_DROPS
from ma_gym import Settings, draw_drop
from ma_gym.common.seeds import drop_seed

QUICK = {"num_modules": 2, "drops": 3, "workers": 1}
FLAGS = ["--num-modules", "2", "--drops", "3", "--workers", "1"]


def values(results, point, policy, metric="sum_se"):
    return [row[metric] for row in results.scores(point)[policy]]


@pytest.mark.parametrize(
    ("env", "name", "points"),
    [
        ("ModularMIMOSched-v0", "num_users", [20, 5]),
        ("ModularMIMOSched-v0", "precoder", ["zf", "rzf"]),
        ("ModularMIMOSched-v0", "distance_range_m", [(10, 20), (20, 40)]),
        ("ModularMIMOSchedNoisy-v0", "csi_error_db", [-10, None]),
        ("ModularMIMOSchedFair-v0", "num_slots", [2, 3]),
        ("ModularMIMOSchedTraffic-v0", "bitrate_bps", [1e6, 2e7]),
    ],
)
def test_each_point_is_the_run_that_sets_it(env, name, points):
    results = evaluate(["zfs"], env=env, sweep=(name, points), **QUICK)
    metric = "sum_se" if "Traffic" not in env else "frames_missed"
    for point in points:
        alone = evaluate(["zfs"], env=env, **QUICK, **{name: point})
        assert values(results, point, "zfs", metric) == [row[metric] for row in alone.rows]
    assert values(results, points[0], "zfs", metric) != values(results, points[1], "zfs", metric)


def test_the_command_writes_the_column_the_plot_and_latex_and_continues(tmp_path, capsys):
    def run(*points):
        sweep = ["--sweep", "num-users", *points]
        main(["evaluate", "--policies", "sus", "zfs", *sweep, "--out", str(tmp_path), *FLAGS])
        return list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))

    first, second = run("5", "20"), run("5", "10", "20")
    assert "12 of 18 rows were reused" in capsys.readouterr().out
    assert [row for row in second if row["num_users"] != "10"] == first
    assert (tmp_path / "sum_se.png").exists()
    mean = np.mean([float(row["sum_se"]) for row in first[:3]])
    table = (tmp_path / "results.tex").read_text()
    assert r"num\_users & 5 & 10 & 20 \\" in table and rf"sus & {mean:.3f} $\pm$" in table
    with pytest.raises(FileExistsError, match="sweep"):
        evaluate(["sus"], sweep=("module_size", [2]), out=tmp_path, **QUICK)


def test_a_label_stays_text_in_latex():
    results = evaluate({r"[a]_b & \input{x} 5%": "sus"}, snr_db=[0, 10], **QUICK)
    assert r"{}[a]\_b \& \textbackslash{}input\{x\} 5\% &" in results.latex()


def test_tune_picks_each_points_threshold_on_tuning_drops():
    policies, points = ["fls", "rss:threshold=0.5"], [10, 45]
    results = evaluate(policies, snr_db=points, tune=True, num_users=30, **QUICK)
    for snr_db in points:
        settings = Settings(num_users=30, num_modules=2, snr_db=snr_db)

        def scores(threshold, purpose, count, settings=settings):
            rngs = (np.random.default_rng(drop_seed(purpose, 0, i)) for i in range(count))
            rule = baselines.make("fls", threshold=threshold)
            return [rule.select(draw_drop(settings, rng)).sum_se for rng in rngs]

        best = max(THRESHOLDS, key=lambda mu: sum(scores(mu, "tuning", TUNING_DROPS)))
        assert set(values(results, snr_db, "fls", "parameters")) == {f"threshold={best}"}
        assert values(results, snr_db, "fls") == pytest.approx(scores(best, "report", 3))
        assert set(values(results, snr_db, policies[1], "parameters")) == {""}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sweep": ("num_user", [5])}, "num_users"),
        ({"sweep": ("num_users", [5, 5])}, "each value once"),
        ({"sweep": ("num_users", [])}, "number of values"),
        ({"sweep": ("num_users", [5, -1])}, "num_users must be"),
        ({"sweep": ("scenario", "far")}, "one setting with its values"),
        ({"sweep": {"num_users": [5], "scenario": ["far"]}}, "one setting with its values"),
        ({"sweep": ("num_users", [5]), "num_users": 6}, "cannot be set as well"),
        ({"sweep": ("num_users", [5]), "snr_db": [0, 5]}, "single snr_db"),
        ({"tune": True}, "tune has no effect"),
    ],
)
def test_a_bad_sweep_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        evaluate(["sus"], **QUICK | keywords)
