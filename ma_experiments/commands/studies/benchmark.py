"""`ma-gym benchmark`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ma_experiments.benchmarking.protocol import DEFAULT_ENV, benchmark
from ma_experiments.benchmarking.suites import VERSION
from ma_experiments.commands.console import plain_errors, progress_bar
from ma_experiments.commands.parsing.flags import Workers, parse
from ma_experiments.evaluation.runner import DEFAULT_TIMEOUT_S


@dataclass(frozen=True)
class Options(Workers):
    """Play policies on an id's default setting and on unseen ones, beside rules tuned for each."""

    env: str = DEFAULT_ENV
    """The id of the task."""
    policies: tuple[str, ...] = ()
    """Named as for evaluate. Those with one label are the training seeds of one method: PPO=runs/1
    PPO=runs/2, or PPO=runs/*. By default the shipped agent."""
    out: Path = Path("results/benchmark")
    """Folder for the tables, the plots and each row's results. The same command continues a run."""
    suite: int = VERSION
    """The version of the suite."""
    rows: tuple[str, ...] = ()
    """The rows to play, such as default or load. By default all. Those in --out stay."""
    drops: int | None = None
    """Drops in each row. By default 100, or as many as --out has."""
    precision_percent: float | None = None
    """In place of --drops: how precise each ratio is to be, in percent of it. A pilot on other
    drops then sizes each row."""
    slots: tuple[str, ...] = ()
    """The training budget of a method whose agents do not record it, as in PPO=2e6."""
    reference: str | None = None
    """The label that the others are compared with. By default the id's rule."""
    scene: Path | None = None
    """On the NR task, the file right.npz of examples/sionna_rt_city.py. It adds a row."""
    trace: Path | None = None
    """On version 1 of the NR task, the file vp_30mbps_60fps.csv of ns-3-vr-app. It adds a row."""
    timeout_s: float = DEFAULT_TIMEOUT_S
    """How long your own policy may take over one slot."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        given = vars(parse(Options, arguments, prog))
        given |= {"version": given.pop("suite"), "slots": dict(map(_budget, given["slots"]))}
        with progress_bar("Evaluating") as progress:
            standings = benchmark(progress=progress, **given)
        print(f"{standings.markdown()}\nSaved in {given['out']}")


def _budget(text: str) -> tuple[str, float]:
    label, _, count = text.rpartition("=")
    try:
        return label, float(count)
    except ValueError:
        raise ValueError(
            f"--slots takes a label and a number, as in PPO=2e6; got {text!r}"
        ) from None
