"""Captures with both directions, and the setting `trace_rows`."""

import numpy as np
import pytest
from advice import advised

from ma_experiments.inspection import describe_file
from ma_gym.data.traces.reading import read_trace
from ma_gym.tasks.traffic import TrafficSettings

WIRESHARK = """No.,Time,Source,Destination,Protocol,Length
1,0.000,10.0.0.1,10.0.0.2,UDP,1200
2,0.001,10.0.0.2,10.0.0.1,UDP,60
3,0.002,10.0.0.1,10.0.0.3,UDP,900
4,0.003,10.0.0.1,10.0.0.3,TCP,70
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "capture.csv"


@pytest.mark.parametrize(
    ("heading", "down", "up"), [("direction", "down", "up"), ("Link", "DL", "UL")]
)
def test_both_directions_are_refused_with_the_flag_that_plays_the_downlink(path, heading, down, up):
    rows = [f"1200,{down}"] * 5 + [f"60,{up}"] * 4
    lines = [f"{index / 540:.6f},{row}" for index, row in enumerate(rows * 12)]
    path.write_text("\n".join([f"time_s,bytes,{heading}", *lines]))
    for read in (read_trace, describe_file):
        with pytest.raises(ValueError, match=f"the column {heading} shows both") as caught:
            read(path)
    flags = advised(caught.value, "trace_rows")
    trace = TrafficSettings(trace=path, **flags).own_trace
    assert (len(trace.bits), trace.bits.sum()) == (60, 8 * 72_000)
    assert "leaves out 48 rows" in trace.summary
    assert advised(describe_file(path, **flags), "trace_rows") == flags


def test_an_address_that_sends_and_receives_shows_both_directions(path):
    path.write_text(WIRESHARK)
    columns = "user=Destination,bytes=Length"
    with pytest.raises(ValueError, match=r"column Source .* Protocol=UDP,Source=VALUE"):
        read_trace(path, columns, "Protocol=UDP")
    trace = read_trace(path, columns, "protocol=udp,Source=10.0.0.1")
    assert trace.users.tolist() == [0, 1] and trace.bits.tolist() == [9600, 7200]
    assert len(read_trace(path, columns, "3=10.0.0.1,3=10.0.0.2").bits) == 4


def test_the_gaps_of_rows_that_are_left_out_still_pass(tmp_path):
    np.savez(path := tmp_path / "t.npz", gap_s=[1.0, 2, 4, 8], bits=[5] * 4, dir=[0, 1, 0, 1])
    assert "the column dir shows both directions" in describe_file(path)
    trace = read_trace(path, None, "dir=1")
    np.testing.assert_allclose([*trace.times_s, trace.length_s], [1, 7, 15])


def test_one_direction_needs_no_flag(path):
    path.write_text("time_s,bytes,direction\n0,1200,down\n0.1,1200,Down\n")
    assert len(read_trace(path).bits) == 2


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("Source", "must pair columns with values"),
        ("sender=1", "The headings are No., Time"),
        ("Protocol=QUIC", "There are 'UDP' in 3 rows, 'TCP' in 1"),
        ("Protocol=TCP,Length=60", "no row has all"),
        (["Protocol=TCP"], "must be text"),
    ],
)
def test_rows_that_cannot_be_chosen_are_named(path, rows, message):
    path.write_text(WIRESHARK)
    with pytest.raises(ValueError, match=message):
        TrafficSettings(trace=path, trace_columns="user=Destination,bytes=Length", trace_rows=rows)
