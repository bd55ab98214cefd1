import csv

import numpy as np
import pytest

import baselines
from ma_experiments import make_figures
from ma_experiments.evaluation.statistics import Estimate
from ma_experiments.paper import claims, operations, study
from ma_gym import Drop, Settings, draw_drop
from ma_gym.common.seeds import drop_seed


def read_csv(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_the_full_set(tmp_path):
    files = make_figures(tmp_path, drops=2, workers=1, policies={"$mine$": "dbs"})
    assert all(file.stat().st_size > 0 for file in files)
    assert len(list(tmp_path.glob("*.pdf"))) == len(list(tmp_path.glob("*.png"))) == 10
    assert r"\begin{tabular*}" in (tmp_path / "04_execution_time.tex").read_text()

    points = {(r["curve"], r["snr_db"]): r for r in read_csv(tmp_path / "gain20/08_sum_se_far.csv")}
    assert points["$mine$", "10"]["sum_se"] == points["DBS", "10"]["sum_se"]
    settings = Settings(scenario="far", snr_db=10, reference_gain_db=20)

    def mean(threshold, purpose):
        rss = baselines.make("rss", threshold=threshold)
        generators = [np.random.default_rng(drop_seed(purpose, 0, i)) for i in range(2)]
        return np.mean([rss.select(draw_drop(settings, rng)).sum_se for rng in generators])

    tuned = max(study.THRESHOLDS, key=lambda threshold: mean(threshold, "tuning"))
    assert float(points["RSS", "10"]["threshold"]) == tuned
    assert float(points["RSS", "10"]["sum_se"]) == pytest.approx(mean(tuned, "report"))

    checked = {
        (r["claim"], r["reference_gain_db"], r["snr_db"]): float(r["percent"])
        for r in read_csv(tmp_path / "claims.csv")
    }
    modular, collocated = (float(points[c, "10"]["sum_se"]) for c in ("SUS", "SUS, collocated"))
    alike = checked["Modular and collocated are alike in the far scenario", "20", "10"]
    assert alike == pytest.approx(100 * (modular / collocated - 1))
    assert checked["RSS takes 75% less, in users examined", "0", "25"] < -90
    errors = {r["reference_gain_db"]: float(r["rms_error"]) for r in read_csv(tmp_path / "snr.csv")}
    assert errors["20"] < 0.08 and 0.14 < errors["0"] < 0.24


def test_operations_are_counted_as_stated():
    """Users 0 and 2 are orthogonal, 1 is 0's twin, and 3 is too weak to help."""
    channels = [[1, 0, 0], [0.9, 0, 0], [0, 1, 0], [0, 0, 1e-3]]
    drop = Drop(channels, 20, [(10, 0), (11, 0), (12, 0), (13, 0)])
    trials, precoders = (3 + 1) + (6 + 3), 3 * 3
    rss = operations.of_rss(baselines.make("rss"), drop)
    assert rss == (4, (1 + 2 + 2 + 3) * 3 + trials + precoders, 2)
    assert operations.of_sus(drop) == (4 + 3 + 2, 9 * 3 + trials + precoders, 2)
    drop = draw_drop(Settings(), np.random.default_rng(0))
    rule = baselines.make("rss")
    assert operations.of_rss(rule, drop).admitted == len(rule.select(drop))


def test_one_figure_alone_is_not_overwritten_unasked(tmp_path):
    assert {file.stem for file in make_figures(tmp_path, only=[1])} == {"01_common_angle"}
    (tmp_path / "01_common_angle.csv").write_text("edited")
    with pytest.raises(FileExistsError, match="--overwrite"):
        make_figures(tmp_path, only=[1])
    assert (tmp_path / "01_common_angle.csv").read_text() == "edited"
    make_figures(tmp_path, only=[1], overwrite=True)
    assert float(read_csv(tmp_path / "01_common_angle.csv")[0]["bound_m"]) > 22
    with pytest.raises(ValueError, match="only must be one of"):
        make_figures(tmp_path, only=[11])


def test_the_arrays_have_the_papers_separations():
    found = [
        study.Point(0, 25, "urban", m).settings()["module_separation"] for m in study.MODULE_SIZES
    ]
    np.testing.assert_allclose(found, [3.19, 6.42, 13, 26.6, 55.86, 125, 343, 1], atol=0.01)


@pytest.mark.parametrize(("value", "expected"), [(0, "yes"), (4.5, "unclear"), (-7, "no")])
def test_a_verdict_needs_the_whole_interval(value, expected):
    assert claims.verdict(Estimate(value, 1), (-5, 5)) == expected
