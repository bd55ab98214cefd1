"""Each task's policies, ranked on fixed seeds."""

import hashlib
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import baselines
from agents.storage import SHIPPED
from baselines.yardsticks.precoders import PRECODER_YARDSTICKS
from ma_experiments.evaluation.comparison import DEFAULT_DROPS, evaluate
from ma_experiments.evaluation.journal import stored_labels
from ma_experiments.evaluation.policies import Policies, resolve_all
from ma_experiments.evaluation.report.plots import draw_trade_off
from ma_experiments.evaluation.report.tables import comparison
from ma_experiments.evaluation.runner import PolicyError
from ma_gym.common.files import write_atomically
from ma_gym.common.text import markdown_code, markdown_table
from ma_gym.envs.registration import ENTRY_POINTS
from ma_gym.envs.task import make_unwrapped

_BUILT_IN = (*baselines.NAMES, *SHIPPED, *PRECODER_YARDSTICKS)


def make_leaderboard(
    out: str | os.PathLike[str],
    *,
    policies: Policies = (),
    drops: int = DEFAULT_DROPS,
    workers: int | None = None,
    dask: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> str:
    """Evaluate each id into a folder of `out`. Save a page of Markdown there, and return it.

    `policies` are ranked too, on each task that they can play.
    """
    run = partial(evaluate, drops=drops, workers=workers, dask=dask, progress=progress)
    sections, added = [], resolve_all(policies)
    unranked = set(added)
    for env_id in ENTRY_POINTS:
        env, folder = make_unwrapped(env_id), Path(out, env_id)
        suitable = dict.fromkeys((env.shipped_agent, *env.rivals, *env.yardsticks))
        ranked = [name for name in suitable if name not in env.not_ranked]
        # A folder from an earlier release has more policies, and continues only with all of them.
        stored = [name for name in stored_labels(folder) if name in _BUILT_IN]
        results = run(list(dict.fromkeys(stored + ranked)), env=env_id, out=folder)
        snr_db = env.settings.snr_db
        scores = {name: rows for name, rows in results.scores(snr_db).items() if name in ranked}
        for label, policy in added.items():
            own = folder / f"own-{hashlib.sha256(label.encode()).hexdigest()[:8]}"
            try:
                scores |= run({label: policy}, env=env_id, out=own).scores(snr_db)
                unranked.discard(label)
            except PolicyError as error:
                warnings.warn(f"Not ranked on {env_id}: {error}", stacklevel=2)
        head, rows = comparison(scores, results.reference, type(env))
        table = markdown_table(head, ([markdown_code(name), *cells] for name, *cells in rows))
        sections.append(f"## {env_id}\n\n{table}")
        if env.trade_off is not None:
            draw_trade_off(scores, env.trade_off, results.place(snr_db), Path(out, env_id))
            sections.append(f"![The policies on {env_id}]({env_id}.png)\n")
    if unranked:
        raise PolicyError(f"Policy {min(unranked)!r} failed on every task")
    page = "\n".join(sections)
    write_atomically(Path(out, "leaderboard.md"), page)
    return page
