"""The user's generator of drops, made fit for a comparison."""

import copy
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ma_experiments.evaluation.guard import OwnGenerators, seeded
from ma_gym import Drop
from ma_gym.common.pickling import snapshot

Generator = Callable[[np.random.Generator], Drop]


class Repeatable:
    """Gives the same drop for the same seed, even if `generator` draws from other random numbers.

    With `snr_db`, that replaces the SNR of each drop.
    """

    def __init__(self, generator: Generator, snr_db: float | None) -> None:
        try:
            self._packed, self._snr_db = snapshot(generator), snr_db
        except Exception as error:
            raise ValueError(f"The generator cannot be sent to the workers: {error}") from error
        first, second = (self(np.random.default_rng(0)) for _ in range(2))
        if isinstance(first, Drop) and not np.array_equal(first.channels, second.channels):
            raise ValueError(
                "The generator gave two different drops for one seed, so policies would not meet "
                "the same drops. Draw from the `rng` that it is given, or use channels=... instead."
            )

    def __call__(self, rng: np.random.Generator) -> Drop:
        generator, own = self._unpacked
        seed = int(rng.bit_generator.jumped().random_raw())  # type: ignore[attr-defined]
        own.reseed(seed)
        with seeded(seed):
            drop = generator(rng)
        if self._snr_db is not None and isinstance(drop, Drop):
            drop = copy.copy(drop)
            drop.snr_db = self._snr_db
        return drop

    def __getstate__(self) -> dict[str, Any]:
        return {"_packed": self._packed, "_snr_db": self._snr_db}

    @cached_property
    def _unpacked(self) -> tuple[Generator, OwnGenerators]:
        generator = pickle.loads(self._packed)  # Packed in this run, and never read from a file.
        return generator, OwnGenerators(generator)
