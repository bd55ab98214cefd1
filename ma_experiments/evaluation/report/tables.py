"""The table that compares policies on the same drops."""

from collections.abc import Mapping, Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from agents.playing import Score
from ma_experiments.evaluation.report.words import short_names
from ma_experiments.evaluation.statistics import Estimate, column, compare, estimate, interval_text
from ma_gym import Measure
from ma_gym.envs.env import TaskEnv
from ma_gym.envs.measures import TIME, WEIGHTED_SUM_SE, saved
from ma_gym.envs.registration import ENTRY_POINTS
from ma_gym.envs.task import env_type

Scored = Mapping[str, Sequence[Score]]


def comparison_table(
    scores: Scored, reference: str, title: str, task: type[TaskEnv] | None = None
) -> Table:
    """`comparison`, to print with rich. By default `task` is the one that has these measures."""
    title = f"{title}, {intervals_of(scores[reference])}"
    return rich_table(title, *comparison(scores, reference, task or task_of(scores)))


def intervals_of(scores: Sequence[Score]) -> str:
    """The words in a title that describe the confidence intervals of these episodes."""
    return interval_text(len(column(scores, "seconds")))


def rich_table(title: str, head: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    """A table to print with rich. Its cells are plain text, and are never read as markup."""
    table = Table(title=Text(title), box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, text in enumerate(head):
        table.add_column(Text(text), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def comparison(
    scores: Scored, reference: str, task: type[TaskEnv]
) -> tuple[list[str], list[list[str]]]:
    """The headings, and a row for each policy, best first. All must share the same drops."""
    objective = objective_of(scores, task)
    measures = saved(task, [row for rows in scores.values() for row in rows])
    others = [m for m in measures if m != objective and m not in task.not_in_table] + [TIME]
    values = {name: shown(rows, objective) for name, rows in scores.items()}
    tiny = 0 < abs(values[reference].value) <= 0.05
    spec = ".2e" if tiny else f".{objective.decimals}f"
    short = short_names(scores)
    head = ["policy", objective.heading, f"vs {short[reference]} (%)", *(m.heading for m in others)]
    return head, [
        [
            short[name],
            format(values[name], spec),
            f"{compare(scores[name], scores[reference], objective):+.2f}"
            if name != reference and values[reference].value
            else "",
            *(f"{shown(scores[name], m):.{m.decimals}f}" for m in others),
        ]
        for name in sorted(scores, key=lambda name: -objective.sign * values[name].value)
    ]


def objective_of(scores: Scored, task: type[TaskEnv]) -> Measure:
    """The task's objective, or the weighted sum-SE if the drops have weights."""
    weighted = any(WEIGHTED_SUM_SE in row for row in next(iter(scores.values())))
    return WEIGHTED_SUM_SE if weighted else Measure.of(task.objective)


def shown(scores: Sequence[Score], measure: Measure) -> Estimate:
    """A measure over all the episodes, in its unit."""
    return estimate(scores, measure).times(measure.scale)


def task_of(scores: Scored) -> type[TaskEnv]:
    """The registered task whose measures fit `scores` best."""
    names = set(next(iter(scores.values()))[0])
    return min(map(env_type, ENTRY_POINTS), key=lambda task: len(names ^ set(saved(task))))
