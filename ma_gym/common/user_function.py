"""A function of the user's that replaces a stage of the radio, such as the precoder or the link."""

import inspect
import pickle
from collections.abc import Callable, Collection
from functools import partial
from numbers import Number
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.local_code import NAMED, load_named


class StageError(ValueError):
    """The user's function for a stage has failed. The message names it."""


class UserFunction(str):
    """The function's name, such as "lab:fn", with the function attached.

    As a string it goes into records and tables like a built-in name. It is pickled with the
    function's code, so a worker needs no copy of the user's files.

    Args:
        setting: The setting that it was given as, for messages.
        name: What it is called in messages and records.
        function: The function itself.
    """

    setting: str
    function: Callable[..., Any]
    is_checked = False  # Whether it has given the same result twice.

    def __new__(cls, setting: str, name: str, function: Callable[..., Any]) -> Self:
        self = super().__new__(cls, name)
        self.setting, self.function = setting, function
        return self

    @classmethod
    def unless_built_in(cls, setting: str, given: Any, built_in: Collection[str]) -> str:
        """`given` if it is one of `built_in`, and otherwise the function that it is or names."""
        if isinstance(given, cls) or (isinstance(given, str) and given in built_in):
            return given
        is_name = isinstance(given, str) and NAMED.fullmatch(given)
        function = load_named(given, setting) if is_name else given
        if not callable(function) or inspect.isclass(function):
            raise ValueError(
                f"{setting} must be one of {', '.join(built_in)}, or a function of your own, as "
                f"module:function or path/to/file.py:function; got {given!r}"
            )
        return cls(setting, given if is_name else function_name(function), function)

    def result(self, shape: tuple[int, ...], kind: type, *arguments: Any) -> NDArray[Any]:
        """Call the function, and return a new finite array of this `shape` and `kind`."""
        values = self._call(shape, kind, arguments)
        if not self.is_checked:
            if not np.allclose(values, self._call(shape, kind, arguments), rtol=1e-9, atol=0):
                raise self.error(
                    "gave two different results for the same arguments, so a seed would not fix "
                    "an episode. For random channels, use generator, which is given an rng."
                )
            self.is_checked = True
        return values

    def error(self, fault: str) -> StageError:
        """The error that says what is wrong with this function."""
        return StageError(f"The {self.setting} {self} {fault}")

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        from ma_gym.common.pickling import snapshot  # Loads cloudpickle.

        try:
            packed = snapshot((self.setting, str(self), self.function))
        except Exception as error:
            raise self.error(f"cannot be sent to the workers: {error}") from error
        return _unpack, (type(self), packed), {"is_checked": self.is_checked}

    def _call(self, shape: tuple[int, ...], kind: type, arguments: tuple[Any, ...]) -> NDArray[Any]:
        copies = (each.copy() if isinstance(each, np.ndarray) else each for each in arguments)
        try:
            values = np.asarray(self.function(*copies))
        except Exception as error:
            raise self.error(f"raised {type(error).__name__}: {error}") from error
        if values.shape != shape or not np.can_cast(values.dtype, kind, "same_kind"):
            raise self.error(
                f"must return {np.dtype(kind)} numbers of shape {shape}; got {values.dtype} of "
                f"shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise self.error("returned NaN or infinity")
        return np.array(values, kind, order="C")


def function_name(function: Callable[..., Any]) -> str:
    """Its module:name, followed by the numbers that a partial, a closure or an object holds."""
    held: Any = getattr(function, "__dict__", {})
    if isinstance(function, partial):
        held = dict(enumerate(function.args)) | function.keywords
        function = function.func
    elif inspect.isfunction(function):
        parameters = inspect.signature(function).parameters
        held = {name: parameter.default for name, parameter in parameters.items()}
        held = {**inspect.getclosurevars(function).nonlocals, **held}
    named: Any = function if hasattr(function, "__qualname__") else type(function)
    values = ", ".join(f"{k}={v}" for k, v in held.items() if isinstance(v, Number))
    return f"{named.__module__}:{named.__name__}" + f"({values})" * bool(values)


def _unpack(kind: type[UserFunction], packed: bytes) -> UserFunction:
    return kind(*pickle.loads(packed))
