import csv
import json
import time
from contextlib import nullcontext

import numpy as np
import pytest

import baselines
from ma_experiments import evaluate, tune
from ma_experiments.commands.cli import main
from ma_experiments.evaluation.sweep import THRESHOLDS, TUNING_DROPS
from ma_gym import Drop, Settings, draw_drop
from ma_gym.common.seeds import drop_seed
from ma_gym.common.text import latex, latex_table
from ma_gym.envs.env import TaskEnv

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
    assert "Number of users & 5 & 10" in table and rf"SUS & {mean:.3f} $\pm$" in table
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


def channels(drops=10):
    return np.random.default_rng(0).normal(size=(drops, 6, 4, 2)) @ [1, 1j]


def rayleigh(rng):
    return Drop(rng.normal(size=(6, 4, 2)) @ [1, 1j], 10)


@pytest.mark.parametrize(
    ("sweep", "keywords", "reason"),
    [
        (("snr_db", [0, 9]), {"variations": [{"snr_db": 1}, {"snr_db": 2}]}, "the variations set"),
        (
            ("scenario", ["urban", "far"]),
            {"variations": [{"scenario": "far"}]},
            "the variations set",
        ),
        (("carrier_hz", [15e9, 28e9]), {"channels": channels()}, "your own channels"),
        (("num_modules", [1, 2]), {"channels": channels()}, "your own channels"),
        (("module_size", [1, 2]), {"channels": channels()}, "your own channels"),
        (("num_modules", [1, 2]), {"generator": rayleigh, "num_users": 6}, "a generator"),
        (("module_separation", [13, 20]), {"module_offsets_m": (0, 1)}, "module_offsets_m"),
        (("num_scatterers", [1, 2]), {}, "without rician_factor_db"),
    ],
)
def test_a_setting_that_something_else_decides_cannot_be_swept(sweep, keywords, reason):
    unused = f"{sweep[0]} has no effect"
    warned = pytest.warns(UserWarning, match=f"{unused}.*{reason}")
    refused = pytest.raises(ValueError, match=f"{unused} .*{reason}.* cannot be swept")
    with nullcontext() if "generator" in keywords else warned, refused:
        evaluate(["sus"], sweep=sweep, drops=2, workers=1, **keywords)


def test_a_sweep_with_little_or_no_effect_gets_a_warning():
    with pytest.warns(UserWarning, match="Some of the variations set scenario"):
        varied = {"variations": [{}, {"scenario": "far"}], "sweep": ("scenario", ["urban", "far"])}
        evaluate(["sus"], **varied, **QUICK)
    with pytest.warns(UserWarning, match="Every value of max_layers gave the same"):
        evaluate(["sus"], sweep=("max_layers", [500, 900]), **QUICK)


@pytest.mark.parametrize("stored_digests", [True, False])
def test_rows_of_a_changed_file_are_not_reused(tmp_path, stored_digests):
    path, data = tmp_path / "h.npy", channels()
    options = {"channels": path, "axes": "drops,users,antennas", "out": tmp_path / "run"}
    options |= {"sweep": ("precoder", ["zf", "rzf"]), "workers": 1}
    np.save(path, data)
    assert [evaluate(["sus"], **options).reused for _ in range(2)] == [0, 20]
    if not stored_digests:  # As in a folder of release 3f48c8d.
        record = json.loads((tmp_path / "run/run.json").read_text())
        del record["run"]["data"]
        (tmp_path / "run/run.json").write_text(json.dumps(record))
    data[7] *= 2
    np.save(path, data)
    with pytest.raises(FileExistsError, match=r"holds other results.*on drop 7"):
        evaluate(["sus"], **options)


def test_own_drops_are_split_between_tuning_and_the_report(tmp_path, monkeypatch):
    sources, reset = {False: set(), True: set()}, TaskEnv.reset

    def noting(env, seed):
        result = reset(env, seed=seed)
        sources[seed >= drop_seed("tuning", 0, 0)].add(env.drop_source)
        return result

    monkeypatch.setattr(TaskEnv, "reset", noting)
    options = {"channels": channels(), "workers": 1}
    first = evaluate(["semi-orthogonal"], tune=True, out=tmp_path, **options)
    assert sources == {False: set(range(8)), True: {8, 9}}
    sources[True].clear()
    again = evaluate(["semi-orthogonal"], tune=True, out=tmp_path, **options)
    assert again.rows == first.rows and not sources[True]  # It did not tune again.
    with pytest.warns(UserWarning, match="evaluate with --drop-range 0 8"):
        tune("semi-orthogonal", rounds=1, drops=2, **options)
    assert sources[True] == {8, 9}


def test_the_timeout_is_for_one_slot_and_not_for_a_long_episode():
    def slow(observation, env):
        time.sleep(0.01)
        return len(observation)

    long = {"env": "ModularMIMOSchedTraffic-v0", "trace": [(0, 0.15, 1e3)], "num_users": 2}
    assert (
        evaluate({"slow": slow}, timeout_s=1, **long | QUICK | {"drops": 1}).rows[0]["slot"] > 150
    )


def test_a_wide_latex_table_is_cut_into_blocks_that_keep_every_cell():
    cells = [f"{100 + index}.585 ± 0.713" for index in range(7)]
    text = latex_table("wide", ["policy", *"abcdefg"], [["pretrained", *cells]])
    rows = [line for line in text.splitlines() if line.startswith("pretrained")]
    assert [row.count("&") for row in rows] == [2, 2, 2, 1]
    assert all(latex(cell) in text for cell in cells)
