"""The block errors to expect on the NR link, where there are no queues and so none is drawn."""

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.link.nr import mean_blocks


class ExpectedBlocks:
    """Counts an episode's blocks, and adds up their probabilities of failing."""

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
