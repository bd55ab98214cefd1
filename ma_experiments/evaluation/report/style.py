"""The look of every figure: one IEEE column wide, and readable in greyscale."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator
from matplotlib.transforms import Bbox

from ma_experiments.evaluation.report.words import capitalised, display_names
from ma_experiments.evaluation.statistics import Estimate
from ma_gym import Measure
from ma_gym.common.arrays import Floats
from ma_gym.common.text import plot_label
from ma_gym.envs.measures import UNLIMITED

COLUMN_INCHES = 3.5
SUM_SE_LABEL = "Sum-SE (bit/s/Hz)"

_STYLE: Any = {
    "font.size": 8,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,  # IEEE does not accept Type 3 fonts.
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 7,
    "legend.framealpha": 0.95,
    "legend.handlelength": 2.8,
    "legend.labelspacing": 0.25,
    "lines.linewidth": 1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.7,
}
_COLOURS = ("#000000", "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#666666", "#5d3a9b")
_MARKERS = "os^vDPxh*<>+dpX1"
_LONGEST_LABEL = 36
_LINES = ("-", "--", "-.", ":")


def axis_label(measure: Measure) -> str:
    """The measure's heading, with a capital."""
    return plot_label(capitalised(measure.heading))


def plain_log_ticks(axis: Axis, multiples: Sequence[float]) -> None:
    """Label a logarithmic axis with plain numbers, at these multiples of each power of ten."""
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def ratio_axis(axes: Axes, ratios: Sequence[float]) -> None:
    """Make the x axis logarithmic, if the ratios drawn on it span more than a factor of 10."""
    known = [1, *filter(math.isfinite, ratios)]
    if 0 < 10 * min(known) < max(known):
        axes.set_xscale("log")
        axes.set_xlim(min(known) / 2, 2 * max(known))
        plain_log_ticks(axes.xaxis, (1, 3))


def line_style(index: int) -> dict[str, Any]:
    """Curves differ in marker and dashes as well as in colour."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _LINES[index % len(_LINES)],
        "markerfacecolor": "none",
    }


@contextmanager
def figure(stem: Path, height_inches: float = 2.6) -> Iterator[Figure]:
    """Yield a figure, and save it as `stem`.pdf and `stem`.png."""
    with matplotlib.rc_context(_STYLE):
        drawing = Figure(figsize=(COLUMN_INCHES, height_inches), layout="constrained")
        yield drawing
        drawing.savefig(f"{stem}.pdf", metadata={"CreationDate": None})
        drawing.savefig(f"{stem}.png", dpi=300)


def draw_curves(
    axes: Axes,
    x: Sequence[float],
    curves: Mapping[str, Sequence[Estimate]],
    styles: Mapping[str, dict[str, Any]] | None = None,
    limits: tuple[float, float] = UNLIMITED,
) -> None:
    """One curve for each label, with its 95% interval as a band that stays within `limits`."""
    for index, (label, points) in enumerate(curves.items()):
        style = styles[label] if styles else line_style(index)
        axes.plot(x, [point.value for point in points], label=plot_label(label), **style)
        low, high = _ends(points).clip(*limits)
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)


def error_bars(points: Sequence[Estimate]) -> Floats:
    """(2, n) the lengths of the bars below and above the values, which stay within their limits."""
    return np.abs(_ends(points) - [point.value for point in points])


def draw_bars(axes: Axes, points: Mapping[str, Estimate]) -> None:
    """A horizontal bar for each policy, with its 95% interval."""
    values, names = [point.value for point in points.values()], display_names(points).values()
    lengths = error_bars(list(points.values()))
    axes.barh(range(len(points)), values, xerr=lengths, color="0.7", capsize=2)
    axes.set_yticks(range(len(points)), [plot_label(name[-_LONGEST_LABEL:]) for name in names])
    axes.invert_yaxis()


def _ends(points: Sequence[Estimate]) -> Floats:
    return np.transpose(
        [np.clip([p.value - p.margin, p.value + p.margin], *p.limits) for p in points]
    )


def label_points(axes: Axes, points: Mapping[str, tuple[float, float]]) -> None:
    """Write each label at the nearest free place beside its point, with a line if that is far."""
    pixels = axes.figure.dpi / 72
    spots = axes.transData.transform(list(points.values()))
    taken = [Bbox([spot, spot]).padded(2.5 * pixels) for spot in spots]
    frame = axes.get_window_extent()
    for (label, point), spot in zip(points.items(), spots, strict=True):
        text = axes.annotate(
            plot_label(label[-_LONGEST_LABEL:]),
            point,
            (0, 0),
            textcoords="offset points",
            fontsize=7,
            ha="center",
            va="center",
            in_layout=False,
            bbox={"facecolor": "w", "linewidth": 0, "pad": 0.5, "alpha": 0.8},
        )
        half = np.array(text.get_window_extent().size) / 2
        options = []
        for gap, octant in product((4, 10, 18, 28, 40), (0, 4, 2, 6, 1, 3, 5, 7)):
            side = np.round([np.cos(octant * np.pi / 4), np.sin(octant * np.pi / 4)])
            corner = spot + side * gap * pixels / np.hypot(*side)
            box = Bbox([corner + (side - 1) * half, corner + (side + 1) * half])
            outside = not (frame.contains(*box.p0) and frame.contains(*box.p1))
            options.append((box.count_overlaps(taken) + 2 * outside, gap, corner, box))
        _, gap, corner, box = min(options, key=lambda option: option[0])
        text.set_position(tuple(((box.p0 + box.p1) / 2 - spot) / pixels))
        taken.append(box.padded(2 * pixels))
        if gap > 4:
            ends = axes.transData.inverted().transform([spot, corner])
            axes.add_artist(Line2D(*ends.T, color="0.4", linewidth=0.4))
