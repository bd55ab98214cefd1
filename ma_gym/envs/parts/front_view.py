"""The array as its users see it from the front."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from ma_gym.common.arrays import Floats
from ma_gym.radio.geometry import ModularArray
from ma_gym.radio.module_layout import clearances, grid

_FILLED_SHARE = 0.7  # Of the distance to its nearest neighbour, an enlarged module takes up this.
_LARGEST_SHARE = 0.2  # And at most this of the aperture.
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2


def draw_front(axes: Axes, array: ModularArray) -> None:
    """Draw the modules with axes in metres, and a title that gives their size and tilt."""
    factor = draw_modules(axes, array)
    notes = [f"drawn {factor} times as large"] * (factor > 1)
    notes += [f"{array.downtilt_deg:g}° of downtilt"] * bool(array.downtilt_deg)
    title = f"{array.num_modules} × ({array.module_rows} × {array.module_columns}) antennas"
    axes.set_title("\n".join([f"front: {title}", ", ".join(notes)]).strip(), fontsize=8)
    axes.set(xlabel="y (m)", ylabel="z (m)")


def draw_modules(axes: Axes, array: ModularArray, factor: int | None = None) -> int:
    """Draw each module at its place, enlarged so that its antennas can be told apart.

    Args:
        axes: Where to draw. Its coordinates are y and z in metres.
        array: The antennas.
        factor: How much to enlarge the modules. By default as much as leaves gaps between them.

    Returns:
        That factor.
    """
    centres, size = array.module_positions_m[:, 1:], array.module_extent_m
    if factor is None:
        room = clearances(centres, size)[0].min() if len(centres) > 1 else 0
        factor = max(
            int(min(_FILLED_SHARE * room, _LARGEST_SHARE * array.aperture_m / max(size))), 1
        )
    step = factor * array.spacing_m
    antennas = centres[:, None] + step * grid(array.module_columns, array.module_rows)
    axes.add_collection(_rectangles(centres, factor * size, "0.85"))
    axes.add_collection(_rectangles(antennas.reshape(-1, 2), 0.6 * step, "k"))
    axes.set_aspect("equal", adjustable="datalim")
    axes.autoscale_view()
    return factor


def _rectangles(centres: Floats, size: Floats | float, colour: str) -> PolyCollection:
    return PolyCollection(list(centres[:, None] + _CORNERS * size), color=colour, linewidths=0.4)
