"""The sum spectral efficiency of several shapes of the same antennas, with a sketch of each."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from ma_experiments.evaluation.comparison import evaluate
from ma_experiments.evaluation.journal import refuse_foreign_report, stored_rows
from ma_experiments.evaluation.policies import labelled
from ma_experiments.evaluation.report.style import SUM_SE_LABEL, figure
from ma_experiments.evaluation.results import Results
from ma_experiments.evaluation.sweep import open_to_tuning
from ma_gym import ModularArray
from ma_gym.common import checks
from ma_gym.common.files import write_atomically
from ma_gym.common.text import markdown_table, plot_label
from ma_gym.envs.parts.front_view import draw_modules
from ma_gym.radio.shapes import ON_A_WALL, SHAPES

POLICIES = ("sus", "zfs", "pretrained", "rss", "fls", "dbs")

_SINGLE_MODULE_FACTOR = 5
_SKETCH_M = {"xlim": (-2.15, 2.15), "ylim": (-1, 1)}  # All the sketches have one scale.


def compare_shapes(
    out: str | os.PathLike[str],
    *,
    shapes: Sequence[str] = tuple(SHAPES),
    policies: Sequence[str] = POLICIES,
    snr_db: float = 25,
    **keywords: Any,
) -> str:
    """Evaluate schedulers on each shape, with their thresholds tuned for it on other drops.

    Args:
        out: The folder. It gets shapes.md, .png and .pdf, and a folder of results for each shape.
            The same call continues a run there. The shapes that it holds already stay in the
            table and are continued too, so other settings than theirs are refused.
        shapes: Names out of `ma_gym.radio.shapes.SHAPES`.
        policies: Their names, as `evaluate` takes them. The others are compared with the first.
        snr_db: Transmit power over noise power.
        **keywords: Those of `evaluate`, such as `drops`, and settings that all the shapes share.
            By default the array is 10 m high, tilted by 12° and directional.

    Returns:
        The table, in Markdown.
    """
    names = [checks.choice("a shape", name, SHAPES) for name in dict.fromkeys(shapes)]
    if not names or not policies:
        raise ValueError("Name at least one shape and one policy")
    labels = labelled(policies)
    common: dict[str, Any] = {"snr_db": checks.snr_db(snr_db), "tune": bool(open_to_tuning(labels))}
    common |= {"reference": next(iter(labels))} | ON_A_WALL | keywords
    refuse_foreign_report(Path(out, "shapes.md"), (Path(out, name) for name in SHAPES))
    stored = [name for name in SHAPES if stored_rows(Path(out, name))]
    results = {  # The stored shapes come first, so that a refusal comes before any new work.
        name: evaluate(labels, out=Path(out, name), **SHAPES[name], **common)
        for name in dict.fromkeys(stored + names)
    }
    order = names if len(names) == len(results) else [name for name in SHAPES if name in results]
    results = {name: results[name] for name in order}
    write_atomically(Path(out, "shapes.md"), page := _table(results))
    _draw(results, Path(out, "shapes"))
    return page


def _table(results: Mapping[str, Results]) -> str:
    first = next(iter(results.values()))
    point, reference = first.points[0], first.reference
    rows = [
        [f"{reference} (bit/s/Hz)", *(f"{r.mean(reference, point):.1f}" for r in results.values())]
    ]
    for label in first.scores(point):
        if label != reference:
            gaps = (f"{each.percent_above(label, point):+.1f}" for each in results.values())
            rows.append([f"{label} vs {reference} (%)", *gaps])
    return markdown_table([first.place(point), *results], rows)


def _draw(results: Mapping[str, Results], stem: Path) -> None:
    first = next(iter(results.values()))
    point = first.points[0]
    labels = list(first.scores(point))
    with figure(stem, 0.4 + len(results) * max(0.85, 0.25 + 0.12 * len(labels))) as drawing:
        panels = drawing.subplots(len(results), 2, sharex="col", squeeze=False)
        for (sketch, bars), (name, each) in zip(panels, results.items(), strict=True):
            _sketch(sketch, name)
            values, margins = zip(*(each.mean(label, point)[:2] for label in labels), strict=True)
            bars.barh(range(len(labels)), values, xerr=margins, color="0.7")
            bars.set_yticks(range(len(labels)), [plot_label(label[-20:]) for label in labels])
            bars.invert_yaxis()
        panels[-1, 0].set_xlabel("y (m)")
        panels[-1, 1].set_xlabel(f"{SUM_SE_LABEL}, {first.place(point)}")


def _sketch(axes: Axes, name: str) -> None:
    array = ModularArray(**SHAPES[name])
    factor = draw_modules(axes, array, _SINGLE_MODULE_FACTOR if array.num_modules == 1 else None)
    size = f"{array.num_modules} × ({array.module_rows} × {array.module_columns})"
    axes.set_title(f"{name}: {size}" + f", enlarged {factor}×" * (factor > 1), fontsize=7)
    axes.set_aspect("equal", adjustable="box")
    axes.set(yticks=[], **_SKETCH_M)
    axes.grid(False)
