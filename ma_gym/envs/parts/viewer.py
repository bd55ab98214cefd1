"""A map of the array, the candidates and the served users, with any panels beside it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ma_gym.common.arrays import Complexes
from ma_gym.envs.parts.allocation import Allocation
from ma_gym.envs.parts.front_view import draw_front
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.solution import Solution
from ma_gym.radio.geometry import ModularArray

_MAP_INCHES, _PANEL_INCHES, _HEIGHT_INCHES = 6.4, 4.8, 4.32
_GRID_INCHES, _FRONT_INCHES = 1.6, 3.2
_MEAN_MARKER_AREA = 45


class Viewer:
    """Draws into a window, or off screen into RGB arrays."""

    def __init__(
        self,
        window: bool,
        frames_per_second: float,
        with_panel: bool = False,
        with_grid: bool = False,
        with_front: bool = False,
    ) -> None:
        self.has_front = with_front
        self._window, self._pause_s = window, 1 / frames_per_second
        width = _MAP_INCHES + with_panel * _PANEL_INCHES + with_front * _FRONT_INCHES
        size = width, _HEIGHT_INCHES + with_grid * _GRID_INCHES
        if window:
            from matplotlib import pyplot

            self._figure = pyplot.figure(figsize=size, dpi=100)
        else:
            self._figure = Figure(figsize=size, dpi=100)
        self._share = share = _MAP_INCHES / size[0]  # Of the width, for the map.
        self._foot = foot = 1 - _HEIGHT_INCHES / size[1]  # Of the height, for the grid.
        bottom, height = foot + 0.2 * (1 - foot), 0.71 * (1 - foot)
        self._axes = self._figure.add_axes((0.1 * share, bottom, 0.87 * share, height))
        if with_front:
            box = (_MAP_INCHES + 0.6) / width, bottom, (_FRONT_INCHES - 0.75) / width, height
            self._front = self._figure.add_axes(box)
        if with_panel:
            box = (
                1 - (_PANEL_INCHES - 0.56) / width,
                bottom,
                (_PANEL_INCHES - 0.784) / width,
                height,
            )
            self._panel = self._figure.add_axes(box)
        self._grid = None
        if with_grid:
            self._grid = self._figure.add_axes(
                (0.1 * share, 0.3 * foot, 0.98 - 0.1 * share, 0.5 * foot)
            )

    def draw(
        self,
        array: ModularArray,
        drop: Drop,
        solution: Solution,
        draw_panel: Callable[[Axes, Drop, Solution], None] | None = None,
        allocation: Allocation | None = None,
    ) -> NDArray[np.uint8] | None:
        """Show one frame in the window, or return it as (height, width, 3)."""
        if draw_panel is not None:
            self._panel.clear()
            draw_panel(self._panel, drop, solution)
        if self.has_front:
            self._front.clear()
            draw_front(self._front, array)
        if self._grid is not None:
            self._grid.clear()
            if allocation is not None:
                _draw_grid(self._grid, allocation)
        axes, place = self._axes, f"subband {drop.subband}: " * (drop.num_subbands > 1)
        axes.clear()
        _draw_users(axes, array, drop, solution)
        axes.set_title(
            f"{place}sum-SE {solution.sum_se:.2f} bit/s/Hz, "
            f"{solution.num_served} of {drop.num_users} users served"
        )
        axes.legend(
            loc="lower center",
            bbox_to_anchor=(self._share / 2, self._foot),
            bbox_transform=self._figure.transFigure,
            ncols=5,
            frameon=False,
            fontsize=9,
            columnspacing=1,
            handletextpad=0.3,
        )
        if not self._window:
            canvas = FigureCanvasAgg(self._figure)
            canvas.draw()
            return np.array(canvas.buffer_rgba())[..., :3].copy()
        if self._figure.canvas.required_interactive_framework:  # There is a screen.
            self._figure.show()
            self._figure.canvas.draw()
            self._figure.canvas.start_event_loop(self._pause_s)
        return None

    def close(self) -> None:
        """Close the window."""
        if self._window:
            from matplotlib import pyplot

            pyplot.close(self._figure)


def _draw_users(axes: Axes, array: ModularArray, drop: Drop, solution: Solution) -> None:
    if drop.positions is None:  # No map can be drawn: show each user's gain instead.
        with np.errstate(divide="ignore"):
            points = np.column_stack([np.arange(drop.num_users), 10 * np.log10(drop.gains)])
        axes.set(xlabel="user", ylabel="channel gain (dB)", aspect="auto")
    else:  # The array lies along the bottom, facing up.
        points = drop.positions[:, ::-1]
        axes.plot(array.element_y_m, np.zeros(array.num_antennas), "ks", ms=3, label="array")
        axes.set(xlabel="y (m)", ylabel="x (m)")
        axes.set_aspect("equal", adjustable="datalim")
    if drop.positions is not None and solution.analog_weights is not None and len(solution.users):
        _draw_pointing(axes, array, drop, solution.analog_weights)
    served = solution.powers > 0
    on, off = points[solution.users[served]], points[solution.users[~served]]
    areas = 4 + _MEAN_MARKER_AREA * solution.powers[served] / drop.power * solution.num_served
    axes.scatter(points[:, 0], points[:, 1], s=7, color="0.7", label="candidate")
    axes.scatter(off[:, 0], off[:, 1], s=22, color="k", marker="x", label="no power")
    axes.scatter(on[:, 0], on[:, 1], s=areas, color="tab:red", edgecolors="w", linewidths=0.5)
    axes.scatter([], [], s=_MEAN_MARKER_AREA, color="tab:red", label="served (area: power)")


def _draw_pointing(axes: Axes, array: ModularArray, drop: Drop, weights: Complexes) -> None:
    """A ray from each module, through the candidate whom its weights suit best."""
    assert drop.positions is not None
    parts = drop.channels.reshape(drop.num_users, *weights.shape)
    shares = np.abs(np.vecdot(weights, parts)) / np.linalg.norm(parts, axis=2).clip(1e-300)
    starts = np.zeros((len(weights), 2))
    if array.num_modules == len(weights):
        starts[:, 0] = array.module_positions_m[:, 1]
    rays = drop.positions[shares.argmax(axis=0), ::-1] - starts
    rays *= np.hypot(*drop.positions.T).mean() / np.hypot(*rays.T)[:, None]
    lines = list(np.stack([starts, starts + rays], axis=1))
    style: dict[str, Any] = {"color": "tab:blue", "linewidths": 0.5, "alpha": 0.5, "zorder": 0.5}
    axes.add_collection(LineCollection(lines, label="modules point", **style))


def _draw_grid(axes: Axes, allocation: Allocation) -> None:
    """A cell for each user and subband. The cells of a failed block are blue."""
    cells, title = (allocation.expected.T > 0).astype(int), "served in this slot"
    if allocation.blocks is not None:
        sizes, failed = allocation.blocks
        cells += cells * failed
        title += f": {failed.sum()} of {np.count_nonzero(sizes)} blocks failed (blue)"
    x, y = (np.arange(length + 1) - 0.5 for length in cells.shape[::-1])
    colours, edges = (
        ListedColormap(["0.93", "tab:red", "tab:blue"]),
        "w" if len(x) < 120 else "none",
    )
    axes.pcolormesh(x, y, cells, cmap=colours, vmin=0, vmax=2, edgecolors=edges, linewidth=0.4)
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.set(xlabel="user", ylabel="subband")
    axes.set_title(title, fontsize=11)
