"""PPO in one file, in the style of CleanRL: same-step autoreset, `final_info`, and the mask.

python examples/cleanrl_ppo.py
"""

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from ma_gym.common.seeds import as_training_seed

ENVS, STEPS, GAMMA, LAMBDA, CLIP = 16, 32, 0.5, 0.95, 0.2


class Network(nn.Module):
    """Scores every user with the same weights."""

    def __init__(self, num_features: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(num_features, 32), nn.ReLU())
        self.score, self.stop_and_value = nn.Linear(32, 1), nn.Linear(32, 2)

    def forward(self, observations: Tensor, masks: Tensor) -> tuple[Categorical, Tensor]:
        hidden = self.embed(observations)
        stop, value = self.stop_and_value(hidden.mean(dim=1)).unbind(1)
        scores = torch.cat([self.score(hidden).squeeze(2), stop[:, None]], dim=1)
        return Categorical(logits=scores.masked_fill(masks == 0, -1e8)), value


def main(updates: int = 60, num_users: int = 50) -> list[float]:
    """Train, and return the sum-SE of each episode."""
    torch.manual_seed(0)
    envs = gym.make_vec(
        "ma_gym:ModularMIMOSched-v0", ENVS, autoreset_mode="SameStep", num_users=num_users
    )
    observation, info = envs.reset(seed=as_training_seed(0))  # No drop that is reported.
    network, results = Network(observation.shape[2]), []
    optimizer = torch.optim.Adam(network.parameters(), 1e-2)
    for _ in range(updates):
        rollout = []
        for _ in range(STEPS):
            seen = torch.tensor(observation), torch.tensor(info["action_mask"])
            with torch.no_grad():
                choice, value = network(*seen)
            action = choice.sample()
            observation, reward, terminated, truncated, info = envs.step(action.numpy())
            outcome = torch.tensor(reward).float(), torch.tensor(terminated | truncated)
            rollout.append((*seen, action, choice.log_prob(action), value, *outcome))
            if "final_info" in info:
                results += info["final_info"]["sum_se"][info["_final_info"]].tolist()
        *taken, values, rewards, ends = map(torch.stack, zip(*rollout, strict=True))

        with torch.no_grad():
            following = network(torch.tensor(observation), torch.tensor(info["action_mask"]))[1]
        advantages, advantage = torch.zeros_like(rewards), torch.zeros(ENVS)
        for t in reversed(range(STEPS)):
            future = GAMMA * ~ends[t] * (following + LAMBDA * advantage)
            advantages[t] = advantage = rewards[t] + future - values[t]
            following = values[t]

        batch = [part.flatten(0, 1) for part in (*taken, advantages, advantages + values)]
        for chosen in torch.randperm(3 * ENVS * STEPS).remainder(ENVS * STEPS).chunk(12):
            observations, masks, actions, logs, gains, returns = (part[chosen] for part in batch)
            choice, value = network(observations, masks)
            ratio = (choice.log_prob(actions) - logs).exp()
            gains = (gains - gains.mean()) / (gains.std() + 1e-8)
            clipped = torch.min(ratio * gains, ratio.clamp(1 - CLIP, 1 + CLIP) * gains)
            optimizer.zero_grad()
            (0.5 * (value - returns).square().mean() - clipped.mean()).backward()
            optimizer.step()
    envs.close()
    return results


if __name__ == "__main__":
    sums = main()
    print(f"Sum-SE: {np.mean(sums[:50]):.1f} at first, and {np.mean(sums[-50:]):.1f} at the end")
