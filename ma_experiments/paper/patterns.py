"""The two figures that follow from the array's geometry alone."""

from pathlib import Path
from typing import Any

import numpy as np

from ma_experiments.evaluation.report.style import figure, line_style
from ma_gym import ModularArray
from ma_gym.precoding import interference
from ma_gym.radio.geometry import from_polar


def common_angle(stem: Path) -> list[dict[str, Any]]:
    """How well one angle serves all modules, against distance, with Proposition 2's bound."""
    array, distances, rows = ModularArray(), np.linspace(5, 60, 221), []
    bound = interference.common_angle_distance(array)
    with figure(stem) as drawing:
        axes = drawing.add_subplot(xlabel="Distance $r$ (m)")
        axes.set_ylabel(r"$\min_n\ |\mathbf{b}^H(\theta)\,\mathbf{b}(\theta_n)|\,/\,M$")
        for index, angle in enumerate((0, 30, 60)):
            gains = interference.common_angle_gain(array, from_polar(distances, np.radians(angle)))
            axes.plot(
                distances, gains, label=rf"$\theta$ = {angle}°", markevery=20, **line_style(index)
            )
            rows += [
                {"angle_deg": angle, "distance_m": distance, "gain": gain, "bound_m": bound}
                for distance, gain in zip(distances, gains, strict=True)
            ]
        axes.axhline(0.95, color="0.4", linewidth=0.6, label="0.95")
        axes.axvline(bound, color="0.2", linestyle=":", label=f"Bound, {bound:.4f} m")
        axes.legend(loc="lower right")
    return rows


def against_angle(stem: Path) -> list[dict[str, Any]]:
    """Interference between users at one distance, at angles 0 and θ, in a panel per distance."""
    array, angles, rows = ModularArray(), np.linspace(0, 60, 3001), []

    def pattern(distance: float, model: str) -> Any:
        others = from_polar(distance, np.radians(angles))
        return interference.exact(array, (distance, 0), others, model)

    patterns = {f"r = {r} m": pattern(r, "modular") for r in (10, 30, 120)}
    patterns["Plane wave"] = pattern(120, "planar")
    with figure(stem, height_inches=3.6) as drawing:
        panels = drawing.subplots(len(patterns), sharex=True, sharey=True)
        for axes, (title, values) in zip(panels, patterns.items(), strict=True):
            axes.plot(angles, values, color="k", linewidth=0.6)
            axes.text(0.98, 0.88, title, ha="right", va="top", transform=axes.transAxes)
            rows += [
                {"curve": title, "angle_deg": angle, "interference": value}
                for angle, value in zip(angles, values, strict=True)
            ]
        panels[-1].set(xlabel=r"Angle $\theta$ (degrees)", xlim=(-0.5, 60))
        drawing.supylabel("Interference $I(j, k)$", fontsize=8)
    return rows
