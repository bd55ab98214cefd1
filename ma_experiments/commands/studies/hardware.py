"""`ma-gym hardware`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ma_experiments.commands.console import plain_errors, progress_bar
from ma_experiments.commands.parsing.flags import Workers, parse
from ma_experiments.paper.hardware import DEFAULT_DROPS, compare_hardware


@dataclass(frozen=True)
class Options(Workers):
    """Draw the sum spectral efficiency against the SNR and the module size: with digital beams,
    with a limit on each module's power, and with hybrid beamforming. Check the paper's claims."""

    out: Path = Path("results/hardware")
    """Folder for the plots, their data and the claims. The same command continues a run."""
    drops: int = DEFAULT_DROPS
    """Drops at each point."""
    seed: int = 0
    """Which drops."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        options = parse(Options, arguments, prog)
        with progress_bar("Evaluating") as progress:
            table = compare_hardware(progress=progress, **vars(options))
        print(f"{table}\nSaved in {options.out}")
