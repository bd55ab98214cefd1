"""The layouts that an array of some shape could have, for a user to choose among."""

from contextlib import suppress
from itertools import permutations

from ma_gym.data.array_files import Halves
from ma_gym.data.layout import PRESETS, Layout, preset_layout

_MAX_SHOWN = 6
_USUAL_ANTENNAS = range(4, 1025)

Suggestion = tuple[str, str]  # Flags, and what they would mean.


def for_channels(shape: tuple[int, ...], is_complex: bool) -> list[Suggestion]:
    """Layouts of channels, likeliest first: presets, then those with a usual antenna count."""
    found = []
    for name in PRESETS if len(shape) > 3 else ():
        with suppress(ValueError):
            layout = preset_layout(name, shape, is_complex, "")
            whole = len(layout.shape) == len(shape) and (is_complex or "parts" in layout.names)
            has_several = layout.size("users") > 1 and layout.size("antennas") > 1
            if whole and has_several and layout.size("one") == 1:
                more = " --user-antennas first" * (layout.size("user_antennas") > 1)
                meaning = layout.renamed("user_antennas", "first").meaning()
                found.append((f"--axes {name}{more}", meaning))
    if found and len(shape) > 4:
        return found
    pairs = [] if is_complex else [axis for axis, length in enumerate(shape) if length == 2]
    layouts = [
        layout
        for fixed in [{axis: "parts"} for axis in pairs] or [{}]
        for layout in _layouts(shape, fixed, "antennas")
    ]
    usual = [layout for layout in layouts if layout.size("antennas") in _USUAL_ANTENNAS]
    ranked = sorted(usual or layouts, key=_implausibility)
    return (found + [(f"--axes {layout}", layout.meaning()) for layout in ranked])[:_MAX_SHOWN]


def for_halves(pair: Halves, shape: tuple[int, ...]) -> str:
    """What to tell a user who chose one half of a complex array.

    Args:
        pair: The two halves.
        shape: The shape of either.

    Returns:
        How to join them, and the joined array's layouts if `--variable` can do so.
    """
    return pair.advice + as_lines(for_channels(shape, True) if pair.variable else [])


def for_positions(shape: tuple[int, ...], flag: str = "--axes") -> list[Suggestion]:
    """Layouts of positions, trying each axis of length 2 or 3 as the coordinates, last first."""
    return [
        (f"{flag} {layout}", layout.meaning())
        for axis in reversed(range(len(shape)))
        if shape[axis] in (2, 3)
        for layout in _layouts(shape, {axis: "xyz"[: shape[axis]]}, "xyz"[: shape[axis]])
    ][:_MAX_SHOWN]


def as_lines(suggestions: list[Suggestion]) -> str:
    """Format each suggestion as an indented line."""
    width = max((len(flags) for flags, _ in suggestions), default=0)
    return "".join(f"\n  {flags:<{width}}  {meaning}" for flags, meaning in suggestions)


def _implausibility(layout: Layout) -> tuple[bool, bool, int]:
    antennas = layout.size("antennas")
    return antennas % 8 > 0, "drops" in layout.names[1:-1], -layout.size("drops")


def _layouts(shape: tuple[int, ...], fixed: dict[int, str], last: str) -> list[Layout]:
    """Every way to place users and `last`. Remaining axes become drops, and then snapshots."""
    needed = [name for name in (last, "users") if name not in fixed.values()]
    free = [axis for axis in range(len(shape)) if axis not in fixed]
    long = [axis for axis in free if shape[axis] > 1]
    layouts = []
    for chosen in permutations(reversed(long if len(long) >= len(needed) else free), len(needed)):
        names = fixed | dict(zip(chosen, needed, strict=True))
        rest = [axis for axis in long if axis not in names]
        names |= {axis: "drops" if axis == rest[0] else "snapshots" for axis in rest}
        layouts.append(Layout(tuple(names.get(i, "one") for i in range(len(shape))), shape, last))
    return layouts
