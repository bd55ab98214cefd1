import numpy as np
import pytest

from ma_experiments import evaluate
from ma_gym.data.traces import reading
from ma_gym.tasks.traffic import TrafficSettings

FRAMES = [[0, 0.0015, 480000], [2, 0.002, 12000], [0, 0.018, 800]]


def read(tmp_path, text, encoding="utf-8", **settings):
    (path := tmp_path / "trace.csv").write_text(text, encoding=encoding)
    trace = TrafficSettings(trace=path, **settings).own_trace
    return np.column_stack([trace.users, trace.times_s, trace.bits])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("user,time,bits\n0,0.0015,480000\n2,0.002,12000\n0,0.018,800\n", "utf-8-sig"),
        (
            "My trace\n\nUE ID;Arrival time (ms);Size [bytes]\n"
            "0;1,5;60.000\n2;2;1.500\n;;\n0;18;100",
            "utf-16",
        ),
        (
            "frameSizeKbit\tTimestamp (µs)\tUserId\tnote\n"
            "480\t1500\t0\ta\n12\t2000\t2\t\n0.8\t18000\t0",
            "cp1252",
        ),
        ("# frame user time_s bits\n7 0 1.5e-3 4.8e5\n8 2 2e-3 1.2e4\n9 0 0.018 800", "ascii"),
        ('user,time,bits\n0,0.0015,"480,000"\n2,0.002,"12,000"\n0,0.018,800\n', "utf-8"),
    ],
)
@pytest.mark.filterwarnings("ignore:.* may be statistics or notes")
def test_a_trace_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    np.testing.assert_allclose(read(tmp_path, text, encoding), FRAMES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user,time,bits\n0,0,5\n1,0,-5", "line 3: a size cannot be negative"),
        ("user,time,bits\n0,2,5\n1,0,5\n0,1,5", "line 4: times are out of order"),
        ("user,time,bits\n0,0,5\n0,1700000000,5", "line 3: .* past the limit of 1,000,000 slots"),
        ("user,time,bits\n0,0,5\n,1,5", "line 3: the user is missing"),
        ("user,time,bits\n0,0,5\nNaN,1,5", "line 3: the user is missing"),
        ("gap_s,bits\n1,5\n-1,5", "line 3: a gap must be 0 or more"),
        ("time,bits\n1,5\n0,5", "line 3: times are out of order.* name a user or gap_s"),
        ("user,time_s,size\n,ms,bits\n0,0,5", "column 2 is said to be in both s and ms"),
        ("user,time,bits\n0,0,", "line 2: '' is not a number"),
        ("user;time_ms;bits\n0;1;480.000", "line 2: .* decimals or thousands"),
        ("user,time,size\n0,0,5", "whether size is in bits or bytes.* bytes=size"),
        ("user,time,size (kB)\n0,0,5", "is in bits or bytes"),
        ("user,time (min),bits\n0,0,5", "unit of time"),
        ("user,time,bits\n", "no frames"),
        ("0,0,5\n", "no header"),
    ],
)
def test_a_bad_trace_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"trace.csv.*{message}"):
        read(tmp_path, text)


def test_arrays_and_the_limit(tmp_path, monkeypatch):
    assert TrafficSettings(trace=FRAMES).arrival_slots == 19
    with pytest.raises(ValueError, match="row 1: a size must be at most"):
        TrafficSettings(trace=[(0, 0, 1), (0, 0, np.nan)])
    with pytest.raises(ValueError, match=r"shape \(frames, 3\)"):
        TrafficSettings(trace=np.ones((3, 9)))
    with pytest.warns(UserWarning, match="0 bits"):
        assert len(read(tmp_path, "user,time,bits\n0,0,0\n0,0,5")) == 1
    monkeypatch.setattr(reading, "MAX_ROWS", 2)
    with pytest.raises(ValueError, match="has 3 rows; the limit of a trace is 2"):
        read(tmp_path, "user,time,bits\n" + "0,0,5\n" * 3)


def test_an_edited_trace_is_another_run(tmp_path):
    path = tmp_path / "trace.csv"
    options = {"env": "ModularMIMOSchedTraffic-v0", "trace": path, "drops": 1, "workers": 1}
    path.write_text("user,time,bits\n0,0,5000")
    assert evaluate(["edf"], out=tmp_path / "out", **options).rows[0]["frames_delivered"] == 1
    path.write_text("user,time,bits\n0,0,60000")
    with pytest.raises(FileExistsError, match="trace_digest was"):
        evaluate(["edf"], out=tmp_path / "out", **options)
