"""Score policies on some cases of one task, and go on from the rows that a folder holds.

No digest can see all that a policy depends on: files, globals, libraries. So stored rows are
trusted only after some of them have been played again, with the same result.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from agents.playing import Policy
from ma_experiments.evaluation.journal import Equivalents, Journal, Key, Row, open_journal
from ma_experiments.evaluation.policies import code_fingerprint, fingerprint, is_built_in, pack
from ma_experiments.evaluation.runner import DEFAULT_TIMEOUT_S, Job, batches, run_jobs
from ma_gym.common.seeds import Purpose
from ma_gym.common.user_function import UserFunction
from ma_gym.envs.task import Task

_BATCHES_PER_REPLAY = 10  # With code of the user's, one batch in so many is played again.
_DROPS_OF_OURS = 2  # With ours alone, only a new version can have changed anything.
_TOLERANCE = 1e-6

_log = logging.getLogger("ma_experiments")


class Case(NamedTuple):
    """Some policies under some settings. `marks` are the columns that say so in its rows."""

    marks: dict[str, Any]
    settings: dict[str, Any]
    policies: dict[str, Policy]
    notes: Mapping[str, dict[str, Any]] = {}  # Further columns, for each policy.


class _Part(NamedTuple):
    case: int
    labels: tuple[str, ...]
    drops: range


@dataclass(frozen=True)
class Collection:
    """Every case on the same `drops` seeds. `together` lets a case's policies share each draw."""

    task: Task
    cases: Sequence[Case]
    drops: int
    seed: int
    workers: int | None = None
    dask: str | None = None
    purpose: Purpose = "report"
    timeout_s: float = DEFAULT_TIMEOUT_S
    together: bool = False

    def collect(
        self,
        folder: Path | None,
        identity: dict[str, Any],
        progress: Callable[[int, int], None],
        equivalents: Equivalents | None = None,
    ) -> tuple[list[Row], int]:
        """The rows, and how many of them `folder` had. Its run must have the same `identity`."""
        keys = [
            self._key(index, label, drop)
            for index, label in self._packed
            for drop in range(self.drops)
        ]
        policies = {k: policy for case in self.cases for k, policy in case.policies.items()}
        identity = identity | {
            "env_code": code_fingerprint(self.task.env_type),
            "policies": {k: folder and fingerprint(k, policy) for k, policy in policies.items()},
            "seed": self.seed,
        }
        marks = list(self.cases[0].marks) if self.cases else []

        def verify(journal: Journal, suspects: set[str]) -> None:
            if lacking := self._replay(journal, suspects, folder):
                self._replay(journal, lacking, folder)

        with open_journal(
            keys, folder, identity, self.drops, self.task.env_type, marks, verify, equivalents
        ) as journal:
            parts = list(self._unfinished(journal))
            reused = len(keys) - sum(len(part.labels) * len(part.drops) for part in parts)
            if reused:
                _log.warning(f"Reused {reused:,} of {len(keys):,} rows from {folder}.")
            progress(len(journal.finished), len(keys))
            for _, rows in self._run(parts):
                journal.add(rows)
                progress(len(journal.finished), len(keys))
        return journal.rows, reused

    @cached_property
    def _packed(self) -> dict[tuple[int, str], bytes]:
        """Each policy of each case. One that is in many cases is packed once."""
        places = {(i, k): p for i, case in enumerate(self.cases) for k, p in case.policies.items()}
        distinct = {id(policy): (label, policy) for (_, label), policy in places.items()}
        packed = {number: pack(*labelled) for number, labelled in distinct.items()}
        return {place: packed[id(policy)] for place, policy in places.items()}

    def _key(self, case: int, label: str, drop: int) -> Key:
        return label, *self.cases[case].marks.values(), drop

    def _unfinished(self, journal: Journal) -> Iterator[_Part]:
        for drops in batches(self.drops):
            for i, case in enumerate(self.cases):
                left = [
                    k for k in case.policies if self._key(i, k, drops[-1]) not in journal.finished
                ]
                if not self.together:
                    yield from (_Part(i, (label,), drops) for label in left)
                elif left:
                    yield _Part(i, tuple(left), drops)

    def _replay(self, journal: Journal, suspects: set[str], folder: Path | None) -> set[str]:
        """Raise unless a sample of the stored rows, and all those of `suspects`, come out again.

        Columns that the stored rows lack are added to them. Returns the policies that lacked any.
        """
        parts, lacking = list(self._samples(journal, suspects)), set()
        for part, rows in self._run(parts):
            (label,) = part.labels
            stored = [journal.finished[self._key(part.case, label, drop)] for drop in part.drops]
            for old, new in zip(stored, rows, strict=True):
                if change := _change(old, new):
                    raise FileExistsError(
                        f"{folder} holds other results: {label} was {change}, on drop "
                        f"{old['drop']}. The policy, the drops or the software have changed, or "
                        "the policy is not repeatable. Choose another --out."
                    )
            if rows[0].keys() - stored[0].keys():
                lacking.add(label)
                if label in suspects:
                    journal.add([new | old for old, new in zip(stored, rows, strict=True)])
        return lacking - suspects

    def _samples(self, journal: Journal, suspects: set[str]) -> Iterator[_Part]:
        """Each starts a batch, as a policy with a memory needs."""
        own_task = code_fingerprint(self.task.env_type) is not None
        for index, label in self._packed if journal.finished else ():
            case, stored = self.cases[index], []
            for drops in batches(self.drops):
                if count := sum(
                    self._key(index, label, drop) in journal.finished for drop in drops
                ):
                    stored.append(drops[:count])
            ours = is_built_in(case.policies[label]) and not own_task
            functions = [f for f in case.settings.values() if isinstance(f, UserFunction)]
            if label not in suspects and ours and not (functions or "generator" in case.settings):
                stored = [drops[:_DROPS_OF_OURS] for drops in stored[:1]]
            elif label not in suspects:
                stored = stored[::_BATCHES_PER_REPLAY]
            yield from (_Part(index, (label,), drops) for drops in stored)

    def _run(self, parts: Sequence[_Part]) -> Iterator[tuple[_Part, list[Row]]]:
        if not parts:  # A cluster need not be reached.
            return
        shared = self.seed, self.purpose, self.timeout_s, self.task
        jobs = [
            Job(
                self.task.id,
                self.cases[case].settings,
                {label: self._packed[case, label] for label in labels},
                drops,
                *shared,
            )
            for case, labels, drops in parts
        ]
        for index, scores in run_jobs(jobs, self.workers, self.dask):
            part = parts[index]
            case = self.cases[part.case]
            yield part, [row for k, found in scores.items() for row in _rows(k, case, part, found)]


def _rows(label: str, case: Case, part: _Part, scores: Iterable[Row]) -> Iterator[Row]:
    for drop, score in zip(part.drops, scores, strict=True):
        if (used := score["snr_db"]) != case.marks.get("snr_db", used):
            raise ValueError(f"snr_db has no effect here: drop {drop} has an SNR of {used:g} dB")
        start = {"policy": label, **case.marks, "snr_db": used, "drop": drop}
        yield start | score | case.notes.get(label, {})


def _change(old: Row, new: Row) -> str | None:
    for name in (name for name in new if name in old and name != "seconds"):
        a, b = old[name], new[name]
        if a == b or (a != a and b != b):
            continue
        if not isinstance(b, float) or not math.isclose(a, b, rel_tol=_TOLERANCE, abs_tol=1e-12):
            return f"at {a} in {name}, and is now at {b}"
    return None
