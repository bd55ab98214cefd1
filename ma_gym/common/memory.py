"""Refusing a job that would not fit in memory, before it allocates."""

import math
import os
from contextlib import suppress
from pathlib import Path

_ALWAYS_FITS = 2**28  # A job of fewer bytes is not worth asking the system about.


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Raise a ValueError if `job` would need more bytes than this process can get."""
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise ValueError(
            f"{job} would need about {needed / 1e9:.1f} GB of memory, and this process can get "
            f"{available / 1e9:.1f} GB. {remedy}"
        )


def available_bytes() -> float:
    """The least of the machine's memory, the container's, and what `ulimit -v` leaves."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):  # The file says "max" where there is no limit.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError, OSError):  # Only Linux has both the limit and the file.
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(cap - pages * resource.getpagesize())
    return min(limits)
