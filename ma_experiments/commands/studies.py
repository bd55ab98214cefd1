"""The commands that each answer one question with a table and a plot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from ma_experiments.benchmarking.leaderboard import make_leaderboard
from ma_experiments.benchmarking.link_study import LINK_STUDY_DROPS, link_study
from ma_experiments.benchmarking.protocol import DEFAULT_ENV, benchmark
from ma_experiments.benchmarking.shapes import POLICIES, compare_shapes
from ma_experiments.benchmarking.suites import VERSION
from ma_experiments.commands.console import plain_errors, progress_bar
from ma_experiments.commands.flags import Workers, parse
from ma_experiments.evaluation.own_drops import DEFAULT_DROPS
from ma_experiments.evaluation.runner import DEFAULT_TIMEOUT_S
from ma_experiments.paper.hardware import HARDWARE_DROPS, compare_hardware
from ma_gym.radio.shapes import ON_A_WALL, SHAPES


class Study(Workers):
    """A subclass's fields are its flags. Its `run` takes them as keywords, and returns a table."""

    run: ClassVar[Callable[..., str]]

    @classmethod
    def main(cls, arguments: Sequence[str], prog: str) -> None:
        """Run the command."""
        with plain_errors():
            given = vars(parse(cls, arguments, prog))
            with progress_bar("Evaluating") as progress:
                table = cls.run(progress=progress, **given)
            print(f"{table}\nSaved in {given['out']}")


@dataclass(frozen=True)
class Benchmark(Study):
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

    @staticmethod
    def run(suite: int, slots: Sequence[str], **others: Any) -> str:
        return benchmark(version=suite, slots=dict(map(_budget, slots)), **others).markdown()


def _budget(text: str) -> tuple[str, float]:
    label, _, count = text.rpartition("=")
    try:
        return label, float(count)
    except ValueError:
        raise ValueError(
            f"--slots takes a label and a number, as in PPO=2e6; got {text!r}"
        ) from None


@dataclass(frozen=True)
class Leaderboard(Study):
    """Rank the baselines and agents that suit each task."""

    out: Path = Path("results/leaderboard")
    """Folder for the page and each id's results. The same command continues a run there."""
    policies: tuple[str, ...] = ()
    """Your own, named as for evaluate. Each is ranked on the tasks that it can play."""
    drops: int = DEFAULT_DROPS
    """The drops are env.reset(seed=0), env.reset(seed=1), ..."""

    run = make_leaderboard


@dataclass(frozen=True)
class LinkStudy(Study):
    """Compare the shipped agent with the best rule, from an ideal link to version 0 of NR."""

    out: Path = Path("results/link-study")
    """Folder for the table, the plot and each row's results. The same command continues a run."""
    rows: tuple[str, ...] = ()
    """The rows to run, such as ideal or preset. By default all. Those in --out stay."""
    scene: Path | None = None
    """The file right.npz of examples/sionna_rt_city.py. It adds a row of ray-traced channels."""
    drops: int = LINK_STUDY_DROPS
    """Drops in each row."""

    run = link_study


@dataclass(frozen=True)
class Shapes(Study):
    """Draw the sum spectral efficiency of several shapes of the same 128 antennas."""

    out: Path = Path("results/shapes")
    """Folder for the table, the plot and each shape's results. The same command continues a run."""
    shapes: tuple[str, ...] = tuple(SHAPES)
    """Which shapes. Those that --out holds already stay in the table."""
    policies: tuple[str, ...] = POLICIES
    """As for evaluate. The others are compared with the first. Thresholds are tuned."""
    snr_db: float = 25
    """Transmit power over noise power."""
    drops: int = DEFAULT_DROPS
    """Drops for each shape."""
    height_m: float = ON_A_WALL["height_m"]
    """Height of the array's centre."""
    user_height_m: float = ON_A_WALL["user_height_m"]
    """Height of every user."""
    downtilt_deg: float = ON_A_WALL["downtilt_deg"]
    """How far each module is turned down."""
    element_pattern: str = ON_A_WALL["element_pattern"]
    """tr38901 or isotropic."""

    run = compare_shapes


@dataclass(frozen=True)
class Hardware(Study):
    """Draw the sum spectral efficiency against the SNR and the module size: with digital beams,
    with a limit on each module's power, and with hybrid beamforming. Check the paper's claims."""

    out: Path = Path("results/hardware")
    """Folder for the plots, their data and the claims. The same command continues a run."""
    drops: int = HARDWARE_DROPS
    """Drops at each point."""
    seed: int = 0
    """Which drops."""

    run = compare_hardware
