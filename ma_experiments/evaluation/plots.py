"""The pictures of an evaluation."""

from pathlib import Path

from ma_experiments.evaluation.results import Results
from ma_experiments.evaluation.style import axis_label, draw_curves, figure, label_points
from ma_experiments.evaluation.tables import Scored, shown, snr_text, task_of
from ma_gym import Measure
from ma_gym.common.text import plot_label
from ma_gym.envs.measures import TradeOff, plotted


def save_plots(results: Results, folder: Path) -> None:
    """The sum-SE, the task's objective, and its trade-off at the highest SNR."""
    snr_db = max(results.snrs_db)
    task = results.task or task_of(results.scores(snr_db))
    for name, plot in plotted(task).items():
        if isinstance(plot, TradeOff):
            draw_trade_off(results.scores(snr_db), plot, snr_db, folder / name)
        else:
            _against_snr(results, plot, folder / name)


def _against_snr(results: Results, measure: Measure, stem: Path) -> None:
    """With one SNR, a bar for each policy."""
    snrs = sorted(results.snrs_db)
    scores = [results.scores(snr) for snr in snrs]
    curves = {label: [shown(at[label], measure) for at in scores] for label in scores[0]}
    with figure(stem) as drawing:
        axes = drawing.add_subplot()
        if len(snrs) > 1:
            draw_curves(axes, snrs, curves)
            axes.set(xlabel="SNR (dB)", ylabel=axis_label(measure))
            axes.legend()
        else:
            values, margins = zip(*(points[0] for points in curves.values()), strict=True)
            axes.barh(range(len(curves)), values, xerr=margins, color="0.7", capsize=2)
            axes.set_yticks(range(len(curves)), [plot_label(label[-30:]) for label in curves])
            axes.set(xlabel=f"{axis_label(measure)} at {snr_text(snrs[0])}")
            axes.invert_yaxis()


def draw_trade_off(scores: Scored, plot: TradeOff, snr_db: float | None, stem: Path) -> None:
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
        panels[-1].set_xlabel(f"{axis_label(plot.x)} at {snr_text(snr_db)}")
        drawing.draw_without_rendering()  # Labels are placed by where things end up.
        for axes, labelled in zip(panels, places, strict=True):
            label_points(axes, labelled)
