"""Code of the user's, named on the command line and found in the current folder or by its path."""

import importlib
import importlib.util
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

OWN_PACKAGES = ("ma_gym", "baselines", "agents", "ma_experiments")
NAMED = re.compile(r"(?:[\w.]+|.+\.py):\w+")

_ROOT = Path(__file__).parents[2]
_imported: dict[ModuleType, bytes | None] = {}  # From the current folder, each with its source.


def is_ours(kind: Any) -> bool:
    """Whether the class or function is one of this project's."""
    return str(getattr(kind, "__module__", "")).split(".")[0] in OWN_PACKAGES


def name_clash() -> str | None:
    """A message, if `import` finds somebody else's package in place of one of ours."""
    for name in OWN_PACKAGES:
        module = sys.modules.get(name)
        spec = getattr(module, "__spec__", None) if module else importlib.util.find_spec(name)
        places = spec and (spec.submodule_search_locations or [spec.origin])
        found = Path(next(iter(places or ()), None) or _ROOT / name)
        if found.resolve() != (_ROOT / name).resolve():
            return _clash(name, found)
    return None


def load_named(text: str, what: str) -> Any:
    """The object "module:name" or "path/to/file.py:name". `what` it is goes into messages."""
    if not NAMED.fullmatch(text):
        raise ValueError(f"A {what} must be module:name or path/to/file.py:name; got {text!r}")
    place, _, name = text.rpartition(":")
    try:
        if place.endswith(".py") and not re.fullmatch(r"\w+\.py", place):
            return getattr(_run_file(Path(place).expanduser().absolute()), name)
        with importing_locally(module_name := place.removesuffix(".py")):
            return getattr(sys.modules[module_name], name)
    except (Exception, SystemExit) as error:
        reason = error if isinstance(error, _ClashError) else repr(error)
        raise ValueError(f"Cannot load {what} {text}: {reason}") from error


@contextmanager
def importing_locally(module_name: str) -> Iterator[None]:
    """Let the block import from the current folder too. Code found there is pickled by value."""
    import cloudpickle

    _forget_if_stale()
    here, before = Path.cwd(), set(sys.modules)
    with _on_path(here):
        importlib.import_module(module_name)
        yield
    for name in {module_name, *set(sys.modules) - before}:
        if _is_in(here, name):
            cloudpickle.register_pickle_by_value(module := sys.modules[name])
            _imported.setdefault(module, _source(module))


def _forget_if_stale() -> None:
    """After an edit, or a change of folder, a name must not go on standing for the old code."""
    if all(
        was == _source(module) and not _is_shadowed(module) for module, was in _imported.items()
    ):
        return
    for module in list(_imported):
        if sys.modules.get(module.__name__) is module:
            del sys.modules[module.__name__]
        with suppress(OSError, AttributeError, TypeError):  # A .pyc misses quick edits.
            Path(vars(module)["__spec__"].cached).unlink()
    _imported.clear()


def _is_shadowed(module: ModuleType) -> bool:
    """Whether the current folder has another module of that name."""
    here, top = Path.cwd(), module.__name__.split(".")[0]
    has_one = (here / f"{top}.py").exists() or (here / top).is_dir()
    return has_one and module.__name__ in sys.modules and not _is_in(here, module.__name__)


def _source(module: ModuleType) -> bytes | None:
    with suppress(OSError):
        return Path(getattr(module, "__file__", None) or "").read_bytes()
    return None


class _ClashError(ValueError):
    """The user's package has the name of one of ours."""


def _clash(name: str, theirs: Path) -> str:
    return (
        f"{theirs} has the same name as the package {name} of modular-mimo-gym, and Python can "
        f"import only one of them. Rename it, for example to my_{name}."
    )


def _run_file(path: Path) -> Any:
    """A module of its own, so that files and helpers of one name in two folders stay apart."""
    import cloudpickle

    folder, by_value = path.parent, cloudpickle.list_registry_pickle_by_value()
    twins = [name for name in by_value if any(folder.glob(f"{name.split('.')[0]}*"))]
    hidden = {name: sys.modules.pop(name) for name in twins if name in sys.modules}
    before, name = set(sys.modules), "file_" + re.sub(r"\W", "_", path.stem)
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        with _on_path(folder):
            exec(compile(path.read_bytes(), path, "exec"), vars(module))  # Never a stale .pyc.
    finally:  # What cannot be imported is pickled by value.
        for key in {name, *(key for key in set(sys.modules) - before if _is_in(folder, key))}:
            del sys.modules[key]
        sys.modules.update(hidden)
    return module


@contextmanager
def _on_path(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    try:
        importlib.invalidate_caches()
        yield
    except ImportError as error:
        top = (error.name or "").split(".")[0]
        for theirs in (folder / top, folder / f"{top}.py"):
            if top in OWN_PACKAGES and theirs.exists() and folder.resolve() != _ROOT.resolve():
                raise _ClashError(_clash(top, theirs)) from error
        raise
    finally:
        sys.path.remove(str(folder))


def _is_in(folder: Path, name: str) -> bool:
    top, module = name.split(".")[0], sys.modules[name]
    place = getattr(module, "__file__", None) or next(iter(vars(module).get("__path__", ())), None)
    inside = place and (
        Path(place) == folder / f"{top}.py" or Path(place).is_relative_to(folder / top)
    )
    return bool(inside) and top not in OWN_PACKAGES
