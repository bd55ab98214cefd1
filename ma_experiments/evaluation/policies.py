"""From a policy's name on the command line to the policy, in a form that any worker can run."""

import ast
import glob
import hashlib
import inspect
import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

import agents
import baselines
from agents.agent import LearnedPolicy
from agents.hindsight import Hindsight
from agents.playing import Policy
from agents.storage import SHIPPED
from baselines.yardsticks.precoders import PRECODER_YARDSTICKS
from ma_gym.common.local_code import NAMED, is_ours, load_named
from ma_gym.common.pickling import snapshot
from ma_gym.common.released_parameters import RENAMED_PARAMETERS

BUILT_IN = (*baselines.NAMES, *SHIPPED, *PRECODER_YARDSTICKS)
Policies = Iterable[str | os.PathLike[str]] | Mapping[str, str | os.PathLike[str] | Policy]


def resolve_all(policies: Policies) -> dict[str, Policy]:
    """Each policy under its label."""
    return {label: resolve(policy) for label, policy in labelled(policies).items()}


def labelled(policies: Policies) -> dict[str, Any]:
    """Each name or function under its label."""
    if not isinstance(policies, Mapping):
        given = [policies] if isinstance(policies, str) else list(policies)
        policies = dict(map(label_and_name, given))
        if len(policies) < len(given):
            raise ValueError(f"A policy or a label is named twice in {given}")
    return dict(policies)


def label_and_name(given: Any) -> tuple[str, Any]:
    """The two parts of "LABEL=POLICY". Any other name is its own label.

    A label and a folder may both be called lr=0.1. So the name is the longest ending that is a
    path, or else what follows the last = before any : or /.
    """
    if callable(given):
        raise ValueError('Give functions with their labels: {"mine": function, "sus": "sus"}')
    label, name = str(given), given
    while isinstance(name, str) and (found := re.fullmatch(r"[^:=/\\]+=+(.+)", name)):
        if matching_paths(name.partition(":")[0]):
            break
        label, name = given.removesuffix(f"={found[1]}"), found[1]
    return label, name


def matching_paths(pattern: str) -> list[str]:
    """The paths that match, in order. Only * is a wildcard, so a folder may be called runs[1]."""
    parts = os.path.expanduser(pattern).split("*")  # noqa: PTH111
    return sorted(glob.glob(str(Path("*".join(map(glob.escape, parts))))))  # noqa: PTH207


def resolve(policy: str | os.PathLike[str] | Policy) -> Policy:
    """A baseline (`rss`, `rss:threshold=0.5`), a yardstick (`dpc`, `wmmse`, `hindsight`), a saved
    agent (`runs/1`, `runs/1:network=module:Class`), `sb3:model.zip`, `module:function` or
    `path/file.py:function`.

    A function is returned as it is.
    """
    if callable(policy):
        return policy
    name = str(policy)
    head, _, tail = name.partition(":")
    if is_baseline(name):
        return baselines.make(head, **_parameters(name))
    if head == "hindsight" and (not tail or "=" in tail):
        if unknown := set(parameters := _parameters(name)) - {"trials"}:
            raise ValueError(f"hindsight has no parameter {min(unknown)!r}; it takes trials")
        return Hindsight(**parameters)
    if name in PRECODER_YARDSTICKS:
        return PRECODER_YARDSTICKS[name]()
    if head == "sb3" and not (tail.isidentifier() and Path("sb3.py").exists()):
        from agents.sb3.stock import load_stock  # Loads torch.

        return load_stock(tail)
    folder, _, network = name.partition(":network=")
    if Path(name).suffix == ".zip" and Path(name).expanduser().is_file():
        raise ValueError(
            f"Loading an SB3 model can run code from its file. If you trust it, write sb3:{name}"
        )
    if network or name in SHIPPED or Path(name).expanduser().exists():
        return agents.load(folder, network or None)
    if NAMED.fullmatch(name):
        return _import(name)
    known = ", ".join((*BUILT_IN, "hindsight"))
    hint = " In LABEL=POLICY, the label cannot hold a colon or a slash." * ("=" in name)
    raise ValueError(
        f"Unknown policy {name!r}. Give one of {known}, "
        "the folder of a saved agent, sb3:model.zip, module:function or path/to/file.py:function."
        + hint
    )


def is_baseline(name: str) -> bool:
    """As `rss` and `rss:threshold=0.5` are. `rss:mine` is a function in the user's rss.py."""
    head, _, tail = name.partition(":")
    return head in baselines.NAMES and (not tail or "=" in tail)


def assignments(name: str) -> list[tuple[str, str]]:
    """Each parameter that a baseline's name sets, with its "key=value" as written."""
    texts = name.partition(":")[2].split(",")
    keys = ((text.partition("=")[0].strip(), text) for text in texts if text)
    return [(RENAMED_PARAMETERS.get(key, key), text) for key, text in keys]


def is_built_in(policy: Policy) -> bool:
    """Whether all of the policy's code is this project's."""
    return is_ours(type(policy)) and not getattr(policy, "runs_own_code", False)


def pack(label: str, policy: object) -> bytes:
    """The policy as bytes, from which each batch of drops starts a fresh copy."""
    try:
        return snapshot(policy)
    except Exception as error:
        raise ValueError(f"Policy {label!r} cannot be sent to the workers: {error}") from error


def fingerprint(label: str, policy: Policy) -> str:
    """A digest that changes with the policy's parameters, weights or source file.

    It cannot see all that a policy depends on, and it may change when the policy has not.
    """
    digest = hashlib.sha256()
    if known := getattr(policy, "file_digest", None):
        digest.update(known)
    elif isinstance(policy, LearnedPolicy):
        for _, weights in sorted(policy.weights.items()):
            digest.update(weights.tobytes())
    elif is_built_in(policy):
        plain = {k: v for k, v in vars(policy).items() if isinstance(v, int | float)}
        digest.update(f"{type(policy).__name__} {plain}".encode())
    else:
        digest.update(_sources(module := getattr(policy, "__module__", None) or ""))
        name = getattr(policy, "__qualname__", type(policy).__qualname__)
        digest.update(name.encode())
        # The source is not all of a closure or an object. A pickled class differs at every start.
        if getattr(sys.modules.get(module), name, None) is not policy:
            is_object = not inspect.isroutine(policy) and not isinstance(policy, partial)
            with warnings.catch_warnings(action="ignore"):  # Packing it will warn.
                digest.update(pack(label, policy.__getstate__() if is_object else policy))
    return digest.hexdigest()[:16]


def code_fingerprint(kind: type) -> str | None:
    """A digest of the source of a user's class. None for one of ours."""
    return None if is_ours(kind) else hashlib.sha256(_sources(kind.__module__)).hexdigest()[:16]


def _sources(module: str) -> bytes:
    """Of `module`, and of those imported from the current folder."""
    sources = b""
    for name in (module, *sorted(cloudpickle.list_registry_pickle_by_value())):
        with suppress(TypeError, OSError, KeyError):
            sources += inspect.getsource(sys.modules[name]).encode()
    return sources


def _parameters(name: str) -> dict[str, Any]:
    if len(dict(assignments(name))) < len(assignments(name)):
        raise ValueError(f"{name!r} sets a parameter twice")
    try:
        pairs = (text.split("=") for _, text in assignments(name))
        return {key.strip(): ast.literal_eval(value.strip()) for key, value in pairs}
    except (ValueError, SyntaxError):
        raise ValueError(
            f"Cannot read the parameters in {name!r}. Write them as rss:threshold=0.5,step_m=2"
        ) from None


def _import(name: str) -> Policy:
    found = load_named(name, "policy")
    try:
        policy = found() if inspect.isclass(found) else found
    except Exception as error:
        raise ValueError(f"Cannot load policy {name}: {error!r}") from error
    if not callable(policy):
        raise ValueError(f"Policy {name} is not a function (obs, env) -> int")
    return policy
