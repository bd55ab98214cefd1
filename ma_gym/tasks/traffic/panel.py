"""The picture of the queues, beside the map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ma_gym.common.arrays import Bools, Floats
from ma_gym.precoding.drop import Queues


def draw_queues(
    axes: Axes,
    queues: Queues,
    rates: Floats,
    failed: Bools | None,
    bits_per_rate: float,
    report: dict[str, Any],
) -> None:
    """A bar for each queue, grouped by the slots that its oldest frame has left.

    `rates` (K,) is what each user is sent in this slot, and `failed` (K,) whose block has failed.
    """
    users = queues.users[
        np.lexsort((queues.backlog[queues.users], queues.slots_left[queues.users]))
    ]
    left, rates = queues.slots_left[users], rates[users]
    _, first, group, sizes = np.unique(
        left, return_index=True, return_inverse=True, return_counts=True
    )
    width = 0.85 / max(sizes.max(initial=0), min(80 // queues.deadline, 8), 1)
    x = left + width * (np.arange(len(users)) - first[group] - (sizes[group] - 1) / 2)
    backlog, kbit = queues.backlog[users], bits_per_rate / 1e3
    sent = np.minimum(rates, backlog)
    lost = sent * (0 if failed is None else failed[users])
    short = np.maximum(queues.oldest[users] - sent * (1 + 1e-6), 0)
    late, below = np.where(left == 1, short, 0), np.zeros(len(users))
    parts = [
        ("waiting", "0.7", backlog - sent - late),
        ("will be missed", "k", late),
        ("sent in this slot", "tab:red", sent - lost),
    ]
    for label, colour, heights in parts + [("failed", "tab:blue", lost)] * (failed is not None):
        axes.bar(x, kbit * heights, 0.8 * width, bottom=kbit * below, color=colour)
        axes.plot([], [], "s", color=colour, label=label)
        below += heights
    top = 1.05 * kbit * backlog.max(initial=1e-3)
    step = 10 ** np.floor(np.log10(top))  # A scale that holds still from slot to slot.
    axes.set(
        xlim=(0.4, queues.deadline + 0.6),
        ylim=(0, step * next(n for n in (1, 2, 4, 7, 10) if n * step >= top)),
    )
    axes.locator_params("x", integer=True, nbins=10)
    axes.set(xlabel="slots left", ylabel="queue (kbit)")
    axes.set_title(
        f"after {report['slot']} slots: {report['frames_delivered']} frames in time, "
        f"{report['frames_missed']} missed",
        fontsize=11,
    )
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.17),
        ncols=4,
        frameon=False,
        fontsize=9,
        columnspacing=1,
        handletextpad=0.1,
    )
