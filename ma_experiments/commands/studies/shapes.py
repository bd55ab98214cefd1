"""`ma-gym shapes`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ma_experiments.benchmarking.shapes import POLICIES, compare_shapes
from ma_experiments.commands.console import plain_errors, progress_bar
from ma_experiments.commands.parsing.flags import Workers, parse
from ma_experiments.evaluation.own_drops import DEFAULT_DROPS
from ma_gym.radio.shapes import ON_A_WALL, SHAPES


@dataclass(frozen=True)
class Options(Workers):
    """Draw the sum spectral efficiency of several shapes of the same 128 antennas."""

    out: Path = Path("results/shapes")
    """Folder for the table, the plot and each shape's results. The same command continues a run."""
    shapes: tuple[str, ...] = tuple(SHAPES)
    """Which shapes. Those that --out holds already stay in the table."""
    policies: tuple[str, ...] = POLICIES
    """As for evaluate. The others are compared with the first. Thresholds are tuned."""
    snr_db: float = 25
    """Transmit power over noise power."""
    drops: int = DEFAULT_DROPS
    """Drops for each shape."""
    height_m: float = ON_A_WALL["height_m"]
    """Height of the array's centre."""
    user_height_m: float = ON_A_WALL["user_height_m"]
    """Height of every user."""
    downtilt_deg: float = ON_A_WALL["downtilt_deg"]
    """How far each module is turned down."""
    element_pattern: str = ON_A_WALL["element_pattern"]
    """tr38901 or isotropic."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        options = parse(Options, arguments, prog)
        with progress_bar("Evaluating") as progress:
            table = compare_shapes(progress=progress, **vars(options))
        print(f"{table}\nSaved in {options.out}")
