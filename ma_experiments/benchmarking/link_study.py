"""Where learning's lead over the best rule survives, from an ideal link to version 0 of NR."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ma_experiments.benchmarking.report import draw_ratios, save_tables
from ma_experiments.benchmarking.rows import Row, choose_rows, play_rows
from ma_experiments.benchmarking.standings import Method, Standings
from ma_experiments.benchmarking.suites import NR_V0, WALKING_ON_V0, rows_of_files, suite, tuned_row
from ma_gym import Measure
from ma_gym.envs.task import env_type

LINK_STUDY_DROPS = 100

_IDEAL = "ModularMIMOSchedTraffic-v1"
_FRESH: dict[str, Any] = {"num_subbands": 1, "sounding_period": 1}
_EXACT: dict[str, Any] = {"num_subbands": 1, "csi_error_db": None}
_TO_THE_PRESET: Sequence[tuple[str, str, dict[str, Any]]] = (
    ("radio", "36 dBm, 100 MHz, 32 layers", _EXACT | {"link": "shannon", "num_users": 236}),
    ("mcs", "+ MCS table, block errors", _EXACT | {"num_users": 135}),
    ("errors", "+ channel errors", _FRESH | {"num_users": 79}),
    ("sounding", "+ sounding period, walking", WALKING_ON_V0 | {"num_subbands": 1}),
    ("subbands", "+ 4 subbands", WALKING_ON_V0),
    ("preset", "Preset: users stand still", {}),
)


def link_rows(scene: Path = Path()) -> list[Row]:
    """Each has a load at which its "rule" misses 1 to 5% of the frames, and the shipped "agent"."""
    rows = [tuned_row(_IDEAL, "ideal", "Ideal link, 0 dBm", {})]
    rows += [tuned_row(NR_V0, *row) for row in _TO_THE_PRESET]
    rows += [*suite(NR_V0)[2:], *rows_of_files(NR_V0, scene, Path())]
    return [_against_the_agent(row) for row in rows]


def _against_the_agent(row: Row) -> Row:
    (rule,) = row.rules.values()
    return row._replace(rules={"rule": rule, "agent": env_type(row.env).shipped_agent})


def link_study(
    out: str | os.PathLike[str],
    *,
    rows: Sequence[str] = (),
    scene: str | os.PathLike[str] | None = None,
    drops: int = LINK_STUDY_DROPS,
    **keywords: Any,
) -> str:
    """Save link_study.md and its plot in `out`, and return the table. See `benchmark`."""
    every, stem = link_rows(Path(scene or "")), Path(out, "link_study")
    chosen = choose_rows(every, rows, {"scene": scene})
    with warnings.catch_warnings():  # One flat band of 100 MHz is among the idealisations.
        warnings.filterwarnings("ignore", "bandwidth_hz is above")
        scores = play_rows(every, chosen, stem.with_suffix(".md"), {}, drops, **keywords)
    held, methods = [r for r in every if r.name in scores], {k: Method([k]) for k in every[0].rules}
    standings = Standings(held, scores, methods, "rule", Measure.of(env_type(NR_V0).objective))
    draw_ratios(standings, stem)
    return save_tables(standings, stem)
