"""The `ma-gym` command."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from ma_gym.common.files import version_line

# Each module has a `main(arguments)`, and is imported only when its command is run.
COMMANDS = {
    "train": (
        "ma_experiments.commands.train",
        "train a scheduler and compare it with the baselines",
    ),
    "evaluate": ("ma_experiments.commands.evaluate", "compare policies on the same drops"),
    "benchmark": (
        "ma_experiments.commands.studies.benchmark",
        "play your agents on a suite of settings, beside tuned rules",
    ),
    "tune": ("ma_experiments.commands.tune", "search for the best parameters of baselines"),
    "capacity": ("ma_experiments.commands.capacity", "find how many users each policy satisfies"),
    "figures": ("ma_experiments.commands.figures", "make the paper's figures and check its claims"),
    "leaderboard": (
        "ma_experiments.commands.studies.leaderboard",
        "rank the built-in policies on each task",
    ),
    "link-study": (
        "ma_experiments.commands.studies.link_study",
        "show on which links the shipped agent beats the best rule",
    ),
    "shapes": ("ma_experiments.commands.studies.shapes", "compare shapes of the same 128 antennas"),
    "hardware": (
        "ma_experiments.commands.studies.hardware",
        "check the paper's claims on hybrid beams and module limits",
    ),
    "inspect": ("ma_experiments.commands.inspection", "show what a file of yours holds"),
    "render": ("ma_experiments.commands.render", "animate an episode as a GIF"),
    "dataset": ("ma_experiments.commands.dataset", "export episodes as a Minari dataset"),
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Hand the remaining arguments to the command that the first one names."""
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser(prog="ma-gym", description="Scheduling in modular-array MIMO.")
    parser.add_argument("--version", action="version", version=version_line())
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    name = parser.parse_args(arguments[:1]).command
    importlib.import_module(COMMANDS[name][0]).main(arguments[1:], prog=f"ma-gym {name}")
