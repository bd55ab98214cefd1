"""Every baseline and shipped agent on every id, on fixed seeds."""

import os
from collections.abc import Callable
from pathlib import Path

import agents
import baselines
from agents.playing import CapacityBound, runs_directly
from agents.storage import SHIPPED
from ma_experiments.evaluation.comparison import DEFAULT_DROPS, evaluate
from ma_gym.common.files import write_atomically
from ma_gym.common.text import markdown_table
from ma_gym.envs.registration import ENTRY_POINTS
from ma_gym.envs.task import make_unwrapped


def make_leaderboard(
    out: str | os.PathLike[str],
    *,
    drops: int = DEFAULT_DROPS,
    workers: int | None = None,
    dask: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> str:
    """Evaluate each id into a folder of `out`. Save the table there as Markdown, and return it."""
    scripted = [name for name in baselines.NAMES if name != "exhaustive"]  # K is too large for it.
    labels = [*SHIPPED, *scripted, "dpc"]
    head, rows = ["policy"], {label: [f"`{label}`"] for label in labels}
    for env_id in ENTRY_POINTS:
        env = make_unwrapped(env_id)
        fitting = [n for n in SHIPPED if set(agents.load(n).features) <= set(env.feature_names)]
        names = fitting + scripted + ["dpc"] * runs_directly(CapacityBound(), env)
        folder = Path(out, env_id)
        results = evaluate(
            names,
            env=env_id,
            drops=drops,
            out=folder,
            workers=workers,
            dask=dask,
            progress=progress,
        )
        point = (env.settings.snr_db, env.objective)
        head += [f"{env_id}: {env.objective}", f"vs `{results.reference}` (%)"]
        for label, cells in rows.items():
            cells.append(f"{results.mean(label, *point):.3f}" if label in names else "")
            compared = label in names and label != results.reference
            cells.append(f"{results.percent_above(label, *point):+.2f}" if compared else "")
    table = markdown_table(head, rows.values())
    write_atomically(Path(out, "leaderboard.md"), table)
    return table
