"""Capacity as 3GPP TR 38.838 defines it: the most users of whom 90% are satisfied."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rich.table import Table

from baselines.registry import rivals
from ma_experiments.evaluation.comparison import evaluate
from ma_experiments.evaluation.journal import refuse_foreign_report, stored_rows, stored_run
from ma_experiments.evaluation.policies import Policies
from ma_experiments.evaluation.report.style import draw_curves, figure
from ma_experiments.evaluation.report.tables import intervals_of, rich_table
from ma_experiments.evaluation.report.words import display_names, short_names
from ma_experiments.evaluation.statistics import Estimate
from ma_gym.common import checks
from ma_gym.common.arrays import Floats
from ma_gym.common.files import write_atomically
from ma_gym.common.text import csv_table
from ma_gym.data.traces.reading import load_trace
from ma_gym.data.traces.trace import MAX_MERGE_S
from ma_gym.envs.registration import ENTRY_POINTS
from ma_gym.envs.task import Task, env_type, find_task
from ma_gym.link.rates import NR
from ma_gym.tasks.traffic.settings import MAX_SLOTS, TrafficSettings

SATISFIED = "satisfied_share"
ENOUGH = 0.9
DEFAULT_USERS = (40, 45, 50, 55, 60, 65, 70, 75, 80)
DEFAULT_SLOTS, DEFAULT_DROPS = 2000, 10
WARMUP_SLOTS = 300
_FRAMES_TO_JUDGE = 100  # With fewer, 99% in time means every one.
_USUAL_FRAMES = 120
_CLIFF = 0.25  # A larger fall in the satisfied share, from one load to the next, is a cliff.


class Crossing(NamedTuple):
    """The number of users at which 90% are satisfied, and the ends of its 95% interval.

    Each is -inf below the numbers tried, and inf above them. With one drop the ends are NaN.
    """

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class UserCapacity:
    """For each policy, the share of satisfied users at each of `num_users`."""

    num_users: list[int]
    satisfied: dict[str, list[Estimate]]
    intervals: str = "with 95% intervals"  # What the table says of them.

    def capacity(self, policy: str) -> int | None:
        """The most users tried with 90% satisfied, there and below. None if the fewest fail."""
        points = zip(self.num_users, self.satisfied[policy], strict=True)
        passed = list(takewhile(lambda point: point[1].value >= ENOUGH, points))
        return passed[-1][0] if passed else None

    def cliff(self, policy: str) -> tuple[int, int] | None:
        """The two loads around the capacity, if they are too far apart to interpolate between.

        That is so if the satisfied share falls by more than 25 points from one to the other, and
        there are numbers of users in between that were not tried.
        """
        if (below := self.capacity(policy)) is None or below == self.num_users[-1]:
            return None
        place, shares = self.num_users.index(below), self.satisfied[policy]
        above, fall = self.num_users[place + 1], shares[place].value - shares[place + 1].value
        return (below, above) if fall > _CLIFF and above > below + 1 else None

    def interpolated(self, policy: str) -> Crossing:
        """Find the capacity between the numbers of users that were tried.

        The satisfied share and its 95% band are drawn straight from load to load. The interval
        runs from where the band first reaches below 90% to where it last reaches 90%. It misses
        the true capacity only if the band misses the true share there, so it inherits the band's
        confidence, however the loads are correlated. Across a `cliff` a straight line says nothing,
        so the interval takes in both of its loads.

        Args:
            policy: A key of `satisfied`.

        Returns:
            Where the share first falls below 90%, with that interval, in users.
        """
        users, (shares, margins) = np.array(self.num_users), np.array(self.satisfied[policy]).T
        value = _first_fall(users, shares - ENOUGH)
        if np.isnan(margins).any():
            return Crossing(value, math.nan, math.nan)
        low = _first_fall(users, shares - margins - ENOUGH)
        high = -_first_fall(-users[::-1], ENOUGH - (shares + margins)[::-1])  # From the right.
        below, above = self.cliff(policy) or (value, value)
        return Crossing(value, float(min(low, below)), float(max(high, above)))

    def describe(self, policy: str) -> str:
        """`interpolated` in words, such as "67.2 (65.1 to 69.0)"."""
        outside = {
            -math.inf: f"under {self.num_users[0]}",
            math.inf: f"{self.num_users[-1]} or more",
        }
        crossing = self.interpolated(policy)
        value, low, high = (outside.get(users, f"{users:.1f}") for users in crossing)
        text = value if math.isnan(crossing.low) or low == high else f"{value} ({low} to {high})"
        return f"{text}, on a cliff" if self.cliff(policy) else text

    def table(self) -> Table:
        """To print with rich."""
        rows = [
            [name, self.describe(k), *(f"{share.times(100):.1f}" for share in self.satisfied[k])]
            for k, name in short_names(self.satisfied).items()
        ]
        head = ["policy", "capacity", *(f"{count} users" for count in self.num_users)]
        return rich_table(f"Satisfied users (%), {self.intervals}", head, rows)

    def verdict(self, policy: str) -> str:
        """`capacity` in words, which say when it lies outside the numbers tried."""
        most = self.capacity(policy)
        if most is None:
            return f"under {self.num_users[0]}"
        return f"{most} or more" if most == self.num_users[-1] else str(most)


def user_capacity(
    policies: Policies | None = None,
    *,
    env: str | None = None,
    num_users: Sequence[int] = DEFAULT_USERS,
    drops: int = DEFAULT_DROPS,
    out: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **keywords: Any,
) -> UserCapacity:
    """Find the most users of whom each policy satisfies 90%.

    Args:
        policies: As for `evaluate`. By default the task's shipped agent and its two best rivals.
        env: The id of a task with deadlines.
        num_users: The numbers of users to try.
        drops: The episodes at each number. Unless `num_slots` is given, they last for 120 frames
            of a user, and for at least 2,000 slots. On the NR link, 300 more come first unless
            `warmup_slots` is given. A run that continues keeps both lengths.
        out: A folder for capacity.csv, its plot and the files of the sweep.
        progress: Called with the work done so far, and the total.
        **keywords: The others of `evaluate`, and the environment's settings.

    Returns:
        An object with each policy's `satisfied` share at each number, and the methods
        `capacity(policy)`, `interpolated(policy)` and `cliff(policy)`.
    """
    task, counts = find_task(env or default_id()), sorted(set(num_users))
    if SATISFIED not in task.env_type.measures:
        raise ValueError(f"{task.id} does not measure satisfied users. Use --env {default_id()}")
    if not counts:
        raise ValueError("num_users must list at least one number of users")
    trace = keywords.get("trace")
    reading = keywords.get("trace_columns"), keywords.get("trace_rows")
    has_users = trace is not None and not load_trace(trace, *reading).is_stream
    if has_users or keywords.get("active_users") is not None:
        raise ValueError(
            "A trace with users, or active_users, fixes the load, so more users would not add to it"
        )
    if policies is None:
        policies = [task.env_type.shipped_agent, *rivals(task.make())[:2]]
    folder = None if out is None else Path(out)
    if folder is not None:
        refuse_foreign_report(folder / "capacity.csv", [folder])
    stored = stored_run(folder, "settings") if folder and stored_rows(folder) else {}
    if "warmup_slots" not in keywords and (warmup := _usual_warmup(task, keywords)):
        keywords["warmup_slots"] = (stored.get("warmup_slots") or 0) if stored else warmup
    if "num_slots" not in keywords:
        keywords["num_slots"] = stored.get("num_slots") or _usual_slots(task, keywords)
    sweep = "num_users", counts
    results = evaluate(
        policies, env=task.id, sweep=sweep, drops=drops, out=folder, progress=progress, **keywords
    )
    fewest = results.scores(counts[0])
    frames = [row["frames_missed"] + row["frames_delivered"] for row in next(iter(fewest.values()))]
    if (each := sum(frames) / len(frames) / counts[0]) < _FRAMES_TO_JUDGE:
        advice = "Raise num_slots" + ", and choose another --out" * (folder is not None)
        warnings.warn(
            f"A user has only about {each:.0f} frames, too few to judge 99%. {advice}.",
            stacklevel=2,
        )
    satisfied = {k: [results.mean(k, count, SATISFIED) for count in counts] for k in fewest}
    found = UserCapacity(counts, satisfied, intervals_of(fewest[results.reference]))
    _warn_of_cliffs(found)
    if folder is not None:
        _save(found, folder)
    return found


def default_id() -> str:
    """The first task that measures satisfied users."""
    return next(env_id for env_id in ENTRY_POINTS if SATISFIED in env_type(env_id).measures)


def _usual_warmup(task: Task, keywords: dict[str, Any]) -> int:
    """On the NR link, a user's first frames meet an offset that has not yet settled.

    One more missed frame can make it unsatisfied, so those frames would decide the capacity.
    """
    can_warm_up = hasattr(task.env_type.settings_type, "warmup_slots")
    if not can_warm_up or keywords.get("link", task.default("link")) != NR:
        return 0
    return task.default("warmup_slots") or WARMUP_SLOTS


def _usual_slots(task: Task, keywords: dict[str, Any]) -> int:
    """Enough for 120 frames of a user, of which 110 are due in time to be counted."""
    if not issubclass(task.env_type.settings_type, TrafficSettings):
        return DEFAULT_SLOTS

    def setting(name: str) -> Any:
        return keywords.get(name, task.default(name))

    slot_s, deadline_s, frames_per_s = (
        checks.number(name, setting(name), 1e-6, 1e7)
        for name in ("slot_s", "deadline_s", "frames_per_s")
    )
    frame_s = 1 / frames_per_s
    if setting("trace") is not None:
        if (within_s := setting("merge_within_s")) is not None:
            checks.number("merge_within_s", within_s, 0, MAX_MERGE_S)
        trace = load_trace(*map(setting, ("trace", "trace_columns", "trace_rows"))).merged(within_s)
        frame_s = trace.length_s / len(trace.bits)
    span_s = _USUAL_FRAMES * frame_s + max(deadline_s - 10 * frame_s, 0)
    return min(max(round(span_s / slot_s), DEFAULT_SLOTS), MAX_SLOTS)


def _warn_of_cliffs(found: UserCapacity) -> None:
    """Name each cliff, and the loads that would cut each into four."""
    cliffs = {policy: cliff for policy in found.satisfied if (cliff := found.cliff(policy))}
    if not cliffs:
        return
    places = " and ".join(f"from {a} to {b} users for {k}" for k, (a, b) in cliffs.items())
    added = {round(users) for ends in cliffs.values() for users in np.linspace(*ends, 5)}
    loads = " ".join(map(str, sorted(added.union(found.num_users))))
    warnings.warn(
        f"The satisfied share falls off a cliff {places}, so the capacity may lie anywhere in "
        f"between. To find it, run again with --num-users {loads}",
        stacklevel=3,
    )


def _first_fall(users: Floats, excess: Floats) -> float:
    """Where the straight lines through the points first go below 0; ±inf if outside `users`."""
    if (excess >= 0).all():
        return math.inf
    if (after := int((excess < 0).argmax())) == 0:
        return -math.inf
    return float(np.interp(0, excess[[after, after - 1]], users[[after, after - 1]]))


def _save(found: UserCapacity, folder: Path) -> None:
    names = ("interpolated_capacity", "capacity_low", "capacity_high")
    rows = [
        {"policy": policy, "num_users": count, SATISFIED: share.value, "margin": share.margin}
        | {"capacity": found.capacity(policy)}
        | {
            name: users if math.isfinite(users) else None
            for name, users in zip(names, found.interpolated(policy), strict=True)
        }
        | dict(zip(("cliff_from", "cliff_to"), found.cliff(policy) or (None, None), strict=True))
        for policy, shares in found.satisfied.items()
        for count, share in zip(found.num_users, shares, strict=True)
    ]
    write_atomically(folder / "capacity.csv", csv_table(rows))
    shown = display_names(found.satisfied)
    curves = {
        f"{shown[policy]}: {found.describe(policy)}": [share.times(100) for share in shares]
        for policy, shares in found.satisfied.items()
    }
    with figure(folder / "capacity") as drawing:
        axes = drawing.add_subplot()
        axes.axhline(100 * ENOUGH, color="0.4", linewidth=0.6)
        draw_curves(axes, found.num_users, curves, limits=(0, 100))
        axes.set(xlabel="Users", ylabel="Satisfied users (%)")
        axes.set_ylim(max(axes.get_ylim()[0], 0), 101)
        axes.locator_params("x", integer=True)
        axes.legend(title="Capacity (95% interval)", title_fontsize=7)
