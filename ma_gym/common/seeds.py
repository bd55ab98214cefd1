"""Seeds for `env.reset`, in three ranges that cannot overlap."""

import secrets
import warnings
from typing import Any, Literal, get_args

from ma_gym.common import checks

Purpose = Literal["report", "tuning", "training"]

MAX_SEED = 2**32 - 1
_RANGE_SIZE = 2**96


def drop_seed(purpose: Purpose, seed: int, index: int) -> int:
    """The seed of drop number `index`. Reported drop i of seed 0 is `env.reset(seed=i)`."""
    seed = checks.integer("seed", seed, 0, MAX_SEED)
    return get_args(Purpose).index(purpose) * _RANGE_SIZE + (seed << 64) + index


def training_seed(seed: int, steps_done: int, index: int = 0) -> int:
    """The seed of a drop that is new to the run. Each value of `steps_done` has 4,096 indices."""
    return drop_seed("training", seed, (steps_done << 12) + index)


def is_reported(seed: int | None) -> bool:
    """Whether `env.reset(seed=seed)` gives a drop that an evaluation can report."""
    return seed is not None and 0 <= seed < _RANGE_SIZE


def as_training_seed(seed: int | None) -> int:
    """Move any seed into the training range.

    Args:
        seed: A whole number from 0, or None for a random one.

    Returns:
        2⁹⁷ + (`seed` mod 2⁹⁶). A seed that is in the training range already stays as it is.
    """
    if seed is None:
        seed = secrets.randbelow(_RANGE_SIZE)
    return drop_seed("training", 0, checks.integer("seed", seed, 0, 2**256) % _RANGE_SIZE)


def warn_of_shared_drops(data: Any) -> None:
    """Warn if training would use all the drops of `data`, the user's own channels or positions."""
    if data is not None and data.drop_range is None and data.num_drops > 1:
        warnings.warn(
            f"Training seeds draw from all {data.num_drops} drops of your data, and so does "
            "evaluation. Give training and evaluation each its own drop_range.",
            stacklevel=3,
        )
