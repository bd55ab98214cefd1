"""Sharing compiled work among threads. Each takes the next item whenever it is free."""

import _thread
import os
import threading
import time
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from numba import types
from numba.extending import intrinsic, overload

from ma_gym.common.arrays import Ints

_COUNTER_LOCK = threading.Lock()
_sched_yield = types.ExternalFunction("sched_yield", types.int32())


def available_cores() -> int:
    """The number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class PicklableLock(_thread.RLock):  # type: ignore[misc]
    """A lock that can be pickled. Two threads in one state's kernels would write out of bounds."""

    def __reduce__(self) -> tuple[Any, ...]:
        return PicklableLock, ()


class WorkerThreads:
    """Threads that help the caller with a job. The caller never waits for one to start."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        for _ in range(count):
            threading.Thread(target=_serve, args=(self._jobs,), name="ma_gym", daemon=True).start()
        self.close = weakref.finalize(self, self._jobs.put, None)

    def submit(self, job: Callable[[], None]) -> None:
        """Have each worker call `job`, which must do no harm if called after the work is done."""
        if self._jobs.empty():  # Otherwise the workers are behind, or gone after a fork.
            for _ in range(self._count):
                self._jobs.put(job)

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkerThreads, (self._count,)


def _serve(jobs: SimpleQueue[Callable[[], None] | None]) -> None:
    while (job := jobs.get()) is not None:
        job()
    jobs.put(None)  # Pass the end on to the next worker.


# Kernels can call the next three functions. Each is followed by its compiled form.


def fetch_and_add(counter: Ints, amount: int) -> int:
    """Add to counter[0] atomically, and return what it was."""
    with _COUNTER_LOCK:
        counter[0] += amount
        return int(counter[0]) - amount


@overload(fetch_and_add, strict=False)
def _compiled_fetch_and_add(counter: Any, amount: Any) -> Any:
    return lambda counter, amount: _atomic("add", counter, amount)


def reset_counter(counter: Ints) -> None:
    """Set counter[0] to 0 atomically."""
    with _COUNTER_LOCK:
        counter[0] = 0


@overload(reset_counter, strict=False)
def _compiled_reset_counter(counter: Any) -> Any:
    return lambda counter: _atomic("xchg", counter, 0)


def yield_core() -> None:
    """Offer this core to any other thread that wants it, without going to sleep."""
    time.sleep(0)


@overload(yield_core)
def _compiled_yield_core() -> Any:
    return (lambda: _sched_yield()) if hasattr(os, "sched_yield") else (lambda: None)


@intrinsic(prefer_literal=True)
def _atomic(typing_context: Any, operation: Any, counter: Any, operand: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = context.make_array(counter)(context, builder, arguments[1]).data
        return builder.atomic_rmw(operation.literal_value, address, arguments[2], "seq_cst")

    return types.int64(operation, counter, types.int64), generate
