"""Comparing a step of `SchedulingVecEnv` with one of a `DummyVecEnv` that has no `Monitor`."""


def unmonitored(step):
    """The step without the entry "episode", which only the last info of an episode may have."""
    *_, dones, infos = step
    assert [info.pop("episode", None) is not None for info in infos] == dones.tolist()
    return step
