"""Our block error curve against the link-level tables of Sionna SYS, which must be installed."""

import json
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.timing import Row
from ma_gym.link import block_error_rate

_BITS = "2000"  # The largest code block that Sionna has simulated. It uses it for larger ones too.


def error_curve() -> Iterator[Row]:
    """How much more SINR our curve needs than Sionna's, at its simulated points on the slope."""
    if (spec := find_spec("sionna")) is None or not spec.submodule_search_locations:
        yield "Sionna", "not measured: pip install --no-deps sionna"
        return
    path = Path(spec.submodule_search_locations[0], "sys", "bler_tables", "PDSCH_table2.json")
    tables = json.loads(path.read_text(encoding="utf-8"))["category"]["1"]["index"]["2"]["MCS"]
    grid_db, gaps_db = np.arange(35, -10, -0.005), []
    for mcs, table in tables.items():
        ours = block_error_rate(10 ** (grid_db / 10), int(mcs))
        for sinr_db, theirs in zip(table["SNR_db"], table["CBS"][_BITS]["BLER"], strict=True):
            if 0.001 < theirs < 0.999:
                gaps_db.append((np.interp(theirs, ours, grid_db) - sinr_db, mcs))
    (least, _), *_, (second, _), (most, worst) = sorted(gaps_db)
    yield f"the mean of {len(gaps_db)} points", f"{np.mean([gap for gap, _ in gaps_db]):+.2f} dB"
    yield "the least", f"{least:+.2f} dB"
    yield "the most", f"{most:+.2f} dB at MCS {worst}, and then {second:+.2f} dB"
