"""A clock for timing policies, which stands still while numba compiles or loads a kernel."""

import threading
import time

from numba.core import event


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
