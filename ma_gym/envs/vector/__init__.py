"""Many environments stepped at once: the compiled pass, the batch, and Gymnasium's interface."""

from functools import partial
from typing import Any


def __getattr__(name: str) -> Any:
    """The entry point "for ID". Gymnasium does not tell a vector environment its id."""
    if not name.startswith("for "):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ma_gym.envs.vector.vector_env import SchedulingVectorEnv

    return partial(SchedulingVectorEnv, env_id=name.removeprefix("for "))
