"""`ma-gym inspect`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import tyro

from ma_experiments.commands.console import plain_errors
from ma_experiments.commands.flags import parse
from ma_experiments.inspection import describe_file
from ma_gym.common.text import printable


@dataclass(frozen=True)
class Options:
    """List a file's arrays with the layouts that they could have, or read it with the one given."""

    file: Path = field(metadata={"flag_type": tyro.conf.Positional[Path]})
    """Channels, positions or a trace."""
    variable: str | None = None
    """Only this array."""
    axes: str | None = None
    """Read it with this layout or preset, and say what that gives."""
    user_antennas: str | None = None
    """For users with several antennas: first, or each."""
    conjugate: bool = False
    """The file holds the H of y = H x."""
    columns: str | None = None
    """Which columns hold x, y and z."""
    angle_unit: str | None = None
    """deg or rad, for a CSV whose header does not say."""
    station_m: tuple[float, ...] | None = None
    """Where the array stands in the positions' own frame."""
    facing_deg: float = 0
    """Where it faces in that frame, anticlockwise from the x axis."""
    use_heights: bool = False
    """Keep the z of the positions as the users' heights."""
    skip_missing: bool = False
    """Leave out each user whose channel or position has NaN or a missing value."""
    trace_columns: str | None = None
    """Read it as a trace with these columns, such as bytes=1,gap_s=2."""
    trace_rows: str | None = None
    """Read it as a trace, and keep only the rows with these values, such as direction=down."""
    merge_within_s: float | None = None
    """Read it as a trace, and join packets that follow one another within this time."""
    plot: Path | None = None
    """Draw the positions into this .png or .pdf file."""
    overwrite: bool = False
    """Replace that file."""


def main(arguments: Sequence[str], prog: str) -> None:
    """Run the command."""
    with plain_errors():
        print(printable(describe_file(**vars(parse(Options, arguments, prog)))))
