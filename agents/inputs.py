"""What a network is given: a checked observation, and any extras as further columns of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ma_gym import Drop
from ma_gym.common.arrays import Observation
from ma_gym.compiled.jit import kernel, with_fixed_types
from ma_gym.envs.observation import ADMITTED, ALLOWED, FEATURES, SPARSITY
from ma_gym.wrappers import STYLES, extra

_NUM_FEATURES = len(FEATURES)
_RESCALED, _STACKED = 1, 2
_FAULTS = {
    _RESCALED: "Its columns allowed and admitted are not all 0 or 1, as happens under "
    "NormalizeObservation, RescaleObservation or VecNormalize. The features are within [-1, 1] "
    "already: leave that wrapper out, or give VecNormalize norm_obs=False.",
    _STACKED: "It starts with an empty frame, as under VecFrameStack. One observation holds the "
    "whole state of the slot: leave that wrapper out.",
}


def plain_part(observation: Any) -> Any:
    """The environment's own observation, also out of a dict of `DictObservation`."""
    while isinstance(observation, Mapping):
        keys = [key for key, _ in STYLES.values() if key in observation]
        if not keys:
            raise ValueError(f"The observation is a dict of unknown keys: {', '.join(observation)}")
        observation = observation[keys[0]]
    return observation


def check_mask(observation: Observation) -> None:
    """Refuse a (K, features) observation whose mask column a wrapper has changed."""
    rows = np.ascontiguousarray(observation, np.float32)
    if rows.ndim != 2 or not rows.size:
        raise ValueError(f"An observation must have shape (users, features); got {rows.shape}")
    if fault := _fault(rows):
        raise ValueError(f"This policy reads the mask from the observation. {_FAULTS[fault]}")


def extra_columns(drop: Drop, names: Sequence[str]) -> Observation:
    """Those of `ma_gym.wrappers.EXTRAS` called `names`, side by side in an array of K rows."""
    parts = [extra(drop, name).reshape(drop.num_users, -1) for name in names]
    return np.hstack([np.empty((drop.num_users, 0), np.float32), *parts])


@with_fixed_types
@kernel
def _fault(rows: Observation) -> int:
    width = rows.shape[1]  # With fewer columns than usual, the user has chosen a subset.
    for k in range(len(rows)):
        allowed, admitted = rows[k, ALLOWED], rows[k, ADMITTED] if width >= _NUM_FEATURES else 0
        if (allowed != 0 and allowed != 1) or (admitted != 0 and admitted != 1):
            return _RESCALED
    return _STACKED if width >= 2 * _NUM_FEATURES and rows[0, SPARSITY] == 0 else 0
