"""The sum spectral efficiency of several shapes of the same antennas, with a sketch of each."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from ma_experiments.benchmarking.report import save_tables
from ma_experiments.benchmarking.rows import Row, choose_rows, play_rows
from ma_experiments.benchmarking.standings import Method, Standings
from ma_experiments.evaluation.journal import stored_rows
from ma_experiments.evaluation.own_drops import DEFAULT_DROPS
from ma_experiments.evaluation.policies import labelled
from ma_experiments.evaluation.report.style import SUM_SE_LABEL, draw_bars, figure
from ma_experiments.evaluation.report.tables import shown
from ma_experiments.evaluation.runner import Scores
from ma_experiments.evaluation.sweep import open_to_tuning
from ma_gym import ModularArray
from ma_gym.common import checks
from ma_gym.envs.measures import SUM_SE
from ma_gym.envs.parts.front_view import draw_modules
from ma_gym.envs.registration import DEFAULT_ID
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
    drops: int = DEFAULT_DROPS,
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
        drops: For each shape.
        **keywords: Those of `evaluate`, such as `workers`, and settings that all the shapes share.
            By default the array is 10 m high, tilted by 12° and directional.

    Returns:
        The table, in Markdown.
    """
    if not shapes or not policies:
        raise ValueError("Name at least one shape and one policy")
    labels, stem = labelled(policies), Path(out, "shapes")
    rows = [Row(name, name, DEFAULT_ID, shape, labels) for name, shape in SHAPES.items()]
    # The stored shapes come first, so that a refusal comes before any new work.
    stored = [name for name in SHAPES if stored_rows(stem.with_name(name))]
    chosen = choose_rows(rows, [*stored, *shapes], {})
    common: dict[str, Any] = {"snr_db": checks.snr_db(snr_db), "tune": bool(open_to_tuning(labels))}
    scores = play_rows(
        rows, chosen, stem.with_suffix(".md"), {}, drops, **common | ON_A_WALL | keywords
    )
    held, methods = [row for row in rows if row.name in scores], {k: Method([k]) for k in labels}
    reference = keywords.get("reference") or next(iter(labels))
    _draw(scores, snr_db, stem)
    return save_tables(Standings(held, scores, methods, reference, SUM_SE), stem)


def _draw(results: Mapping[str, Scores], snr_db: float, stem: Path) -> None:
    labels = list(next(iter(results.values())))
    with figure(stem, 0.4 + len(results) * max(0.85, 0.25 + 0.12 * len(labels))) as drawing:
        panels = drawing.subplots(len(results), 2, sharex="col", squeeze=False)
        for (sketch, bars), (name, each) in zip(panels, results.items(), strict=True):
            _sketch(sketch, name)
            draw_bars(bars, {label: shown(each[label], SUM_SE) for label in labels})
        panels[-1, 0].set_xlabel("y (m)")
        panels[-1, 1].set_xlabel(f"{SUM_SE_LABEL}, SNR {snr_db:g} dB")


def _sketch(axes: Axes, name: str) -> None:
    array = ModularArray(**SHAPES[name])
    factor = draw_modules(axes, array, _SINGLE_MODULE_FACTOR if array.num_modules == 1 else None)
    size = f"{array.num_modules} × ({array.module_rows} × {array.module_columns})"
    axes.set_title(f"{name}: {size}" + f", enlarged {factor}×" * (factor > 1), fontsize=7)
    axes.set_aspect("equal", adjustable="box")
    axes.set(yticks=[], **_SKETCH_M)
    axes.grid(False)
