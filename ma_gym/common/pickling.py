"""Sending the user's objects to workers as they are now, and not as their files would make them.

A worker that imported the user's module itself would miss a global that was changed since, or keep
a model that has been retrained. So all code that is not installed travels by value.
"""

import io
import pickle
import random
import sys
import sysconfig
import warnings
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from ma_gym.common.local_code import OWN_PACKAGES

_CACHED = type(lru_cache(len))
_TRACKING_ID_LENGTH = 32


def snapshot(item: object) -> bytes:
    """`item` as bytes for `pickle.loads`, with the user's code that it needs."""
    try:
        packed = _dump(item, by_value=True)
        pickle.loads(packed)
    except Exception as error:
        packed = _dump(item, by_value=False)
        warnings.warn(
            f"Your code cannot be copied to the workers ({error}), so they import it themselves. "
            "They will not see changes to its globals, and its random generators are not reseeded.",
            stacklevel=1,
        )
    return packed


def parts_of(item: object, kinds: tuple[type, ...]) -> list[Any]:
    """The objects of `kinds` that `item` holds or refers to, in a fixed order."""
    found: list[Any] = []
    _dump(item, False, lambda part: found.append(part) if isinstance(part, kinds) else None)
    return found


def _dump(item: object, by_value: bool, visit: Callable[[Any], None] = lambda part: None) -> bytes:
    file, before = io.BytesIO(), cloudpickle.list_registry_pickle_by_value()
    try:
        _Pickler(file, by_value, visit).dump(item)
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - before:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, by_value: bool, visit: Callable[[Any], None]) -> None:
        super().__init__(file)
        self._by_value, self._visit = by_value, visit

    def reducer_override(self, item: Any) -> Any:
        for name in ("random", "numpy"):
            if item is _global_generator(name):  # Behind `from random import choice`.
                return _global_generator, (name,)
        self._visit(item)
        if type(item) is ModuleType and self._is_copied(item.__name__, item):
            skipped = ("__builtins__", "__loader__", "__spec__")
            state = {name: value for name, value in vars(item).items() if name not in skipped}
            return ModuleType, (item.__name__,), state, None, None, _fill
        if isinstance(item, _CACHED) and self._is_copied(item.__module__):
            return _cached, (item.__wrapped__, item.cache_parameters())
        if isinstance(item, type | FunctionType):
            self._is_copied(item.__module__)
        reduced = _without_training_state(item) or super().reducer_override(item)
        if isinstance(item, type) and isinstance(reduced, tuple) and len(reduced) > 2:
            # With its tracking id, loading here would put copies into the user's own class.
            arguments = [None if _is_tracking_id(item, part) else part for part in reduced[1]]
            return reduced[0], tuple(arguments), *reduced[2:]
        return reduced

    def _is_copied(self, name: str, module: ModuleType | None = None) -> bool:
        """Whether the module is to travel by value. If so, cloudpickle is told."""
        known = sys.modules.get(name)
        if module is not None and module is not known:  # A copy, or one that was run by its path.
            return _is_the_users(module)
        if known is None or name == "__main__":
            return module is None
        if self._by_value and _is_the_users(known):
            cloudpickle.register_pickle_by_value(known)
        return name in cloudpickle.list_registry_pickle_by_value()


def _is_the_users(module: ModuleType) -> bool:
    path = Path(getattr(module, "__file__", None) or "")
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    built_in = path.is_relative_to(sysconfig.get_path("stdlib"))
    ours = module.__name__.split(".")[0] in OWN_PACKAGES
    return path.suffix == ".py" and not (installed or built_in or ours)


def _is_tracking_id(kind: type, part: Any) -> bool:
    return isinstance(part, str) and len(part) == _TRACKING_ID_LENGTH and part != kind.__name__


def _without_training_state(item: Any) -> Any:
    """An SB3 model or normaliser, less what it needs only to learn. A log cannot be pickled."""
    if (sb3 := sys.modules.get("stable_baselines3")) is None:
        return None
    if isinstance(item, sb3.common.vec_env.VecNormalize):  # Its own way fails on a second trip.
        state = {k: v for k, v in vars(item).items() if k not in ("venv", "class_attributes")}
    elif isinstance(item, sb3.common.base_class.BaseAlgorithm):
        state = vars(item) | dict.fromkeys(["_logger", "rollout_buffer", "replay_buffer"])
        state["env"] = item.get_vec_normalize_env()
    else:
        return None
    return object.__new__, (type(item),), state


def _global_generator(name: str) -> Any:
    draw: Any = random.random if name == "random" else np.random.rand
    return draw.__self__


def _fill(module: ModuleType, state: dict[str, Any]) -> None:
    vars(module).update(state)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)
