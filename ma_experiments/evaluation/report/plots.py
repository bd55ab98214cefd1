"""The pictures of an evaluation."""

import math
from pathlib import Path

from matplotlib.axes import Axes

from ma_experiments.evaluation.report.style import axis_label, draw_curves, figure, label_points
from ma_experiments.evaluation.report.tables import Scored, shown, task_of, value_text
from ma_experiments.evaluation.results import Results
from ma_experiments.evaluation.statistics import Estimate
from ma_gym.common.text import plot_label
from ma_gym.envs.measures import TradeOff, plotted


def save_plots(results: Results, folder: Path) -> None:
    """Plot the sum-SE and the objective over the sweep, and any trade-off at its last point."""
    points = results.points
    if is_numeric := all(
        isinstance(p, int | float) and not isinstance(p, bool) and math.isfinite(p) for p in points
    ):
        points = sorted(points)
    scores = [results.scores(point) for point in points]
    place = results.place(points[-1])
    for name, plot in plotted(results.task or task_of(scores[-1])).items():
        if isinstance(plot, TradeOff):
            draw_trade_off(scores[-1], plot, place, folder / name)
            continue
        curves = {label: [shown(at[label], plot) for at in scores] for label in scores[0]}
        with figure(folder / name) as drawing:
            axes = drawing.add_subplot()
            if len(points) == 1:
                _bars(axes, curves, f"{axis_label(plot)} at {plot_label(place)}")
                continue
            draw_curves(axes, points if is_numeric else range(len(points)), curves)
            if not is_numeric:
                axes.set_xticks(
                    range(len(points)), [plot_label(value_text(p)[-15:]) for p in points]
                )
            elif all(isinstance(point, int) for point in points):
                axes.locator_params("x", integer=True)
            axes.set(xlabel=plot_label(results.heading), ylabel=axis_label(plot))
            axes.legend()


def _bars(axes: Axes, curves: dict[str, list[Estimate]], heading: str) -> None:
    values, margins = zip(*(points[0] for points in curves.values()), strict=True)
    axes.barh(range(len(curves)), values, xerr=margins, color="0.7", capsize=2)
    axes.set_yticks(range(len(curves)), [plot_label(label[-30:]) for label in curves])
    axes.set_xlabel(heading)
    axes.invert_yaxis()


def draw_trade_off(scores: Scored, plot: TradeOff, place: str, stem: Path) -> None:
    """A labelled point for each policy, with its 95% intervals."""
    with figure(stem, height_inches=0.6 + 2.1 * len(plot.ys)) as drawing:
        panels = drawing.subplots(len(plot.ys), sharex=True, squeeze=False)[:, 0]
        places = []
        for axes, measure in zip(panels, plot.ys, strict=True):
            points = {k: (shown(rows, plot.x), shown(rows, measure)) for k, rows in scores.items()}
            for x, y in points.values():
                axes.errorbar(x.value, y.value, y.margin, x.margin, "ko", ms=2.5, ecolor="0.6")
            values = [y.value for _, y in points.values()]
            if measure.lower_is_better and 0 < 10 * min(values) < max(values):
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter("{x:g}")
            axes.set_ylabel(axis_label(measure))
            axes.margins(0.15)
            places.append({label: (x.value, y.value) for label, (x, y) in points.items()})
        panels[-1].set_xlabel(f"{axis_label(plot.x)} at {plot_label(place)}")
        drawing.draw_without_rendering()  # Placing the labels needs the final layout.
        for axes, labelled in zip(panels, places, strict=True):
            label_points(axes, labelled)
