"""A trained network as a policy. No torch is needed to use an agent."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agents.scoring_kernel import HEAD, LAYERS, score_actions
from ma_gym.common.arrays import Ints, Observation
from ma_gym.compiled.jit import with_fixed_types

Weights = Mapping[str, Observation]

_score_actions = with_fixed_types(score_actions)


def _shapes(num_features: int, width: int) -> dict[str, tuple[int, ...]]:
    """The arrays of a `ScoringNetwork`."""
    layers = {
        "first": (width, num_features),
        "second": (width, width),
        "score": (1, width),
        "pooled": (width, width),
        "stop_and_value": (2, width),
    }
    return {f"{name}.weight": shape for name, shape in layers.items()} | {
        f"{name}.bias": shape[:1] for name, shape in layers.items()
    }


class Agent:
    """A policy `(obs, env) -> int` that takes the allowed action with the highest score.

    It acts from the observation alone; `env` only tells it which column is which.

    Attributes:
        features: the names of the columns that it reads.
        weights: the network's arrays, by name.
        training: how it was trained.
    """

    def __init__(
        self, features: Sequence[str], weights: Weights, training: Mapping[str, Any] | None = None
    ) -> None:
        self.features = tuple(features)
        self.weights = dict(weights)
        self.training = dict(training or {})
        shapes = {name: np.shape(array) for name, array in weights.items()}
        width = np.size(weights.get("first.bias", ()))
        if not width or not features or shapes != _shapes(len(features), width):
            raise ValueError("the weights are not those of a scoring network on these features")
        if not all(np.isfinite(array).all() for array in weights.values()):
            raise ValueError("the weights are not all finite")
        self._layers = tuple(
            np.require(weights[f"{name}.{part}"], np.float32, ["C", "W", "A"])
            for name in LAYERS + HEAD
            for part in ("weight", "bias")
        )
        self._columns: dict[tuple[str, ...], Ints] = {}

    def __call__(self, observation: Observation, env: Any) -> int:
        """The next action."""
        names = getattr(env.unwrapped, "feature_names", ())
        return int(self.scores(observation, names).argmax())

    def scores(self, observation: Observation, feature_names: tuple[str, ...]) -> Observation:
        """(K + 1,) the score of each action; −inf where masked."""
        columns = self.columns_in(feature_names)
        rows = np.ascontiguousarray(observation, np.float32)
        if rows.ndim != 2 or rows.shape[1] != len(feature_names) or not len(rows):
            raise ValueError(
                f"The agent needs one observation of shape (users, {len(feature_names)}); "
                f"got {rows.shape}"
            )
        return _score_actions(rows, columns, self._layers)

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
