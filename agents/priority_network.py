"""The network that gives priorities. All users share its weights, so their number is free."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from agents.network import is_recorded


class Rows(NamedTuple):
    """Some of the users of a batch of observations, as n rows."""

    owners: Tensor  # (n,) the observation that each is from, in rising order
    users: Tensor  # (n,)
    inputs: Tensor  # (n, columns)
    counts: Tensor  # (batch,) the number of rows from each observation


class PriorityNetwork(nn.Module):
    """One number for each allowed user, from its features and the users' mean hidden layer.

    `columns` are the indices of the features that it reads. With several `outputs`, each user gets
    a row of numbers.
    """

    columns: Tensor

    def __init__(self, columns: Sequence[int], width: int, outputs: int = 1) -> None:
        super().__init__()
        self.register_buffer("columns", torch.tensor(list(columns)), persistent=False)
        self.first = nn.Linear(len(columns), width)
        self.pooled = nn.Linear(width, width)
        self.second = nn.Linear(width, width)
        self.score = nn.Linear(width, outputs)

    def rows(self, observations: Tensor, chosen: Tensor) -> Rows:
        """The inputs of the (batch, K) `chosen` users of (batch, K, features) `observations`."""
        owners, users = chosen.nonzero(as_tuple=True)
        inputs = observations[owners, users].float()[:, self.columns]
        return Rows(owners, users, inputs, chosen.sum(dim=1))

    def forward(self, rows: Rows) -> Tensor:
        """(n,) the output for each of `rows`."""
        first = self.first(rows.inputs).relu_()
        means = (
            sum_by_observation(first, rows.owners, rows.counts) / rows.counts.clamp(min=1)[:, None]
        )
        units = self.second(first) + self.pooled(means).index_select(0, rows.owners)
        outputs = self.score(units.relu_())
        return outputs[:, 0] if self.score.out_features == 1 else outputs


def sum_by_observation(rows: Tensor, owners: Tensor, counts: Tensor) -> Tensor:
    """Sum the (n, width) `rows` of each observation, to give (batch, width)."""
    if not is_recorded():
        return rows.new_zeros(counts.shape[0], rows.shape[1]).index_add_(0, owners, rows)
    # ONNX's older exporter would keep only one row of each owner in `index_add_`.
    running, ends = nn.functional.pad(rows, (0, 0, 1, 0)).double().cumsum(0), counts.cumsum(0)
    return (running[ends] - running[ends - counts]).to(rows.dtype)
