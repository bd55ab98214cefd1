"""Peak memory, as a multiple of the channels. Each case runs in a process of its own."""

from collections.abc import Iterator
from typing import Any

from benchmarks.timing import Row, in_new_process

_PEAK = """
import resource, sys
from ma_experiments import evaluate
def peak():
    if sys.platform == "linux":  # There ru_maxrss would start from the parent's peak.
        return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
def run(settings):
    evaluate(["zfs", "pretrained"], drops=2, workers=1, **settings)
run({settings} | dict(num_users=9, num_modules=2))
before = peak()
run({settings})
print(peak() - before)
"""
_WIDE = {"num_users": 3000, "num_modules": 4096, "module_separation": 4, "snr_db": -15}
_CASES: dict[str, dict[str, Any]] = {
    "100,000 users, 1,000 scatterers": {
        "num_users": 100_000,
        "num_modules": 32,
        "snr_db": 0,
        "rician_factor_db": 0,
        "num_scatterers": 1000,
    },
    "3,000 users, 16,384 antennas": _WIDE,
    "3,000 users, 1,280 antennas, RZF on estimates": _WIDE
    | {"num_modules": 320, "snr_db": 10, "precoder": "rzf", "csi_error_db": -20},
}


def memory() -> Iterator[Row]:
    """Evaluating zfs and pretrained on two drops: the peak, beyond that of a tiny run."""
    for name, settings in _CASES.items():
        peak = in_new_process(_PEAK.format(settings=settings))
        channels = 16 * settings["num_users"] * 4 * settings["num_modules"]
        yield name, f"{peak / 1e6:,.0f} MB, {peak / channels:.1f}x the channels"
