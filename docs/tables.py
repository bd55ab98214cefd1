"""Writes the reference tables into the pages, from the code. Run it with `make tables`.

A table stands between `<!-- generated: KIND ARGUMENT -->` and `<!-- end -->`. The pages keep the
result, so that they read well in the repository. A test fails if one is out of date.
"""

import re
import tomllib
from collections.abc import Iterator
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, get_args

import tyro

from ma_experiments.benchmarking.suites import suite
from ma_experiments.commands.cli import COMMANDS, load
from ma_experiments.commands.flags import Workers
from ma_experiments.commands.help import description, value_text
from ma_experiments.evaluation.report.words import unit_of
from ma_gym.common.text import markdown_table
from ma_gym.envs.registration import ENTRY_POINTS
from ma_gym.envs.settings.groups import GROUPS, default_of
from ma_gym.envs.task import find_task, make_unwrapped

DOCS = Path(__file__).parent

_BLOCK = re.compile(r"(<!-- generated: (\w+) ?(\S*) -->\n).*?(<!-- end -->)", re.DOTALL)
# Names with underscores, and other things that are typed, are set as code.
_TYPED = re.compile(
    r"(?<![`(\w-])(--[a-z-]*[a-z](?!-)|[\w/]*\w(?:[_=:/*][\w*{}/=:.,-]*[\w*}]|\{\d\}))(?![`\w])"
)


def settings(env_id: str) -> str:
    """Every setting of an id, with its own default."""
    task, lines = find_task(env_id), []
    kind = task.env_type.settings_type
    groups = {title: [field.name for field in fields(group)] for title, group in GROUPS.items()}
    own = [f.name for f in fields(kind) if not any(f.name in names for names in groups.values())]
    for title, names in ({"this task": own} | groups).items():
        lines += [[f"**{title.capitalize()}**", "", "", ""]] * bool(names)
        for name in names:
            default = task.default(name)
            if default is None and "usual" in kind.__dataclass_fields__[name].metadata:
                default = kind.usual(name) if name != "margin_db" else 0  # Its usual needs errors.
            cells = _default(default), unit_of(name), _prose(description(kind, name))
            lines.append([f"`{name}`<br>`{_flag(name)}`", *cells])
    return markdown_table(["setting and flag", "default", "unit", "meaning"], lines)


def columns(env_id: str) -> str:
    """The columns of an id's observation, in order."""
    meanings = tomllib.loads((DOCS / "columns.toml").read_text(encoding="utf-8"))
    names = make_unwrapped(env_id).feature_names
    lines = ([str(index), f"`{name}`", *meanings[name]] for index, name in enumerate(names))
    return markdown_table(["column", "name", "meaning", "value"], lines)


def commands(_: str) -> str:
    """A section for each command, with its own flags."""
    sections = []
    for command in COMMANDS:
        module = load(command)
        options = getattr(module, "Options", module)  # A study is its own options.
        about = _prose(" ".join(options.__doc__.split()))
        if hasattr(module, "parse_with_environment"):
            about += (
                " It also takes [`--env`, `--actions` and the id's settings](#flags-of-the-task)."
            )
        table = markdown_table(["flag", "default", "meaning"], _flags(options))
        sections.append(f"## ma-gym {command}\n\n{about}\n\n{table}")
    return "\n".join(sections)


def suites(_: str) -> str:
    """The unseen rows of each id that has some."""
    lines = []
    for env_id in filter(lambda name: name.startswith("ModularMIMO"), ENTRY_POINTS):
        default, *unseen = suite(env_id)
        rules = " and ".join(f"`{rule}`" for rule in default.rules)
        lines += [[f"**{env_id}**", f"against {rules}"]] * bool(unseen)
        for row in unseen:
            changes = (f"`{name}={_typed(value)}`" for name, value in row.settings.items())
            lines.append([f"`{row.name}`", ", ".join(changes)])
    return markdown_table(["row", "its settings"], lines)


def updated(text: str) -> str:
    """A page with its tables made anew."""
    makers = {make.__name__: make for make in (settings, columns, commands, suites)}
    return _BLOCK.sub(lambda at: f"{at[1]}\n{makers[at[2]](at[3])}\n{at[4]}", text)


def _flags(options: type) -> Iterator[list[str]]:
    for field in sorted(fields(options), key=lambda field: hasattr(Workers, field.name)):
        is_positional = tyro.conf.Positional in get_args(field.metadata.get("flag_type"))
        name = field.name.upper() if is_positional else _flag(field.name)
        yield [f"`{name}`", _default(default_of(field)), _prose(description(options, field.name))]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _default(value: Any) -> str:
    if value is MISSING or isinstance(value, bool):
        return {MISSING: "required", True: "on", False: "off"}[value]
    values = value if isinstance(value, tuple) else [value]
    return "" if value in (None, ()) else f"`{' '.join(map(value_text, values))}`"


def _typed(value: Any) -> str:
    return f"{value:.4g}".replace("e+0", "e") if isinstance(value, float) else str(value)


def _prose(text: str) -> str:
    return _TYPED.sub(r"`\1`", text)


if __name__ == "__main__":
    for page in DOCS.rglob("*.md"):
        if (new := updated(old := page.read_text(encoding="utf-8"))) != old:
            page.write_text(new, encoding="utf-8")
