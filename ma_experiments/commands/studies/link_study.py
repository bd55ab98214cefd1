"""`ma-gym link-study`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ma_experiments.benchmarking.link_study import DEFAULT_DROPS, link_study
from ma_experiments.commands.console import plain_errors, progress_bar
from ma_experiments.commands.parsing.flags import Workers, parse


@dataclass(frozen=True)
class Options(Workers):
    """Compare the shipped agent with the best rule, from an ideal link to version 0 of NR."""

    out: Path = Path("results/link-study")
    """Folder for the table, the plot and each row's results. The same command continues a run."""
    rows: tuple[str, ...] = ()
    """The rows to run, such as ideal or preset. By default all. Those in --out stay."""
    scene: Path | None = None
    """The file right.npz of examples/sionna_rt_city.py. It adds a row of ray-traced channels."""
    drops: int = DEFAULT_DROPS
    """Drops in each row."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        options = parse(Options, arguments, prog)
        with progress_bar("Evaluating") as progress:
            table = link_study(progress=progress, **vars(options))
        print(f"{table}\nSaved in {options.out}")
