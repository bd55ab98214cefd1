"""How kernels are compiled: by numba, cached on disk, with the GIL released."""

import inspect
import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from ma_gym.compiled.dispatcher import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])
Kind = TypeVar("Kind", bound=type)

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from ((?:ma_gym|baselines|agents)[\w.]*) import (\([^)]*\)|.*)", re.M)
_HAS_KERNELS = re.compile(rb"^ *@(\w*kernel|overload)\b", re.M)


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


def _compile(function: Function, **options: Any) -> Function:
    # numba checks only a kernel's own file for changes, though its cache also holds the kernels
    # it calls. The cache file is named after the function, so the name carries all the sources.
    function.__qualname__ += f"_{_fingerprint(Path(inspect.getfile(function))):x}"
    if numba.config.DISABLE_JIT:
        return function
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, Kernel(function, options))


@cache
def _fingerprint(path: Path) -> int:
    """Of a file of kernels, of the way they are compiled, and of all that they may hold."""
    paths, checksum = [path, Path(__file__), Path(inspect.getfile(Kernel))], 0
    for each in paths:  # The list grows on the way.
        checksum = zlib.crc32(_source(each), checksum)
        paths += [found for found in _compiled_imports(each) if found not in paths]
    return checksum


@cache
def _compiled_imports(path: Path) -> list[Path]:
    """The project's files from which `path` imports kernels or constants, if it has kernels."""
    found: list[Path] = []
    for module, names in _IMPORT.findall(_source(path)) if _has_kernels(path) else ():
        place = _ROOT.joinpath(*module.decode().split("."))
        file, words = place.with_suffix(".py"), re.findall(r"\w+", names.decode())
        if place.is_dir():
            found += filter(_has_kernels, (place / f"{word}.py" for word in words))
        elif _has_kernels(file) or any(map(str.isupper, words)):
            found.append(file)
    return list(dict.fromkeys(found))


def _has_kernels(path: Path) -> bool:
    return _HAS_KERNELS.search(_source(path)) is not None


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes() if path.is_file() else b""
