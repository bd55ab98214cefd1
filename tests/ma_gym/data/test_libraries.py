"""The real output of Sionna and DeepMIMO gives the right results."""

import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import textbook
from advice import advised

import agents
import baselines
from ma_experiments import evaluate
from ma_experiments.commands.cli import main
from ma_gym import Settings

FILES = Path(__file__).parent / "libraries"


def sus(name, **settings):
    return evaluate(["sus"], channels=FILES / name, normalize=True, workers=1, **settings)


def refusal(name, **settings):
    with pytest.raises(ValueError) as caught:
        Settings(channels=FILES / name, **settings)
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "axes", "right", "drops"),
    [
        ("sionna_downlink.npy", "sionna", 38.044, 4),
        ("sionna_downlink.pt", "sionna", 38.044, 4),
        ("sionna_uplink.npy", "sionna-uplink", 30.039, 4),
        ("rt_cfr.npy", "sionna", 59.831, 1),
        ("rt_cfr_default.npy", "sionna", 59.831, 1),
        ("deepmimo.npy", "deepmimo", 59.191, 1),
    ],
)
def test_the_first_advice_gives_the_right_result(name, axes, right, drops):
    first = advised(refusal(name).split("It could be:")[1], "axes")
    assert first == {"axes": axes}
    results = sus(name, **first)
    mean = results.mean("sus", 25)
    assert mean.value == pytest.approx(right, abs=1e-3) and np.isnan(mean.margin) == (drops == 1)
    assert f"on {drops} drop" in str(results.table(25).title)


def test_a_grid_is_covered_evenly_and_its_interval_is_over_topologies():
    assert sus("sionna_grid.npy", axes="sionna").mean("sus", 25) == pytest.approx(
        (31.65, 6.39), abs=0.006
    )
    few = sus("sionna_grid.npy", axes="sionna", drops=40)
    assert np.bincount([row["source"] for row in few.rows]).tolist() == [5] * 8
    assert few.mean("sus", 25) == pytest.approx((31.65, 6.39), abs=0.3)


def test_the_first_episodes_sample_the_whole_band_and_all_of_them_each_snapshot_once():
    numbered = np.arange(1, 3001).reshape(3, 1000, 1, 1) + 0j
    env = gym.make("ModularMIMOSched-v0", channels=numbered, axes="drops,snapshots,users,antennas")
    seen = []
    for seed in range(3000):
        env.reset(seed=seed)
        seen.append(int(env.unwrapped.channels.real.item()) - 1)
    assert sorted(seen) == list(range(3000))
    assert np.histogram(seen[:198], 30, (0, 3000))[0].min() >= 5


def test_an_uplink_array_under_the_downlink_preset_is_pointed_to_its_own():
    message = refusal("sionna_uplink.npy", axes="sionna")
    assert advised(message, "axes") == {"axes": "sionna-uplink"}


@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize("choice", ["first", "each"])
def test_precoders_null_on_sionnas_own_matrix(choice, conjugate):
    name = "sionna_two_antennas.npy"
    assert f"--user-antennas {choice}" in refusal(name, axes="sionna")
    settings = {"axes": "sionna", "user_antennas": choice, "conjugate": conjugate, "snr_db": 110}
    with pytest.warns(UserWarning, match="heights are ignored"):
        positions = FILES / "sionna_downlink_positions.npy"
        env = gym.make(
            "ModularMIMOSched-v0", channels=FILES / name, positions=positions, **settings
        )
    _, info = textbook.finish(baselines.make("zfs"), env, env.reset(seed=0)[0])
    antennas = slice(1 if choice == "first" else 2)
    matrix = np.load(FILES / name)[0, :, antennas, 0, :, 0, 0].reshape(-1, 16)
    solution = env.unwrapped.solution()
    received = np.abs(matrix[solution.users] @ solution.precoders) ** 2 * solution.powers
    signal = received.diagonal()
    assert np.log2(1 + signal / (1 + received.sum(1) - signal)).sum() == pytest.approx(
        info["sum_se"]
    )
    owners = np.arange(len(matrix)) // antennas.stop
    assert np.array_equal(env.unwrapped.positions, np.load(positions)[0, owners, :2])


def test_several_stations_get_a_layout_that_keeps_the_conjugation():
    one = np.load(FILES / "rt_cfr.npy")
    two = np.concatenate([one, 2 * one], axis=2)
    with pytest.raises(ValueError, match=r"one base station.* --conjugate") as caught:
        Settings(channels=two, axes="sionna")
    first = Settings(channels=two, conjugate=True, normalize=True, **advised(caught.value, "axes"))
    right = Settings(channels=one, axes="sionna", normalize=True)
    assert np.array_equal(first.data.channels, right.data.channels) and first.data.num_drops == 1


@pytest.mark.parametrize(
    ("name", "axes", "message"),
    [
        (
            "sionna_two_antennas.npy",
            "drops,users,first,one,antennas,snapshots,snapshots",
            "add --conjugate",
        ),
        ("sionna_grid.npy", "drops,users,one,one,antennas,drops,drops", "Call one .* snapshots"),
        ("rt_cfr_default.npy", "drops,users,one,one,antennas,snapshots,snapshots", "axis parts"),
        ("rt_cir.npy", "sionna", "Paths are not channels"),
        ("deepmimo_paths.npy", "deepmimo", "Paths are not channels"),
    ],
)
def test_a_likely_misreading_gets_a_warning(name, axes, message):
    with pytest.warns(UserWarning) as caught:
        Settings(channels=FILES / name, axes=axes, normalize=True)
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_positions_pair_with_topologies_and_users_may_stand_anywhere():
    path = FILES / "sionna_downlink_positions.npy"
    settings = {"axes": "sionna", "positions": path, "station_m": (0, 0, 10)}
    results = evaluate(
        channels=FILES / "sionna_downlink.npy", normalize=True, workers=1, **settings
    )
    assert results.mean("sus", 25).value == pytest.approx(38.044, abs=1e-3)
    assert results.percent_above("rss", 25).value > -60
    env = gym.make(
        "ModularMIMOSched-v0", channels=FILES / "sionna_downlink.npy", normalize=True, **settings
    )
    for seed in range(8):
        assert env.reset(seed=seed)[1]["action_mask"].all()
        distances = np.linalg.norm(np.load(path)[seed % 4] - [0, 0, 10], axis=1)
        np.testing.assert_allclose(np.hypot(*env.unwrapped.positions.T), distances, rtol=1e-6)


@pytest.mark.parametrize("name", ["rss", "fls"])
def test_a_user_behind_the_array_is_not_taken_for_a_near_one(name):
    env = gym.make("ModularMIMOSched-v0", channels=np.eye(2) + 0j, positions=[(-90, 0), (5, 0)])
    assert baselines.make(name)(env.reset(seed=0)[0], env) == 1


def test_training_holds_whole_drops_out(tmp_path, monkeypatch):
    from ma_gym.data.own import OwnData

    used, drop_of = {}, OwnData.drop_of

    def spy(data, turn):
        used.setdefault(data.drop_range, set()).add(drop := drop_of(data, turn))
        return drop

    monkeypatch.setattr(OwnData, "drop_of", spy)
    np.save(tmp_path / "h.npy", textbook.gaussian(np.random.default_rng(0), 20, 3, 5, 4))
    settings = {"channels": tmp_path / "h.npy", "axes": "drops,snapshots,users,antennas"}
    _, env, _ = agents.train(tmp_path / "run", steps=512, num_envs=4, validations=1, **settings)
    assert used == {(4, 20): set(range(4, 20)), (2, 4): {2, 3}} and env.settings.drop_range == (
        0,
        2,
    )
    with pytest.warns(UserWarning, match="has seen some of these drops") as caught:
        evaluate([tmp_path / "run"], workers=1, **settings)
    held_out = advised(caught[0].message, "drop_range")
    rows = evaluate([tmp_path / "run"], workers=1, **settings | held_out).rows
    assert sorted(row["source"] for row in rows) == [0, 0, 0, 1, 1, 1]
    assert agents.train(tmp_path / "run", resume=True, steps=640).env.settings.drop_range == (0, 2)
    for holdout, message in [(1, "leaves none"), (-1, "holdout must be")]:
        with pytest.raises(ValueError, match=message):
            agents.train(tmp_path / "other", holdout=holdout, **settings)


@pytest.mark.parametrize(
    ("command", "title"),
    [
        ("evaluate --policies sus --workers 1", "32 episodes on 4 drops"),
        (
            "train --steps 1 --num-envs 1 --validation-drops 1 --out run",
            "4 drops from the training data",
        ),
        (
            "train --steps 1 --num-envs 1 --validation-drops 1 --out run --holdout 0.5",
            "on 1 held-out drop",
        ),
        ("render --policy sus --out a.gif", ""),
        ("dataset --policy sus --dataset-id a-v0 --episodes 1", ""),
    ],
)
def test_every_command_prints_what_it_understood(command, title, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    file = str(FILES / "sionna_downlink.npy")
    main([*command.split(), "--channels", file, "--axes", "sionna", "--normalize"])
    printed = " ".join(capsys.readouterr().out.split())
    gains = 10 * np.log10(np.mean(np.abs(np.load(file)) ** 2, axis=4))
    sizes = "4 drops, 8 snapshots, 12 users, 16 antennas"
    understood = f"{sizes}; gains of an antenna from {gains.min():.1f} to {gains.max():.1f} dB"
    assert printed.count(understood) == 1 and title in printed


def test_inspect_lists_layouts_and_draws_positions(tmp_path, capsys):
    np.savez(
        tmp_path / "set.npz",
        H=np.ones((5000, 3, 16), complex),
        xyz=np.load(FILES / "rt_positions.npy"),
    )
    main(["inspect", str(tmp_path / "set.npz")])
    printed = capsys.readouterr().out
    assert re.search(
        r"drops,users,antennas +channels: 5,000 drops, 1 snapshot, 3 users, 16 ant", printed
    )
    assert re.search(r"users,xyz +positions: 1 drop", printed) and "5,000 antennas" not in printed
    command = [
        "inspect",
        str(tmp_path / "set.npz"),
        "--variable",
        "xyz",
        "--station-m",
        "-30",
        "2",
        "20",
    ]
    main([*command, "--plot", str(tmp_path / "map.png")])
    behind = np.sum(np.load(FILES / "rt_positions.npy")[:, 0] < -30)
    assert f"{behind} behind it" in capsys.readouterr().out
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit, match="--overwrite"):
        main([*command, "--plot", str(tmp_path / "map.png")])
