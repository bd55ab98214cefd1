"""How kernels are compiled: by numba, cached on disk, with the GIL released."""

import inspect
import pickle
import re
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])
Kind = TypeVar("Kind", bound=type)

_ROOT = Path(__file__).parents[2]


def kernel(function: Function) -> Function:
    """Compile `function` with its floating-point operations in the order written.

    It may not create or return arrays. That spares it from counting references to them.
    """
    return _compile(function, fastmath=False, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    """A `kernel` that may create arrays."""
    return _compile(function, fastmath=False, _nrt=True)


def vector_kernel(function: Function) -> Function:
    """A `kernel` that may reorder sums and fuse products, so that it vectorises."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"}, _nrt=False)


def with_fixed_types(function: Function) -> Function:
    """Call a kernel without looking at its arguments' types again after the first call.

    Looking costs about 10 µs for a large state. The caller must keep the types the same.
    """
    if numba.config.DISABLE_JIT:
        return function
    compiled = None

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = cast(Any, function).compile(tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return cast(Function, call)


def writable_when_unpickled(kind: Kind) -> Kind:
    """Decorates a named tuple that kernels write to.

    joblib, Dask and Ray hand arrays over read-only, and writing to those kills the process.
    """
    cast(Any, kind).__reduce__ = lambda state: (_rebuild, (kind, tuple(state)))
    return kind


def writable(value: Any) -> Any:
    """`value`, or a plain copy if it is an array that is read-only or maps a file."""
    if isinstance(value, np.memmap) or (isinstance(value, np.ndarray) and not value.flags.behaved):
        return np.array(value, order="C")
    return value


def _rebuild(kind: Any, values: tuple[Any, ...]) -> Any:
    return kind(*map(writable, values))


class _QuickCache(FunctionCache):
    """Loads a compiled kernel without first importing the whole compiler, and SciPy with it."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # That is not numba's public interface: fall back on what is.
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return super().load_overload(signature, context)
        with suppress(OSError):
            self.flush()  # It is damaged, and would stop a good one from being saved.
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_once(
                f"Compiled code cannot be cached ({error.strerror}), so each start compiles anew. "
                "Free some space, or set NUMBA_CACHE_DIR to another folder."
            )


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=1)


def _compile(function: Function, **options: Any) -> Function:
    # numba checks only a kernel's own file for changes, though its cache also holds the kernels
    # it calls. The cache file is named after the function, so the name carries all the sources.
    function.__qualname__ += f"_{_fingerprint(Path(inspect.getfile(function)).parent):x}"
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if not numba.config.DISABLE_JIT:
        with suppress(RuntimeError):  # Nowhere to write a cache: compile in each process.
            compiled._cache = _QuickCache(function)
    return compiled


@cache
def _fingerprint(folder: Path) -> int:
    """Of the kernels in `folder`, and in every folder of the project that those import from."""
    folders, checksum = [folder], 0
    for source in map(_kernel_sources, folders):  # The list grows on the way.
        checksum = zlib.crc32(source, checksum)
        for package in re.findall(rb"\nfrom ((?:ma_gym|baselines|agents)[\w.]*)\.\w+ ", source):
            if (found := _ROOT.joinpath(*package.decode().split("."))) not in folders:
                folders.append(found)
    return checksum


@cache
def _kernel_sources(folder: Path) -> bytes:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return b"".join(text for text in sources if b"compiled.jit" in text or b"numba" in text)
