"""A user's code, written against the docs of release 3f48c8d. It is never edited."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import torch

import baselines
import ma_gym


@dataclass(frozen=True, kw_only=True)
class ShiftSettings(ma_gym.Settings):
    price: float = 0.5
    """What an admission costs, in bit/s/Hz."""


class Shifts(ma_gym.SchedulingEnv):
    """Three slots, with every hook that a task can override."""

    settings_type = ShiftSettings
    own_features = ("progress",)
    objective = ma_gym.Measure("net_se", "sum-SE less the price", "bit/s/Hz")
    measures = ("sum_se", "num_served", "slots")
    not_in_table = ("slots",)
    rivals = ("zfs", "sus")

    def start_episode(self, scene):
        self.scene, self.earned, self.slots = scene, 0.0, 0
        super().start_episode(scene)

    def update(self):
        self.set_feature("progress", self.slots / 3 - len(self.admitted) / self.num_users)

    def worth(self):
        self.report["slots"] = self.slots
        self.report["net_se"] = self.earned + (self.slots < 3) * self.net()
        return self.report["net_se"]

    def next_slot(self):
        self.earned, self.slots = self.earned + self.net(), self.slots + 1
        if self.slots < 3:
            self.open_slot(*self.scene.observe(self.np_random))
        return self.slots < 3

    def net(self):
        return self.rates.sum() - self.settings.price * len(self.admitted)

    def draw_panel(self, axes, drop, solution):
        axes.bar(solution.users, solution.rates)


class Doubled(ma_gym.SchedulingEnv):
    """A task with its own step."""

    objective = "doubled"

    def step(self, action):
        observation, reward, terminated, truncated, info = super().step(action)
        info["doubled"] = 2 * info["sum_se"]
        return observation, 2 * reward, terminated, truncated, info


class StrongestFirst(baselines.Scheduler):
    def extend(self, zf):
        for user in np.argsort(-zf.drop.gains):
            if zf.sum_se_with(user) > zf.sum_se + 1e-9:
                zf.admit(user)


class Rising(baselines.PriorityPolicy):
    def priorities(self, obs, env):
        return np.linspace(-1, 1, len(obs))


def by_surplus(obs, env):
    surplus = obs[:, env.unwrapped.feature_names.index("surplus")]
    return int(surplus.argmax()) if len(env.unwrapped.admitted) < 3 and surplus.any() else len(obs)


class Network(torch.nn.Module):
    def __init__(self, num_features, width):
        super().__init__()
        self.embed, self.head = torch.nn.Linear(num_features, width), torch.nn.Linear(width, 3)

    def forward(self, observations):
        scores, stop, value = self.head(self.embed(observations).tanh()).unbind(2)
        return torch.cat([scores, stop.mean(1, keepdim=True) - 1], 1), value.mean(1)


gym.register("PinnedShifts-v0", Shifts)
gym.register("PinnedDoubled-v0", Doubled)
