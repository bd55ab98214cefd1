"""Traces in the forms in which they are published, and how episodes play them."""

import json
import shlex
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from textbook import draw_frames

from ma_experiments import evaluate
from ma_experiments.commands.cli import main
from ma_experiments.inspection import describe_file
from ma_gym.data.traces import reading
from ma_gym.tasks.traffic import TrafficSettings
from ma_gym.tasks.traffic.steady import SteadyTrafficSettings

pytestmark = pytest.mark.usefixtures("no_plots")

V1 = "ModularMIMOSchedTraffic-v1"
FOLDER = Path(__file__).parent / "traces"
GAPS = {"trace": FOLDER / "sizes_and_gaps.csv", "trace_columns": "bytes=1,gap_s=2"}
SMALL = {"num_users": 3, "num_modules": 2, "num_slots": 20}
# Each file's columns and merging, and then its users, milliseconds and bytes.
FILES = {
    "sizes_and_gaps.csv": (
        "bytes=1,gap_s=2",
        None,
        None,
        [0, 16, 34, 50],
        [60000, 64000, 58000, 66000],
    ),
    "early_start.txt": ("time_s=1,bits=2", None, None, [0, 40, 80, 120], [30000, 1500, 1125, 1875]),
    "packets.txt": ("time_s=1,bytes=2", 0.003, None, [0, 16.7, 33.4], [3000, 1600, 1000]),
    "capture.csv": (
        "user=Destination,bytes=Length",
        0.003,
        [0, 1, 0],
        [0, 3.9, 16.8],
        [2000, 1300, 1100],
    ),
    "simulator_log.txt": (
        "user=rnti,bytes=packetSize",
        None,
        [17, 42, 17],
        [0, 1, 10],
        [1280, 1280, 640],
    ),
    "units_row.csv": (None, None, [0, 1, 0], [0, 0.5, 16.7], [60000, 1500, 58000]),
}
SAVED = {
    "as it is": lambda text: text.encode(),
    "in UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "in capitals": lambda text: text.upper().encode(),
    "with a title": lambda text: f"Time and size of frames\n\n{text}".encode(),
    "with comments": lambda text: text.replace("\n", "\n\n# a note\n%another\n").encode(),
    "with semicolons": lambda text: text.translate(str.maketrans(",\t.", ";;,")).encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", FILES)
def test_a_published_form_gives_its_frames(name, saved, tmp_path):
    columns, within_s, users, times_ms, sizes = FILES[name]
    (path := tmp_path / name).write_bytes(SAVED[saved]((FOLDER / name).read_text()))
    settings = SteadyTrafficSettings(trace=path, trace_columns=columns, merge_within_s=within_s)
    trace = settings.own_trace
    assert trace.is_stream if users is None else trace.users.tolist() == users
    np.testing.assert_allclose(trace.times_s * 1e3, times_ms, atol=1e-9)
    assert (trace.bits / 8).tolist() == sizes


@pytest.mark.parametrize("name", list(FILES)[:-1])
def test_the_error_names_the_columns_that_would_supply_what_is_missing(name):
    with pytest.raises(ValueError, match=f"no header says wh.* trace_columns.* {FILES[name][0]}"):
        TrafficSettings(trace=FOLDER / name)


def test_users_are_not_silently_taken_for_one_stream():
    with pytest.raises(ValueError, match="whether Destination tells users apart"):
        TrafficSettings(trace=FOLDER / "capture.csv", trace_columns="bytes=Length")
    pooled = TrafficSettings(trace=FOLDER / "capture.csv", trace_columns="bytes=Length,user=none")
    assert pooled.own_trace.is_stream


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"trace_columns": "bytes=1,gap_s=2"}, "trace_columns has no effect without a trace"),
        ({"merge_within_s": 0.003}, "merge_within_s has no effect without a trace"),
        ({"trace": [(0, 0, 1)], "trace_columns": "bits=3"}, "trace_columns has no effect on"),
        ({"trace": [(0, 0, 1)], "active_users": 1}, "active_users has no effect"),
        ({"trace": [(k, 0, 1) for k in range(3)], "num_users": 2}, "3 users, but num_users is 2"),
        ({"trace": [(0, 1)]}, "needs frames at two times"),
        (GAPS | {"merge_within_s": -1}, "merge_within_s must be"),
        (GAPS | {"trace_columns": "size=1,gap_s=2"}, "keys out of user, time_s"),
        (GAPS | {"trace_columns": ["bytes=1"]}, "must be text"),
        (GAPS | {"trace_columns": "time_s=1,gap_s=2"}, "one time or gap"),
        (GAPS | {"trace_columns": "bytes=1,gap_s=1"}, "one column twice"),
        (GAPS | {"trace_columns": "bytes=1,gap_s=3"}, "there is no column 3"),
    ],
)
def test_a_mistake_is_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        TrafficSettings(**settings)


def test_a_unit_that_contradicts_the_header_gets_a_warning():
    with pytest.warns(UserWarning, match="both s and ms. trace_columns decides"):
        settings = TrafficSettings(trace=FOLDER / "units_row.csv", trace_columns="time_s=2")
    assert settings.own_trace.times_s[0] == 1.5


@pytest.mark.parametrize(
    ("labels", "users"), [((3, 1), [3, 1]), ((42, 17), [1, 0]), ((2, -1.5), [1, 0])]
)
def test_labels_are_kept_if_they_fit_and_else_ranked(labels, users):
    settings = TrafficSettings(trace=[(label, 0, 1) for label in labels], num_users=4)
    assert settings.own_trace.users.tolist() == users


@pytest.mark.parametrize(("start_s", "first_slot"), [(0.02, 20), (-3, 0), (1_700_000_000.1, 0)])
def test_only_version_0_keeps_a_start_that_it_can_play(start_s, first_slot):
    trace, rng = [(0, start_s + k / 1e3, 1) for k in range(9)], np.random.default_rng(0)
    for kind, first in ((TrafficSettings, first_slot), (SteadyTrafficSettings, 0)):
        assert draw_frames(kind(trace=trace), rng).slots.tolist() == list(range(first, first + 9))


@pytest.mark.parametrize(("kind", "slots"), [(TrafficSettings, 50), (SteadyTrafficSettings, 251)])
def test_each_user_plays_a_stream_from_its_own_offset(kind, slots):
    settings = kind(**GAPS, num_users=500, active_users=400)
    frames = draw_frames(settings, np.random.default_rng(0))
    assert settings.arrival_slots == slots and settings.own_trace.length_s == pytest.approx(0.0666)
    assert set(frames.users) == set(range(400)) and len(set(frames.times_s)) == len(frames.bits)
    following = {
        60000: (64000, 0.016),
        64000: (58000, 0.018),
        58000: (66000, 0.016),
        66000: (60000, 0.0166),
    }
    pairs = np.column_stack([frames.bits[1:] / 8, np.diff(frames.times_s)])
    same_user = np.diff(frames.users) == 0
    expected = [following[bits / 8] for bits in frames.bits[:-1][same_user]]
    np.testing.assert_allclose(pairs[same_user], expected)
    assert len(frames.bits) == pytest.approx(400 * slots * 4 / 66.6, rel=0.02)
    assert np.bincount(frames.slots, minlength=slots).min() > 5  # The first and last slots too.
    again, other = (draw_frames(settings, np.random.default_rng(seed)) for seed in (0, 1))
    assert again.times_s[0] == frames.times_s[0] != other.times_s[0]


def test_a_file_is_read_once(tmp_path, monkeypatch):
    paths, reads, read_lines = [tmp_path / f"{k}.csv" for k in range(5)], [], reading.read_lines
    for path in paths:
        path.write_bytes(GAPS["trace"].read_bytes())
    monkeypatch.setattr(reading, "read_lines", lambda path: reads.append(path) or read_lines(path))
    variations = [{"trace": path, "merge_within_s": 1e-3} for path in paths]
    settings = GAPS | SMALL | {"trace": paths[0], "variations": [{}, *variations]}
    envs = gym.make_vec(V1, 3, actions="priorities", **settings)
    envs.reset(seed=0)
    for _ in range(25):
        envs.step(np.zeros((3, 3), np.float32))
    env = gym.make(V1, **settings).unwrapped
    env.configure(active_users=2)
    env.reset()
    assert reads == paths


def test_a_sweep_over_the_merging_resumes_with_more_points(tmp_path):
    packets = {"trace": FOLDER / "packets.txt", "trace_columns": "time_s=1,bytes=2"}
    options = {"env": V1, "drops": 1, "workers": 1, "out": tmp_path} | SMALL | {"num_slots": 60}
    evaluate(["edf"], sweep=("merge_within_s", [0.003]), **packets, **options)
    rows = evaluate(["edf"], sweep=("merge_within_s", [0, 0.003]), **packets, **options).rows
    assert rows[0]["frames_delivered"] > rows[1]["frames_delivered"] > 0
    packets["trace_columns"] = "time_s=1,bits=2"
    with pytest.raises(FileExistsError, match="trace_columns was"):
        evaluate(["edf"], sweep=("merge_within_s", [0, 0.003]), **packets, **options)


def test_a_run_stored_without_the_newer_settings_resumes(tmp_path):
    options = {"env": "ModularMIMOSchedTraffic-v0", "workers": 1, "out": tmp_path} | SMALL
    evaluate(["edf"], trace=[(2, 0.002, 800), (0, 0.001, 500)], drops=1, **options)
    record = json.loads((path := tmp_path / "run.json").read_text())
    stored = record["run"]["settings"]
    assert stored["trace_digest"] == "93c4fd2145f802de"  # As in release 3f48c8d.
    del stored["trace_columns"], stored["merge_within_s"]
    path.write_text(json.dumps(record))
    assert evaluate(["edf"], trace=[(2, 0.002, 800), (0, 0.001, 500)], drops=2, **options).rows[1]


@pytest.mark.parametrize("name", FILES)
def test_inspect_suggests_flags_that_play_the_trace(name, tmp_path):
    (path := tmp_path / f"it's $my {name}").write_bytes((FOLDER / name).read_bytes())
    text = describe_file(path)
    words = shlex.split(text.splitlines()[-1])
    flags, (columns, within_s, *_) = dict(zip(words[::2], words[1::2], strict=True)), FILES[name]
    assert flags.get("--trace-columns") == (columns and columns.replace("bits", "bytes"))
    assert flags.get("--merge-within-s") == (within_s and str(within_s))
    assert ("is a guess" in text) == bool(columns)
    small = ["--num-modules", "2", "--drops", "1", "--workers", "1", "--num-slots", "40"]
    main(
        [
            "evaluate",
            "--env",
            V1,
            "--policies",
            "edf",
            "--out",
            str(tmp_path / "out"),
            *small,
            *words,
        ]
    )


@pytest.mark.filterwarnings("always:.* is said to be in both bits and bytes")  # It is printed.
def test_inspect_shows_the_rates_and_the_length(capsys):
    main(["inspect", str(GAPS["trace"]), "--trace-columns", "bits=1,gap_s=2"])
    printed = capsys.readouterr()
    assert "4 frames over 0.0666 s: 3.724 Mbit/s and 60.06 frames a second" in printed.out
    assert "is said to be in both bits and bytes" in printed.err


def test_inspect_does_not_take_positions_for_a_trace(tmp_path):
    (path := tmp_path / "users.csv").write_text("time,bytes,x,y\n0,500,10,2\n0,700,20,3\n")
    assert "trace:" not in describe_file(path)
    path.write_text("10,2.5\n31,4\n")
    with pytest.raises(ValueError, match="--columns 1,2"):
        describe_file(path)
