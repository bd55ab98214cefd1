import gymnasium as gym
import h5py
import numpy as np
import pytest
import scipy.io
import textbook

import agents
from ma_experiments import evaluate
from ma_gym import ModularArray, Settings, line_of_sight

ID = "ma_gym:ModularMIMOSched-v0"
H = textbook.gaussian(np.random.default_rng(0), 3, 5, 4)  # drops, users, antennas
POINTS = np.array([[12.5, -3.25], [20, 0], [1500.125, 7]])


def save_v73(path, variables):
    """As MATLAB does: HDF5 after a 512-byte header, axes reversed, complex as two fields."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            pairs = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")
            file[name] = pairs if np.iscomplexobj(array) else array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")


WRITERS = {
    "h.npy": lambda path, variables: np.save(path, variables["H"]),
    "h.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "h.mat": scipy.io.savemat,
    "H73.MAT": save_v73,
}


def channels_of(seed, **settings):
    env = gym.make(ID, **settings)
    env.reset(seed=seed)
    return env.unwrapped.channels


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_drops(name, tmp_path):
    WRITERS[name](tmp_path / name, {"H": H.transpose(2, 1, 0), "other-one": np.ones((2, 2))})
    settings = {"channels": tmp_path / name, "axes": "antennas,users,drops"}
    if name != "h.npy":
        settings["variable"] = "H"
    for seed in range(4):
        assert np.array_equal(channels_of(seed, **settings), H[seed % 3])


@pytest.mark.parametrize(
    ("axes", "array"),
    [
        ("deepmimo", H.transpose(1, 2, 0)[:, None]),
        ("sionna", H[:, :, None, None, :, None, None]),
        ("sionna", H.transpose(1, 2, 0)[:, None, None, :, None, :]),
    ],
)
def test_the_presets_keep_y_equal_to_h_x(axes, array):
    x = np.arange(4) + 1j
    np.testing.assert_allclose(channels_of(1, channels=array, axes=axes).conj() @ x, H[1] @ x)


def test_several_receive_antennas_need_a_decision():
    array = np.stack([H.transpose(1, 2, 0)] * 2, axis=1)
    with pytest.raises(ValueError, match="--user-antennas first"):
        Settings(channels=array, axes="deepmimo")
    found = channels_of(2, channels=array, axes="users,first,antennas,drops", conjugate=True)
    assert np.array_equal(found, H[2].conj())


def test_users_are_drawn_from_a_pool_with_their_positions():
    rng = np.random.default_rng(0)
    positions = rng.uniform(5, 50, (400, 2))
    pool = {"channels": line_of_sight(ModularArray(2), positions), "positions": positions}
    with pytest.warns(UserWarning, match="draws 300 of your 400 users"):
        Settings(**pool)
    env, seen = gym.make(ID, num_users=10, **pool).unwrapped, set()
    for seed in range(5):
        env.reset(seed=seed)
        assert np.array_equal(env.channels, line_of_sight(ModularArray(2), env.positions))
        seen |= set(env.positions[:, 0])
    assert len(seen) > 40


def test_weak_channels_warn_until_normalized_and_a_zero_user_is_masked():
    weak = H * 1e-5
    weak[:, 2] = 0
    with pytest.warns(UserWarning, match="next to no rate"):
        Settings(channels=weak)
    env = gym.make(ID, channels=weak, normalize=True)
    assert np.mean(np.abs(env.unwrapped.settings.data.channels) ** 2) == pytest.approx(1)
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [1, 1, 0, 1, 1, 1]


def test_evaluation_training_and_vectors_run_on_a_file(tmp_path):
    np.save(tmp_path / "h.npy", H)
    settings = {"channels": tmp_path / "h.npy", "axes": "drops,users,antennas", "snr_db": 10}
    results = evaluate(["exhaustive", "pretrained"], workers=1, out=tmp_path / "out", **settings)
    assert len(results.rows) == 6 and -5 < results.percent_above("pretrained", 10).value < 1e-9
    with pytest.warns(UserWarning, match="some are repeated"):
        assert "rss" not in evaluate(workers=1, drops=4, **settings).scores(10)
    with pytest.raises(ValueError, match="needs the users' positions"):
        evaluate(["rss"], workers=1, **settings)
    agents.train(tmp_path / "run", steps=64, num_envs=2, validation_drops=3, **settings)
    assert agents.train(tmp_path / "run", resume=True, steps=128).history[-1]["steps"] == 128
    np.save(tmp_path / "h.npy", H[:2])
    with pytest.raises(FileExistsError, match="data was"):
        evaluate(["exhaustive", "pretrained"], workers=1, out=tmp_path / "out", **settings)
    with pytest.raises(ValueError, match="data was"):
        agents.train(tmp_path / "run", resume=True)


@pytest.mark.parametrize(
    ("variables", "settings", "message"),
    [
        ({"H": H, "G": H[0]}, {}, r"(?s)--variable NAME.*H: \(3, 5, 4\).*G: \(5, 4\)"),
        ({"H": H}, {"variable": "h"}, "no numeric array 'h'"),
        ({"H": H[0]}, {}, r"H \(5, 4\).*--axes"),
        ({"H": H}, {"axes": "users,antennas"}, "names 2 axes"),
        ({"H": H}, {"axes": "drops,users,ants"}, "must list users and antennas"),
        (
            {"H": np.where(H[1, 2, 0] == H, np.nan, H)},
            {"axes": "drops,users,antennas"},
            "NaN.*2 of drop 1",
        ),
        ({"H": np.array([{}, {}])}, {}, "not a numeric array"),
        ({"H": H[0]}, {"axes": "users,antennas", "num_users": 6}, "num_users must be .* to 5"),
        ({"H": H[0]}, {"axes": "users,antennas", "scenario": "far"}, "scenario has no effect"),
        ({"H": H[0]}, {"axes": "users,antennas", "positions": POINTS}, "positions has 3 users"),
    ],
)
def test_an_unclear_or_bad_file_is_named(variables, settings, message, tmp_path):
    np.savez(tmp_path / "h.npz", **variables)
    with pytest.raises(ValueError, match=message):
        Settings(channels=tmp_path / "h.npz", **settings)


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_named(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path, {"H": H})
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        Settings(channels=path, axes="drops,users,antennas")


def test_an_array_too_large_is_refused_from_its_header(tmp_path):
    with (tmp_path / "h.npy").open("wb") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match=r"h\.npy is too large"):
        Settings(channels=tmp_path / "h.npy", axes="users,antennas")


CLEAN = "x,y\n12.5,-3.25\n20,0\n1500.125,7\n"


def positions_in(tmp_path, content, **settings):
    path = tmp_path / "users.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Settings(positions=path, **settings).data.positions


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", "  ", ", ")),
        CLEAN.replace("\n", "\r\n\r\n,\r\n").upper(),
        "Café survey, x, y\n\n".encode("cp1252") + CLEAN.encode(),
        "sep=;\nX (m);Y [m]\n12,5;−3,25\n20;0\n1.500,125;7\n",
        'name,y_m,x_m\n"a, b","-3,25","12,5"\nc,0,20\nd,7,"1500,125"\n',
        "# x y\n1.25e1 -3.25\n# a comment\n20 0\n1500.125 7\n",
        "pos_x_km,PosY\n.0125,-3.25\n0.02,0\n1.500125,7",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(content, tmp_path):
    np.testing.assert_allclose(positions_in(tmp_path, content), [POINTS])


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        ("r,theta_deg\n20,30", {}),
        ("Distance (m);Angle (°)\n20;30".encode("cp1252"), {}),
        (f"θ [rad],range\n{np.pi / 6},20", {}),
        ("distance,angle\n20,30", {"angle_unit": "deg"}),
    ],
)
def test_distance_and_angle(content, settings, tmp_path):
    np.testing.assert_allclose(positions_in(tmp_path, content, **settings), [[[300**0.5, 10]]])


def test_a_drop_column_gives_several_drops(tmp_path):
    found = positions_in(tmp_path, "drop,x,y\n1,5,0\n2,6,0\n1,7,0\n2,8,0")
    assert found[..., 0].tolist() == [[5, 7], [6, 8]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("12,3\n20,0", "no header says"),
        ("distance,angle\n20,30", "angle needs one unit"),
        ("x,y\n12,5,3,25", "line 2 has 4 cells"),
        ("x\ty\n1,500\t2", "line 2: the comma in '1,500' could mark"),
        ("x,y\n12,3\n\n20,", "line 4: '' is not a number"),
        ("x,y\n12,nan", "line 2: 'nan' is not a number"),
        ("x,y,x\n1,2,3", "more than one column could be x"),
        ("x (mi),y\n1,2", "unit of x"),
        ("x,y\n0,0", "on top of the array"),
        ("x,y\n", "no positions"),
        ("name,x,y\na,5,1\nTotal,5,1", "line 3 looks like a total"),
    ],
)
def test_an_ambiguous_table_is_named(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        positions_in(tmp_path, content)


def test_positions_from_array_files(tmp_path):
    save_v73(tmp_path / "p.mat", {"xy": POINTS.T, "xyz": np.c_[POINTS, POINTS[:, 0]]})
    flat = Settings(positions=tmp_path / "p.mat", variable="xy")
    with pytest.warns(UserWarning, match="The positions' heights are ignored"):
        raised = Settings(positions=tmp_path / "p.mat", variable="xyz", axes="users,xyz")
    assert np.array_equal(flat.data.positions, [POINTS])
    assert np.array_equal(raised.data.positions, [POINTS])
    with pytest.raises(ValueError, match="not clear"):
        Settings(positions=tmp_path / "p.mat", variable="xyz")


def test_a_library_that_cannot_be_imported_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    import sys

    import scipy.io

    scipy.io.savemat(tmp_path / "good.mat", {"H": np.eye(3) + 0j})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"needs h5py, .* pip install --upgrade h5py"):
        Settings(channels=tmp_path / "good.mat")
