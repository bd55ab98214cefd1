"""Whatever an error, a warning or `inspect` suggests runs, and a guess is called one."""

import re
from contextlib import nullcontext

import numpy as np
import pytest
from advice import advised

from ma_experiments.inspection import describe_file
from ma_gym import Settings
from ma_gym.data.traces.reading import read_trace

POINTS = [[[12, -3], [20, 5]]]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / f"{len(list(tmp_path.iterdir()))}.csv").write_text(text, "utf-8")
        return path

    return save


@pytest.mark.parametrize(
    ("text", "bits"),
    [
        ("a,b\n0,500\n0.5,700", [4000, 5600]),
        ("time,size (kB)\n0,5\n0.5,7", [40_000, 56_000]),
        ("when,length\n10:00:00.0,500\n10:00:00.5,700", [4000, 5600]),
        ("2026-03-09 10:00:00.0,500\n2026-03-09 10:00:00.5,700", [4000, 5600]),
    ],
)
def test_a_guess_at_a_trace_is_called_one_and_runs(saved, text, bits):
    with pytest.raises(ValueError, match="A guess") as caught:
        read_trace(path := saved(text))
    described = describe_file(path)
    assert "would be a trace" in described and "is a trace" not in described
    for message in (caught.value, described):
        trace = read_trace(path, advised(message, "trace_columns")["trace_columns"])
        assert trace.times_s.tolist() == [0, 0.5] and trace.bits.tolist() == bits


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("time (min),bytes\n0,500\n1,700", "unit of time"),
        ("time,size\n2,500\n1,700", "line 3: times are out of order"),
        ("time,size\n" + "1,500\n" * 1200 + "2,lost", "line 1202: 'lost' is not a number"),
    ],
    ids=["minutes", "disorder", "a late fault"],
)
def test_a_guess_that_would_not_run_is_not_shown(saved, text, reason):
    for read in (read_trace, describe_file):
        with pytest.raises(ValueError, match=reason) as caught:
            read(saved(text))
        assert "--trace-columns" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "reason"),
    [("time,bytes\n0,500", "two times"), ("user,time,bytes\n0,0,5\n0,9e6,5", "1,000,000 slots")],
)
def test_inspect_gives_no_flags_for_a_trace_that_cannot_be_played(saved, text, reason):
    described = describe_file(saved(text))
    assert re.search(f"cannot be played.*{reason}", described) and "--trace" not in described


@pytest.mark.parametrize(
    "text",
    [
        "ann,12,-3\nbob,20,5",
        "1,12,-3\n2,20,5",
        "id,east,north\n7,12,-3\n9,20,5",
        "vel_x (m/s),vel_y (m/s),rx_x,rx_y\n1,1,12,-3\n1,1,20,5",
    ],
)
def test_a_guess_at_positions_is_called_one_and_runs(saved, text):
    with pytest.raises(ValueError, match="A guess") as caught:
        Settings(positions=(path := saved(text)))
    data = Settings(positions=path, **advised(caught.value, "columns")).data
    assert data.positions.tolist() == POINTS


@pytest.mark.parametrize("text", ["", "some words", "12\n20", "a,b\n12,-3\n20,lost"])
def test_no_columns_are_suggested_where_none_would_run(saved, text):
    with pytest.raises(ValueError) as caught:
        describe_file(saved(text))
    assert "--columns" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "columns", "shape"),
    [
        ("a,b,run\n12,-3,1\n20,5,1\n12,-3,2\n20,5,2", "a,b", (2, 2, 2)),
        ("a,b,drop\n12,-3,1\n20,5,1\n12,-3,2", "a,b", (1, 3, 2)),
        ("a,b,t\n12,-3,1\n20,5,1\n12,-3,2", "x=a,y=b,snapshot=t", (1, 3, 2)),
        ('a,b,"altitude, GPS (m)"\n12,-3,1\n20,5,1', "a,b", (1, 2, 2)),
        ("id,r,dist,angle_deg\n1,12,13,0\n2,20,21,0", None, (1, 2, 2)),
    ],
)
def test_advice_keeps_the_columns_that_were_chosen(saved, text, columns, shape):
    with pytest.raises((ValueError, UserWarning)) as caught:
        Settings(positions=(path := saved(text)), columns=columns)
    heights = pytest.warns(UserWarning, match="The positions' heights are ignored")
    with heights if "altitude" in text else nullcontext():
        found = Settings(positions=path, **advised(caught.value, "columns")).data.positions
    assert found.shape == shape and found[0, :2, 0].tolist() == [12, 20]


def test_a_suggested_station_is_in_metres(saved):
    path = saved("tx_x (km),tx_y (km),x,y\n1,0.5,1012,497\n1,0.5,1020,505")
    with pytest.warns(UserWarning, match="If that is the base station") as caught:
        Settings(positions=path)
    data = Settings(positions=path, **advised(caught[0].message, "station_m")).data
    assert data.positions.tolist() == POINTS


def test_complex_numbers_are_not_suggested_as_positions(tmp_path):
    np.savez(path := tmp_path / "a.npz", H_re=np.eye(4), H_im=np.eye(4), ue=np.ones((4, 2)))
    with pytest.raises(ValueError, match="Choose one") as caught:
        Settings(positions=path)
    assert "H_re,H_im" not in str(caught.value)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.filterwarnings("ignore:All users are within .* of each other")
@pytest.mark.filterwarnings("ignore:The positions' heights are ignored")
@pytest.mark.filterwarnings("ignore:.* is laid out as deepmimo")
def test_every_layout_that_inspect_guesses_runs(tmp_path, kind):
    rng, followed = np.random.default_rng(0), 0
    for _ in range(60):
        shape = rng.choice([1, 2, 3, 4, 8], rng.integers(1, 7), p=[0.3, 0.3, 0.2, 0.1, 0.1])
        np.save(path := tmp_path / "a.npy", rng.uniform(5, 6, shape).astype(kind))
        text = describe_file(path)
        for axes, more in re.findall(r"^  --axes (\S+)( --user-antennas first)?", text, re.M):
            read = describe_file(path, axes=axes, user_antennas="first" if more else None)
            assert "guesses" in text and read.startswith(("Channels:", "Positions:"))
            followed += 1
    assert followed > 100
