"""Command-line flags, derived from the dataclasses that declare the settings."""

import argparse
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, make_dataclass
from typing import Annotated, Any, TypeVar

import tyro

from ma_experiments.commands.help import flag, flag_of
from ma_gym.common.files import version_line
from ma_gym.envs.registration import DEFAULT_ID, ENTRY_POINTS
from ma_gym.envs.settings.groups import GROUPS, default_of
from ma_gym.envs.task import Task, env_type, find_task

Options = TypeVar("Options")


@dataclass(frozen=True)
class Workers:
    """Where the drops are simulated."""

    workers: int | None = None
    """Processes to use. By default one for each core, or fewer if the drops are very large."""
    dask: str | None = None
    """The address of a Dask scheduler to run on instead."""


def parse(kind: type[Options], arguments: Sequence[str] | None, prog: str | None) -> Options:
    """Fill the dataclass `kind` from flags."""
    return kind(**_parse(kind, {}, {}, arguments, prog))


def parse_with_environment(
    kind: type,
    arguments: Sequence[str] | None,
    prog: str | None,
    default_id: str = DEFAULT_ID,
    defaults: Callable[[Task], Mapping[str, Any]] = lambda task: {},
    refused: Callable[[Task], Collection[str]] = lambda task: (),
) -> dict[str, Any]:
    """Parse the fields of `kind`, `--env`, and that environment's settings. Return those given.

    `kind.settings` can name fields that stand for the task's own settings of the same names.
    `defaults` says where the help is to show other defaults, for a task, than `kind` declares.
    `refused` names the flags that a task never takes, which its help leaves out.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    task = find_task(_peek("--env", arguments) or default_id)
    settings, options = _names(task.env_type.settings_type), _names(kind)
    common = {name for group in GROUPS.values() for name in _names(group)}
    own = [name for name in settings if name not in common]
    if clash := sorted({*options, "env"} & set(own) - set(getattr(kind, "settings", ()))):
        raise ValueError(f"The setting {clash[0]} of {task.id} is also a flag of this command")
    named = [word[2:].partition("=")[0].replace("-", "_") for word in arguments if word[:2] == "--"]
    given = {*named, *(name.removeprefix("no_") for name in named)}
    _refuse_settings_of_other_tasks(given - {*settings, *options}, task)

    # They are parsed all the same, so that the error can give the reason.
    hidden = refused(task) if {"-h", "--help"} & set(arguments) else ()
    ids = f"One of {', '.join(ENTRY_POINTS)}; or module:id for a task of your own."
    env = ("env", flag(str, "ID", ids, default_id), field(default=default_id))
    kinds = "What a step takes: admissions, priorities or controls."
    usual = task.default_actions
    actions = ("actions", flag(str, "KIND", kinds, usual), field(default=usual))
    first = [env] if "actions" in options else [env, actions]
    about = f"What to schedule. The settings in this help are those of {task.id}."
    groups = {
        "task": _group(about, first + _setting_flags(task, [n for n in own if n not in options]))
    }
    for title, group in GROUPS.items():
        names = [name for name in _names(group) if name not in options]
        groups[title] = _group(group.__doc__, _setting_flags(task, names))
    parsed = _parse(kind, defaults(task), groups, arguments, prog, hidden)
    return {name: value for name, value in parsed.items() if name in given}


def _parse(
    kind: type,
    defaults: Mapping[str, Any],
    groups: Mapping[str, type],
    arguments: Sequence[str] | None,
    prog: str | None,
    hidden: Collection[str] = (),
) -> dict[str, Any]:
    """The values of the fields of `kind`, and of `groups`, which the help shows by title."""
    if "--version" in (sys.argv[1:] if arguments is None else arguments):
        print(version_line())
        sys.exit()
    shown = [f for f in fields(kind) if f.name not in hidden]
    own = [flag_of(kind, f.name, defaults.get(f.name, default_of(f))) for f in shown]
    titled = {"": _group(None, own), **groups}
    parts = [
        (f"part{index}", Annotated[group, tyro.conf.arg(name=title, help=group.__doc__)])
        for index, (title, group) in enumerate(titled.items())
    ]
    command = _group(kind.__doc__, parts)
    parsed: Any = tyro.cli(command, args=arguments, prog=prog, config=(tyro.conf.OmitArgPrefixes,))
    return {name: value for part in vars(parsed).values() for name, value in vars(part).items()}


def _group(description: str | None, flags: Sequence[Any]) -> type:
    group = make_dataclass("Flags", flags, kw_only=True)
    group.__doc__ = description or ""
    return group


def _setting_flags(task: Task, names: Sequence[str]) -> list[Any]:
    return [flag_of(task.env_type.settings_type, name, task.default(name)) for name in names]


def _refuse_settings_of_other_tasks(unknown: set[str], task: Task) -> None:
    for name in sorted(unknown - {"env", "help"}):
        if owners := [i for i in ENTRY_POINTS if name in _names(env_type(i).settings_type)]:
            raise ValueError(
                f"--{name.replace('_', '-')} is not a setting of {task.id}. "
                f"It goes with --env {' or --env '.join(owners)}"
            )


def _names(kind: type) -> list[str]:
    return [declared.name for declared in fields(kind)]


def _peek(name: str, arguments: Sequence[str]) -> str | None:
    """The value of one flag, ahead of the full parse."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument(name, dest="value")
    return parser.parse_known_args(arguments)[0].value
