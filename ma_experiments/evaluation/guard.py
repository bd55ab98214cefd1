"""Running a user's policy: with repeatable random numbers, and a limit on its time."""

import ctypes
import random
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

_ONE_AT_A_TIME = threading.Lock()  # Global generators are shared by a Dask worker's threads.


class _Overtime(BaseException):
    """Not an Exception, so that a policy's own `except Exception` cannot swallow it."""


@contextmanager
def guarded(seed: int, timeout_s: float) -> Iterator[None]:
    """Seed the global generators for the block, and raise TimeoutError if it runs too long."""
    with _ONE_AT_A_TIME, _seeded(seed):
        try:
            with _alarm(timeout_s):
                yield
        except _Overtime:
            raise TimeoutError(f"it never stops: no end after timeout_s = {timeout_s:g}") from None


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    word = int(np.random.SeedSequence(seed, spawn_key=(2,)).generate_state(1)[0])
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(word)
        np.random.seed(word)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(word)
        yield


@contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    def ring(*_: Any) -> None:
        raise _Overtime

    with ExitStack() as stop:
        if hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread():
            stop.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, ring))
            stop.callback(signal.setitimer, signal.ITIMER_REAL, 0)
            signal.setitimer(signal.ITIMER_REAL, seconds)
        else:  # Signals reach only the main thread. This way interrupts Python code, not a sleep.
            target = (ctypes.c_ulong(threading.get_ident()), ctypes.py_object(_Overtime))
            timer = threading.Timer(seconds, ctypes.pythonapi.PyThreadState_SetAsyncExc, target)
            stop.callback(timer.cancel)
            timer.start()
        yield
