"""Scripted schedulers. Each works as a policy in the environment, and directly on a drop."""

from baselines.priority import PriorityPolicy
from baselines.registry import NAMES, make
from baselines.scheduler import Scheduler
from ma_gym import released

__all__ = ["NAMES", "PriorityPolicy", "Scheduler", "make"]

__getattr__ = released.attributes(__name__)
