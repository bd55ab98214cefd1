import csv
from math import inf

import numpy as np
import pytest
from scipy.special import expit, logit

from ma_experiments import evaluate, user_capacity
from ma_experiments.capacity import UserCapacity, _usual_slots
from ma_experiments.commands.cli import main
from ma_experiments.evaluation.journal import stored_run
from ma_experiments.evaluation.statistics import Estimate, share
from ma_gym.envs.task import find_task

pytestmark = pytest.mark.usefixtures("no_plots")

NR = "ModularMIMOSchedNR-v0"
SHORT = {"num_modules": 2, "snr_db": 42, "frames_per_s": 500, "num_slots": 210, "workers": 1}


@pytest.mark.filterwarnings("default:The satisfied share falls off a cliff")
def test_the_command_plots_what_evaluate_measures(tmp_path, capsys):
    flags = [word for k, v in SHORT.items() for word in (f"--{k.replace('_', '-')}", str(v))]
    main(
        [
            "capacity",
            "--policies",
            "edf",
            "--num-users",
            "20",
            "2",
            "--drops",
            "2",
            "--out",
            str(tmp_path),
            *flags,
        ]
    )
    few, many = csv.DictReader((tmp_path / "capacity.csv").read_text().splitlines())
    alone = evaluate(["edf"], env="ModularMIMOSchedTraffic-v0", num_users=20, drops=2, **SHORT)
    assert float(many["satisfied_share"]) == alone.mean("edf", 42, "satisfied_share").value < 0.9
    assert few["satisfied_share"] == "1.0" and few["capacity"] == "2"
    fall = 0.1 / (1 - float(many["satisfied_share"]))
    assert float(few["interpolated_capacity"]) == pytest.approx(2 + 18 * fall)
    assert few["capacity_low"] == ""  # Four users cannot show that 90% are satisfied.
    assert (few["cliff_from"], few["cliff_to"]) == ("2", "20")
    printed = capsys.readouterr()
    assert (tmp_path / "capacity.png").exists() and "on a cliff" in printed.out
    assert printed.err.count("warning") == 1 and "--num-users 2 6 11 16 20\n" in printed.err


@pytest.mark.parametrize(
    ("shares", "verdict"),
    [
        ((1, 0.9, 0.89), "20"),
        ((1, 0.8, 0.95), "10"),
        ((0.8, 0, 0), "under 10"),
        ((1, 1, 1), "30 or more"),
    ],
)
def test_the_capacity_is_the_most_users_with_90_percent_satisfied(shares, verdict):
    found = UserCapacity([10, 20, 30], {"edf": [Estimate(share, 0) for share in shares]})
    assert found.verdict("edf") == verdict


def test_what_cannot_be_judged_is_said():
    with pytest.warns(UserWarning, match="too few to judge 99%"):
        user_capacity(["edf"], num_users=[3], num_slots=50, drops=1, workers=1)
    with pytest.raises(ValueError, match="does not measure satisfied users"):
        user_capacity(env="ModularMIMOSched-v0")


@pytest.mark.parametrize(
    ("shares", "margin", "crossing", "text"),
    [
        ((1, 0.95, 0.75), 0.02, (22.5, 21.5, 23.5), "22.5 (21.5 to 23.5)"),
        ((1, 0.8, 0.89), 0.02, (15, 14, inf), "15.0 (14.0 to 30 or more)"),
        ((0.89, 0.79, 0), 0.02, (-inf, -inf, 11), "under 10 (under 10 to 11.0)"),
        ((1, 1, 1), 0.02, (inf, inf, inf), "30 or more"),
        ((1, 0.8, 0), np.nan, (15, np.nan, np.nan), "15.0"),
    ],
)
def test_the_capacity_is_interpolated_with_its_interval(shares, margin, crossing, text):
    found = UserCapacity([10, 20, 30], {"edf": [Estimate(value, margin) for value in shares]})
    np.testing.assert_allclose(found.interpolated("edf"), crossing)
    assert found.describe("edf") == text


@pytest.mark.parametrize("drops_are_shared", [True, False])
@pytest.mark.parametrize("capacity", [65, 67.5])
def test_the_interval_covers_the_true_capacity(capacity, drops_are_shared):
    """The share falls as a logistic curve, and each drop shifts it by about three users."""
    rng, users = np.random.default_rng(0), np.arange(50, 85, 5)
    shifts = 3 * np.random.default_rng(1).normal(size=20_000)
    grid = np.linspace(-5, 5, 101)
    means = [expit(logit(0.9) + (shifts + step) / 5).mean() for step in grid]
    centre = capacity + np.interp(0.9, means, grid)  # So that the mean is 90% at `capacity`.
    crossings = []
    for _ in range(300):
        drawn = rng.choice(shifts, (1 if drops_are_shared else len(users), 10))
        chances = expit(logit(0.9) + (drawn + centre - users[:, None]) / 5)
        counts = rng.binomial(users[:, None], chances)
        shares = [share(row, np.full(10, count)) for row, count in zip(counts, users, strict=True)]
        crossings.append(UserCapacity(users.tolist(), {"edf": shares}).interpolated("edf"))
    values, lows, highs = np.array(crossings).T
    assert np.mean((lows <= capacity) & (capacity <= highs)) >= 0.95
    assert np.median(highs - lows) < 8 and abs(values.mean() - capacity) < 0.7


def test_a_stream_loads_every_user_but_a_trace_with_users_is_refused():
    options = {"env": "ModularMIMOSchedTraffic-v1", "num_users": [2, 20], "drops": 2, "workers": 1}
    stream = [(0, 6e4), (0.002, 6e4)]
    found = user_capacity(["edf"], trace=stream, num_modules=2, snr_db=42, num_slots=220, **options)
    assert 2 < found.interpolated("edf").value < 20
    with pytest.raises(ValueError, match="A trace with users, or active_users, fixes the load"):
        user_capacity(["edf"], trace=[(0, 0, 1e3)], **options)


@pytest.mark.parametrize(
    ("users", "shares", "cliff", "text"),
    [
        ((10, 20, 30), (1, 1, 0), (20, 30), "21.0 (20.0 to 30.0), on a cliff"),
        ((10, 20, 21), (1, 1, 0), None, "20.1"),  # No load lies in between.
        ((10, 20, 30), (1, 0.8, 0), None, "15.0 (14.0 to 16.0)"),  # It lies past the capacity.
    ],
)
def test_the_interval_spans_a_cliff(users, shares, cliff, text):
    found = UserCapacity(list(users), {"edf": [Estimate(value, 0.02) for value in shares]})
    assert found.cliff("edf") == cliff and found.describe("edf") == text


@pytest.mark.parametrize(
    ("env", "keywords", "slots"),
    [
        ("Traffic-v0", {}, 2000),
        ("Traffic-v1", {"frames_per_s": 120}, 2000),
        ("Traffic-v1", {"frames_per_s": 30}, 4000),
        ("Traffic-v1", {"frames_per_s": 50, "deadline_s": 1}, 3200),
        ("Traffic-v1", {"trace": [(0, 1e3), (0.05, 1e3)]}, 6000),
        ("NR-v0", {}, 4000),
        ("NR-v0", {"slot_s": 0.125e-3}, 16000),
    ],
)
def test_the_default_length_follows_the_slot_and_the_frame_rate(env, keywords, slots):
    assert _usual_slots(find_task(f"ModularMIMOSched{env}"), keywords) == slots


def test_on_the_nr_link_it_warms_up_unless_told_otherwise(tmp_path):
    keywords = {"env": "ModularMIMOSchedNR-v0", "num_users": [2], "num_modules": 2, "drops": 1}
    keywords |= {"num_slots": 30, "workers": 1}
    runs = [("usual", {}, 300), ("none", {"warmup_slots": 0}, 0), ("none", {}, 0)]
    for name, more, expected in [*runs, ("ideal", {"link": "shannon"}, 0)]:
        with pytest.warns(UserWarning, match="too few to judge"):
            user_capacity(["edf"], out=tmp_path / name, **keywords | more)
        assert stored_run(tmp_path / name, "settings")["warmup_slots"] == expected


@pytest.mark.filterwarnings("default:A user has only about 60 frames")
def test_nr_has_enough_frames_by_default_and_a_stored_run_keeps_its_length(tmp_path, capsys):
    def run(out, *more):
        flags = f"--env {NR} --policies edf --num-users 2 --num-modules 2 --drops 1 --workers 1"
        main(["capacity", *flags.split(), "--out", str(tmp_path / out), *more])
        (row,) = csv.DictReader((tmp_path / out / "results.csv").read_text().splitlines())
        frames = float(row["frames_missed"]) + float(row["frames_delivered"])
        return frames / 2, capsys.readouterr().err

    frames, said = run("new")
    assert frames == pytest.approx(120, abs=2) and "warning" not in said
    run("old", "--num-slots", "2000")  # The default of release 749858e.
    frames, said = run("old")
    assert frames == pytest.approx(60, abs=2) and "Raise num_slots, and choose another" in said
