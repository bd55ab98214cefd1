"""Public names that are imported on first use, to keep a package quick to import."""

import importlib
import pkgutil
from collections.abc import Callable, Collection, Sequence
from typing import Any


def lazy_attributes(
    package: str,
    names: Collection[str],
    modules: Sequence[str],
    otherwise: Callable[[str], Any] | None = None,
) -> Callable[[str], Any]:
    """A module-level `__getattr__` that finds each of `names` in the first module that has it.

    One of `names` can also be one of `modules`.
    """

    def find(name: str) -> Any:
        if name in names and name in modules:
            return importlib.import_module(f"{package}.{name}")
        for module in modules if name in names else ():
            if found := getattr(importlib.import_module(f"{package}.{module}"), name, None):
                return found
        if otherwise is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return otherwise(name)

    return find


class Moved:
    """A released attribute, whose value is now kept by the package that uses it.

    A subclass or an instance can still set the attribute.

    Args:
        finder: The function that gives its value, as "module:function". It is called with the
            instance, or with the class if the attribute is read on that.
    """

    def __init__(self, finder: str) -> None:
        self._finder = finder

    def __get__(self, instance: Any, owner: type) -> Any:
        return pkgutil.resolve_name(self._finder)(owner if instance is None else instance)
