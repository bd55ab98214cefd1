"""What a folder records, and that a later run neither loses nor replaces what it holds."""

import json

import pytest

from agents.training.options import Training
from agents.training.run_folder import describe
from ma_experiments import evaluate
from ma_experiments.benchmarking.leaderboard import make_leaderboard
from ma_experiments.commands.cli import main
from ma_gym import Drop, snr_db_from_power
from ma_gym.envs.registration import DEFAULT_ID

pytestmark = pytest.mark.usefixtures("no_plots")

QUICK = {"num_users": 6, "drops": 2, "workers": 1}
AT_10_DBM, AT_20_DBM = (snr_db_from_power(dbm, 25e6, 9, 15e9) for dbm in (10, 20))


def rayleigh(rng):
    return Drop(rng.normal(size=(6, 4, 2)) @ [1, 1j], 10)


def recorded(folder):
    return json.loads((folder / "run.json").read_text())["run"]["settings"]


def record_instead(folder, **settings):
    record = json.loads((folder / "run.json").read_text())
    record["run"]["settings"] |= settings
    (folder / "run.json").write_text(json.dumps(record))


@pytest.mark.parametrize(
    ("keywords", "snr_db", "in_749858e"),
    [
        ({}, [25], [25]),
        ({"tx_power_dbm": 20}, [AT_20_DBM], [25]),
        ({"variations": [{"snr_db": 5}, {}]}, [5, 25], [25]),
        ({"variations": [{"tx_power_dbm": 20}]}, [AT_20_DBM], [25]),
        ({"generator": rayleigh}, None, [25]),
        ({"generator": rayleigh, "snr_db": 3}, [3], [3]),
        ({"generator": rayleigh, "sweep": ("max_layers", [1, 2])}, None, 25),
        ({"generator": rayleigh, "sweep": ("max_layers", [1, 2]), "snr_db": 3}, 3, 25),
        ({"variations": [{"snr_db": 5}, {}], "sweep": ("max_layers", [1, 2])}, [5, 25], 25),
        ({"sweep": ("tx_power_dbm", [20])}, AT_20_DBM, AT_20_DBM),
        ({"sweep": ("tx_power_dbm", [10, 20])}, None, AT_10_DBM),
    ],
)
def test_the_record_has_the_snr_played_and_an_earlier_one_continues(
    tmp_path, keywords, snr_db, in_749858e
):
    first = evaluate(["sus"], out=tmp_path, **QUICK, **keywords)
    assert recorded(tmp_path)["snr_db"] == pytest.approx(snr_db)
    assert evaluate(["sus"], out=tmp_path, **QUICK, **keywords).reused == len(first.rows)
    record_instead(tmp_path, snr_db=in_749858e)
    assert evaluate(["sus"], out=tmp_path, **QUICK, **keywords).reused == len(first.rows)
    assert recorded(tmp_path)["snr_db"] == pytest.approx(snr_db)


def test_training_records_the_snr_of_its_power():
    settings = describe(DEFAULT_ID, Training(), {"tx_power_dbm": 20})["settings"]
    assert settings["snr_db"] == pytest.approx(AT_20_DBM)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"tx_power_dbm": 20}, {"tx_power_dbm": 10}, "tx_power_dbm was 20"),
        ({"tx_power_dbm": 20}, {}, "tx_power_dbm was 20"),
        ({"snr_db": 10}, {}, "snr_db was"),
        ({"generator": rayleigh, "snr_db": [25, 10]}, {"generator": rayleigh}, "snr_db was"),
        ({"generator": rayleigh, "snr_db": 25}, {"generator": rayleigh}, "at 25.0 in snr_db"),
        ({"sweep": ("tx_power_dbm", [10, 20])}, {"sweep": ("tx_power_dbm", [20])}, "10 is left"),
        ({"sweep": ("tx_power_dbm", [10, 20])}, {"sweep": ("tx_power_dbm", [0, 20])}, "10 is left"),
    ],
)
def test_another_power_is_still_refused(tmp_path, first, second, message):
    evaluate(["sus"], out=tmp_path, **QUICK, **first)
    with pytest.raises(FileExistsError, match=message):
        evaluate(["sus"], out=tmp_path, **QUICK, **second)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("tx_power_dbm", (0, 10, 20)),
        ("bandwidth_hz", (5e6, 10e6, 20e6)),
        ("noise_figure_db", (3, 6, 9)),
        ("carrier_hz", (7e9, 15e9, 28e9)),
        ("trace", (1e3, 2e3, 3e3)),
    ],
)
def test_a_sweep_grows_in_any_order_whatever_follows_from_its_setting(tmp_path, name, values):
    options = QUICK | {"out": tmp_path / "run"}
    if name == "trace":  # The digest of the trace follows from it.
        options |= {"env": "ModularMIMOSchedTraffic-v0", "num_slots": 5}
        for path, size in zip(
            paths := [tmp_path / f"{v}.csv" for v in values], values, strict=True
        ):
            path.write_text(f"time_s,bytes\n0,{size}\n0.002,{size}\n")
        values = paths
    elif name != "tx_power_dbm":
        options["tx_power_dbm"] = 10
    growth = [[values[i] for i in places] for places in ([1], [2, 1], [0, 1, 2])]
    assert [evaluate(["sus"], sweep=(name, v), **options).reused for v in growth] == [0, 2, 4]


def test_a_sweep_of_749858e_grows_at_its_front(tmp_path):
    evaluate(["sus"], sweep=("tx_power_dbm", [10, 20]), out=tmp_path, **QUICK)
    record_instead(tmp_path, snr_db=AT_10_DBM)
    grown = evaluate(["sus"], sweep=("tx_power_dbm", [0, 10, 20]), out=tmp_path, **QUICK)
    assert grown.reused == 4
    assert [row["snr_db"] for row in grown.rows[::2]] == pytest.approx(
        [AT_10_DBM - 10, AT_10_DBM, AT_20_DBM]
    )


def test_the_leaderboard_keeps_the_policies_of_an_earlier_run(tmp_path, monkeypatch):
    module = "ma_experiments.benchmarking.leaderboard"
    monkeypatch.setattr(f"{module}.ENTRY_POINTS", [DEFAULT_ID])
    monkeypatch.setattr(f"{module}.draw_trade_off", lambda *_: None)
    monkeypatch.setattr("ma_gym.tasks.paper.SchedulingEnv.yardsticks", ())
    first = make_leaderboard(tmp_path, policies={"mine": "dbs"}, drops=1, workers=1)
    second = make_leaderboard(tmp_path, policies={"yours": "sus"}, drops=1, workers=1)
    assert "`mine`" in first and "`yours`" in second
    assert set(first.splitlines()) < set(second.splitlines())
    with pytest.warns(UserWarning, match="the stored rows of 'mine' lack drops"):
        make_leaderboard(tmp_path, policies={"yours": "sus"}, drops=2, workers=1)


@pytest.mark.parametrize(
    ("command", "file"),
    [
        ("link-study", "link_study.md"),
        ("benchmark", "benchmark.tex"),
        ("benchmark", "learning_curves.png"),
        ("shapes", "shapes.png"),
        ("leaderboard", "leaderboard.md"),
        ("capacity", "capacity.pdf"),
        ("figures", "claims.md"),
    ],
)
def test_a_file_that_no_stored_run_has_made_is_not_replaced(tmp_path, command, file):
    (tmp_path / file).write_text("mine")
    with pytest.raises(SystemExit, match=f"{file}.*Choose another --out"):
        main([command, "--out", str(tmp_path)])
    assert (tmp_path / file).read_text() == "mine"
