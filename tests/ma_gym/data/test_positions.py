"""Positions in a scene's own frame, and in tables with other columns."""

import gymnasium as gym
import numpy as np
import pytest
from advice import advised

from ma_gym import Settings

ID = "ModularMIMOSched-v0"
POINTS = [[[12, -3], [20, 5]]]


@pytest.fixture
def table(tmp_path):
    def read(text, **settings):
        (path := tmp_path / f"{len(list(tmp_path.iterdir()))}.csv").write_text(text, "utf-8")
        return Settings(positions=path, **settings).data

    return read


def test_a_scene_gives_the_channels_of_its_true_distances():
    station, facing = np.array([-30, 2, 20]), np.radians(120)
    along = np.array([-np.sin(facing), np.cos(facing), 0])
    users = np.array([[-45, 30, 1.5], [-50, 10, 35], [-10, -20, 1.5]])
    settings = {"station_m": tuple(station), "facing_deg": 120, "channel_model": "exact"}
    with pytest.warns(UserWarning, match="1 of your 3 positions are behind"):
        env = gym.make(ID, positions=users, **settings).unwrapped
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [1, 1, 0, 1]
    antennas = station + env.settings.array.element_y_m[:, None] * along
    distances = np.linalg.norm(users[:2, None] - antennas, axis=2)
    expected = np.exp(-2j * np.pi * distances / env.settings.array.wavelength_m) / distances
    np.testing.assert_allclose(env.channels[:2], expected, rtol=1e-8)


@pytest.mark.parametrize("task", ["Noisy", "Fair", "Traffic"])
def test_users_behind_the_array_are_masked_in_every_task(task):
    with pytest.warns(UserWarning, match="behind the array"):
        env = gym.make(
            f"ModularMIMOSched{task}-v0", positions=[(-9, 1), (9, 1)], rician_factor_db=3
        )
    info, done = env.reset(seed=0)[1], False
    while not done:
        assert not info["action_mask"][0]
        observation, reward, done, _, info = env.step(int(info["action_mask"].argmax()))
        assert np.isfinite(observation).all() and np.isfinite(reward)


def test_an_offset_station_is_noticed():
    users = np.random.default_rng(0).uniform(10, 40, (9, 2))
    with pytest.warns(UserWarning, match="add --station-m"):
        Settings(positions=users + 500)
    np.testing.assert_allclose(
        Settings(positions=users + 500, station_m=(500, 500)).data.positions, [users]
    )
    with pytest.raises(ValueError, match=r"All users are behind.*--facing-deg"):
        Settings(positions=-users)
    assert np.array_equal(Settings(positions=-users, facing_deg=180).data.positions, [users])


def test_a_height_is_used_or_warned_of_in_every_format(table, tmp_path):
    np.save(tmp_path / "p.npy", [[3, 1, 6], [12, 2, 15]] * 2)
    rows = "3,1,6\n12,2,15\n" * 2
    readers = [
        lambda **more: table("x,y,z\n" + rows, **more),
        lambda **more: table("x,y,UE height (m)\n" + rows, **more),
        lambda **more: table(rows, columns="1,2,3", **more),
        lambda **more: Settings(positions=tmp_path / "p.npy", **more).data,
        lambda **more: Settings(positions=np.load(tmp_path / "p.npy"), **more).data,
    ]
    for read in readers:
        with pytest.warns(UserWarning, match="heights are ignored.*--station-m X Y Z"):
            assert read().positions[0, :2].tolist() == [[3, 1], [12, 2]]
        assert read(station_m=(0, 0, 10)).positions[0, :2].tolist() == [[5, 1], [13, 2]]
    with pytest.warns(UserWarning, match="heights in altitude are ignored") as caught:
        table("x,y,altitude\n" + rows)
    named = table(
        "x,y,altitude\n" + rows, station_m=(0, 0, 10), **advised(caught[0].message, "columns")
    )
    assert named.positions[0, :2].tolist() == [[5, 1], [13, 2]]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("x,y,drop_rate\n12,-3,0.1\n20,5,0.2", None),
        ("x,y\nkm,m\n0.012,-3\n0.02,5", None),
        ("id;x;y\n-;[cm];[cm]\n1;1200;-300\n2;2000;500", None),
        ("a,b\n12,-3\n20,5", "a,b"),
        ("East (km),north_cm\n0.012,-300\n0.02,500", "east,north_cm"),
        ("Survey 2024\n\nb,a\nm,km\n-3,0.012\n5,0.02", "2,1"),
        ("7,12,-3,0\n8,20,5,0", "2,3"),
        ("# 2 users, 1 drop\nann 12 -3\nbob 20 5", "y=3,x=2"),
        ("0,1\n12,-3\n20,5", "1,2"),
        ("drop,x,y\n1,12,-3\n2,20,5", "drop=none"),
    ],
)
def test_columns_are_found_or_named(table, text, columns):
    np.testing.assert_allclose(table(text, columns=columns).positions, POINTS)


@pytest.mark.parametrize(
    "text",
    [
        "rx_x,rx_y\n12,-3\n20,5",
        "Rx X (m);Rx Y (m)\n12;-3\n20;5",
        "12,-3\n20,5",
        "x,y,x_m,y_m\n12,-3,0,0\n20,5,0,0",
    ],
)
def test_the_advice_on_unclear_columns_works(table, text):
    with pytest.raises(ValueError) as caught:
        table(text)
    np.testing.assert_allclose(table(text, **advised(caught.value, "columns")).positions, POINTS)


def test_the_stations_columns_do_not_pass_unremarked(table):
    text = "tx_x,tx_y,x,y\n-2,1.5,10,-1.5\n-2,1.5,18,6.5"
    with pytest.warns(UserWarning, match="tx_x, tx_y are not used") as caught:
        table(text)
    np.testing.assert_allclose(
        table(text, **advised(caught[0].message, "station_m")).positions, POINTS
    )


def test_frames_are_not_merged(table):
    text = "frame,ue_id,x,y\n" + "".join(
        f"{f},{u},{10 * f + u},0\n" for f in (1, 2, 3) for u in (0, 1)
    )
    with pytest.warns(UserWarning, match="each frame is read as a snapshot") as caught:
        data = table(text)
    assert data.positions[..., 0].tolist() == [[10, 11], [20, 21], [30, 31]] and data.num_drops == 1
    assert table(text, **advised(caught[0].message, "columns")).num_drops == 3
    assert table(text, columns="snapshot=frame").snapshots == 3
    assert table(text, columns="drop=none").num_users == 6
    for heading, message in (("batch_nr,name", "taken together"), ("lap,ue_id", "more than once")):
        with pytest.warns(UserWarning, match=message):
            table(text.replace("frame,ue_id", heading))


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("lat,lon\n48.1,11.5", None, "latitudes and longitudes"),
        ("Latitude,Longitude\n48.1,11.5", "2,1", "latitudes and longitudes"),
        ("x (deg),y (deg)\n48.1,11.5", None, "latitudes and longitudes"),
        ("x (m),y (m)\nkm,km\n1,2", None, "two units"),
        ("a,b\n1,2", "a,c", "no columns a, c.*headings are a, b"),
        ("5,2\n1,2", "0,1", "counted from 1"),
        ("a,b\n1,2", "a,a", "twice"),
        ("a,b\n1,2", "w=a", "a quantity in columns"),
    ],
)
def test_what_cannot_be_read_is_named(table, text, columns, message):
    with pytest.raises(ValueError, match=message):
        table(text, columns=columns)


def test_an_array_with_other_columns_needs_them_named(tmp_path):
    rows = np.array([[0, 12, -3], [1, 20, 5], [2, 12, -3], [3, 20, 5]])
    for index, array in enumerate([rows, np.hstack([rows, rows])]):
        np.save(path := tmp_path / f"{index}.npy", array)
        with pytest.raises(ValueError, match="not clear") as caught:
            Settings(positions=path)
        found = Settings(positions=path, **advised(caught.value, "columns")).data.positions
        assert found[:, :2].tolist() == POINTS
