"""Each task's policies, ranked on fixed seeds."""

import hashlib
import os
import warnings
from collections.abc import Callable, Container
from functools import partial
from pathlib import Path
from typing import Any

import baselines
from agents.playing import Score
from agents.storage import SHIPPED
from baselines.yardsticks.precoders import PRECODER_YARDSTICKS
from ma_experiments.evaluation.comparison import DEFAULT_DROPS, evaluate
from ma_experiments.evaluation.journal import paired_rows, refuse_foreign_report, stored_labels
from ma_experiments.evaluation.policies import Policies, resolve_all
from ma_experiments.evaluation.report.plots import draw_trade_off
from ma_experiments.evaluation.report.tables import comparison
from ma_experiments.evaluation.runner import PolicyError, Scores
from ma_gym.common.files import write_atomically
from ma_gym.common.text import markdown_code, markdown_table
from ma_gym.envs.registration import DEFAULT_ID, ENTRY_POINTS, entry_for
from ma_gym.envs.task import make_unwrapped

_BUILT_IN = (*baselines.NAMES, *SHIPPED, *PRECODER_YARDSTICKS)

_FAIR = "ModularMIMOSchedFair-v0"
_SIMPLE = ("greedy-all", "round-robin")  # With queues they beat most of the rules.
_YARDSTICKS = {
    DEFAULT_ID: ("semi-orthogonal", "swap", "dpc"),
    "ModularMIMOSchedNoisy-v0": ("swap", "pretrained"),
    "ModularMIMOSchedHybrid-v0": ("best-direction", "pretrained"),
    _FAIR: ("pretrained",),
    "ModularMIMOSchedTraffic-v0": _SIMPLE,
    "ModularMIMOSchedTraffic-v1": ("pretrained-traffic", *_SIMPLE),
    "ModularMIMOSchedNR-v0": (
        *("exp-rule", "log-rule", "m-lwdf", "proportional-fair", "max-weight"),
        "pretrained-traffic-v1",
    ),
    "ModularMIMOSchedNR-v1": ("feedback-index", "pretrained-nr"),
}
_NOT_RANKED = {_FAIR: ("sus", "rss", "zfs")}  # They leave users unserved, so all score 0.


def yardsticks_of(task: Any) -> tuple[str, ...]:
    """What is ranked beside the rivals of an environment, unless it declares `yardsticks`."""
    return entry_for(task, _YARDSTICKS, ())


def not_ranked_of(task: Any) -> tuple[str, ...]:
    """Its rivals that are left out, unless it declares `not_ranked`."""
    return entry_for(task, _NOT_RANKED, ())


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

    `policies` are ranked too, on each task that they can play. So are those that earlier calls
    have left in `out`, from their stored rows.
    """
    refuse_foreign_report(Path(out, "leaderboard.md"), (Path(out, name) for name in ENTRY_POINTS))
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
        scores |= _earlier_policies(folder, scores[results.reference], added)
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


def _earlier_policies(folder: Path, reference: list[Score], named: Container[str]) -> Scores:
    """The stored scores of the user's policies that are not `named` now. None of them is run."""
    scores: Scores = {}
    for own in sorted(folder.glob("own-*")):
        rows = paired_rows(own)
        if not rows or (label := rows[0]["policy"]) in named:
            continue
        if len(rows) == len(reference) and all(reference[0].keys() <= row.keys() for row in rows):
            scores[label] = rows
        else:
            warnings.warn(
                f"Not ranked on {folder.name}: the stored rows of {label!r} lack drops or columns "
                "that the others have. Name it in --policies again to complete them.",
                stacklevel=3,
            )
    return scores
