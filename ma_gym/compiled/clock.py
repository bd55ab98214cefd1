"""The time that numba spends on compiling or loading kernels.

It is left out when a policy is timed, and a long wait for it is announced.
"""

import logging
import os
import threading
import time

from numba.core import event

QUIET = "MA_GYM_QUIET"  # The environment variable that turns the announcement off.
_PATIENCE_S = 3


class _Pauses(threading.local, event.Listener):
    """Adds up each thread's time under the compiler's lock, which it may take again within."""

    depth, since, seconds = 0, 0.0, 0.0

    def on_start(self, _: event.Event) -> None:
        if self.depth == 0:
            self.since = time.perf_counter()
        self.depth += 1

    def on_end(self, _: event.Event) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.perf_counter() - self.since


_PAUSES = _Pauses()
event.register("numba:compiler_lock", _PAUSES)


def running_time() -> float:
    """Seconds, from no fixed start. A warm-up alone would miss a kernel that few drops need."""
    return time.perf_counter() - _PAUSES.seconds


def announce_long_wait() -> None:
    """Call this while compiling. After a few seconds of that in all, it says so, once."""
    waited = _PAUSES.seconds + (time.perf_counter() - _PAUSES.since) * (_PAUSES.depth > 0)
    if waited > _PATIENCE_S and not os.environ.get(QUIET):
        os.environ[QUIET] = "1"  # Worker processes inherit it, and do not repeat the line.
        logging.getLogger("ma_gym").warning(
            "ma_gym is compiling its kernels. That can take half a minute, and only the first run "
            f"needs it. {QUIET}=1 hides this line."
        )
