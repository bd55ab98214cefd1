"""`ma-gym tune`."""

import math
import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ma_experiments.commands.console import plain_errors, progress_bar
from ma_experiments.commands.flags import Workers, parse_with_environment
from ma_experiments.evaluation.statistics import Estimate
from ma_experiments.evaluation.tuning import (
    DEFAULT_DROPS,
    DEFAULT_SPREAD,
    Tuned,
    tunable_names,
    tune,
)
from ma_experiments.evaluation.tuning_checkpoint import FOUND_FILE
from ma_gym import Measure
from ma_gym.common import checks
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import find_task


@dataclass(frozen=True)
class Options(Workers):
    """Search for the best parameters of baselines, on tuning drops."""

    policies: tuple[str, ...] = ()
    """Baselines, with the values to start from if you like: rss:threshold=0.5. By default the
    task's rivals that have parameters."""
    search: str | None = None
    """cma for CMA-ES, or pairs for the search that trains agents. By default cma, and pairs for
    link-index."""
    keep: tuple[str, ...] = ()
    """Parameters that keep their starting values, such as 'power_*'."""
    drops: int = DEFAULT_DROPS
    """New drops in each round."""
    rounds: int | None = None
    """Rounds of the search. By default 5 for each parameter."""
    first_spread: float = DEFAULT_SPREAD
    """How far the first candidates lie from the start, as a share of each parameter's range."""
    seed: int = 0
    """Which tuning drops, and the search's own random numbers."""
    out: Path | None = Path("results/tuning")
    """Folder for the checkpoints and results, with a subfolder for each search. The same command
    continues a search there. None keeps nothing."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        given = parse_with_environment(Options, arguments, prog)
        given.setdefault("out", Options.out)
        task, names = find_task(given.get("env", DEFAULT_ID)), tunable_names()
        policies = given.pop("policies", ()) or [n for n in task.make().rivals if n in names]
        if not policies:
            raise ValueError(f"Name what to tune with --policies: any of {', '.join(names)}")
        for policy in policies:
            checks.choice("a policy to tune", policy.partition(":")[0], names)
        objective = Measure.of(task.env_type.objective)
        for policy in policies:
            with progress_bar(f"Tuning {policy.partition(':')[0]}") as progress:
                tuned = tune(policy, progress=progress, **given)
            before, after = (_shown(score, objective) for score in (tuned.before, tuned.after))
            print(f"{tuned.policy}\n  {objective.heading}: {after}, from {before}", flush=True)
            print(*_verdict(tuned, objective), sep="\n", file=sys.stderr)


def _verdict(tuned: Tuned, objective: Measure) -> Iterator[str]:
    """Which of the two the closing comparison favours, and how to use the search's result."""
    gain = objective.sign * (tuned.found_score.value - tuned.before.value)
    favoured = "the search's result" if gain > 0 else "the start" if gain < 0 else "neither"
    yield f"The closing comparison favours {favoured}."
    if gain and math.isfinite((change := tuned.change_percent).value):
        doubt = "" if abs(change.value) > change.margin else ", which may be chance"
        yield f"The search changed the score by {change:+.2f}%{doubt}."
    if tuned.policy != tuned.found:
        yield f"The search's result scores {_shown(tuned.found_score, objective)}: {tuned.found}"
    if tuned.folder is not None:
        path = shlex.quote(str(tuned.folder / FOUND_FILE))
        yield f'To evaluate the search\'s result: --policies "tuned=$(cat {path})"'


def _shown(score: Estimate, objective: Measure) -> str:
    return f"{score.times(objective.scale):.{objective.decimals}f}"
