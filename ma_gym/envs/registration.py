"""Giving a task its Gymnasium id."""

from collections.abc import Mapping
from typing import Any, TypeVar

from ma_gym.common.local_code import is_ours

Entry = TypeVar("Entry")

DEFAULT_ID = "ModularMIMOSched-v0"

# Each id's environment and vector environment. Names, because a spec must convert to JSON.
ENTRY_POINTS: dict[str, tuple[str, str]] = {}


def register(env_id: str, entry_point: str) -> None:
    """Register a task with Gymnasium, so that `gymnasium.make_vec` gives the threaded environment.

    Args:
        env_id: Its id, such as "Quiet-v0".
        entry_point: Its class, as "module:Class".
    """
    vector = f"ma_gym.envs.vector:for {env_id}"
    ENTRY_POINTS[env_id] = entry_point, vector
    try:
        import gymnasium
    except ImportError:  # The physics works without it.
        return
    gymnasium.register(env_id, entry_point, vector_entry_point=vector)


def entry_for(task: Any, table: Mapping[str, Entry], otherwise: Entry) -> Entry:
    """What a table by id has for an environment or its class, or else for its nearest parent."""
    for kind in (task if isinstance(task, type) else type(task)).__mro__:
        for env_id, entry in table.items():
            if is_ours(kind) and ENTRY_POINTS[env_id][0].endswith(f":{kind.__name__}"):
                return entry
    return otherwise
