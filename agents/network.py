"""The network: every user is scored with the same weights, so their order and number are free."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from agents.scoring_kernel import LAYERS, MASKED, score_users
from ma_gym.common import checks
from ma_gym.envs.observation import ADMITTED, ALLOWED, DISTANCE, SINE

_NEGLIGIBLE = 1e-4  # A user's gradient, against the largest in the same observation.


def default_columns(num_features: int) -> list[int]:
    """All but the mask, and the position: an agent then also works on channels alone."""
    return [i for i in range(num_features) if i not in (ALLOWED, ADMITTED, DISTANCE, SINE)]


def is_recorded() -> bool:
    """Whether torch is exporting, compiling or tracing, and so must see every operation."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


class ScoringNetwork(nn.Module):
    """Two layers embed each user's row. A linear read-out scores the user, and the largest entry
    of each unit over the allowed users feeds a head for the stop action and the value.

    `columns` are the indices of the features that it reads.
    """

    columns: Tensor

    def __init__(self, columns: Sequence[int], width: int) -> None:
        super().__init__()
        self._needed = 1 + max(checks.integer("a column", i, 0, 2**31) for i in columns)
        self.register_buffer("columns", torch.tensor(list(columns)), persistent=False)
        self.first = nn.Linear(len(columns), width)
        self.second = nn.Linear(width, width)
        self.score = nn.Linear(width, 1)
        self.pooled = nn.Linear(width, width)
        self.stop_and_value = nn.Linear(width, 2)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """From (batch, K, features): (batch, K + 1) action scores, and (batch, 1) values."""
        if observations.ndim != 3 or observations.shape[2] < self._needed:
            raise ValueError(
                f"The network needs observations of shape (batch, users, {self._needed} or more); "
                f"got {tuple(observations.shape)}"
            )
        plain = (
            is_recorded() or observations.requires_grad or self.first.weight.dtype != torch.float32
        )
        if observations.device.type == "cpu" and not plain and self._is_intact():
            scores, summary = _CompiledPass.apply(self, observations, *self.user_parameters())
        else:
            scores, summary = self.plain_pass(observations)
        stop, value = self.stop_and_value(self.pooled(summary).relu()).split(1, dim=1)
        return torch.cat([scores, stop], dim=1), value

    def plain_pass(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """The (batch, K) scores of users and the (batch, width) summary, in plain torch."""
        allowed, hidden = observations[..., ALLOWED], self.embed(observations)
        scores = self.score(hidden).squeeze(-1).masked_fill(allowed == 0, MASKED)
        return scores, (hidden * allowed[..., None]).amax(dim=1)

    def embed(self, rows: Tensor) -> Tensor:
        """(..., width) from (..., features)."""
        return self.second(self.first(rows[..., self.columns]).relu_()).relu_()

    def user_parameters(self) -> list[Tensor]:
        """The weights and biases of the layers that run once for each user."""
        return [tensor for name in LAYERS for tensor in self.get_submodule(name).parameters()]

    def _is_intact(self) -> bool:
        """Whether the layers still fit each other. The compiled pass checks no bounds."""
        width, layers = self.first.out_features, (self.first, self.second, self.score)
        shapes = [(width, len(self.columns)), (width, width), (1, width)]
        return [getattr(layer, "weight", self.columns).shape for layer in layers] == shapes


class _CompiledPass(torch.autograd.Function):
    """`plain_pass` for the CPU, where it would take most of the training time.

    Forward is a compiled kernel. Backward runs torch on only the users who matter: a trained
    policy gives all but a few next to no probability, and so next to no gradient.
    """

    @staticmethod
    def forward(
        ctx: Any, network: ScoringNetwork, observations: Tensor, *parameters: Tensor
    ) -> tuple[Tensor, Tensor]:
        layers = tuple(tensor.detach().numpy() for tensor in parameters)
        rows = observations.float().contiguous()
        scores, summary, leaders = map(
            torch.from_numpy, score_users(rows.numpy(), network.columns.numpy(), layers)
        )
        ctx.state = network, rows, leaders, summary > 0
        return scores, summary

    @staticmethod
    def backward(ctx: Any, by_score: Tensor, by_summary: Tensor) -> tuple[Tensor | None, ...]:
        network, rows, leaders, active = ctx.state
        by_score = by_score * rows[..., ALLOWED]
        size = by_score.abs()
        matter = size > _NEGLIGIBLE * size.amax(dim=1, keepdim=True)
        matter.scatter_(1, leaders, True)
        chosen = matter.flatten().nonzero().squeeze(1)
        place = matter.flatten().cumsum(0).view_as(matter).gather(1, leaders) - 1
        with torch.enable_grad():
            hidden = network.embed(rows.flatten(0, 1).index_select(0, chosen))
            outputs = network.score(hidden).squeeze(1), hidden.gather(0, place)
        gradients = by_score.flatten()[chosen], by_summary * active
        return None, None, *torch.autograd.grad(outputs, network.user_parameters(), gradients)
