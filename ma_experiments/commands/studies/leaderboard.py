"""`ma-gym leaderboard`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ma_experiments.benchmarking.leaderboard import make_leaderboard
from ma_experiments.commands.console import plain_errors, progress_bar
from ma_experiments.commands.parsing.flags import Workers, parse
from ma_experiments.evaluation.comparison import DEFAULT_DROPS


@dataclass(frozen=True)
class Options(Workers):
    """Rank the baselines and agents that suit each task."""

    out: Path = Path("results/leaderboard")
    """Folder for the page and each id's results. The same command continues a run there."""
    policies: tuple[str, ...] = ()
    """Your own, named as for evaluate. Each is ranked on the tasks that it can play."""
    drops: int = DEFAULT_DROPS
    """The drops are env.reset(seed=0), env.reset(seed=1), ..."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        options = parse(Options, arguments, prog)
        with progress_bar("Evaluating") as progress:
            table = make_leaderboard(progress=progress, **vars(options))
        print(f"{table}\nSaved in {options.out}")
