"""What a run shows of itself: the TensorBoard log and the learning curve."""

import io
import time
from pathlib import Path

from matplotlib.figure import Figure
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from torch.utils.tensorboard import SummaryWriter

from ma_gym import Measure
from ma_gym.common.files import write_atomically
from ma_gym.common.text import plot_label


class _ContinuedLog(TensorBoardOutputFormat):
    """Supersedes whatever a killed run logged after its last checkpoint, at `steps`."""

    def __init__(self, folder: Path, steps: int) -> None:
        self.writer = SummaryWriter(str(folder), purge_step=steps + 1 if steps else 0)
        self._is_closed = False


def open_log(folder: Path, steps: int) -> Logger:
    """A logger whose curves carry on from `steps`."""
    if any(folder.glob(f"*.{int(time.time())}.*")):  # Files are read in order of their second.
        time.sleep(1.01 - time.time() % 1)
    return Logger(str(folder), [_ContinuedLog(folder, steps)])


def save_learning_curve(
    path: Path, history: list[dict[str, float]], metric: str, baselines: dict[str, float]
) -> None:
    """The validation mean against steps, with the baselines as lines; below, the top enlarged."""
    measure = Measure.of(metric)
    figure = Figure(figsize=(7, 6), layout="constrained")
    whole, close = figure.subplots(2, sharex=True)
    steps = [entry["steps"] for entry in history]
    values = [measure.scale * entry[metric] for entry in history]
    ranked = sorted(baselines, key=lambda name: -measure.sign * baselines[name])
    lines = [measure.scale * baselines[name] for name in ranked]
    for axes in (whole, close):
        axes.plot(steps, values, "ko-", markersize=3, label="agent", zorder=3)
        for index, (name, value) in enumerate(zip(ranked, lines, strict=True)):
            dashes = ("--", "-.", ":")[index % 3]
            axes.axhline(value, color=f"C{index}", linestyle=dashes, linewidth=1.2, label=name)
        axes.set_ylabel(plot_label(measure.heading))
    leaders = [measure.sign * max(measure.sign * value for value in values), *lines[:3]]
    low, high = min(leaders), max(leaders)
    margin = max(high - low, 0.01 * abs(high), 1e-12) / 5
    close.set_ylim(low - margin, high + margin)
    whole.set_title("On the validation drops")
    close.set(title="The best, enlarged", xlabel="steps")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside right upper")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120)
    write_atomically(path, picture.getvalue())
