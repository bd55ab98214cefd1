"""Growth with size, and the main kernel against the machine's limits."""

from collections.abc import Callable, Iterator
from functools import partial

import gymnasium as gym
import numpy as np

from benchmarks.timing import Row, in_new_process, race
from ma_gym.compiled.jit import with_fixed_types
from ma_gym.compiled.products import inner_products
from ma_gym.envs.registration import DEFAULT_ID

_PEAK_MEMORY = f"""
import resource, sys, gymnasium, ma_gym
def peak():
    if sys.platform == "linux":  # There ru_maxrss would start from the parent's peak.
        return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
before = peak()
env = gymnasium.make({DEFAULT_ID!r}, num_users=3000, num_modules=320)
env.reset(seed=0)
for user in range(3000):
    if env.step(user)[2]:
        break
env.reset()
print(peak() - before)
"""


def growth() -> Iterator[Row]:
    """Forty admissions, resets included."""

    def episode(env: gym.Env) -> None:
        env.reset(seed=0)
        for user in range(40):
            env.step(user)

    sizes = {f"{k:,} users, {4 * n:,} antennas": (k, n) for n in (32, 320) for k in (300, 3000)}
    envs = {
        name: gym.make(DEFAULT_ID, num_users=k, num_modules=n) for name, (k, n) in sizes.items()
    }
    seconds = race({name: partial(episode, env) for name, env in envs.items()}, rounds=5)
    for name, (users, modules) in sizes.items():
        step = seconds[name] / 40
        yield (
            name,
            f"{step * 1e6:,.0f} µs a step, {step / (users * modules * 4) * 1e9:.1f} ns an entry",
        )
    memory = in_new_process(_PEAK_MEMORY)
    yield "the largest, filled and reset", f"{memory:.0f} MB at the peak, beyond the imports"


def limits() -> Iterator[Row]:
    """One row of the Gram matrix, against BLAS's matrix product and its plain read of memory."""
    matrices = [np.ones((300, 128), complex) for _ in range(100)]
    vector, scratch, out = (
        np.ones(128, complex),
        np.empty((2, 128), complex),
        np.empty(300, complex),
    )
    square, product = np.ones((500, 500)), with_fixed_types(inner_products)

    def each(job: Callable[[np.ndarray], object], cached: bool) -> Callable[[], object]:
        chosen = matrices[:1] * 100 if cached else matrices
        return lambda: [job(matrix) for matrix in chosen]

    def gram_row(matrix: np.ndarray) -> object:
        return product(matrix, vector, scratch, out, np.inf)

    def read(matrix: np.ndarray) -> object:
        return np.dot(flat := matrix.view(float).ravel(), flat)

    jobs: dict[str, Callable[[], object]] = {"dgemm": lambda: square @ square}
    for place, cached in (("cache", True), ("main memory", False)):
        jobs |= {place: each(gram_row, cached), f"read {place}": each(read, cached)}
    seconds = race(jobs)
    peak, size = 2 * 500**3 / seconds["dgemm"], 100 * 300 * 128
    yield "arithmetic limit (dgemm)", f"{peak / 1e9:.1f} GFLOP/s"
    for place in ("cache", "main memory"):
        time, reading = seconds[place], seconds[f"read {place}"]
        yield f"reading from {place} (ddot)", f"{16 * size / reading / 1e9:.1f} GB/s"
        shares = f"{8 * size / time / peak:.0%} of dgemm, {reading / time:.0%} of ddot"
        yield f"Gram row from {place}", f"{time * 1e4:.0f} µs, {shares}"
