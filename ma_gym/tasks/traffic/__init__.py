"""Frames that must arrive in time: `ModularMIMOSchedTraffic-v1`, and its version 0."""

from ma_gym.tasks.traffic.env import TrafficSchedulingEnv
from ma_gym.tasks.traffic.settings import TrafficSettings
from ma_gym.tasks.traffic.steady import SteadyTrafficEnv, SteadyTrafficSettings

__all__ = ["SteadyTrafficEnv", "SteadyTrafficSettings", "TrafficSchedulingEnv", "TrafficSettings"]
