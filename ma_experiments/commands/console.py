"""What every command shares: the progress bar, tables, and errors as one line."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table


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
    """Turn bad input and Ctrl-C into a message and an exit code, and a warning into one line."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            yield
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *interrupt.args, file=sys.stderr)
        sys.exit(130)
