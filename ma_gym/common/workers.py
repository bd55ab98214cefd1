"""Worker processes that end with the process that started them."""

import os
import sys
import threading
import time
from typing import Any

import joblib

_POLL_S = 0.5


def parallel(count: int, **keywords: Any) -> Any:
    """`joblib.Parallel` on `count` workers.

    joblib keeps its workers for the next call unless their arguments differ. So a change of folder,
    path or environment variables gives new ones, which see it.
    """
    surroundings = os.getcwd(), tuple(sys.path), hash(frozenset(os.environ.items()))  # noqa: PTH109
    arguments = os.getpid(), surroundings
    return joblib.Parallel(count, initializer=_follow, initargs=arguments, **keywords)


def _follow(parent: int, surroundings: Any) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_S)
        os._exit(1)

    if os.name == "posix":  # Elsewhere an orphan keeps the number of its parent.
        threading.Thread(target=watch, daemon=True).start()
