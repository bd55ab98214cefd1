"""Tables with statistics under them or dates in them, and text that is not a table."""

import gzip
import json

import numpy as np
import pytest

from ma_experiments.inspection import describe_file
from ma_gym import Settings
from ma_gym.data.position_table import read_points
from ma_gym.data.traces.reading import read_trace

FRAMES = """frame,size,interval
1,61000,0.0166
2,58500,0.0168
3,64200,0.0165
4,60100,0.0167
5,59800,0.0169
6,62400,0.0165
"""
GAPS = "bytes=size,gap_s=interval"
USERS = "name,x,y\nann,12,-3\nbob,20,5\ncy,16,1\n"
POINTS = [[12, -3], [20, 5], [16, 1]]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv", encoding="utf-8"):
        (path := tmp_path / name).write_text(text, encoding)
        return path

    return save


def points(path):
    return read_points(path, None, {}).values[0].tolist()


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "below",
    [
        ",,\nmin,58500,0.0165\nmax,64200,0.0169\nq3,62050,0.016775",
        "\nTotal bytes,366000,\nStd. dev.,2000,0.0002\n75%,62050,0.016775",
        "\nSummary\nstatistic,size,interval\nmean,61000,0.0167",
        "\nkleinster,58500,0.0165\ngrößter,64200,0.0169\n,366000,0.1",
        "\n0,58500,0.0165,min\n0,64200,0.0169,max\n0,62050,0.0168,3rd quartile",
        "\n7,58500,0.0165\n8,64200,0.0169\n9,62050,0.016775",
        "\n6,366000,0.1\n6,61000,0.0167\n6,2000,0.0002",
    ],
)
def test_statistics_under_a_trace_are_left_out(saved, below, separator):
    with pytest.warns(UserWarning, match="line 9 to line 11: .* statistics .* left out") as caught:
        trace = read_trace(saved((FRAMES + below).replace(",", separator)), GAPS)
    assert len(caught) == 1 and len(trace.bits) == 6 and trace.bits.sum() == 8 * 366_000
    assert trace.length_s == pytest.approx(0.1)


def test_statistics_among_positions_are_left_out(saved):
    statistics = "\nMin,12,-3\nMax,20,5\nMean,16,1\n"
    with pytest.warns(UserWarning, match="line 6 to line 8: .* left out"):
        assert points(saved(USERS + statistics)) == POINTS
    with pytest.warns(UserWarning, match="line 6 to line 8: .* left out"):
        assert points(saved(USERS + statistics + "\nd,1,1\ne,2,2\nf,3,3"))[3:] == [
            [1, 1],
            [2, 2],
            [3, 3],
        ]


@pytest.mark.parametrize("label", ["min", "Median:", "95th percentile", "sum"])
def test_statistics_with_no_empty_row_are_refused(saved, label):
    with pytest.raises(ValueError, match="line 8 looks like a total or another statistic"):
        read_trace(saved(f"{FRAMES}{label},58500,0.0165"), GAPS)


def test_rows_that_cannot_be_told_from_statistics_are_named(saved):
    with pytest.warns(UserWarning, match="line 9: .* are read as data"):
        assert len(read_trace(saved(f"{FRAMES}\n6,61000,0.0167"), GAPS).bits) == 7
    with pytest.warns(UserWarning, match="line 5 to line 6: .* are read as data"):
        assert len(points(saved(f"{USERS}min,12,-3\nmax,20,5"))) == 5


@pytest.mark.parametrize(
    "text",
    [
        USERS.replace("cy", "Max"),
        USERS.replace("cy", "Max").replace("\n", "\n\n"),
        "room,x,y\nQ1,12,-3\n\nQ2,20,5\nQ3,16,1",
        "power,x,y\nlow,12,-3\n\nmax,20,5\nmax,16,1\n",
        "x,y,,\n12,-3,min,12\n20,5,max,20\n16,1,,",
    ],
)
def test_data_with_the_names_of_statistics_is_kept(saved, text, recwarn):
    assert points(saved(text)) == POINTS
    assert all("read as data" in str(warning.message) for warning in recwarn)


BEFORE, AFTER = ("23:59:59.970", "23:59:59.987"), ("00:00:00.003", "00:00:00.020")


def around_midnight(before, after):
    return [before.format(time) for time in BEFORE] + [after.format(time) for time in AFTER]


def timed(times, header="time,bytes"):
    return "\n".join([header, *(f"{time},500" for time in times)])


@pytest.mark.parametrize(
    "times",
    [
        around_midnight("2026-03-09 {}", "2026-03-10 {}"),
        around_midnight("2026-12-31T{}Z", "2027-01-01T{}Z"),
        around_midnight("2026-03-09T{}-05:30", "2026-03-10T{}-0530"),
        around_midnight("{}", "{}"),
        around_midnight("13/03/2026 {}", "14/03/2026 {}"),
        around_midnight("2/28/2026 {}", "3/1/2026 {}"),
        around_midnight("09.03.2026 {}", "10.03.2026 {}"),
        around_midnight("09-Mar-2026 {}", "10-Mar-2026 {}"),
        around_midnight('"Mar  9, 2026 {}000000 CET"', '"Mar 10, 2026 {}000000 CET"'),
        ["11:59:59.970 PM", "11:59:59.987 PM", "12:00:00.003 AM", "12:00:00.020 AM"],
        [f"03/04/2026 10:00:00.{ms:03}" for ms in (0, 17, 33, 50)],
        [f"2026-03-29 01:59:59.{ms}+01:00" for ms in (970, 987)]
        + [f"2026-03-29 03:00:00.{ms:03}+02:00" for ms in (3, 20)],
    ],
)
def test_dates_and_clock_times_count_from_the_first(saved, times):
    for header, columns in (
        ("time,bytes", None),
        ("Timestamp (UTC),bytes", None),
        ("datetime,bytes", None),
        ("", "time_s=1,bytes=2"),
    ):
        trace = read_trace(saved(timed(times, header)), columns)
        assert trace.times_s.tolist() == [0, 0.017, 0.033, 0.05]


def test_clock_times_with_users_a_column_of_dates_gaps_or_nanoseconds(saved):
    def times_s(text, columns=None):
        return read_trace(saved(text), columns).times_s.tolist()

    by_user = ["0,23:59:59.5", "0,00:00:01", "1,23:59:59", "1,00:00:02"]
    assert times_s(timed(by_user, "user,time,bytes")) == [0.5, 2, 0, 3]
    days = ["2026-03-09,10:00:00", "2026-03-11,10:00:01"]
    assert times_s(timed(days, "Date,Time,Bytes")) == [0, 172_801]
    assert times_s(timed(days, "").replace(",", " "), "time_s=2,bytes=3") == [0, 172_801]
    assert times_s("time;bytes\n10:00:00,25;5\n10:00:01,5;5") == [0, 1.25]
    assert times_s(timed(["0:00:00.016", "0:00:00.017"], "gap,bytes")) == [0, 0.016]
    assert times_s(timed(f"2026-03-09 10:00:00.00000000{n}" for n in (1, 4))) == [0, 3e-9]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            around_midnight("09/03/2026 {}", "10/03/2026 {}"),
            "line 4: the time from 09/03/2026 to 10/03/2026 depends on the order of day, month",
        ),
        (["2026-02-28 10:00:00", "2026-02-30 10:00:00"], "line 3: '2026-02-30' is not a date"),
        (["2026-03-09", "2026-03-10"], "line 2: '2026-03-09' is not a clock time"),
        (["12:30", "12:31"], "line 2: '12:30' is not a clock time"),
        (["10:00:00", "10:61:00"], "line 3: '10:61:00' is not a clock time"),
        (["10:00:00 CET", "11:00:00 CEST"], "line 3: .* differs .* in its zone"),
        (["2026-03-09 10:00:00", "10:00:01"], "line 3: .* whether it has a date"),
    ],
)
def test_an_unclear_time_is_refused_with_a_form_that_is_read(saved, times, message):
    with pytest.raises(ValueError, match=f"{message}.* as in 2026-03-09 23:59:59.970"):
        read_trace(saved(timed(times)))


MANIFEST = {"chunk_ms": 2000, "chunk_bits": [[1500000, 4700000], [1700000, 4900000]]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("JSON", json.dumps(MANIFEST, indent=2)),
        ("JSON", json.dumps(np.ones((2000, 2)).tolist())),
        ("JSON", '{"time": 0, "bytes": 500}\n{"time": 1, "bytes": 700}\n'),
        ("JSON", "[0, 500, 1]\n[1, 700, 1]\n"),
        ("YAML", "# users\nname: my scene\nusers:\n  - x: 12\n    y: 3\n  - [20, 5]\n"),
        ("XML", '<?xml version="1.0"?>\n<users>\n  <user x="12" y="3"/>\n</users>\n'),
    ],
)
def test_other_formats_are_named_and_no_columns_are_suggested(saved, name, text, encoding):
    readers = (read_trace, points, describe_file, lambda path: Settings(channels=path))
    for path in (saved(text, "a.txt", encoding), saved("1 2", f"a.{name}", encoding)):
        for read in readers:
            with pytest.raises(ValueError, match=f"is {name}, which is not read. Save") as caught:
                read(path)
            assert "--" not in str(caught.value).removeprefix(str(path))


@pytest.mark.parametrize(
    "title", ['{"fps": 60}', "<survey>", "---\nsite: lab\nfloor: 2\nby: me\n---"]
)
def test_a_title_in_another_format_does_not_hide_a_table(saved, title):
    assert points(saved(f"{title}\n{USERS}")) == POINTS


def test_rows_with_a_key_are_not_yaml_and_gzip_is_named(saved):
    path = saved("ann: 12 -3\nbob: 20 5\ncy: 16 1")
    assert read_points(path, None, {"x": "2", "y": "3"}).values.tolist() == [POINTS]
    path.write_bytes(gzip.compress(USERS.encode()))
    with pytest.raises(ValueError, match="compressed with gzip"):
        points(path)
