"""Giving a task its Gymnasium id."""

DEFAULT_ID = "ModularMIMOSched-v0"

# Each id's environment and vector environment. Names, because a spec must convert to JSON.
ENTRY_POINTS: dict[str, tuple[str, str]] = {}


def register(env_id: str, entry_point: str) -> None:
    """Like `gymnasium.register`, and `gymnasium.make_vec` then gives the threaded environment."""
    vector = f"ma_gym.envs.vector:for {env_id}"
    ENTRY_POINTS[env_id] = entry_point, vector
    try:
        import gymnasium
    except ImportError:  # The physics works without it.
        return
    gymnasium.register(env_id, entry_point, vector_entry_point=vector)
