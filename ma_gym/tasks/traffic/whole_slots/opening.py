"""What both fast paths do between two slots: open the next, and write its observation."""

from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Floats, Mask, Observation
from ma_gym.compiled.jit import kernel
from ma_gym.envs.observation import fill_columns, fill_error_columns
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.step_kernel import ResourceState, show
from ma_gym.precoding.drop import MIN_GAIN
from ma_gym.selection.priority import set_weights
from ma_gym.tasks.traffic.features import open_slot
from ma_gym.tasks.traffic.harq import Harq
from ma_gym.tasks.traffic.queues import QueueState
from ma_gym.tasks.traffic.slots import TrafficSlots
from ma_gym.tasks.traffic.view import CAPS, QueueView


class Cell(NamedTuple):
    """The task's state, for as long as one estimate of the channels holds."""

    queues: QueueState
    harq: Harq
    shown: QueueView
    gains: Floats  # (subbands, K) ‖h_k‖²
    empty: ResourceState  # Nobody is ever admitted to it. It gives each slot's first observation.
    first_column: int  # That of the task's own features.
    arrival_slots: int


def cell_of(slots: TrafficSlots, num_features: int, first_column: int) -> Cell:
    """It shares its arrays with `slots`."""
    empty = Resource(slots.present().drop, None, num_features).state
    gains, ends = np.array([drop.gains for drop in slots.drops]), slots.settings.arrival_slots
    return Cell(slots.queues, slots.harq, slots.view, gains, empty, first_column, ends)


@kernel
def weigh_users(cell: Cell, subband: int, log_weights: Floats, weights: Floats) -> None:
    """Fill (K,) `weights` from the priorities, with 0 for a user who is masked on the subband."""
    _mask_idle_users(cell, subband)
    set_weights(cell.empty.factors, log_weights, cell.empty.scratch)
    for k in range(len(weights)):
        weights[k] = cell.empty.scratch[0, k] * cell.empty.candidates.allowed[k]


@kernel
def show_next_slot(cell: Cell, observation: Observation, mask: Mask) -> None:
    """Open the present slot, and fill the two arrays. Doing so twice changes nothing."""
    empty, features = cell.empty, cell.shown.features
    open_slot(cell.queues, cell.harq, cell.shown)
    _mask_idle_users(cell, 0)
    fill_columns(empty.factors, empty.candidates, empty.scratch, empty.columns)
    if empty.trust < 1:
        fill_error_columns(
            empty.factors, empty.candidates, empty.trust, empty.leakage, empty.columns
        )
    for row in range(len(features)):
        for k in range(features.shape[1]):
            empty.columns[cell.first_column + row, k] = features[row, k]
    show(empty, observation, mask)


@kernel
def _mask_idle_users(cell: Cell, subband: int) -> None:
    f, c = cell.empty.factors, cell.empty.candidates
    for k in range(len(f.gains)):
        f.gains[k] = c.residuals[k] = cell.gains[subband, k] * (cell.shown.sizes[CAPS, k] > 0)
        c.allowed[k] = f.gains[k] >= MIN_GAIN
