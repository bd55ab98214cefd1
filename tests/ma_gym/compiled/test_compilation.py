"""The kernels run without the compiler, and without anywhere to keep its cache."""

import errno
import gc
import os
import subprocess
import sys
import time
from pathlib import Path

import every_kernel
import gymnasium as gym
import numba
import numpy as np
import pytest
from numba.core import caching

from agents.playing import score
from benchmarks.numpy_envs import BareNumPy, DirectNumPy, IncrementalNumPy
from ma_gym import Settings
from ma_gym.compiled import clock, jit
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.link import blocks
from ma_gym.tasks.traffic import one_slot


@pytest.mark.filterwarnings("ignore:.* points the modules")
@pytest.mark.filterwarnings("ignore:.* ranks queues")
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
        np.testing.assert_allclose(observation, expected, atol=1e-5)
        assert reward == pytest.approx(expected_reward, abs=1e-8)


def test_the_bare_yardstick_has_the_same_rewards():
    env, yardstick = gym.make(DEFAULT_ID), BareNumPy(Settings())
    env.reset(seed=4), yardstick.reset(seed=4)
    for user in range(30):
        assert yardstick.step(user)[1] == pytest.approx(env.step(user)[1], abs=1e-8)


def test_a_full_or_damaged_cache_only_costs_time(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fresh():
        def triple(value):
            return 3 * value

        return jit.kernel(triple)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        patch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
        assert fresh()(2) == 6
    for suffix in ("nbi", "nbc"):
        fresh()(2)
        (path,) = tmp_path.rglob(f"*.{suffix}")
        path.write_bytes(path.read_bytes()[:30])
        assert fresh()(2) == 6
    mended = fresh()
    assert mended(2) == 6 and mended.stats.cache_hits


def test_a_policys_time_leaves_out_compiling(monkeypatch):
    now = [0.0]  # A clock that only the policy moves: by 1 as it acts, by 100 as it compiles.

    def slow_to_compile():
        raise NotImplementedError

    @numba.extending.overload(slow_to_compile)
    def _():
        now[0] += 100
        return lambda: 300

    def policy(observation, env):
        now[0] += 1
        return numba.njit(lambda: slow_to_compile())()

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    assert score(policy, gym.make(DEFAULT_ID), seed=0)["seconds"] == 1
    assert now[0] > 100


def test_a_kernel_is_compiled_anew_if_a_constant_or_a_kernel_that_it_holds_changes():
    def sources(module):
        return {path.name for path in jit._compiled_imports(Path(module.__file__))}

    assert "mcs_table.py" in sources(blocks)
    assert {"equal_power.py", "harq.py"} <= sources(one_slot)
    assert "arrays.py" not in sources(blocks)


def test_a_long_compilation_is_announced_once_unless_that_is_turned_off(monkeypatch, caplog):
    def compile_one():
        def halve(value):
            return value / 2

        kernel = jit.kernel(halve)
        kernel._cache = caching.NullCache()
        assert kernel(3) == 1.5
        return [record.message for record in caplog.records if record.name == "ma_gym"]

    monkeypatch.setattr(clock._PAUSES, "seconds", 100)
    assert compile_one() == []  # The tests run with MA_GYM_QUIET.
    monkeypatch.delenv(clock.QUIET)
    monkeypatch.setattr(clock._PAUSES, "seconds", -100)
    assert compile_one() == []
    monkeypatch.setattr(clock._PAUSES, "seconds", 100)
    (line,) = compile_one()
    assert compile_one() == [line] and "compiling" in line and "\n" not in line


def test_a_kernel_calls_another_with_any_types_and_constants():
    @jit.kernel
    def scale(values, factor):
        return values[0] * factor

    @jit.allocating_kernel
    def both(values):
        return scale(values, 2) + scale(values, 3) + scale(values.astype(np.float32), 0.5)

    both._cache = caching.NullCache()
    assert both(np.array([2.0])) == 11 and len(scale._translations) == 2 and gc.isenabled()
    assert scale(np.array([2.0]), 4) == 8
