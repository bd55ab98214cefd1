"""`ma-gym capacity`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from ma_experiments.capacity import DEFAULT_DROPS, DEFAULT_USERS, default_id, user_capacity
from ma_experiments.commands.console import plain_errors, progress_bar, show
from ma_experiments.commands.flags import Workers, parse_with_environment


@dataclass(frozen=True)
class Options(Workers):
    """Plot the share of satisfied users against their number, and give each policy's capacity: the
    most users of whom 90% get 99% of their frames in time. It is interpolated between the
    numbers tried, and has a 95% interval."""

    settings: ClassVar = ("num_slots",)

    policies: tuple[str, ...] | None = None
    """Named as for evaluate. By default the shipped agent and the two best rules."""
    num_users: tuple[int, ...] = DEFAULT_USERS
    """The numbers of users to try."""
    num_slots: int | None = None
    """Slots in an episode. Each user needs 100 frames or more. By default enough for 120, and
    at least 2,000. On the nr link a warm-up of 300 comes first, unless --warmup-slots is set."""
    drops: int = DEFAULT_DROPS
    """Drops of users at each number."""
    seed: int = 0
    """Which drops."""
    out: Path = Path("results/capacity")
    """Folder for capacity.csv and the plot. The same command continues a run there."""
    timeout_s: float = 600
    """How long your own policy may take over one slot."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        given = vars(Options()) | parse_with_environment(Options, arguments, prog, default_id())
        if given["num_slots"] is None:
            del given["num_slots"]
        with progress_bar("Evaluating") as progress:
            found = user_capacity(progress=progress, **given)
        show(found.table())
        print(f"Saved in {given['out']}")
