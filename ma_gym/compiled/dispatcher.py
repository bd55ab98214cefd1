"""A kernel that compiles and loads more quickly than a plain function of numba's.

numba makes each function that a kernel calls into a program of its own: it writes a wrapper for
Python, optimises both, and generates machine code. It then does the last two again within each
caller. Here a kernel that is called by another is only translated, and the kernel that Python
calls is optimised once, as a whole. This file uses numba's internals.
"""

import gc
import pickle
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import compiler, config
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from ma_gym.compiled.clock import announce_long_wait


class Kernel(CPUDispatcher):
    """`function`, compiled with these options of `numba.njit` when it is first called."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        options = options | {"nopython": True}
        super().__init__(function, targetoptions=options, pipeline_class=_Pipeline)
        with suppress(RuntimeError):  # Nowhere to write a cache: compile in each process.
            self._cache = _QuickCache(function)
        self._translations: dict[tuple[Any, ...], Any] = {}

    def compile(self, signature: Any) -> Any:
        """As numba's. The garbage collector pauses, as it would take an eighth of the time."""
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile(signature)
        finally:
            if was_enabled:
                gc.enable()

    @cached_property
    def _numba_type_(self) -> Any:
        """What another kernel sees: a call that links in a translation."""
        kernel = self

        class Call(AbstractTemplate):
            key = self.py_func

            def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
                # Without this, there would be a translation for each constant that is passed.
                return kernel._translated(tuple(map(types.unliteral, arguments))).signature

        @lower_builtin(self.py_func, types.VarArg(types.Any))
        def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            translation = self._translated(signature.args)
            context.add_linking_libs([translation.library])
            return context.call_internal(builder, translation.fndesc, signature, arguments)

        self.targetctx.refresh()
        return types.Function(Call)

    def _translated(self, arguments: tuple[Any, ...]) -> Any:
        if arguments not in self._translations:
            flags = compiler.Flags()
            self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
            flags.no_compile = flags.no_cpython_wrapper = True
            library = _Part(self.targetctx.codegen(), self.py_func.__qualname__)
            pipeline = _Pipeline(
                self.typingctx, self.targetctx, library, arguments, None, flags, {}
            )
            self._translations[arguments] = pipeline.compile_extra(self.py_func)
        return self._translations[arguments]


class _Part(JITCodeLibrary):
    """The translation of a kernel, for others to link in. It gets no machine code of its own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(JITCodeLibrary):
    """A kernel that Python calls, with all that it has linked in."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # A function that nothing outside can call may be rewritten to take only what it reads.
            if function.linkage == binding.Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = binding.Linkage.internal
        options = binding.create_pipeline_tuning_options(speed_level=int(config.OPT))
        # Our loops run over a few dozen users. One that took four vectors a round would not start.
        options.loop_interleaving = options.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Pipeline(compiler.Compiler):
    """It starts on each kernel that is not in the cache."""

    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        announce_long_wait()
        if library is None:
            library = _Whole(target.codegen(), "kernel")
            library.enable_object_caching()
        super().__init__(typing, target, library, *others)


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
