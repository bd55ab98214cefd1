"""Giving a task its Gymnasium id."""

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
