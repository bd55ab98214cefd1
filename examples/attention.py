"""A network of your own: the most promising users attend to those whose channels are like theirs.

python train.py --network examples/attention.py:Attention --imitate swap --steps 0
"""

import torch
from torch import Tensor, nn

from ma_gym.envs.observation import ADMITTED, ALLOWED, HARM, SURPLUS

SHORTLIST, NEIGHBOURS, HEADS = 24, 12, 4


class Attention(nn.Module):
    """Admitting a user spoils its neighbours for later, which its own row cannot show."""

    extras = ("correlations",)  # `forward` gets these as keywords. "channels" is the other.

    def __init__(self, num_features: int, width: int) -> None:
        super().__init__()
        self.embed = _two_layers(num_features, width)
        self.pair = _two_layers(2 * num_features + 2, width)
        self.attention, self.message = nn.Linear(width, HEADS), nn.Linear(width, width // HEADS)
        self.mix = _two_layers(width + HEADS * (width // HEADS), width)
        self.score, self.stop_and_value = nn.Linear(width, 1), nn.Linear(width, 2)

    def forward(self, observations: Tensor, correlations: Tensor) -> tuple[Tensor, Tensor]:
        """From (batch, K, features) and (batch, K, K): (batch, K + 1) scores, (batch,) values."""
        batch, count, _ = observations.shape
        each = torch.arange(batch, device=observations.device)[:, None]
        allowed, admitted = observations[..., ALLOWED], observations[..., ADMITTED]
        promise = allowed * (1 + observations[..., SURPLUS] * (1 - observations[..., HARM]))
        users = promise.topk(min(SHORTLIST, count)).indices  # (batch, shortlist)
        rows = observations[each, users]

        # Each of them looks at its closest rivals. The closest of all is itself.
        likeness = correlations[each, users] * (allowed + admitted)[:, None]
        likeness, others = likeness.topk(min(NEIGHBOURS, count))
        theirs = observations[each[..., None], others]  # (batch, shortlist, neighbours, features)
        edges = torch.stack([likeness, likeness.sqrt()], dim=3)
        pairs = self.pair(torch.cat([rows[:, :, None].expand_as(theirs), theirs, edges], dim=3))
        weights = self.attention(pairs).softmax(dim=2)
        heard = (weights.transpose(2, 3) @ self.message(pairs)).flatten(2)

        hidden = self.mix(torch.cat([self.embed(rows), heard], dim=2))
        scores = torch.full_like(allowed, -30).scatter(1, users, self.score(hidden).squeeze(2))
        stop, value = self.stop_and_value((hidden * rows[..., [ALLOWED]]).amax(dim=1)).unbind(1)
        return torch.cat([scores, stop[:, None]], dim=1), value


def _two_layers(inputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU())
