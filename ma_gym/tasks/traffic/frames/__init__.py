"""The frames of an episode: how they are drawn, and drawn again for a fork."""
