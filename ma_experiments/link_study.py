"""Where learning's lead over the best rule survives, as the link becomes realistic."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ma_experiments.evaluation.comparison import evaluate
from ma_experiments.evaluation.journal import paired_rows, refuse_foreign_report, stored_settings
from ma_experiments.evaluation.report.style import figure
from ma_experiments.evaluation.results import Results
from ma_experiments.evaluation.statistics import Estimate
from ma_experiments.link_study_rows import ROWS, Row, scene_row
from ma_experiments.link_study_tuned import TUNED
from ma_gym.common import checks
from ma_gym.common.files import write_atomically
from ma_gym.common.text import markdown_table, plot_label
from ma_gym.envs.task import env_type, make_unwrapped

DEFAULT_DROPS = 100


class Outcome(NamedTuple):
    """What one row gave, with 95% intervals.

    Attributes:
        row: The row.
        load: Its users, and the bit rate of each in Mbit/s.
        rule, agent: The frames that each missed, in percent.
        share: The agent's missed frames over the rule's, on the same drops.
    """

    row: Row
    load: str
    rule: Estimate
    agent: Estimate
    share: Estimate

    @property
    def winner(self) -> str:
        """Who misses fewer frames, unless the interval of `share` includes 1."""
        if abs(self.share.value - 1) > self.share.margin:
            return "agent" if self.share.value < 1 else "rule"
        return "neither"


def link_study(
    out: str | os.PathLike[str],
    *,
    rows: Sequence[str] = (),
    scene: str | os.PathLike[str] | None = None,
    drops: int = DEFAULT_DROPS,
    workers: int | None = None,
    dask: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> str:
    """Compare the shipped agent with the retuned rule in each row. Save a table and a plot.

    Args:
        out: The folder. It gets link_study.md, .png and .pdf, and a folder of results for each row.
            The same call continues a run there. The rows that it holds already stay in the table
            and the plot, with the drops that they have.
        rows: The names of the rows to run. By default all.
        scene: The file right.npz of examples/sionna_rt_city.py. It adds the row "scene".
        drops: The number of drops in each row.
        workers: Processes to use. By default one for each core.
        dask: The address of a Dask scheduler to run on instead.
        progress: Called with the work done in the present row, and its total.

    Returns:
        The table, in Markdown.
    """
    known = {row.name: row for row in ROWS}
    if scene is not None:
        known["scene"] = traced = scene_row(Path(scene))
        rows = [*rows, "scene"] if rows else ()
        make_unwrapped(traced.env, **traced.settings)  # A bad file shows before any work starts.
    elif "scene" in rows:
        raise ValueError("The row scene needs --scene, the file of examples/sionna_rt_city.py")
    chosen = [known[checks.choice("a row", name, known)] for name in dict.fromkeys(rows or known)]
    keywords = {"drops": drops, "workers": workers, "dask": dask, "progress": progress}
    every_row = (*ROWS, scene_row(Path(scene or "")))  # A stored row needs no file.
    refuse_foreign_report(Path(out, "link_study.md"), (Path(out, row.name) for row in every_row))
    outcomes = [compare_in(row, Path(out, row.name), **keywords) for row in chosen]
    held = [row for row in every_row if paired_rows(Path(out, row.name))]
    if len(held) > len(chosen):
        outcomes = [_stored_outcome(row, Path(out, row.name)) for row in held]
    write_atomically(Path(out, "link_study.md"), page := table(outcomes))
    _draw(outcomes, Path(out, "link_study"))
    return page


def compare_in(row: Row, out: Path, **keywords: Any) -> Outcome:
    """Evaluate one row into the folder `out`. The keywords are those of `evaluate`."""
    with warnings.catch_warnings():  # One flat band of 100 MHz is among the idealisations.
        warnings.filterwarnings("ignore", "bandwidth_hz is above")
        env = make_unwrapped(row.env, **row.settings)
        rule = ":".join(filter(None, (env.rivals[0], TUNED.get(row.name))))
        policies = {"rule": rule, "agent": env.shipped_agent}
        evaluate(policies, env=row.env, out=out, **row.settings, **keywords)
    return _stored_outcome(row, out)


def _stored_outcome(row: Row, folder: Path) -> Outcome:
    task, settings = env_type(row.env), stored_settings(folder)
    results = Results(paired_rows(folder), "rule", task)
    point, missed = results.points[0], str(task.objective)
    above = results.percent_above("agent", point, missed).times(0.01)
    rule, agent = (results.mean(label, point, missed).times(100) for label in ("rule", "agent"))
    load = f"{settings['num_users']} × {settings['bitrate_bps'] / 1e6:g}"
    return Outcome(row, load, rule, agent, above._replace(value=1 + above.value))


def table(outcomes: Sequence[Outcome]) -> str:
    """The outcomes as a table of Markdown."""
    head = [
        "link",
        "users × Mbit/s",
        "rule misses (%)",
        "agent misses (%)",
        "share",
        "trained for it",
        "winner",
    ]
    cells = (
        [
            each.row.label,
            each.load,
            *(f"{value:.2f}" for value in (each.rule, each.agent, each.share)),
            "yes" if each.row.is_trained_for else "no",
            each.winner,
        ]
        for each in outcomes
    )
    return markdown_table(head, cells)


def _draw(outcomes: Sequence[Outcome], stem: Path) -> None:
    with figure(stem, height_inches=1 + 0.22 * len(outcomes)) as drawing:
        axes = drawing.add_subplot()
        axes.axvline(1, color="0.4", linewidth=0.8)
        for is_trained, label, face in ((True, "trained for it", "k"), (False, "not trained", "w")):
            places = [i for i, each in enumerate(outcomes) if each.row.is_trained_for == is_trained]
            values, margins = ([outcomes[i].share[part] for i in places] for part in (0, 1))
            axes.errorbar(values, places, None, margins, "ko", mfc=face, capsize=2, label=label)
        axes.set_yticks(range(len(outcomes)), [plot_label(each.row.label) for each in outcomes])
        axes.set(xlabel="Missed frames, agent / rule", ylim=(len(outcomes) - 0.5, -0.5))
        drawing.legend(loc="outside upper right", ncols=2, frameon=False)
