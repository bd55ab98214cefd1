"""Facades in the commands: comparing shapes, sweeps, and resuming."""

import json

import numpy as np
import pytest

import baselines
from ma_experiments import evaluate
from ma_experiments.benchmarking.shapes import compare_shapes
from ma_experiments.commands.cli import main
from ma_gym import Settings, draw_drop
from ma_gym.radio.shapes import ON_A_WALL, SHAPES

pytestmark = pytest.mark.usefixtures("no_plots")

PAIR, SQUARE = [(0, 0), (1, 1)], [(0, 0), (1, 1), (0, 1), (1, 0)]


def sus(drops, **settings):
    drawn = (draw_drop(Settings(**settings), np.random.default_rng(seed)) for seed in range(drops))
    return np.mean([baselines.make("sus").schedule(drop).sum_se for drop in drawn])


def test_the_table_has_the_sum_se_of_each_shape(tmp_path):
    flags = "--shapes single panels --policies sus dbs --drops 3 --workers 1 --height-m 6 --out"
    main(["shapes", *flags.split(), str(tmp_path)])
    lines = (tmp_path / "shapes.md").read_text(encoding="utf-8").splitlines()[4:]
    cells = [line.split("|")[3] for line in lines]
    expected = [
        sus(3, **SHAPES[name], **ON_A_WALL | {"height_m": 6}) for name in ("panels", "single")
    ]
    assert [float(cell.split()[0]) for cell in cells] == pytest.approx(expected, abs=0.06)
    assert (tmp_path / "shapes.png").stat().st_size > 10_000


def test_a_second_run_keeps_the_shapes_of_the_first(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        "ma_experiments.benchmarking.shapes._draw", lambda results, *_: drawn.append([*results])
    )
    options = {"policies": ["sus"], "num_users": 9, "drops": 2, "workers": 1}
    compare_shapes(tmp_path / "a", shapes=["panels"], **options)
    with pytest.raises(FileExistsError, match="snr_db was"):
        compare_shapes(tmp_path / "a", shapes=["single"], snr_db=10, **options)
    page = compare_shapes(tmp_path / "a", shapes=["single"], **options)
    both = [name for name in SHAPES if name in ("single", "panels")]
    assert drawn[-1] == both and page == compare_shapes(tmp_path / "b", shapes=both, **options)


def test_layouts_can_be_swept_and_the_run_continues_from_flags(tmp_path, capsys):
    common = {"num_users": 9, "module_rows": 2}
    sweep = "module_centres_m", [np.array(PAIR), SQUARE]
    results = evaluate(["sus"], sweep=sweep, drops=2, workers=1, out=tmp_path, **common)
    expected = [sus(2, module_centres_m=centres, **common) for centres in (PAIR, SQUARE)]
    assert [results.mean("sus", p).value for p in results.points] == pytest.approx(expected)
    assert results.mean("sus", SQUARE).value == pytest.approx(expected[1])
    flags = "--policies sus --drops 2 --workers 1 --num-users 9 --module-rows 2 --sweep"
    values = ["module_centres_m", "0,0,1,1", "0,0,1,1,0,1,1,0"]
    main(["evaluate", *flags.split(), *values, "--out", str(tmp_path)])
    assert "4 of 4 rows were reused" in " ".join(capsys.readouterr().out.split())


def test_training_on_a_facade_resumes_with_its_settings(tmp_path):
    flags = "--num-users 6 --module-rows 2 --module-centres-m 0 0 1 -1 --user-height-range-m 1 3"
    small = "--num-envs 2 --validations 1 --validation-drops 2 --drops 2 --steps 64 --out"
    main(["train", *flags.split(), *small.split(), str(tmp_path)])
    main(["train", "--resume", "--steps", "128", "--out", str(tmp_path)])
    stored = json.loads((tmp_path / "training.json").read_text(encoding="utf-8"))["settings"]
    assert stored["module_centres_m"] == [[0, 0], [1, -1]]
    with pytest.raises(SystemExit, match="height_m"):
        main(["train", "--resume", "--height-m", "4", "--out", str(tmp_path)])
