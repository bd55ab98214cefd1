"""`ma-gym evaluate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ma_experiments.commands.console import plain_errors, progress_bar, show
from ma_experiments.commands.flags import parse_with_environment
from ma_experiments.commands.shared import Workers
from ma_experiments.evaluation.comparison import evaluate
from ma_experiments.evaluation.runner import DEFAULT_TIMEOUT_S


@dataclass(frozen=True)
class Options(Workers):
    """Compare policies on the same drops."""

    policies: tuple[str, ...] | None = None
    """By default the baselines that suit the task. The baselines are {baselines}; they take
    parameters as in rss:threshold=0.5. The shipped agents are {agents}. You can also name the
    capacity bound dpc, the folder of a saved agent, module:function, path/to/file.py:function, or
    sb3:model.zip, which is unpickled."""
    snr_db: tuple[float, ...] | None = None
    """One or more SNRs. By default the environment's."""
    drops: int | None = None
    """Drops of users at each SNR. By default 200, or what goes evenly through your own."""
    seed: int = 0
    """Which drops."""
    reference: str | None = None
    """The policy that the others are compared with. By default the task's usual one, such as
    sus, or else the first."""
    out: Path | None = None
    """Folder for results.csv, a plot and the settings. The same command continues a run there."""
    timeout_s: float = DEFAULT_TIMEOUT_S
    """How long your own policy may take over one drop."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        given = vars(Options()) | parse_with_environment(Options, arguments, prog)
        with progress_bar("Evaluating") as progress:
            results = evaluate(progress=progress, **given)
        for snr_db in results.snrs_db:
            show(results.table(snr_db))
        reused = f"{results.reused:,} of {len(results.rows):,} rows were reused."
        saved = f"Saved in {given['out']}. {reused}"
        print(saved if given["out"] else "Add --out DIR to save the results.")
