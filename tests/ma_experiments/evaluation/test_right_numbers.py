"""A reported number is that policy's, on those drops."""

import importlib
import json
import random
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from textbook import SMALL

import baselines
from ma_experiments import evaluate
from ma_experiments.commands.cli import main
from ma_gym import Drop, Settings, draw_drop

pytestmark = pytest.mark.usefixtures("no_plots")

FEW = {"workers": 1, "snr_db": 60, **SMALL}  # Whoever is admitted gets power.
FAIR = "ModularMIMOSchedFair-v0"
READER = """
from pathlib import Path
COUNT = 0

def policy(obs, env):
    admitted = len(env.unwrapped.admitted)
    return admitted if admitted < COUNT + int(Path("count.txt").read_text()) else len(obs)

class Policy:
    def __call__(self, obs, env):
        return policy(obs, env)
"""


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """An imported module whose policy admits as many users as a global and a file say."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("reader.py").write_text(READER)
    Path("count.txt").write_text("1")
    yield importlib.import_module("reader")
    sys.modules.pop("reader", None)


def values(results, name="num_served"):
    return [row[name] for row in results.rows]


@pytest.mark.parametrize("name", ["reader:policy", "reader:Policy"])
@pytest.mark.parametrize("change", ["file", "global", "source", "redefinition"])
def test_rows_are_not_reused_once_the_policy_plays_otherwise(reader, name, change):
    options = {"drops": 12, "out": "run", **FEW}
    assert [evaluate([name], **options).reused for _ in range(2)] == [0, 12]
    before = {path: path.read_bytes() for path in Path("run").glob("r*")}
    if change == "file":
        Path("count.txt").write_text("2")
    elif change == "global":
        reader.COUNT = 1
    elif change == "source":
        Path("reader.py").write_text(READER.replace("COUNT = 0", "COUNT = 1"))
    else:
        exec(READER.replace("COUNT +", "1 +").split("class")[0], vars(reader))
    with pytest.raises(FileExistsError, match=f"holds other results: {name} was"):
        evaluate([name], **options)
    assert {path: path.read_bytes() for path in before} == before
    assert set(values(evaluate([name], drops=2, **FEW))) == {2}


def test_workers_see_a_module_as_it_is_now(reader):
    for count in (0, 2):
        reader.COUNT = count
        results = evaluate({"mine": reader.policy}, drops=11, **FEW | {"workers": 2})
        assert set(values(results)) == {1 + count}


def test_an_edit_that_a_sample_would_miss_has_every_row_replayed(tmp_path):
    def stops_except_on(seed):
        return lambda obs, env: 0 if env.np_random_seed == seed and not env.admitted else len(obs)

    evaluate({"mine": stops_except_on(-1)}, drops=20, out=tmp_path, **FEW)
    assert evaluate({"mine": stops_except_on(-2)}, drops=20, out=tmp_path, **FEW).reused == 20
    with pytest.raises(FileExistsError, match="on drop 17"):
        evaluate({"mine": stops_except_on(17)}, drops=20, out=tmp_path, **FEW)


def test_another_version_continues_if_it_agrees_and_reuse_is_reported(tmp_path, capsys, caplog):
    command = ["evaluate", "--drops", "10", "--workers", "1", "--out", str(tmp_path), "--policies"]
    main([*command, "sus"])
    assert "0 of 10 rows were reused" in capsys.readouterr().out
    record = json.loads((tmp_path / "run.json").read_text())
    record["run"] |= {"version": "0.0.1", "numpy": "2.0.0"}
    (tmp_path / "run.json").write_text(json.dumps(record))
    main([*command, "sus", "rss"])
    assert "10 of 20 rows were reused" in capsys.readouterr().out and "Reused 10" in caplog.text
    with pytest.raises(SystemExit, match="rss is left out"):
        main([*command, "sus"])
    rows = (tmp_path / "rows.jsonl").read_text()
    (tmp_path / "rows.jsonl").write_text(rows.replace('"sum_se": ', '"sum_se": 1'))
    with pytest.raises(SystemExit, match="holds other results"):
        main([*command, "sus", "rss"])


class Chancy:
    """Admits one random user, and records its number in the result."""

    def __init__(self, make, late):
        self.make, self.draw = make, None if late else make()

    def __call__(self, obs, env):
        self.draw = self.draw or self.make()
        return len(obs) if env.admitted else int(self.draw() * len(obs))


def torch_draw(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda: torch.rand(1, generator=generator).item()


DRAWS = [
    lambda seed: np.random.default_rng(seed).random,
    lambda seed: np.random.RandomState(seed).rand,
    lambda seed: random.Random(seed).random,
    torch_draw,
]


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("draw", DRAWS)
def test_a_policys_own_generator_does_not_repeat_in_each_batch(draw, late):
    # User k alone gets the rate k + 1.
    channels = 1j * np.sqrt(2.0 ** np.arange(1, 31) - 1)[:, None]

    def chosen(seed):
        policy = {"mine": Chancy(lambda: draw(seed), late)}
        results = evaluate(
            policy, drops=30, workers=1, channels=np.tile(channels, (30, 1, 2)) / 2**0.5, snr_db=0
        )
        return np.round(values(results, "sum_se")).reshape(3, 10)

    first = chosen(0)
    assert (first[0] != first[1]).sum() > 5 and len(set(first[:, 0])) > 1
    assert np.array_equal(first, chosen(0)) and (first != chosen(1)).sum() > 20


def test_the_global_generators_and_the_action_space_are_seeded_from_the_drop():
    choice = random.choice
    policies = {
        "bound": lambda obs, env: len(obs) if env.admitted else choice(range(len(obs))),
        "space": lambda obs, env: env.action_space.sample(env.action_masks().astype(np.int8)),
    }
    first, second = (values(evaluate(policies, drops=3, **FEW), "sum_se") for _ in range(2))
    assert first == second


def rayleigh(snr_db=10, scale=1, **more):
    def generator(rng):
        snr = rng.uniform(0, 9) if snr_db is None else snr_db
        return Drop(scale * rng.normal(size=(6, 4, 2)) @ [1, 1j], snr, **more)

    return generator


def generated(generator, policies=("zfs",), **keywords):
    return evaluate(policies, generator=generator, num_users=6, drops=3, workers=1, **keywords)


def direct(generator, name="zfs"):
    return [
        baselines.make(name).select(generator(np.random.default_rng(s))).sum_se for s in range(3)
    ]


def test_a_generators_results_carry_the_snr_that_was_used(tmp_path):
    results = generated(rayleigh(10))
    assert results.snrs_db == [10] and values(results, "sum_se") == direct(rayleigh(10))
    swept = generated(rayleigh(10), snr_db=[0, 20])
    assert values(swept, "sum_se") == direct(rayleigh(0)) + direct(rayleigh(20))
    varied = generated(rayleigh(None), out=tmp_path)
    assert values(varied, "snr_db") == [np.random.default_rng(s).uniform(0, 9) for s in range(3)]
    assert "each drop's own SNR, 3 drops" in str(varied.table(*varied.snrs_db).title)


def test_a_folder_is_not_continued_with_another_generator(tmp_path):
    assert [generated(rayleigh(), out=tmp_path).reused for _ in range(2)] == [0, 3]
    for other, reason in ((rayleigh(scale=2), "holds other results"), (None, "snr_db was None")):
        with pytest.raises(FileExistsError, match=reason):
            generated(other, out=tmp_path)


def test_a_generators_weights_are_scheduled_for_and_reported():
    generator, policy = rayleigh(weights=[9, 1, 1, 1, 1, 0.1]), baselines.make("weighted-zfs")
    results = generated(generator, {"direct": policy, "stepped": lambda obs, env: policy(obs, env)})
    assert values(results, "weighted_sum_se") == pytest.approx(
        direct(generator, "weighted-zfs") * 2
    )
    assert values(results, "sum_se")[:3] == pytest.approx(values(results, "sum_se")[3:])
    assert "weighted sum-SE" in str(results.table(10).columns[1].header)


def test_all_policies_meet_the_same_drops_whatever_the_generator_draws_from():
    def from_global(rng):
        return Drop(np.random.normal(size=(6, 4)), 10)  # noqa: NPY002

    sums = values(generated(from_global, {"a": "zfs", "b": "zfs"}), "sum_se")
    assert sums[:3] == sums[3:] and len(set(sums)) == 3
    drops = iter([rayleigh()(np.random.default_rng(seed)) for seed in range(9)])
    with pytest.raises(ValueError, match="two different drops for one seed"):
        generated(lambda rng: next(drops))


@pytest.mark.parametrize("given_as", ["file", "generator"])
def test_repeated_episodes_do_not_narrow_the_interval(given_as):
    stored = [draw_drop(Settings(**SMALL), np.random.default_rng(seed)) for seed in range(3)]
    source = {"channels": np.array([drop.channels for drop in stored])}
    if given_as == "generator":
        source = {"generator": lambda rng: stored[rng.integers(3)], "num_users": 24}
    results = evaluate(["weighted-zfs"], env=FAIR, num_slots=2, drops=40, workers=1, **source)
    distinct = list(set(values(results, "sum_se")))
    margin = stats.t.ppf(0.975, 2) * stats.sem(distinct)
    assert results.mean("weighted-zfs", 25) == pytest.approx((np.mean(distinct), margin))
    assert "40 episodes on 3 drops" in str(results.table(25).title)


def test_a_single_drop_gets_no_interval():
    channels = draw_drop(Settings(**SMALL), np.random.default_rng(0)).channels
    results = evaluate(["zfs"], channels=channels, csi_error_db=-10, drops=5, workers=1)
    assert np.isnan(results.mean("zfs", 25).margin) and "too few" in str(results.table(25).title)


def test_the_seed_picks_other_drops_of_a_file_of_256():
    channels = np.random.default_rng(0).normal(size=(256, 2, 2, 2)) @ [1, 1j]
    options = {"channels": channels, "workers": 1}
    used = [values(evaluate(["zfs"], drops=20, seed=s, **options), "source") for s in (0, 1, 2)]
    assert used[0] == list(range(20)) and len(set(np.ravel(used))) == 60
    with pytest.warns(UserWarning, match="used with any seed"):
        evaluate(["zfs"], drops=256, seed=1, **options)


def test_files_of_one_name_in_two_folders_stay_apart(tmp_path):
    source = """import helper
def policy(obs, env):
    return len(env.admitted) if len(env.admitted) < helper.N else len(obs)"""
    for count in (1, 2):
        (folder := tmp_path / f"try {count}").mkdir()
        (folder / "my-policy.py").write_text(source)
        (folder / "helper.py").write_text(f"N = {count}")
    names = [f"{tmp_path}/try {count}/my-policy.py:policy" for count in (1, 2)]
    assert values(evaluate(names, drops=1, **FEW)) == [1, 2]


def test_a_name_means_the_module_of_the_current_folder(tmp_path, monkeypatch):
    served = []
    for count in (1, 2):
        (folder := tmp_path / str(count)).mkdir()
        rule = f"n if (n := len(env.unwrapped.admitted)) < {count} else len(obs)"
        (folder / "twice.py").write_text(f"def policy(obs, env): return {rule}")
        monkeypatch.chdir(folder)
        results = evaluate(["twice:policy"], drops=1, workers=1, snr_db=60, **SMALL)
        served.append(results.rows[0]["num_served"])
    assert served == [1, 2]
