"""The pictures of an evaluation."""

from pathlib import Path

from ma_experiments.evaluation.results import Results
from ma_experiments.evaluation.style import axis_label, draw_curves, figure, line_style
from ma_experiments.evaluation.tables import shown, task_of
from ma_gym import Measure
from ma_gym.common.text import plot_label
from ma_gym.envs.measures import TradeOff, plotted


def save_plots(results: Results, folder: Path) -> None:
    """The sum-SE, the task's objective, and its trade-off at the highest SNR."""
    snr_db = max(results.snrs_db)
    task = results.task or task_of(results.scores(snr_db))
    for name, plot in plotted(task).items():
        if isinstance(plot, TradeOff):
            _trade_off(results, plot, snr_db, folder / name)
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
            axes.set(xlabel=f"{axis_label(measure)} at {snrs[0]:g} dB")
            axes.invert_yaxis()


def _trade_off(results: Results, plot: TradeOff, snr_db: float, stem: Path) -> None:
    scores = results.scores(snr_db)
    with figure(stem, height_inches=2.1 * len(plot.ys)) as drawing:
        panels = drawing.subplots(len(plot.ys), sharex=True, squeeze=False)[:, 0]
        for axes, measure in zip(panels, plot.ys, strict=True):
            for index, (label, rows) in enumerate(scores.items()):
                x, y = shown(rows, plot.x), shown(rows, measure)
                style = line_style(index) | {"linestyle": "none", "markersize": 6}
                axes.errorbar(x.value, y.value, y.margin, x.margin, "none", ecolor="0.6")
                axes.plot(x.value, y.value, label=plot_label(label), **style)
            axes.set_ylabel(axis_label(measure))
        panels[-1].set_xlabel(f"{axis_label(plot.x)} at {snr_db:g} dB")
        drawing.legend(
            *panels[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=max(52 // (max(map(len, scores)) + 2), 1),
            handlelength=1,
        )
