"""`ma-gym render`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ma_experiments.animation import render_episode
from ma_experiments.commands.console import plain_errors
from ma_experiments.commands.flags import parse_with_environment
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import env_type


@dataclass(frozen=True)
class Options:
    """Animate one episode."""

    policy: str | None = None
    """A baseline ({baselines}), a shipped agent ({agents}), the folder of a saved agent, or
    module:function. By default the task's shipped agent."""
    out: Path = Path("episode.gif")
    """The GIF to write."""
    seed: int = 0
    """Which drop."""
    overwrite: bool = False
    """Replace the file if it exists."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        given = vars(Options()) | parse_with_environment(Options, arguments, prog)
        given["policy"] = given["policy"] or env_type(given.get("env", DEFAULT_ID)).shipped_agent
        render_episode(**given)
        print(f"Saved {given['out']}")
