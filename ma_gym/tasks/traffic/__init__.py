"""Frames that must arrive in time: `ModularMIMOSchedTraffic-v0`."""

from ma_gym.tasks.traffic.env import TrafficSchedulingEnv
from ma_gym.tasks.traffic.settings import TrafficSettings

__all__ = ["TrafficSchedulingEnv", "TrafficSettings"]
