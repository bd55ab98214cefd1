"""The stages of the 5G NR link, each usable alone.

SINRs are signal-to-interference-plus-noise ratios, linear and not in dB. An MCS is a modulation
and coding scheme, given as its index in `MCS_TABLE`. `blocks.py` has the kernels.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ma_gym.common import checks
from ma_gym.common.arrays import Floats, Ints
from ma_gym.link import blocks
from ma_gym.link.mcs_table import MCS_TABLE

MIN_TARGET, MAX_TARGET = 1e-4, 0.9  # Of the block error rate.

_FAINT = 1e-300  # To the kernels, an SINR of 0 would mean that there is no block.


def select_mcs(sinr: ArrayLike, offset_db: ArrayLike = 0) -> Ints:
    """The highest MCS whose threshold each SINR reaches after the offset, or else MCS 0.

    Args:
        sinr: The SINRs that the base station expects, of any shape.
        offset_db: What is taken off them first, as `update_olla` gives it.

    Returns:
        Indices into `MCS_TABLE`, of the shape of `sinr`.
    """
    backoffs = 10 ** (_finite("offset_db", offset_db) / 10)
    choose = np.vectorize(blocks.highest_mcs, [np.int64], signature="(b),()->()")
    return choose(np.maximum(_sinrs(sinr), _FAINT)[..., None], backoffs)


def block_error_rate(sinr: ArrayLike, mcs: ArrayLike) -> Floats:
    """The probability that a block fails: 1 / (1 + 9 exp(8.8 (SINR in dB − threshold in dB))).

    Args:
        sinr: The true SINRs, of any shape. For several subbands, give their `effective_sinr`.
        mcs: The MCS of each block, or one for all.

    Returns:
        Probabilities from 0 to 1, of the shape of `sinr`.
    """
    return np.vectorize(blocks.error_rate, [np.float64])(_sinrs(sinr), _indices(mcs))


def effective_sinr(sinr: ArrayLike, mcs: ArrayLike) -> Floats:
    """The exponential effective SINR mapping (EESM): −β ln(the mean of exp(−SINR / β)).

    Args:
        sinr: (..., subbands) the SINRs on the subbands that each block takes.
        mcs: (...) the MCS of each block, or one for all. It decides β.

    Returns:
        (...) the SINR of a flat channel on which the block would fail as often.
    """
    values = _sinrs(sinr)
    if not values.ndim or not values.shape[-1]:
        raise ValueError(f"sinr must have a last axis of subbands; got shape {values.shape}")
    combine = np.vectorize(blocks.eesm, [np.float64], signature="(b),(b),()->()")
    return combine(values, np.ones(values.shape[-1]), _indices(mcs))


def update_olla(
    offset_db: ArrayLike, failed: ArrayLike, bler_target: float = 0.1, margin_db: ArrayLike = 0
) -> Floats:
    """One step of outer-loop link adaptation (OLLA).

    An offset rises by 0.5 dB at a failure, and falls by 0.5 t / (1 − t) dB at a success. It stays
    within ±20 dB. So that it does not undo a margin m, the step is in general
    0.5 (failed − t(m)) / (1 − t) dB, with t(m) = 1 / (1 + (1 / t − 1) exp(3 m)).

    Args:
        offset_db: The offset of each user that has feedback, of any shape.
        failed: Whether each one's block has failed.
        bler_target: t, the share of blocks that should fail.
        margin_db: m, the margin beyond the offset with which each block was sent.

    Returns:
        The new offsets in dB.
    """
    target = checks.number("bler_target", bler_target, MIN_TARGET, MAX_TARGET)
    step = np.vectorize(blocks.next_offset_db, [np.float64])
    margins_db = _finite("margin_db", margin_db).clip(-100, 100)
    return step(_finite("offset_db", offset_db), np.asarray(failed, bool), target, margins_db)


def mean_block_rates(
    sinr: ArrayLike, expected_sinr: ArrayLike | None = None, margin_db: float = 0
) -> Floats:
    """Each user's efficiency × (1 − block error rate), for one block over its subbands.

    Args:
        sinr: (users, subbands) the true SINRs, with 0 where a user is not served.
        expected_sinr: (users, subbands) those that the MCS is chosen by. By default the true ones.
        margin_db: What is taken off the expected SINRs before the MCS is chosen.

    Returns:
        (users,) mean rates in bit/s/Hz of the whole band.
    """
    true = _sinrs(sinr)
    expected = true if expected_sinr is None else _sinrs(expected_sinr)
    if true.ndim != 2 or expected.shape != true.shape:
        raise ValueError(
            "sinr and expected_sinr must both have shape (users, subbands); "
            f"got {true.shape} and {expected.shape}"
        )
    return mean_blocks(true, expected, checks.number("margin_db", margin_db, -100, 100))[0]


def mean_blocks(sinr: Floats, expected: Floats, margin_db: float) -> tuple[Floats, Floats]:
    """`mean_block_rates` of checked arrays, and (users,) the error rate of each one's block."""
    rates, error_rates = np.empty((2, len(sinr)))
    blocks.fill_mean_rates(sinr, expected, 10 ** (margin_db / 10), rates, error_rates)
    return rates, error_rates


def _finite(name: str, given: ArrayLike) -> Floats:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite real numbers")
    return np.array(values, np.float64, order="C")


def _sinrs(given: ArrayLike) -> Floats:
    if ((values := _finite("sinr", given)) < 0).any():
        raise ValueError("sinr must be linear, and not in dB; got a negative value")
    return values


def _indices(given: ArrayLike) -> NDArray[Any]:
    values = np.asarray(given)
    if values.dtype.kind not in "iu" or ((values < 0) | (values >= len(MCS_TABLE))).any():
        raise ValueError(f"mcs must be whole numbers from 0 to {len(MCS_TABLE) - 1}")
    return values.astype(np.int64)


class ExpectedBlocks:
    """The block errors to expect in an episode without queues, where none is drawn."""

    def __init__(self) -> None:
        self._closed, self._open = np.zeros(2), np.zeros(2)  # Each holds those two sums.

    def note(self, sinr: Floats, expected: Floats, margin_db: float | None) -> None:
        """Take in the open slot as it stands: its (users, subbands) true and expected SINRs."""
        error_rates = mean_blocks(sinr, expected, margin_db or 0)[1]
        self._open[:] = np.count_nonzero(expected.any(axis=1)), error_rates.sum()

    def open_slot(self) -> None:
        """Keep the blocks of the last slot, and start on another."""
        self._closed, self._open = self._closed + self._open, np.zeros(2)

    def report(self) -> dict[str, float]:
        """The entries that it adds to the info."""
        sent, failing = (self._closed + self._open).tolist()
        return {"blocks_sent": int(sent), "block_error_rate": failing / max(sent, 1)}
