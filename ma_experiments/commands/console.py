"""What every command shares: the progress bar, tables, and errors as one line."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TextIO

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table

from ma_gym.common.text import printable


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the amount done and the total. The bar starts with its first call."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    progress = Progress(*columns, console=Console(stderr=True), refresh_per_second=2)
    task = progress.add_task(label)

    def report(done: int, total: int) -> None:
        progress.update(task, completed=min(done, total), total=total)
        progress.start()

    try:
        yield report
    finally:
        if progress.live.is_started:
            progress.stop()


def show(table: Table) -> None:
    """Print a table. In a file or a pipe it takes the width that it needs."""
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn bad input and Ctrl-C into a message and an exit code.

    A warning, or what was understood of a file, is printed once and on one line.
    """
    say, log = _Once(), logging.getLogger("ma_gym")
    try:
        with warnings.catch_warnings(), ExitStack() as restore:
            warnings.showwarning = lambda text, *_, **__: say.line(f"warning: {text}", sys.stderr)
            restore.callback(log.removeHandler, say)
            restore.callback(log.setLevel, log.level)
            log.addHandler(say)
            log.setLevel(logging.INFO)
            yield
    except (ValueError, OSError) as error:
        sys.exit(printable(f"error: {error}"))
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *interrupt.args, file=sys.stderr)
        sys.exit(130)


class _Once(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        self.line(record.getMessage(), sys.stdout)

    def line(self, text: str, file: TextIO) -> None:
        if text not in self._said:
            self._said.add(text)
            print(printable(text), file=file, flush=True)
