"""Training a scheduler: its options, the algorithms, validation and the run's folder."""

from ma_gym.released import attributes

__getattr__ = attributes(__name__)
