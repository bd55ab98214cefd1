"""PPO with TorchRL, which reads the mask from `DictObservation`. It needs the extra `examples`.

python examples/torchrl_ppo.py
"""

import gymnasium as gym
import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torchrl.envs import ExplorationType, GymWrapper
from torchrl.modules import MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from ma_gym.wrappers import DictObservation, TrainingSeeds

STEPS = 256  # In a rollout.


class Scores(nn.Module):
    """Scores every user with the same weights. The last score, of all users together, is stop."""

    def __init__(self, num_features: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(num_features, 32), nn.ReLU(), nn.Linear(32, 2))

    def forward(self, observation: Tensor) -> Tensor:
        users, shared = self.layers(observation).unbind(-1)
        return torch.cat([users, shared.mean(dim=-1, keepdim=True)], dim=-1)


class Value(Scores):
    """The same pooling gives the value."""

    def forward(self, observation: Tensor) -> Tensor:
        return super().forward(observation)[..., -1:]


def main(updates: int = 30, num_users: int = 50) -> tuple[float, float]:
    """Train, and return the mean sum-SE on the same 16 drops before and after."""
    torch.manual_seed(0)
    # No seed gives a drop that is reported.
    plain = TrainingSeeds(gym.make("ModularMIMOSched-v0", num_users=num_users))
    num_features = len(plain.get_wrapper_attr("feature_names"))
    env = GymWrapper(DictObservation(plain), categorical_action_encoding=True)
    scores = Scores(num_features)
    actor = ProbabilisticActor(
        TensorDictModule(scores, ["observation"], ["logits"]),
        in_keys={"logits": "logits", "mask": "action_mask"},
        distribution_class=lambda logits, mask: MaskedCategorical(logits, mask=mask.bool()),
        default_interaction_type=ExplorationType.RANDOM,
        return_log_prob=True,
    )
    critic = ValueOperator(Value(num_features), in_keys=["observation"])
    advantage = GAE(gamma=0.5, lmbda=0.95, value_network=critic)
    loss = ClipPPOLoss(actor, critic, normalize_advantage=True, entropy_bonus=False)
    optimizer = torch.optim.Adam(loss.parameters(), 1e-2)

    def play(seed: int) -> float:
        env.set_seed(seed)
        return float(env.rollout(num_users + 1, actor)["next", "reward"].sum())

    before = np.mean([play(seed) for seed in range(16)])
    plain.reset(seed=16)  # Train on other drops than those 16.
    for _ in range(updates):
        with torch.no_grad():
            rollout = advantage(env.rollout(STEPS, actor, break_when_any_done=False))
        for chosen in torch.randperm(3 * STEPS).remainder(STEPS).chunk(12):
            losses = loss(rollout[chosen])
            optimizer.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"]).backward()
            optimizer.step()
    return float(before), float(np.mean([play(seed) for seed in range(16)]))


if __name__ == "__main__":
    print("Sum-SE: {:.1f} at first, and {:.1f} at the end".format(*main()))
