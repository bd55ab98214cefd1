"""The kernels run without the compiler, and without anywhere to keep its cache."""

import os
import subprocess
import sys

import every_kernel
import gymnasium as gym
import numpy as np
import pytest
from numba.core import caching

from benchmarks.numpy_envs import DirectNumPy, IncrementalNumPy
from ma_gym import Settings
from ma_gym.compiled import jit
from ma_gym.envs.registration import DEFAULT_ID


def test_the_interpreter_agrees_with_the_compiler():
    command = [sys.executable, "-W", "error::RuntimeWarning", every_kernel.__file__]
    printed = subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    np.testing.assert_allclose(np.array(printed.split(), float), every_kernel.results(), rtol=1e-6)


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    def refuse(self):
        raise PermissionError("read-only file system")

    def double(value):
        return 2 * value

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    compiled = jit.kernel(double)
    assert compiled(21) == 42 and compiled.stats.cache_path is None


@pytest.mark.parametrize("kind", [DirectNumPy, IncrementalNumPy])
def test_the_benchmarks_yardsticks_do_the_same_work(kind):
    env, yardstick = gym.make(DEFAULT_ID), kind(Settings())
    np.testing.assert_allclose(yardstick.reset(seed=4), env.reset(seed=4)[0], atol=1e-6)
    for user in range(30):
        (expected, expected_reward), (observation, reward, *_) = (
            yardstick.step(user),
            env.step(user),
        )
        np.testing.assert_allclose(observation, expected, atol=1e-6)
        assert reward == pytest.approx(expected_reward, abs=1e-8)
