"""Keeping some of the user's own drops out of training."""

from typing import NamedTuple

from ma_gym.data.own import OwnData

USUAL_SHARE = 0.2
ENOUGH_DROPS = 10  # To hold some out by default.


class Split(NamedTuple):
    """Values of `drop_range`. The drops for reporting come first, where `evaluate` starts."""

    report: tuple[int, int]
    validation: tuple[int, int]
    training: tuple[int, int]


def usual_share(data: OwnData | None) -> float:
    """The default of `holdout`."""
    return USUAL_SHARE if data is not None and data.num_drops >= ENOUGH_DROPS else 0


def split(data: OwnData | None, share: float) -> Split | None:
    """Half of `share` for each use. Whole drops go, so no snapshot of theirs is trained on."""
    if not share:
        return None
    if data is None:
        raise ValueError("holdout has no effect without your own channels or positions")
    first, end = data.drops.start, data.drops.stop
    each = max(round(share * data.num_drops / 2), 2 if data.num_drops >= ENOUGH_DROPS else 1)
    if 2 * each >= data.num_drops:
        raise ValueError(
            f"holdout {share:g} leaves none of your {data.num_drops} drops to train on"
        )
    return Split((first, first + each), (first + each, first + 2 * each), (first + 2 * each, end))
