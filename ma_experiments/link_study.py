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
from ma_experiments.link_study_rows import (
    CONTROLLED,
    CONTROLLED_ROWS,
    PRESET,
    ROWS,
    Row,
    scene_row,
    trace_row,
)
from ma_experiments.link_study_tuned import TUNED, controlled_rules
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
        linear, linear_share: On version 1, the same two for `link-index` in place of the rule.
    """

    row: Row
    load: str
    rule: Estimate
    agent: Estimate
    share: Estimate
    linear: Estimate | None = None
    linear_share: Estimate | None = None

    @property
    def winner(self) -> str:
        """Who misses fewer frames, of the agent and the better baseline, unless it is not clear."""
        rival, share = "rule", self.share
        if self.linear_share is not None and self.linear_share.value > share.value:
            rival, share = "link-index", self.linear_share
        if abs(share.value - 1) > share.margin:
            return "agent" if share.value < 1 else rival
        return "neither"


def link_study(
    out: str | os.PathLike[str],
    *,
    env: str = PRESET,
    rows: Sequence[str] = (),
    scene: str | os.PathLike[str] | None = None,
    trace: str | os.PathLike[str] | None = None,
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
        env: The id of a version of the NR task. Each has its own rows.
        rows: The names of the rows to run. By default all.
        scene: The file right.npz of examples/sionna_rt_city.py. It adds a row.
        trace: On version 1, the file vp_30mbps_60fps.csv of ns-3-vr-app. It adds a row.
        drops: The number of drops in each row.
        workers: Processes to use. By default one for each core.
        dask: The address of a Dask scheduler to run on instead.
        progress: Called with the work done in the present row, and its total.

    Returns:
        The table, in Markdown.
    """
    is_controlled = checks.choice("env", env, (PRESET, CONTROLLED)) == CONTROLLED
    if trace is not None and not is_controlled:
        raise ValueError(f"The row of a trace needs --env {CONTROLLED}")
    known = {row.name: row for row in (CONTROLLED_ROWS if is_controlled else ROWS)}
    of_files = [("trace", trace, trace_row(Path(trace or "")))] * is_controlled
    of_files.append(("scene", scene, scene_row(Path(scene or ""), env)))
    every_row = (*known.values(), *(row for *_, row in of_files))  # A stored row needs no file.
    for flag, file, row in of_files:
        if file is not None:
            known[row.name], rows = row, [*rows, row.name] if rows else ()
            make_unwrapped(row.env, **row.settings)  # A bad file shows before any work starts.
        elif row.name in rows:
            raise ValueError(f"The row {row.name} needs --{flag}, and the file that its help names")
    chosen = [known[checks.choice("a row", name, known)] for name in dict.fromkeys(rows or known)]
    keywords = {"drops": drops, "workers": workers, "dask": dask, "progress": progress}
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
        rules = controlled_rules(row.name) if row.env == CONTROLLED else {"rule": rule}
        policies = rules | {"agent": env.shipped_agent}
        evaluate(policies, env=row.env, out=out, **row.settings, **keywords)
    return _stored_outcome(row, out)


def _stored_outcome(row: Row, folder: Path) -> Outcome:
    task, settings = env_type(row.env), stored_settings(folder)
    rows, missed = paired_rows(folder), str(task.objective)

    def against(label: str) -> tuple[Estimate, Estimate]:
        results = Results(rows, label, task)
        above = results.percent_above("agent", point := results.points[0], missed).times(0.01)
        return results.mean(label, point, missed).times(100), above._replace(value=1 + above.value)

    results = Results(rows, "rule", task)
    agent = results.mean("agent", results.points[0], missed).times(100)
    rate = "trace" if settings.get("trace") else f"{settings['bitrate_bps'] / 1e6:g}"
    (rule, share), linear = against("rule"), against("linear") if row.env == CONTROLLED else ()
    return Outcome(row, f"{settings['num_users']} × {rate}", rule, agent, share, *linear)


def table(outcomes: Sequence[Outcome]) -> str:
    """The outcomes as a table of Markdown."""
    columns = {"rule misses (%)": "rule", "agent misses (%)": "agent", "share": "share"}
    if outcomes[0].linear is not None:
        columns = {"conventional misses (%)": "rule", "link-index misses (%)": "linear"}
        columns |= {"agent misses (%)": "agent", "share of conventional's": "share"}
        columns |= {"share of link-index's": "linear_share"}
    cells = (
        [
            each.row.label,
            each.load,
            *(f"{getattr(each, field):.2f}" for field in columns.values()),
            "yes" if each.row.is_trained_for else "no",
            each.winner,
        ]
        for each in outcomes
    )
    return markdown_table(["link", "users × Mbit/s", *columns, "trained for it", "winner"], cells)


def _draw(outcomes: Sequence[Outcome], stem: Path) -> None:
    panels = {"share": "Missed frames, agent / rule"}
    if outcomes[0].linear is not None:
        panels = {"share": "Agent / conventional", "linear_share": "Agent / link-index"}
    with figure(stem, height_inches=1 + 0.22 * len(outcomes)) as drawing:
        row_of_axes = drawing.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, (field, title) in zip(row_of_axes, panels.items(), strict=True):
            _draw_shares(axes, outcomes, field)
            if len(panels) > 1:  # Its shares span two orders of magnitude.
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter("{x:g}")
                axes.xaxis.set_minor_formatter("")
            axes.set(xlabel=title, ylim=(len(outcomes) - 0.5, -0.5))
        first = row_of_axes[0]
        first.set_yticks(range(len(outcomes)), [plot_label(each.row.label) for each in outcomes])
        entries = first.get_legend_handles_labels()
        drawing.legend(*entries, loc="outside upper right", ncols=2, frameon=False)


def _draw_shares(axes: Any, outcomes: Sequence[Outcome], field: str) -> None:
    axes.axvline(1, color="0.4", linewidth=0.8)
    for is_trained, label, face in ((True, "trained for it", "k"), (False, "not trained", "w")):
        places = [i for i, each in enumerate(outcomes) if each.row.is_trained_for == is_trained]
        values, margins = ([getattr(outcomes[i], field)[part] for i in places] for part in (0, 1))
        axes.errorbar(values, places, None, margins, "ko", mfc=face, capsize=2, label=label)
