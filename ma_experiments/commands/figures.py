"""`ma-gym figures`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.markdown import Markdown

from ma_experiments.commands.console import plain_errors, progress_bar
from ma_experiments.commands.flags import Workers, parse
from ma_experiments.paper import make_figures


@dataclass(frozen=True)
class Options(Workers):
    """Make the paper's figures, and check its claims."""

    out: Path = Path("figures")
    """Folder for the figures at a reference gain of 0 dB. Those at 20 dB go into gain20 inside."""
    only: tuple[str, ...] = ()
    """What to make: figures from 1 to 10, claims, or snr for the paper's SNR. By default all."""
    drops: int = 500
    """Drops of users at each point. 20 is a quick look."""
    policies: tuple[str, ...] = ()
    """Further policies to add to the curves, named as for evaluate."""
    seed: int = 0
    """Which drops."""
    overwrite: bool = False
    """Replace figures that are already in the folder."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        options = parse(Options, arguments, prog)
        with progress_bar("Simulating") as progress:
            files = make_figures(progress=progress, **vars(options))
        for table in (file for file in files if file.suffix == ".md"):
            Console().print(Markdown(table.read_text(encoding="utf-8")))
        print(f"Saved {len(files)} files in {options.out}")
