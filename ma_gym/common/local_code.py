"""Code of the user's, named on the command line and found in the current folder."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

OWN_PACKAGES = ("ma_gym", "baselines", "agents", "ma_experiments")


def is_ours(kind: type) -> bool:
    """Whether the class is one of this project's."""
    return kind.__module__.split(".")[0] in OWN_PACKAGES


@contextmanager
def importing_locally(module_name: str) -> Iterator[None]:
    """Let the block import from the current folder too. Code found there is pickled by value."""
    import cloudpickle

    here, before = Path.cwd(), set(sys.modules)
    sys.path.insert(0, str(here))
    try:
        importlib.invalidate_caches()
        importlib.import_module(module_name)
        yield
    finally:
        sys.path.remove(str(here))
    for name in {module_name, *set(sys.modules) - before}:
        top, file = name.split(".")[0], getattr(sys.modules[name], "__file__", None)
        local = file and (Path(file) == here / f"{top}.py" or Path(file).is_relative_to(here / top))
        if local and top not in OWN_PACKAGES:
            cloudpickle.register_pickle_by_value(sys.modules[name])
