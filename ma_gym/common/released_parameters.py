"""The names that some parameters of the queue rules had in earlier releases. They still work."""

from collections.abc import Mapping
from functools import wraps
from typing import Any, TypeVar

Rule = TypeVar("Rule", bound=type)

RENAMED_PARAMETERS = {
    "hurry": "need",
    "shyness": "crowding",
    "rivalry": "conflict",
    "haste": "retry_need",
}


def present_names(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The `parameters` under their present names. Of two values for one, the later holds."""
    return {RENAMED_PARAMETERS.get(name, name): value for name, value in parameters.items()}


def takes_released_names(rule: Rule) -> Rule:
    """Decorates a rule's dataclass, so that the old names are keywords and attributes too."""
    kind: Any = rule
    initialise = kind.__init__

    @wraps(initialise)
    def with_either_names(self: Any, *values: float, **named: float) -> None:
        # The old names come last, as `dataclasses.replace` adds the present ones to those given.
        ordered = dict(sorted(named.items(), key=lambda item: item[0] in RENAMED_PARAMETERS))
        initialise(self, *values, **present_names(ordered))

    kind.__init__ = with_either_names
    for old, new in RENAMED_PARAMETERS.items():
        if new in kind.tunable:
            setattr(kind, old, _alias(new))
    return rule


def _alias(name: str) -> property:
    return property(
        lambda rule: getattr(rule, name), lambda rule, value: setattr(rule, name, value)
    )
