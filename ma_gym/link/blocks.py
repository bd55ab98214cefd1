"""One transport block of the NR link, in kernels. `nr.py` has the formulas, for arrays.

A user gets one block in a slot, with one modulation and coding scheme (MCS), over all the subbands
on which it is served. Below, `expected` is its (subbands,) linear SINRs as the base station expects
them, with 0 on the others, and `sinr` is the true ones.
"""

import math

from ma_gym.common.arrays import Floats
from ma_gym.compiled.jit import kernel
from ma_gym.link.mcs_table import BETAS, EFFICIENCIES, THRESHOLDS

OLLA_STEP_DB = 0.5
MAX_OFFSET_DB = 20.0  # Without a limit, an offset would run away while the MCS is at its end.
MARGIN_RANGE_DB = 3.0  # How far a control moves the margin, either way.

_MARGIN_SLOPE = 3.0  # For each dB. The SINRs scatter, so it is far below that of one block.
_SLOPE = 8.8 * 10 / math.log(10)  # The error curve's 8.8 for each dB, as an exponent of the SINR.


@kernel
def subbands_held(expected: Floats) -> int:
    """The number of subbands that the block takes."""
    count = 0
    for value in expected:
        count += value > 0
    return count


@kernel
def eesm(sinr: Floats, expected: Floats, mcs: int) -> float:
    """The effective SINR, over the subbands that the block takes. There must be one or more."""
    lowest, count = math.inf, 0
    for b in range(len(sinr)):
        if expected[b] > 0:
            lowest, count = min(lowest, sinr[b]), count + 1
    if count == 1:
        return lowest
    total = 0.0  # Taking out the lowest SINR keeps the exponentials from all being 0.
    for b in range(len(sinr)):
        if expected[b] > 0:
            total += math.expm1((lowest - sinr[b]) / BETAS[mcs])
    return lowest - BETAS[mcs] * math.log1p(total / count)


@kernel
def highest_mcs(expected: Floats, backoff: float) -> int:
    """The highest MCS whose threshold the effective SINR, over `backoff`, reaches; or else 0."""
    mean = 0.0
    for value in expected:
        mean += value
    mean /= subbands_held(expected)  # No effective SINR is above it.
    for mcs in range(len(THRESHOLDS) - 1, 0, -1):
        needed = THRESHOLDS[mcs] * backoff * (1 - 1e-12)
        if mean >= needed and eesm(expected, expected, mcs) >= needed:
            return mcs
    return 0


@kernel
def lowest_mcs(efficiency: float) -> int:
    """The lowest MCS that has this `efficiency` in bit/s/Hz, or else the highest of all."""
    for mcs in range(len(EFFICIENCIES)):
        if EFFICIENCIES[mcs] >= efficiency:
            return mcs
    return len(EFFICIENCIES) - 1


@kernel
def error_rate(effective_sinr: float, mcs: int) -> float:
    """The probability that the block fails."""
    return 1 / (1 + 9 * min(effective_sinr / THRESHOLDS[mcs], 1e6) ** _SLOPE)


@kernel
def fill_mean_rates(
    sinr: Floats, expected: Floats, backoff: float, rates: Floats, error_rates: Floats
) -> None:
    """For (n, subbands) SINRs: each block's mean rate over the whole band, and its error rate."""
    for k in range(len(rates)):
        rates[k], error_rates[k], held = 0, 0, subbands_held(expected[k])
        if held:
            mcs = highest_mcs(expected[k], backoff)
            error_rates[k] = error_rate(eesm(sinr[k], expected[k], mcs), mcs)
            rates[k] = held / sinr.shape[1] * EFFICIENCIES[mcs] * (1 - error_rates[k])


@kernel
def target_with(target: float, margin_db: float) -> float:
    """The error rate to expect of blocks that are sent with this margin beyond OLLA's offset."""
    return 1 / (1 + (1 / target - 1) * math.exp(_MARGIN_SLOPE * margin_db)) if margin_db else target


@kernel
def next_offset_db(offset_db: float, has_failed: bool, target: float, margin_db: float) -> float:
    """The offset after one block's feedback. It stays level at the rate of `target_with`."""
    step = OLLA_STEP_DB * (has_failed - target_with(target, margin_db)) / (1 - target)
    return min(max(offset_db + step, -MAX_OFFSET_DB), MAX_OFFSET_DB)
