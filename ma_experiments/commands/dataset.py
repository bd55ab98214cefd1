"""`ma-gym dataset`."""

from collections.abc import Sequence
from dataclasses import dataclass

from ma_experiments.commands.console import plain_errors, progress_bar
from ma_experiments.commands.flags import parse_with_environment
from ma_experiments.datasets import export_dataset


@dataclass(frozen=True)
class Options:
    """Export a policy's episodes as a Minari dataset, in MINARI_DATASETS_PATH or ~/.minari."""

    policy: str
    """A baseline ({baselines}), a shipped agent ({agents}), the folder of a saved agent, or
    module:function."""
    dataset_id: str
    """Such as mimo/zfs-v0. An id that exists is refused."""
    episodes: int = 100
    """About 0.7 MB each on the default task. --actions says what a step is."""
    noise: float = 0
    """From 0 to 1. On priorities and controls, the standard deviation of normal noise, in units of
    half the action's range. On admissions, the chance of a random allowed action."""
    user_rewards: bool = False
    """Also record each user's part of the reward."""
    seed: int = 0
    """Which training drops, and which noise."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        given = parse_with_environment(Options, arguments, prog)
        with progress_bar("Playing") as progress:
            dataset = export_dataset(progress=progress, **given)
        print(
            f"Saved {dataset.total_steps:,} steps. Load them: minari.load_dataset({dataset.id!r})"
        )
        print(f"They are in {dataset.storage.data_path.parent}")
