"""How `--help` shows a field of a dataclass: its placeholder, its docstring and its default."""

import ast
import inspect
import math
import textwrap
from dataclasses import MISSING, field
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, cast, get_args, get_origin, get_type_hints

import tyro

import baselines
from agents.storage import SHIPPED

_PLACEHOLDERS = {int: "N", float: "NUMBER", str: "NAME", Path: "PATH"}
_OWN_PLACEHOLDERS = {
    "axes": "A,B,...",
    "columns": "X,Y[,Z]",
    "trace_columns": "KEY=COLUMN,...",
    "trace_rows": "COLUMN=VALUE,...",
    "grid_spacing_m": "DY DZ",
    "module_centres_m": "Y Z ...",
    "station_m": "X Y [Z]",
    "drop_range": "FIRST END",
    "file": "FILE",
    "start_from": "AGENT ...",
    "sweep": "SETTING VALUE ...",
    "dask": "ADDRESS",
    "mix_arrays": "NxMxS ...",
    "mix_snr_db": "MIN MAX",
    "network": "MODULE:CLASS",
    "policies": "POLICY ...",
    "policy": "POLICY",
    "positions_axes": "A,B,...",
}
# What these words stand for in a field's docstring.
_LISTS = {"{baselines}": baselines.NAMES, "{agents}": SHIPPED}


def flag_of(owner: Any, name: str, default: Any) -> tuple[str, Any, Any]:
    """The field `name` of the dataclass `owner`, as `make_dataclass` takes it."""
    metadata = owner.__dataclass_fields__[name].metadata
    kind = metadata.get("flag_type") or _types(owner)[name]
    placeholder = _OWN_PLACEHOLDERS.get(name) or _placeholder(kind)
    if "_range_" in name and placeholder == "NUMBER NUMBER":
        placeholder = "MIN MAX"
    return name, flag(kind, placeholder, description(owner, name), default), field(default=default)


def flag(kind: Any, placeholder: str | None, description: str, default: Any) -> Any:
    """The type `kind`, annotated with its help."""
    hint = "(required)" if default is MISSING else ""
    if not any(default is silent for silent in (MISSING, None, False)) and default != ():
        values = default if isinstance(default, tuple) else (default,)
        hint = f"(default: {' '.join(map(value_text, values))})"
    shown = tyro.conf.arg(metavar=placeholder, help=description, help_behavior_hint=hint)
    return Annotated[kind, shown]


def value_text(value: Any) -> str:
    """A default as it could be typed."""
    if not isinstance(value, float):
        return str(value)
    thousands = int(math.log10(abs(value)) // 3) if 1e6 <= abs(value) < math.inf else 0
    return f"{value / 1000**thousands:g}e{3 * thousands}" if thousands else f"{value:g}"


def _placeholder(kind: Any) -> str | None:
    origin, parts = get_origin(kind), [part for part in get_args(kind) if part is not NoneType]
    if origin in (Union, UnionType):
        return _placeholder(parts[0])
    if origin is Literal or kind is bool:
        return None
    if origin is tuple and parts[-1] is not ...:
        return " ".join(str(_placeholder(part)) for part in parts)
    return f"{_placeholder(parts[0])} ..." if parts else _PLACEHOLDERS.get(kind, "VALUE")


def description(kind: type, name: str) -> str:
    """The docstring under a field's declaration."""
    for owner in kind.__mro__[:-1]:
        for line, following in pairwise(_class_body(owner)):
            declares = isinstance(line, ast.AnnAssign) and getattr(line.target, "id", "") == name
            if declares and isinstance(following, ast.Expr):
                text = " ".join(ast.literal_eval(following.value).split())
                for word, names in _LISTS.items():
                    text = text.replace(word, ", ".join(names))
                return text
    return ""


@cache
def _class_body(owner: type) -> list[ast.stmt]:
    try:
        source = textwrap.dedent(inspect.getsource(owner))
    except (OSError, TypeError):  # It was typed at a prompt.
        return []
    return cast(ast.ClassDef, ast.parse(source).body[0]).body


_types = cache(get_type_hints)
