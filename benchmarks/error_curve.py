"""Our block error curve against the link-level tables of Sionna SYS, which must be installed."""

import json
import math
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import Row
from ma_gym.link import MCS_TABLE, block_error_rate
from ma_gym.tasks.nr import NRSettings

_BITS = "2000"  # The largest code block that Sionna has simulated. It uses it for larger ones too.
_CHECK_BITS = 24


def error_curve() -> Iterator[Row]:
    """How much more SINR our curve needs than Sionna's, at its simulated points on the slope."""
    if (spec := find_spec("sionna")) is None or not spec.submodule_search_locations:
        yield "Sionna", "not measured: pip install --no-deps sionna"
        return
    path = Path(spec.submodule_search_locations[0], "sys", "bler_tables", "PDSCH_table2.json")
    tables = json.loads(path.read_text(encoding="utf-8"))["category"]["1"]["index"]["2"]["MCS"]
    preset = NRSettings()
    symbols = preset.bits_per_rate  # Those that carry data in one slot, over the whole band.
    sizes: dict[str, Callable[[int], int]] = {
        "one code block": lambda mcs: 1,
        "a block on one subband": lambda mcs: code_blocks(symbols / preset.num_subbands, mcs),
        "a block on the whole band": lambda mcs: code_blocks(symbols, mcs),
    }
    for name, count in sizes.items():
        gaps = _gaps_db(tables, count)
        spread = f"from {min(gaps):+.2f} to {max(gaps):+.2f} dB at {len(gaps)} points"
        yield name, f"{np.mean(gaps):+.2f} dB on average, {spread}"


def code_blocks(symbols: float, mcs: int) -> int:
    """How many code blocks a transport block is cut into, as in 3GPP TS 38.214, 5.1.3.2.

    The standard first rounds the block's size by up to 1.6%, which is left out here.
    """
    scheme = MCS_TABLE[mcs]
    largest_bits = 3816 if scheme.code_rate_x1024 <= 256 else 8424
    return math.ceil((symbols * scheme.efficiency + _CHECK_BITS) / largest_bits)


def _gaps_db(tables: dict[str, Any], count: Callable[[int], int]) -> list[float]:
    """A transport block fails if any of its `count(mcs)` code blocks does."""
    grid_db, gaps_db = np.arange(35, -10, -0.005), []
    for mcs, table in tables.items():
        ours = block_error_rate(10 ** (grid_db / 10), int(mcs))
        for sinr_db, each in zip(table["SNR_db"], table["CBS"][_BITS]["BLER"], strict=True):
            if 0.001 < (theirs := 1 - (1 - each) ** count(int(mcs))) < 0.999:
                gaps_db.append(float(np.interp(theirs, ours, grid_db)) - sinr_db)
    return gaps_db
