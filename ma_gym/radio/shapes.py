"""Named shapes of the same 128 antennas, as keywords of `ModularArray` or of an environment."""

from typing import Any

SHAPES: dict[str, dict[str, Any]] = {
    "line": {},
    "grid": {"module_rows": 2, "grid_rows": 4, "grid_spacing_m": (0.4, 0.4)},
    "panels": {
        "num_modules": 8,
        "module_size": 16,
        "module_rows": 4,
        "grid_rows": 2,
        "grid_spacing_m": (0.9, 1.2),
    },
    "single": {"num_modules": 1, "module_size": 128, "module_rows": 8},
}

# A base station high on a wall, above users who hold their phones.
ON_A_WALL: dict[str, Any] = {
    "height_m": 10,
    "downtilt_deg": 12,
    "element_pattern": "tr38901",
    "user_height_m": 1.5,
}
