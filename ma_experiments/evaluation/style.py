"""The look of every figure: one IEEE column wide, and readable in greyscale."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ma_experiments.evaluation.statistics import Estimate
from ma_gym import Measure
from ma_gym.common.text import plot_label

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
_LINES = ("-", "--", "-.", ":")


def axis_label(measure: Measure) -> str:
    """The measure's heading, with a capital."""
    return plot_label(measure.heading[:1].upper() + measure.heading[1:])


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
) -> None:
    """One curve for each label, with its 95% interval as a band."""
    for index, (label, points) in enumerate(curves.items()):
        style = styles[label] if styles else line_style(index)
        axes.plot(x, [point.value for point in points], label=plot_label(label), **style)
        low, high = ([p.value + sign * p.margin for p in points] for sign in (-1, 1))
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
