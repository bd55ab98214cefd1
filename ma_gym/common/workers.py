"""Worker processes that end with the process that started them."""

import os
import signal
import sys
import threading
import time
from multiprocessing import resource_tracker
from typing import Any

import joblib

_POLL_S = 0.5


def parallel(count: int, **keywords: Any) -> Any:
    """`joblib.Parallel` on `count` workers.

    joblib keeps its workers for the next call unless their arguments differ. So a change of folder,
    path or environment variables gives new ones, which see it.

    A terminal sends Ctrl-C to the workers too. They do not react to it, and the caller decides.
    """
    surroundings = os.getcwd(), tuple(sys.path), hash(frozenset(os.environ.items()))  # noqa: PTH109
    arguments = os.getpid(), surroundings
    return _Parallel(count, initializer=_follow, initargs=arguments, **keywords)


class _Parallel(joblib.Parallel):
    def dispatch_one_batch(self, iterator: Any) -> Any:
        """Workers start here. They inherit the blocked signal, so it holds as they import too."""
        if os.name != "posix":
            return super().dispatch_one_batch(iterator)
        resource_tracker.ensure_running()  # If it started later, it would unblock the signal.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return super().dispatch_one_batch(iterator)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow(parent: int, surroundings: Any) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_S)
        os._exit(1)

    if os.name == "posix":  # Elsewhere an orphan keeps the number of its parent.
        threading.Thread(target=watch, daemon=True).start()
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
