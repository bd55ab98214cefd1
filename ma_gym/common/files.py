"""What every stored format shares: atomic writes, a version, and a record of its origin."""

import json
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

LOCK_FILE = ".lock"
_MAX_RECORD_BYTES = 2**24
_PACKAGES = (
    "modular-mimo-gym",
    "numpy",
    "numba",
    "scipy",
    "gymnasium",
    "torch",
    "stable-baselines3",
)


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` with `content` in one step, so that a kill never leaves half of it."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with naming(path), partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Add `path` to any OSError in the block that names no file, such as a full disk's."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno is not None:
            raise type(error)(error.errno, error.strerror, str(path)) from error
        raise


def write_record(path: Path, version: int, record: dict[str, Any]) -> None:
    """Write JSON that carries its format's version."""
    write_atomically(path, json.dumps({"format_version": version} | record, indent=2) + "\n")


def read_record(path: Path, supported: int) -> dict[str, Any]:
    """Read what `write_record` wrote, in this release or an earlier one."""
    check_size(path, _MAX_RECORD_BYTES)
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or truncated: {error}") from None
    check_format(path, record, supported)
    return record


def check_format(path: Path, record: Any, supported: int) -> None:
    """Refuse a record whose "format_version" is missing, or newer than this release reads."""
    version = record.get("format_version") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: it has no valid format_version")
    if version > supported:
        raise ValueError(
            f"{path} has format version {version}, newer than this release reads ({supported}). "
            "Upgrade modular-mimo-gym."
        )


def check_size(path: Path, max_bytes: int) -> None:
    """Refuse a missing or oversized file before it is read."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing, or is not a file")
    if path.stat().st_size > max_bytes:
        raise ValueError(f"{path} is too large: the limit is {max_bytes // 2**20:,} MB")


def differences(stored: Any, current: Any, name: str = "") -> list[str]:
    """How a record that was read differs from one about to be written, entry by entry."""
    stored, current = json.loads(json.dumps([stored, current], default=str))
    if isinstance(stored, dict) and isinstance(current, dict):
        keys = stored | current
        return [d for key in keys for d in differences(stored.get(key), current.get(key), key)]
    return [] if stored == current else [f"{name} was {stored}, not {current}"]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create `folder`, and keep other runs out of it. A killed process loses the lock."""
    from filelock import FileLock, Timeout  # Slow to import, and the environments need no lock.

    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / LOCK_FILE).acquire(timeout=0)
    except Timeout:
        raise FileExistsError(f"Another run is writing to {folder}") from None
    with lock:
        yield


def software_versions() -> dict[str, str]:
    """The versions that results can depend on."""
    return {"python": platform.python_version()} | {name: _version(name) for name in _PACKAGES}


def version_line() -> str:
    """What `--version` prints."""
    return f"modular-mimo-gym {_version('modular-mimo-gym')}"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
