"""The rows of an evaluation that are finished so far, and the folder that keeps them."""

import json
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import takewhile
from operator import itemgetter
from pathlib import Path
from typing import Any

from ma_gym.common.files import (
    differences,
    locked,
    naming,
    read_record,
    software_versions,
    write_atomically,
    write_record,
)
from ma_gym.common.text import csv_table
from ma_gym.envs.env import TaskEnv
from ma_gym.envs.measures import plotted
from ma_gym.tasks.paper import SchedulingEnv

FORMAT_VERSION = 1
RECORD_FILE, ROWS_FILE, TABLE_FILE = "run.json", "rows.jsonl", "results.csv"
LATEX_FILE = "results.tex"
_DIGESTS = ("policies", "env_code", "generator", "functions", "data", "version", "numpy")

Row = dict[str, Any]
Key = tuple[Any, ...]  # A policy's label, the values of the marks, and a drop.
Equivalents = Mapping[str, Sequence[Any]]  # For each setting, stored values that mean no change.


class Journal:
    """Collects a row for each of `keys`. With a `folder`, it also keeps them there.

    `marks` name the columns that tell apart a policy's rows on one drop.

    A batch of rows is one line of the journal, so a kill can spoil only the last line.
    """

    def __init__(
        self, keys: list[Key], folder: Path | None, marks: Sequence[str] = ("snr_db",)
    ) -> None:
        self.keys, self._folder, self._saved_at = keys, folder, 0.0
        self._key = itemgetter("policy", *marks, "drop")
        self.finished: dict[Key, Row] = {}
        if folder is not None and (folder / ROWS_FILE).exists():
            self._read(folder / ROWS_FILE)

    @property
    def rows(self) -> list[Row]:
        """The finished rows, in the order of `keys`."""
        return [self.finished[key] for key in self.keys if key in self.finished]

    def add(self, rows: list[Row]) -> None:
        """Keep `rows`."""
        self._note(rows)
        if self._folder is not None:
            with naming(path := self._folder / ROWS_FILE), path.open("ab") as file:
                file.write(json.dumps(rows).encode() + b"\n")
            if time.monotonic() - self._saved_at > 2 + len(self.finished) / 5000:
                self.save_table()

    def save_table(self) -> None:
        """Bring results.csv up to date."""
        if self._folder is not None and self.finished:
            write_atomically(self._folder / TABLE_FILE, csv_table(self.rows))
        self._saved_at = time.monotonic()

    def _note(self, rows: list[Row]) -> None:
        self.finished |= {self._key(row): row for row in rows}

    def _read(self, path: Path) -> None:
        rows, size = _whole_lines(path)
        try:
            self._note(rows)
        except (TypeError, KeyError):
            raise _damaged(path) from None
        if size < path.stat().st_size:
            os.truncate(path, size)


def stored_rows(folder: Path | None) -> list[Row]:
    """The rows that an earlier run has left in `folder`, if any."""
    path = folder and folder / ROWS_FILE
    return _whole_lines(path)[0] if path and path.exists() else []


def _whole_lines(path: Path) -> tuple[list[Row], int]:
    """The rows in the lines that were finished, and the bytes that those take."""
    content = path.read_bytes()
    whole = content[: content.rfind(b"\n") + 1]
    try:
        rows = [row for line in whole.splitlines() for row in json.loads(line)]
        return [{"policy": row["policy"]} | row for row in rows], len(whole)
    except (ValueError, TypeError, KeyError):
        raise _damaged(path) from None


def _damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged. Delete it to start the run afresh.")


@contextmanager
def open_journal(
    keys: list[Key],
    folder: Path | None,
    identity: dict[str, Any],
    drops: int,
    task: type[TaskEnv] = SchedulingEnv,
    marks: Sequence[str] = ("snr_db",),
    verify: Callable[[Journal, set[str]], None] = lambda journal, suspects: None,
    equivalents: Equivalents | None = None,
) -> Iterator[Journal]:
    """Start a run in `folder`, or continue the one there if its `identity` is the same.

    Its digests may differ. `verify` is told which policies they cast doubt on, and must raise if
    the stored rows are not theirs. A stored setting may also be one of its `equivalents`.
    """
    if folder is None:
        yield Journal(keys, None, marks)
        return
    with locked(folder):
        path, versions = folder / RECORD_FILE, software_versions()
        pictures = [f"{name}.{kind}" for name in plotted(task) for kind in ("png", "pdf")]
        present = [
            name
            for name in (ROWS_FILE, TABLE_FILE, LATEX_FILE, *pictures)
            if (folder / name).exists()
        ]
        if present and not path.exists():
            raise _occupied(folder / present[0])
        earlier = _stored_record(folder).get("run", {})
        if present and (was := earlier.get("sweep")) != identity.get("sweep"):
            change = f"sweep was {was}, not {identity.get('sweep')}"  # Its rows have other marks.
            raise FileExistsError(f"{folder} holds another run ({change}). Choose another --out.")
        journal = Journal(keys, folder, marks)
        changes = _changes(earlier, identity, journal, task, equivalents) if present else []
        if drops < (finished := stored_drops(folder)):
            changes.append(f"drops was {finished}, and can only grow")
        if changes:
            raise FileExistsError(
                f"{folder} holds a run with other settings ({'; '.join(changes)}). "
                "Choose another --out."
            )
        verify(journal, _suspects(earlier, identity))
        # The record gets its new size only at the end, so an interrupted run leaves the old one.
        record = {"run": identity, "drops": finished, "software": versions}
        write_record(path, FORMAT_VERSION, record)
        try:
            yield journal
            write_record(path, FORMAT_VERSION, record | {"drops": drops})
        except KeyboardInterrupt:
            raise KeyboardInterrupt("The same command continues the run") from None
        finally:
            journal.save_table()


def stored_run(folder: Path, part: str) -> dict[str, Any]:
    """The "settings" of the run in `folder`, or its "policies": each label's `fingerprint`."""
    return _stored_record(folder).get("run", {}).get(part, {})


def stored_drops(folder: Path) -> int:
    """How many drops the last finished run in `folder` had, or 0 if there is none."""
    drops = _stored_record(folder).get("drops", 0)  # Earlier releases wrote it at the start.
    return drops if any(row.get("drop") == drops - 1 for row in stored_rows(folder)) else 0


def paired_scores(folder: Path) -> dict[str, list[Row]]:
    """Each policy's rows in the run at one point in `folder`, on the first drops that all have."""
    rows = {(row["policy"], row["drop"]): row for row in stored_rows(folder)}
    labels, drops = stored_run(folder, "policies"), range(_stored_record(folder).get("drops", 0))
    shared = list(takewhile(lambda drop: all((label, drop) in rows for label in labels), drops))
    return {label: [rows[label, drop] for drop in shared] for label in labels if shared}


def refuse_foreign_report(table: Path, runs: Iterable[Path]) -> None:
    """Refuse to replace a `table`, or its plot, if none of the folders `runs` can have made it."""
    if not any((folder / RECORD_FILE).exists() for folder in runs):
        for path in map(table.with_suffix, (table.suffix, ".tex", ".csv", ".png", ".pdf")):
            if path.exists():
                raise _occupied(path)


def _occupied(path: Path) -> FileExistsError:
    return FileExistsError(f"{path.parent} already holds {path.name}. Choose another --out.")


def _stored_record(folder: Path) -> dict[str, Any]:
    path = folder / RECORD_FILE
    return read_record(path, FORMAT_VERSION) if path.exists() else {}


def _changes(
    stored: dict[str, Any],
    identity: dict[str, Any],
    journal: Journal,
    task: type[TaskEnv],
    equivalents: Equivalents | None,
) -> list[str]:
    """Policies can be added, but not one with rows left out."""
    started = {key[0] for key in journal.finished}
    if "settings" in identity:
        settings = task.settings_type.completed(stored.get("settings", {}))
        for name, values in (equivalents or {}).items():
            if settings.get(name) in values:
                settings[name] = identity["settings"][name]
        stored = stored | {"settings": settings}
    before, now = (
        {k: v for k, v in run.items() if k not in _DIGESTS} for run in (stored, identity)
    )
    changes = differences(before, now)
    changes += [f"{label} is left out" for label in sorted(started - set(identity["policies"]))]
    if (not changes or "sweep" in identity) and (
        lost := {key[1:-1] for key in journal.finished} - {k[1:-1] for k in journal.keys}
    ):
        changes += [f"{values[0]} is left out" for values in sorted(lost, key=str)]
    return changes


def _suspects(stored: dict[str, Any], identity: dict[str, Any]) -> set[str]:
    """The policies whose digest has changed; all of them if that of the task or data has."""
    digests = stored.get("policies", {})
    same_task = all(stored.get(name) == identity.get(name) for name in ("env_code", "generator"))
    functions = identity.get("functions", {})
    same_task &= all(functions.get(k, v) == v for k, v in stored.get("functions", {}).items())
    before, now = stored.get("data"), identity.get("data", {})  # Earlier releases stored none.
    same_task &= not now if before is None else all(now.get(k) == v for k, v in before.items())
    return {
        k for k, digest in identity["policies"].items() if not same_task or digests.get(k) != digest
    }
