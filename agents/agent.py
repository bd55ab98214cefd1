"""A trained network as a policy. No torch is needed to use an agent."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from agents.scoring_kernel import HEAD, LAYERS, score_actions
from ma_gym.common.arrays import Ints, Observation
from ma_gym.compiled.jit import with_fixed_types

Weights = Mapping[str, Observation]

_score_actions = with_fixed_types(score_actions)


class LearnedPolicy(ABC):
    """What both kinds of agent share. It acts from the observation alone: `env` only tells it
    which column is which.

    Attributes:
        features: the names of the columns that it reads.
        weights: the network's arrays, by name.
        training: how it was trained.
    """

    actions: ClassVar[str]  # One of `ma_gym.envs.actions.ACTIONS`.

    def __init__(
        self, features: Sequence[str], weights: Weights, training: Mapping[str, Any] | None = None
    ) -> None:
        self.features = tuple(features)
        self.weights = dict(weights)
        self.training = dict(training or {})
        width = np.size(weights.get("first.bias", ()))
        layers = self.layers(len(features), width)
        expected = {f"{name}.weight": shape for name, shape in layers.items()}
        shapes = {name: np.shape(array) for name, array in weights.items()}
        biases = {f"{name}.bias": shape[:1] for name, shape in layers.items()}
        if not width or not features or shapes != expected | biases:
            raise ValueError("the weights are not those of a scoring network on these features")
        if not all(np.isfinite(array).all() for array in weights.values()):
            raise ValueError("the weights are not all finite")
        self._columns: dict[tuple[str, ...], Ints] = {}

    @staticmethod
    @abstractmethod
    def layers(num_features: int, width: int) -> dict[str, tuple[int, int]]:
        """The shape of each layer's weight."""

    @abstractmethod
    def __call__(self, observation: Observation, env: Any) -> int:
        """The next action."""

    def read(self, observation: Observation, names: tuple[str, ...]) -> tuple[Observation, Ints]:
        """The checked observation, whose columns are `names`, and where its features are in it."""
        columns = self.columns_in(names)
        rows = np.ascontiguousarray(observation, np.float32)
        if rows.ndim != 2 or rows.shape[1] != len(names) or not len(rows):
            raise ValueError(
                f"The agent needs one observation of shape (users, {len(names)}); got {rows.shape}"
            )
        return rows, columns

    def columns_in(self, feature_names: tuple[str, ...]) -> Ints:
        """Where its features are in an observation with these columns."""
        if feature_names not in self._columns:
            if missing := [name for name in self.features if name not in feature_names]:
                raise ValueError(
                    "The agent does not fit this environment, whose observation lacks "
                    f"{', '.join(missing)}. It was trained on {self.training.get('env')}."
                )
            found = [feature_names.index(name) for name in self.features]
            self._columns[feature_names] = np.array(found, np.int64)
        return self._columns[feature_names]


class Agent(LearnedPolicy):
    """A policy `(obs, env) -> int` that takes the allowed action with the highest score."""

    actions = "admissions"

    @staticmethod
    def layers(num_features: int, width: int) -> dict[str, tuple[int, int]]:
        """Those of a `ScoringNetwork`."""
        return {
            "first": (width, num_features),
            "second": (width, width),
            "score": (1, width),
            "pooled": (width, width),
            "stop_and_value": (2, width),
        }

    def __call__(self, observation: Observation, env: Any) -> int:
        """The next action."""
        names = getattr(env.unwrapped, "feature_names", ())
        return int(self.scores(observation, names).argmax())

    def scores(self, observation: Observation, feature_names: tuple[str, ...]) -> Observation:
        """(K + 1,) the score of each action; −inf where masked."""
        return _score_actions(*self.read(observation, feature_names), self._arrays)

    @cached_property
    def _arrays(self) -> tuple[Observation, ...]:
        return tuple(
            np.require(self.weights[f"{name}.{part}"], np.float32, ["C", "W", "A"])
            for name in LAYERS + HEAD
            for part in ("weight", "bias")
        )
