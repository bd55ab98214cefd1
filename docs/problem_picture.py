"""Draw the picture of problem.md: `python docs/problem_picture.py`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import baselines
import ma_gym


def main() -> None:
    """Draw one beam of two arrays, and a schedule."""
    figure = Figure(figsize=(10.5, 3.7), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    y, x = np.meshgrid(np.linspace(-2.2, 2.2, 441), np.linspace(3, 60, 221))
    arrays = {
        "(a) 128 antennas over 1.3 m": ma_gym.ModularArray.collocated(128),
        "(b) In 32 modules over 4.1 m": ma_gym.ModularArray(),
    }
    for axes, (title, array) in zip(panels[:2], arrays.items(), strict=True):
        beam = ma_gym.line_of_sight(array, [(20, 0)])[0] * 20
        places = np.column_stack([x.ravel(), y.ravel()])
        responses = ma_gym.line_of_sight(array, places) * np.hypot(x, y).reshape(-1, 1)
        gains = np.abs(responses.conj() @ beam / array.num_antennas).reshape(x.shape) ** 2
        mesh = axes.pcolormesh(y, x, gains, cmap="Blues", vmin=0, vmax=1)
        axes.plot(array.element_y_m, np.ones(array.num_antennas), "k|", ms=7, mew=0.4)
        axes.annotate("the user", (0, 20), (0.9, 12), arrowprops={"arrowstyle": "->"})
        axes.set(title=title, xlabel="y (m)", xlim=(-2.2, 2.2), ylim=(-1, 60))
    panels[0].set_ylabel("x (m)")
    figure.colorbar(mesh, ax=panels[1], label="gain of a beam aimed at the user")

    drop = ma_gym.draw_drop(ma_gym.Settings(), np.random.default_rng(0))
    served = baselines.make("sus").schedule(drop).users
    assert drop.positions is not None
    axes = panels[2]
    axes.scatter(*drop.positions.T[::-1], s=6, color="0.7")
    axes.scatter(*drop.positions[served].T[::-1], s=12, color="tab:red")
    axes.plot([-2, 2], [0.5, 0.5], "k", lw=3)
    axes.set(title=f"(c) A schedule: {len(served)} of {drop.num_users} users", xlabel="y (m)")
    figure.savefig(Path(__file__).parent / "images/problem.png", dpi=110)


if __name__ == "__main__":
    main()
