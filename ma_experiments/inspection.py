"""What a file of channels, positions or frames holds, and how it could be read."""

import io
import logging
import math
import shlex
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ma_gym.common import checks
from ma_gym.common.files import write_atomically
from ma_gym.data import suggestions
from ma_gym.data.array_files import (
    halves,
    is_array_file,
    joined_entries,
    open_arrays,
    read_variable,
)
from ma_gym.data.channel_sets import read_channels
from ma_gym.data.formats.numpy_files import ONLY_ARRAY
from ma_gym.data.formats.reader import Entry
from ma_gym.data.layout import JOINING
from ma_gym.data.position_sets import PositionSet, Station, read_position_set
from ma_gym.data.traces.reading import read_trace, recognise_trace
from ma_gym.data.traces.trace import MAX_MERGE_S
from ma_gym.envs.registration import ENTRY_POINTS
from ma_gym.envs.task import env_type

_MAX_DESCRIBED, _MAX_LISTED, _MAX_DRAWN = 8, 200, 50_000
_MAX_PACKET_BITS = 8 * 9216  # A jumbo frame of Ethernet.
_USUAL_MERGE_S = 0.003  # Well below the time between video frames.
_MAX_EXAMINED = 2**24  # The list of a file's arrays reads those with up to so many entries.
_SMOOTH_LENGTHS = range(8, 129)  # Fewer entries along an axis say little, and more are not needed.
_SMOOTH_CHANGE = 0.2  # Neighbours' squared difference over the variance; 2 if independent.


def describe_file(
    file: Path,
    *,
    variable: str | None = None,
    axes: str | None = None,
    user_antennas: str | None = None,
    conjugate: bool = False,
    plot: Path | None = None,
    overwrite: bool = False,
    trace_columns: str | None = None,
    merge_within_s: float | None = None,
    trace_rows: str | None = None,
    skip_missing: bool = False,
    **frame: Any,
) -> str:
    """The text of `ma-gym inspect`. `frame` has the settings that only positions take."""
    has_other_flags = any((variable, axes, user_antennas, conjugate, plot, *frame.values()))
    if (trace_columns, trace_rows, merge_within_s) != (None, None, None):
        if has_other_flags or skip_missing:
            raise ValueError("The flags for channels and positions have no effect on a trace")
        return _trace(file, trace_columns, trace_rows, merge_within_s)
    keeps_heights = frame.get("use_heights", False)
    station = Station.of(frame.get("station_m"), frame.get("facing_deg", 0), keeps_heights)
    names = (axes or "").lower()
    asks_for_positions = plot or any(frame.values()) or "xy" in names or "columns" in names
    if asks_for_positions or not is_array_file(file):
        if user_antennas or conjugate:
            raise ValueError("--user-antennas and --conjugate have no effect on positions")
        if plot and (
            plot.suffix.lower() not in (".png", ".pdf") or (plot.exists() and not overwrite)
        ):
            raise ValueError(
                f"--plot must be a new .png or .pdf file, or go with --overwrite; got {plot}"
            )
        options = frame.get("angle_unit"), "--", frame.get("columns"), station, None, skip_missing
        try:
            found = read_position_set(file, variable, axes, *options)
        except ValueError:
            if has_other_flags or skip_missing or recognise_trace(file) is None:
                raise
            return _trace(file)
        if plot:
            _draw(found, station, plot)
        return found.summary + f"\nDrawn in {plot}" * bool(plot)
    if skip_missing and not has_other_flags and (table := _as_table(file)):
        return table.lstrip()
    if axes or user_antennas or conjugate or skip_missing:
        read = read_channels(file, variable, axes, conjugate, False, user_antennas, skip_missing)
        by_drop = read.channels.reshape(read.layout.size("drops"), -1, *read.channels.shape[1:])
        return read.summary + _smoothness(by_drop, {0: "The axis drops", 2: "The axis users"})
    if variable is not None:
        array, name, pair = read_variable(open_arrays(file), variable, "--variable")
        if pair:
            located = _positions(array.shape) if pair.kind == "numbered" else []
            advice = suggestions.for_halves(pair, array.shape)
            return f"{name}{suggestions.as_lines(located)}\n{advice}"
        return name + _layouts(Entry(array.shape, np.iscomplexobj(array))) + _remarks(array)
    return _contents(file) + _as_table(file)


def _as_table(file: Path) -> str:
    """What an array file's vectors give as the columns of positions or of a trace, if anything."""
    if sum(entry is not None for entry in open_arrays(file).entries.values()) > 1:
        with suppress(ValueError):
            return "\n" + read_position_set(file, None, None, None, "--", skip_missing=True).summary
        try:
            return "" if recognise_trace(file) is None else "\n" + _trace(file)
        except ValueError as error:
            return f"\nIt cannot be read as a trace: {error}"
    return ""


def _trace(
    file: Path, columns: str | None = None, rows: str | None = None, within_s: float | None = None
) -> str:
    """A trace's rate, frame rate and length, and the flags that play it."""
    lines, verdict = [], f"{file} is a trace"
    if within_s is not None:
        checks.number("merge_within_s", within_s, 0, MAX_MERGE_S)
    if columns is None and (columns := recognise_trace(file, rows) or None):
        verdict = f"With that guess, {file} would be a trace"
        lines.append(
            f"No header names all the columns, so {columns} is a guess. Check it and its units. "
            "If the file holds positions, name them with --columns."
        )
    trace = read_trace(file, columns, rows).merged(within_s)
    lines.append(f"{verdict}: {trace.summary}.")
    merged = trace.merged(_USUAL_MERGE_S)
    are_packets = trace.bits.max() <= _MAX_PACKET_BITS and len(merged.bits) <= 0.8 * len(trace.bits)
    if within_s is None and are_packets and merged.length_s:
        within_s = _USUAL_MERGE_S
        lines.append(f"Its rows look like packets. Joined within {within_s} s: {merged.summary}.")
    given = {
        "trace": file,
        "trace_columns": columns,
        "trace_rows": rows,
        "merge_within_s": within_s,
    }
    given["num_users"] = None if trace.is_stream else trace.num_users
    settings = {name: value for name, value in given.items() if value is not None}
    kinds = {env_id: env_type(env_id).settings_type for env_id in ENTRY_POINTS}
    faults = {i: _fault(kind, settings) for i, kind in kinds.items() if "trace" in kind.names()}
    if ids := [env_id for env_id, fault in faults.items() if fault is None]:
        flags = (f"--{n.replace('_', '-')} {shlex.quote(str(v))}" for n, v in settings.items())
        lines.append(f"With --env {' or '.join(ids)}, play it with:\n  {' '.join(flags)}")
    else:
        lines.append(f"It cannot be played with the default settings: {faults.popitem()[1]}")
    return "\n".join(lines)


def _fault(settings_type: type, settings: dict[str, Any]) -> str | None:
    """Why an environment would refuse the settings. None if it takes them."""
    log = logging.getLogger("ma_gym")
    level = log.level
    log.setLevel(logging.WARNING)  # The trace has been described already.
    try:
        with warnings.catch_warnings(action="ignore"):
            settings_type(**settings)
    except ValueError as error:
        return str(error)
    finally:
        log.setLevel(level)
    return None


def _contents(file: Path) -> str:
    reader, lines = open_arrays(file), [f"{file} holds:"]
    items = sorted(reader.entries.items(), key=lambda item: item[1] is None)
    known = halves(reader)
    described: set[Entry] = set()

    def layouts_once(name: str, entry: Entry) -> str:
        is_new = entry not in described and len(described) < _MAX_DESCRIBED
        described.add(entry)
        layouts = _layouts(entry) if is_new else ""
        if "--axes" in layouts and math.prod(entry.shape) <= _MAX_EXAMINED:
            variable = None if name == ONLY_ARRAY else name
            with suppress(ValueError):
                return layouts + _remarks(read_variable(reader, variable, "--variable")[0])
        return layouts

    for name, entry in items[:_MAX_LISTED]:
        is_vector = entry and max(entry.shape) == math.prod(entry.shape) > 3  # Of no use alone.
        title = name if name == ONLY_ARRAY or is_vector else f"--variable {shlex.quote(name)}"
        if entry is None:
            lines.append(f"{name}: not a numeric array")
        elif (pair := known.get(name)) is None:
            lines.append(f"{title}: {_kind(entry)}{layouts_once(name, entry)}")
        elif pair.kind == "numbered" and (located := _positions(entry.shape)):
            lines.append(f"{title}: {_kind(entry)}{suggestions.as_lines(located)}")
        else:
            advice = f"one half of {pair.variable}" if pair.variable else pair.advice
            lines.append(f"{name}: {_kind(entry)}; {advice}")
    if len(items) > _MAX_LISTED:
        lines.append(f"and {len(items) - _MAX_LISTED:,} more")
    described.clear()
    for text, entry in list(joined_entries(reader).items())[:_MAX_LISTED]:
        effects = {
            "stacks the cells along a last axis": "{:}" in text,
            "joins the two parts": "," in text,
        }
        effect = " and ".join(effect for effect, applies in effects.items() if applies)
        lines.append(
            f"--variable {shlex.quote(text)} {effect}: {_kind(entry)}{layouts_once(text, entry)}"
        )
    return "\n".join(lines)


def _kind(entry: Entry) -> str:
    return f"{'complex' if entry.is_complex else 'real'} {entry.shape}"


def _positions(shape: tuple[int, ...]) -> list[suggestions.Suggestion]:
    located = suggestions.for_positions(shape) if len(shape) <= 4 else []
    return [(flags, f"positions: {meaning}") for flags, meaning in located]


def _layouts(entry: Entry) -> str:
    found = [] if entry.is_complex else _positions(entry.shape)
    if entry.is_complex or 2 in entry.shape:
        found += [(f, f"channels: {meaning}") for f, meaning in suggestions.for_channels(*entry)]
    elif not found and sum(length > 1 for length in entry.shape) > 1:
        return f"\n  It has only real numbers, and channels are complex. {JOINING}"
    return ". Its shape allows these guesses:" * bool(found) + suggestions.as_lines(found)


def _remarks(array: NDArray[Any]) -> str:
    """What an array's values say that its shape does not."""
    names = {
        axis: f"Axis {axis + 1} of {array.ndim}, of length {n:,},"
        for axis, n in enumerate(array.shape)
    }
    text = _smoothness(array, names) if np.iscomplexobj(array) or array.ndim > 2 else ""
    if count := np.isnan(array).sum():
        text += (
            f"\n  NaN or missing: {count:,} of its {array.size:,} values. "
            "Add --skip-missing to leave out the users that have them."
        )
    return text


def _smoothness(array: NDArray[Any], names: dict[int, str]) -> str:
    """A remark on each of the axes in `names` along which neighbours are nearly the same."""
    sample = np.nan_to_num(array[(slice(_SMOOTH_LENGTHS[-1]),) * array.ndim], posinf=0, neginf=0)
    sample = sample / (np.abs(sample).max() or 1.0)
    return "".join(
        f"\n  {name} changes smoothly, as time or frequency does. If it is one of those, call it "
        "snapshots or subcarriers, not users or drops. Users and antennas need axes of their own."
        for axis, name in names.items()
        if sample.shape[axis] in _SMOOTH_LENGTHS
        and np.mean(np.abs(np.diff(sample, axis=axis)) ** 2)
        < _SMOOTH_CHANGE * sample.var(axis).mean()
    )


def _draw(found: PositionSet, station: Station, path: Path) -> None:
    """In the file's own frame, so that it can be held against the scene."""
    from matplotlib.figure import Figure

    points = found.points.values[..., :2].reshape(-1, 2)
    behind, step = found.positions[..., 0].ravel() < 0, math.ceil(len(points) / _MAX_DRAWN)
    place, angle = np.array((station.place_m or (0, 0))[:2]), math.radians(station.facing_deg)
    reach = 0.15 * max(np.ptp(np.vstack([points, place]), axis=0).max(), 1)
    ahead, along = reach * np.array(
        [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    )
    figure = Figure(figsize=(6, 5), layout="constrained")
    axes = figure.add_subplot(xlabel="x (m)", ylabel="y (m)")
    for chosen, label, style in ((~behind, "in front", "C0o"), (behind, "behind", "C3x")):
        axes.plot(*points[chosen][::step].T, style, ms=4, label=f"{chosen.sum():,} {label}")
    axes.plot(
        *np.array([place - along / 2, place + along / 2]).T, "k", lw=3, label="array (not to scale)"
    )
    axes.annotate("", tuple(place + ahead), tuple(place), arrowprops={"arrowstyle": "->"})
    axes.update_datalim([place + ahead])
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, picture.getvalue())
