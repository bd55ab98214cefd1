"""Comparing policies on the same drops: running them, the statistics, the tables and plots."""

from ma_gym.released import attributes

__getattr__ = attributes(__name__)
