"""What a slot has decided: who is served on each subband, with which SINR and at which rate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Bools, Floats, Ints
from ma_gym.compiled.jit import kernel, writable_when_unpickled

# "subband" is the one that is open, and "is_served" says whether its users are recorded.
# "is_last" says that the slot has closed, and has ended the episode.
_PROGRESS = np.dtype([("subband", "i8"), ("is_served", "?"), ("is_last", "?")], align=True)


@writable_when_unpickled
class Outcome(NamedTuple):
    """It holds from when a subband is served until the first subband of the next slot is.

    A column is 0 for a user who is not served on that subband. No policy may look at `sinr`.
    """

    users: Ints  # (subbands, K) those admitted come first, in order of admission
    counts: Ints  # (subbands,) how many are admitted
    is_admitted: Bools  # (K,) on any subband
    sinr: Floats  # (K, subbands) the true SINRs, linear
    expected: Floats  # (K, subbands) those that the base station expects
    rates: Floats  # (K, subbands) in bit/s/Hz. The NR link does not read them.
    receivers: Ints  # (K,) once the slot has closed, all who were admitted come first,
    mean_rates: Floats  # (K,) and here their rates over the whole band.
    progress: NDArray[np.void]  # (1,) of `_PROGRESS`


def empty_outcome(num_users: int, num_subbands: int) -> Outcome:
    """Before slot 0."""
    shape = num_users, num_subbands
    return Outcome(
        users=np.zeros(shape[::-1], np.int64),
        counts=np.zeros(num_subbands, np.int64),
        is_admitted=np.zeros(num_users, bool),
        sinr=np.zeros(shape),
        expected=np.zeros(shape),
        rates=np.zeros(shape),
        receivers=np.zeros(num_users, np.int64),
        mean_rates=np.zeros(num_users),
        progress=np.zeros(1, _PROGRESS),
    )


@kernel
def record(o: Outcome, users: Ints, sinr: Floats, expected: Floats, rates: Floats) -> None:
    """Take in the (n,) users of the open subband, and a value of each other array for each."""
    subband = o.progress[0]["subband"]
    for k in range(len(o.is_admitted) if subband == 0 else 0):
        o.is_admitted[k] = False
        for b in range(len(o.counts)):
            o.sinr[k, b], o.expected[k, b], o.rates[k, b] = 0, 0, 0
    for i in range(len(users)):
        k = o.users[subband, i] = users[i]
        o.is_admitted[k], o.rates[k, subband] = True, rates[i]
        o.sinr[k, subband], o.expected[k, subband] = sinr[i], expected[i]
    o.counts[subband], o.progress[0]["is_served"] = len(users), True
