"""Seeds for `env.reset`, in three ranges that cannot overlap."""

from typing import Literal, get_args

from ma_gym.common import checks

Purpose = Literal["report", "tuning", "training"]

MAX_SEED = 2**32 - 1


def drop_seed(purpose: Purpose, seed: int, index: int) -> int:
    """The seed of drop number `index`. Reported drop i of seed 0 is `env.reset(seed=i)`."""
    seed = checks.integer("seed", seed, 0, MAX_SEED)
    return (get_args(Purpose).index(purpose) << 96) + (seed << 64) + index


def training_seed(seed: int, steps_done: int, index: int = 0) -> int:
    """A drop that the run has not yet seen. Each count of steps has 4,096 indices of its own."""
    return drop_seed("training", seed, (steps_done << 12) + index)
