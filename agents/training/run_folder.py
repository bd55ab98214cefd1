"""A run's folder: what it holds, and when it may be written to."""

import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

from agents.storage import SETTINGS_FILE, WEIGHTS_FILE
from agents.training.options import Training
from ma_gym.common.files import LOCK_FILE, differences, read_record, software_versions, write_record
from ma_gym.envs.task import env_type, find_task, needs_import

FORMAT_VERSION = 2  # Version 1 has the default of each setting that a mix draws.
RUN_FILE, CURVE_FILE, LOG_FOLDER = "training.json", "learning_curve.png", "tensorboard"
CHECKPOINT_FILE = "checkpoint.safetensors"


def default_folder(resume: bool) -> Path:
    """The first free folder of runs/1, runs/2, ...; or, to resume, the last one in use."""
    free = next(number for number in count(1) if not Path("runs", str(number)).exists())
    return Path("runs", str(max(free - resume, 1)))


@contextmanager
def new_folder() -> Iterator[Path]:
    """The first free folder, created at once so that no other run takes it. Unused, it goes."""
    while True:
        with suppress(FileExistsError):
            (folder := default_folder(resume=False)).mkdir(parents=True)
            break
        if not folder.is_dir():
            raise FileExistsError(f"{folder} cannot be created: a file or a link is in the way")
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()


def clear(folder: Path, overwrite: bool) -> None:
    """Make way for a new run. Only a run's own files are removed, and only when asked."""
    if not overwrite and any(path.name != LOCK_FILE for path in folder.iterdir()):
        raise FileExistsError(
            f"{folder} is not empty. Choose another --out, or add --resume or --overwrite."
        )
    for name in (CHECKPOINT_FILE, SETTINGS_FILE, WEIGHTS_FILE, CURVE_FILE, RUN_FILE):
        (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / LOG_FOLDER, ignore_errors=True)


def describe(env_id: str, training: Training, settings: dict[str, Any]) -> dict[str, Any]:
    """A run as JSON can hold it. `given` names the settings that were not left to default."""
    resolved = find_task(env_id).settings(**settings).record()
    return {
        "env": env_id,
        "options": asdict(training),
        "settings": resolved,
        "given": sorted(settings),
    }


def with_mix(description: dict[str, Any], drawn: dict[str, Any]) -> dict[str, Any]:
    """Add what `Mix.drawn` gives. A setting that has no single value is left empty."""
    played = {name: values[0] if len(values) == 1 else None for name, values in drawn.items()}
    return description | {"settings": description["settings"] | played, "mix": drawn}


def write_run(folder: Path, description: dict[str, Any]) -> None:
    """Record what is being trained."""
    write_record(folder / RUN_FILE, FORMAT_VERSION, description | {"software": software_versions()})


def read_run(
    folder: Path, env_id: str | None, options: dict[str, Any], settings: dict[str, Any]
) -> tuple[str, Training, dict[str, Any]]:
    """The run in `folder`. What is given again must agree with it, but it may go on for longer."""
    path = folder / RUN_FILE
    if not path.is_file():
        raise FileNotFoundError(f"There is no run to resume in {folder}: {RUN_FILE} is missing")
    stored = read_record(path, FORMAT_VERSION)
    try:
        if env_id is None and needs_import(stored["env"]):  # A file may not choose code to run.
            raise ValueError(f"This run needs code of yours. To load it, add --env {stored['env']}")
        if (network := stored["options"].get("network")) and options.get("network") is None:
            flag = f"--network {shlex.quote(network)}"
            raise ValueError(f"This run needs code of yours. To load it, add {flag}")
        env_id = env_id or stored["env"]
        for name in env_type(env_id).settings_type.naming_code(stored["settings"]):
            if name in stored["given"] and name not in settings:
                flag = f"--{name.replace('_', '-')} {shlex.quote(stored['settings'][name])}"
                raise ValueError(f"This run needs code of yours. To load it, add {flag}")
        stored["options"].setdefault("holdout", 0)  # Earlier releases trained on every drop.
        training = Training(**stored["options"] | options)
        settings = {name: stored["settings"][name] for name in stored["given"]} | settings
        now = describe(env_id, training, settings)
        before = {  # What a later release adds had its default.
            "options": asdict(Training(**stored["options"])),
            "settings": env_type(env_id).settings_type.completed(stored["settings"]),
        }
        before["settings"] |= {name: now["settings"][name] for name in stored.get("mix", ())}
        for name in ("steps", "evolve_rounds"):
            now["options"][name] = min(now["options"][name], before["options"][name])
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
    changes = differences(stored["env"], env_id, "env")
    changes += differences(before, {part: now[part] for part in before})
    if changes:
        raise ValueError(f"--resume cannot change the run in {folder}: {'; '.join(changes)}")
    return env_id, training, settings
