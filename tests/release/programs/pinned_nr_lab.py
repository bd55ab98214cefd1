"""A user's code, written against the docs of release 749858e. It is never edited."""

from typing import ClassVar

import gymnasium as gym
import numpy as np

import baselines
import ma_gym
from ma_gym.envs.parts.time_steps import SlotInput, TimeSteps
from ma_gym.envs.traits import Parts
from ma_gym.tasks.nr import NRSchedulingEnv


class Declared(NRSchedulingEnv):
    """The NR task, with every attribute that a task can declare."""

    rivals = ("edf", "feedback-index")
    shipped_agent = "pretrained-traffic-v1"
    yardsticks = ("greedy-all",)
    not_ranked = ("feedback-index",)
    mix: ClassVar = {"variations": [{"snr_db": 60}, {"snr_db": 70}]}
    training_defaults: ClassVar = {"algo": "ppo", "validations": 1}
    network_features = ("need", "awaiting")
    pending_feature = "awaiting"
    usual_actions = "priorities"


class Charged(NRSchedulingEnv):
    """A reward of its own, on the task's slots."""

    def worth(self):
        return super().worth() - 0.01 * self.report["blocks_sent"]


class TwoSlots(TimeSteps):
    features = ("is_last",)

    def start(self, scene, rng):
        self.scene, self.rng, self.closed = scene, rng, 0
        return self.following()

    def advance(self, closed):
        self.closed += 1
        return self.following() if self.closed < 2 else None

    def following(self):
        column = np.full((1, self.scene.settings.drop_size), self.closed)
        return SlotInput(*self.scene.observe(self.rng), column)

    def report(self):
        return {"closed": self.closed}


def served_so_far(slots, resource):
    return slots.closed_sum_se + resource.num_served


class FromParts(ma_gym.SchedulingEnv):
    parts = Parts(TwoSlots, served_so_far)
    measures = ("sum_se", "num_served", "closed")


class Shortest(baselines.PriorityPolicy):
    def priorities(self, obs, env):
        return -np.log1p(env.unwrapped.backlog_bits)


def channels(array, positions_m, frequency_hz):
    distances = np.linalg.norm(positions_m[:, None] - array.element_positions_m, axis=-1)
    return distances**-1.5 * np.exp(-2j * np.pi * distances * frequency_hz / 299_792_458)


def rates(sinr):
    return np.minimum(np.log2(1 + sinr / 2), 8)


gym.register("PinnedDeclared-v0", Declared)
gym.register("PinnedCharged-v0", Charged)
gym.register("PinnedFromParts-v0", FromParts)
