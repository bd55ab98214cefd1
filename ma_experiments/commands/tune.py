"""`ma-gym tune`."""

from collections.abc import Sequence
from dataclasses import dataclass

from ma_experiments.commands.console import plain_errors, progress_bar
from ma_experiments.commands.parsing.flags import Workers, parse_with_environment
from ma_experiments.evaluation.tuning import DEFAULT_DROPS, DEFAULT_SPREAD, tunable_names, tune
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


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        given = parse_with_environment(Options, arguments, prog)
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
            before, after = (
                f"{score.times(objective.scale):.{objective.decimals}f}"
                for score in (tuned.before, tuned.after)
            )
            print(f"{tuned.policy}\n  {objective.heading}: {after}, from {before}")
