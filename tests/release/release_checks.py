"""The checks that the tests of several releases share."""

import inspect

import numpy as np
import pytest


def assert_names_hold(place, names):
    """Each name is in `place`, with its parameters, and with those by position in their order."""
    for name, parameters in names.items():
        value = getattr(place, name)
        if parameters is not None:
            now = inspect.signature(value).parameters
            assert set(parameters) <= set(now), name
            by_position = [p for p in parameters if now[p].kind == now[p].POSITIONAL_OR_KEYWORD]
            assert list(now)[: len(by_position)] == by_position, name


def assert_replays(env, recorded, policy=None):
    """Play the recorded actions, or those of `policy`, and compare. Return the rewards."""
    observations, rewards, ends = [env.reset(seed=7)[0]], [], []
    for action in recorded["actions"]:
        step = env.step(policy(observations[-1], env) if policy else action)
        observation, reward, terminated, truncated, info = step
        observations.append(observation)
        rewards.append(reward)
        ends.append(terminated or truncated)
    np.testing.assert_allclose(rewards, recorded["rewards"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(observations, recorded["observations"], rtol=0, atol=1e-3)
    assert ends == [False] * (len(ends) - 1) + [True]
    assert {key: info[key] for key in recorded["info"]} == pytest.approx(recorded["info"], abs=1e-8)
    return rewards
