"""The rows of an evaluation that are finished so far, and the folder that keeps them."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ma_gym.common.files import (
    differences,
    locked,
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

Row = dict[str, Any]
Key = tuple[str, float, int]  # A policy's label, an SNR and a drop.


class Journal:
    """Collects a row for each of `keys`. With a `folder`, it also keeps them there.

    A batch of rows is one line of the journal, so a kill can spoil only the last line.
    """

    def __init__(self, keys: list[Key], folder: Path | None) -> None:
        self.keys, self._folder, self._saved_at = keys, folder, 0.0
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
            with (self._folder / ROWS_FILE).open("ab") as file:
                file.write(json.dumps(rows).encode() + b"\n")
            if time.monotonic() - self._saved_at > 2 + len(self.finished) / 5000:
                self.save_table()

    def save_table(self) -> None:
        """Bring results.csv up to date."""
        if self._folder is not None and self.finished:
            write_atomically(self._folder / TABLE_FILE, csv_table(self.rows))
        self._saved_at = time.monotonic()

    def _note(self, rows: list[Row]) -> None:
        self.finished |= {(row["policy"], row["snr_db"], row["drop"]): row for row in rows}

    def _read(self, path: Path) -> None:
        content = path.read_bytes()
        whole = content[: content.rfind(b"\n") + 1]
        try:
            for line in whole.splitlines():
                self._note(json.loads(line))
        except (ValueError, TypeError, KeyError):
            raise ValueError(f"{path} is damaged. Delete it to start the run afresh.") from None
        if whole != content:
            os.truncate(path, len(whole))


@contextmanager
def open_journal(
    keys: list[Key],
    folder: Path | None,
    identity: dict[str, Any],
    drops: int,
    task: type[TaskEnv] = SchedulingEnv,
) -> Iterator[Journal]:
    """Start a run in `folder`, or continue the one there if its `identity` is the same."""
    if folder is None:
        yield Journal(keys, None)
        return
    with locked(folder):
        path, versions = folder / RECORD_FILE, software_versions()
        identity = identity | {"version": versions["modular-mimo-gym"], "numpy": versions["numpy"]}
        pictures = [f"{name}.{kind}" for name in plotted(task) for kind in ("png", "pdf")]
        present = [name for name in (ROWS_FILE, TABLE_FILE, *pictures) if (folder / name).exists()]
        if present and not path.exists():
            raise FileExistsError(f"{folder} already holds {present[0]}. Choose another --out.")
        earlier = read_record(path, FORMAT_VERSION) if path.exists() else {}
        journal = Journal(keys, folder)
        if present and (changes := _changes(earlier, identity, drops, journal, task)):
            raise FileExistsError(
                f"{folder} holds a run with other settings ({'; '.join(changes)}). "
                "Choose another --out."
            )
        write_record(path, FORMAT_VERSION, {"run": identity, "drops": drops, "software": versions})
        try:
            yield journal
        finally:
            journal.save_table()


def stored_labels(folder: Path) -> list[str]:
    """The policies of the run in `folder`, if there is one."""
    path = folder / RECORD_FILE
    record = read_record(path, FORMAT_VERSION) if path.exists() else {}
    return list(record.get("run", {}).get("policies", {}))


def _changes(
    earlier: dict[str, Any],
    identity: dict[str, Any],
    drops: int,
    journal: Journal,
    task: type[TaskEnv],
) -> list[str]:
    """A policy that has no rows yet, because it failed at once, is free to have been mended."""
    stored, started = earlier.get("run", {}), {label for label, _, _ in journal.finished}
    stored = stored | {"settings": task.settings_type.completed(stored.get("settings", {}))}
    digests = stored.get("policies", {})
    policies = {
        label: digest if label in started else digests.get(label, digest)
        for label, digest in identity["policies"].items()
    }
    changes = differences(stored, identity | {"policies": policies})
    if drops < earlier.get("drops", 0):
        changes.append(f"drops was {earlier['drops']}, and can only grow")
    return changes
