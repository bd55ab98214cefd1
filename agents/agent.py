"""A trained network as a policy. No torch is needed to use an agent."""

import copy
import operator
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from agents.inputs import check_mask, plain_part
from agents.scoring_kernel import score_actions
from baselines.acting import BasePolicy
from ma_gym.common.arrays import Ints, Observation
from ma_gym.compiled.jit import with_fixed_types
from ma_gym.envs.observation import ERROR_FEATURES, FEATURES
from ma_gym.selection.priority import MAX_LOG_WEIGHT

Weights = Mapping[str, Observation]

_score_actions = with_fixed_types(score_actions)


class LearnedPolicy(BasePolicy):
    """What all agents share. One acts from the observation alone: `env` only tells it which
    column is which, and gives any `extras`.

    Attributes:
        features: the names of the columns that it reads.
        weights: the network's arrays, by name.
        training: how it was trained.
    """

    actions: str  # "admissions", "priorities" or "controls".
    correction: Any = None  # The `Correction` of a rule that its scores are, if they are one.
    extras: tuple[str, ...] = ()  # Of `ma_gym.wrappers.EXTRAS`.

    def __init__(
        self, features: Sequence[str], weights: Weights, training: Mapping[str, Any] | None = None
    ) -> None:
        self.features = tuple(features)
        self.weights = dict(weights)
        self.training = dict(training or {})
        self.check_weights()
        self._columns: dict[tuple[str, ...], Ints] = {}
        self._checked: list[Observation] = []  # The weights that `_arrays` was made from.
        self._arrays: tuple[Observation, ...] = ()

    def layers(self, num_features: int, width: int) -> dict[str, tuple[int, int]]:
        """The shape of each layer's weight, for a network of ours."""
        return {}

    @abstractmethod
    def scores(self, observation: Observation, feature_names: tuple[str, ...]) -> Observation:
        """(K + 1,) the score of each action, −inf where masked; or else (K,) priorities."""

    def act(self, observation: Observation, env: Any) -> int:
        return int(self.scores_in(observation, env).argmax())

    def scores_in(self, observation: Observation, env: Any) -> Observation:
        """`scores` for an observation of `env`."""
        return self.scores(observation, getattr(env.unwrapped, "feature_names", ()))

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Choose actions as a model of Stable-Baselines3 does.

        An agent of priorities needs an environment with `PriorityActions` or
        `actions="priorities"`, and with no `RescaleAction`. One that corrects a rule gives its
        corrections here, and so needs the `Residual` that it was trained under.

        Args:
            observation: (K, features), or a batch of those.
            state: It is returned as it came.
            episode_start: It is not read, as an agent has no memory.
            deterministic: If false, an admission is drawn from the softmax of the scores.
            action_masks: (K + 1,) or a batch of those: further limits on an admission.

        Returns:
            The actions, and `state`. For each observation, the action is an index, (K,)
            log-weights from −5 to 5, or (K, 3) controls.
        """
        given = np.asarray(plain_part(observation))
        batch, names = given if given.ndim == 3 else given[None], self._layout(given.shape[-1])
        scores = np.array([self.scores(rows, names) for rows in batch])
        if self.actions != "admissions":
            if not deterministic or action_masks is not None:
                raise ValueError(
                    f"An agent of {self.actions} has no noise, and takes no action_masks"
                )
            return scores if given.ndim == 3 else scores[0], state
        if action_masks is not None:
            scores = np.where(np.reshape(action_masks, scores.shape), scores, -np.inf)
        if not deterministic:
            scores = scores + np.random.gumbel(size=scores.shape)  # noqa: NPY002 (SB3 seeds it.)
        return scores.argmax(axis=1).reshape(given.shape[:-2]), state

    def with_weights(self, weights: Weights, training: Mapping[str, Any] | None = None) -> Self:
        """An agent of the same kind and features."""
        agent = copy.deepcopy(self, {id(self.weights): {}, id(self.training): {}})
        LearnedPolicy.__init__(agent, self.features, weights, training)
        return agent

    @property
    def bound(self) -> float:
        """The largest number in an action for a whole slot."""
        return MAX_LOG_WEIGHT if self.actions == "priorities" and not self.correction else 1.0

    def check_weights(self) -> None:
        """Refuse weights that do not fit the network."""
        self._check_shapes({name: np.shape(array) for name, array in self.weights.items()})
        if not all(np.isfinite(array).all() for array in self.weights.values()):
            raise ValueError("the weights are not all finite")

    def _check_shapes(self, shapes: dict[str, tuple[int, ...]]) -> None:
        width = np.size(self.weights.get("first.bias", ()))
        layers = self.layers(len(self.features), width)
        expected = {f"{name}.weight": shape for name, shape in layers.items()}
        biases = {f"{name}.bias": shape[:1] for name, shape in layers.items()}
        if not width or not self.features or shapes != expected | biases:
            raise ValueError("the weights are not those of a scoring network on these features")

    def read(self, observation: Observation, names: tuple[str, ...]) -> tuple[Observation, Ints]:
        """The checked observation, whose columns are `names`, and where its features are in it."""
        columns = self.columns_in(names)
        rows = np.ascontiguousarray(plain_part(observation), np.float32)
        if rows.ndim != 2 or rows.shape[1] != len(names) or not len(rows):
            raise ValueError(
                f"The agent needs one observation of shape (users, {len(names)}); got "
                f"{rows.shape}. It cannot act under a wrapper that flattens or stacks them."
            )
        check_mask(rows)
        return rows, columns

    def arrays_for(self, columns: Ints) -> tuple[Observation, ...]:
        """The weight and bias of each of `layers` in turn, for a kernel, which checks no bounds."""
        now = list(self.weights.values())
        if len(now) != len(self._checked) or not all(map(operator.is_, now, self._checked)):
            self.check_weights()
            names = (f"{name}.{part}" for name in self.layers(1, 1) for part in ("weight", "bias"))
            arrays = (np.require(self.weights[name], np.float32, ["C", "W", "A"]) for name in names)
            self._arrays, self._checked = tuple(arrays), now
        if len(columns) != self._arrays[0].shape[1]:
            raise ValueError("The agent's features were replaced, and no longer fit its weights")
        return self._arrays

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

    def _layout(self, count: int) -> tuple[str, ...]:
        """The names of `count` columns, where there is no environment to ask."""
        own = [name for name in self.features if name not in FEATURES + ERROR_FEATURES]
        layouts = [self.training.get("feature_names") or (*FEATURES, *own)]
        if "feature_names" not in self.training:
            layouts.append((*FEATURES, *ERROR_FEATURES, *own))
        if set(self.features) <= set(FEATURES):  # Those come first in every task.
            layouts.append((*FEATURES, *map(str, range(len(FEATURES), count))))
        for names in layouts:
            if len(names) == count and set(self.features) <= set(names):
                return tuple(names)
        raise ValueError(
            f"predict cannot tell which of {count} columns are the agent's features. "
            "Call agent(obs, env) instead."
        )


class Agent(LearnedPolicy):
    """A trained policy `(obs, env) -> int` that takes the allowed action with the highest score.

    It comes from `load`, `train` or `to_agent`.

    Args:
        features: The names of the observation's columns that it reads.
        weights: The network's float32 arrays, by names such as "first.weight".
        training: A record of how it was trained, which is saved with it.
    """

    actions = "admissions"

    def layers(self, num_features: int, width: int) -> dict[str, tuple[int, int]]:
        """Those of a `ScoringNetwork`."""
        return {
            "first": (width, num_features),
            "second": (width, width),
            "score": (1, width),
            "pooled": (width, width),
            "stop_and_value": (2, width),
        }

    def scores(self, observation: Observation, feature_names: tuple[str, ...]) -> Observation:
        """(K + 1,) the score of each action; −inf where masked."""
        rows, columns = self.read(observation, feature_names)
        return _score_actions(rows, columns, self.arrays_for(columns))
