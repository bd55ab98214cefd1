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

    joblib reuses its workers unless their arguments differ. The working folder, `sys.path` and the
    environment variables are among those arguments, so that changing one starts new workers.

    A terminal sends Ctrl-C to the workers too. They do not react to it, and the caller decides.
    """
    process_state = os.getcwd(), tuple(sys.path), hash(frozenset(os.environ.items()))  # noqa: PTH109
    arguments = os.getpid(), process_state
    return _Parallel(count, initializer=_exit_with_parent, initargs=arguments, **keywords)


class _Parallel(joblib.Parallel):
    def dispatch_one_batch(self, iterator: Any) -> Any:
        """Block SIGINT while workers start. They inherit that, so even their imports are safe."""
        if os.name != "posix":
            return super().dispatch_one_batch(iterator)
        resource_tracker.ensure_running()  # If it started later, it would unblock the signal.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return super().dispatch_one_batch(iterator)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _exit_with_parent(parent: int, process_state: Any) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_S)
        os._exit(1)

    if os.name == "posix":  # Elsewhere `getppid` does not change when the parent ends.
        threading.Thread(target=watch, daemon=True).start()
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
