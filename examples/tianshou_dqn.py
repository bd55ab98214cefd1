"""DQN with Tianshou, which reads the mask from `DictObservation`. It needs the extra `examples`.

python examples/tianshou_dqn.py
"""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from torch import Tensor, nn

from ma_gym.wrappers import DictObservation, TrainingSeeds

ENVS = 8


class Values(nn.Module):
    """Values every user with the same weights. Stop is worth 0, as nothing follows it."""

    def __init__(self, num_features: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(num_features, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, obs: Any, state: Any = None, info: Any = None) -> tuple[Tensor, Any]:
        return nn.functional.pad(self.layers(torch.as_tensor(obs)).squeeze(2), (0, 1)), state


def main(steps: int = 3000, num_users: int = 50) -> tuple[float, float]:
    """Train, and return the mean sum-SE on the same 16 drops before and after."""
    torch.manual_seed(0)
    np.random.seed(0)  # noqa: NPY002 (Tianshou explores with it.)

    def make() -> gym.Env:
        plain = gym.make("ModularMIMOSched-v0", num_users=num_users)
        return DictObservation(TrainingSeeds(plain), "tianshou")  # No drop that is reported.

    def envs(count: int, first_seed: int) -> Any:
        games = [make() for _ in range(count)]
        for index, game in enumerate(games):
            game.reset(seed=first_seed + index)
        return DummyVectorEnv([lambda game=game: game for game in games])

    def test() -> float:
        collector = Collector(policy, envs(16, 0))
        return float(collector.collect(n_episode=16, reset_before_collect=True).returns.mean())

    env = make()
    model = Values(len(env.get_wrapper_attr("feature_names")))
    policy = DiscreteQLearningPolicy(model=model, action_space=env.action_space, eps_training=0.1)
    algorithm = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-2), gamma=0.5)
    memory, before = VectorReplayBuffer(10_000, ENVS), test()
    algorithm.run_training(
        OffPolicyTrainerParams(
            training_collector=Collector(policy, envs(ENVS, 16), memory, exploration_noise=True),
            max_epochs=1,
            epoch_num_steps=steps,
            collection_step_num_env_steps=ENVS,
            update_step_num_gradient_steps_per_sample=1 / ENVS,
            show_progress=False,
            verbose=False,
        )
    )
    return before, test()


if __name__ == "__main__":
    print("Sum-SE: {:.1f} at first, and {:.1f} at the end".format(*main()))
