"""A network of the user's: how it is built and called, and the agents that act with it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from agents.agent import LearnedPolicy, Weights
from agents.inputs import extra_columns
from agents.scoring_kernel import MASKED
from baselines import PriorityPolicy
from ma_gym.common import checks
from ma_gym.common.arrays import Observation
from ma_gym.common.local_code import load_named
from ma_gym.envs.observation import ALLOWED
from ma_gym.selection.priority import MAX_LOG_WEIGHT
from ma_gym.wrappers import EXTRAS


@dataclass(frozen=True)
class Recipe:
    """How to build a user's network: its class `kind`, that class's `name`, and its arguments."""

    name: str
    kind: Any
    num_features: int
    width: int

    @classmethod
    def of(cls, network: str | type, num_features: int, width: int) -> "Recipe":
        """From a class, or from "module:Class" or "path/to/file.py:Class"."""
        kind = load_named(network, "network") if isinstance(network, str) else network
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise ValueError(f"The network {network} must be a subclass of torch.nn.Module")
        for name in getattr(kind, "extras", ()):
            checks.choice(f"an entry of {kind.__name__}.extras", name, EXTRAS)
        return cls(name_of(network), kind, num_features, width)

    @property
    def extras(self) -> tuple[str, ...]:
        """The inputs that the class needs besides the observation, in column order."""
        return tuple(name for name in EXTRAS if name in getattr(self.kind, "extras", ()))


def name_of(network: Any) -> str:
    """A class as "module:Class". A name stays as it is."""
    return f"{network.__module__}:{network.__name__}" if isinstance(network, type) else network


class OwnNetwork(nn.Module):
    """Gives the user's network the interface of `ScoringNetwork`, and masks its scores."""

    def __init__(self, recipe: Recipe, actions: str) -> None:
        super().__init__()
        self.recipe, self.actions = recipe, actions
        try:
            self.inner = recipe.kind(recipe.num_features, recipe.width)
        except TypeError as error:
            raise ValueError(f"{recipe.name} must take (num_features, width): {error}") from error

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Map (batch, K, features + extras) to scores or priorities, and (batch, 1) values."""
        (batch, count, _), start, extras = rows.shape, self.recipe.num_features, {}
        observations, allowed = rows[..., :start], rows[..., ALLOWED] > 0
        if "correlations" in self.recipe.extras:
            extras["correlations"], start = rows[..., start : start + count], start + count
        if "channels" in self.recipe.extras:
            extras["channels"] = rows[..., start:].unflatten(2, (-1, 2))
        scores, values = self._checked(self.inner(observations, **extras), batch, count)
        if self.actions == "priorities":
            return scores[:, :count] * allowed, values
        return scores.masked_fill(~nn.functional.pad(allowed, (0, 1), value=True), MASKED), values

    def _checked(self, output: Any, batch: int, count: int) -> tuple[Tensor, Tensor]:
        parts = output if isinstance(output, tuple | list) else [output]
        shapes = [tuple(getattr(part, "shape", ())) for part in parts]
        widths = (count + 1, count) if self.actions == "priorities" else (count + 1,)
        if shapes not in [[(batch, n), v] for n in widths for v in ((batch,), (batch, 1))]:
            raise ValueError(
                f"{self.recipe.name} must return scores of shape {(batch, widths[-1])} and values "
                f"of shape {(batch,)}; got {', '.join(map(str, shapes))}"
            )
        return parts[0], parts[1].reshape(batch, 1)


class OwnAgent(LearnedPolicy):
    """Takes the allowed action that the user's network scores highest."""

    actions = "admissions"
    runs_own_code = True

    def __init__(
        self,
        features: Sequence[str],
        weights: Weights,
        training: Mapping[str, Any] | None = None,
        *,
        recipe: Recipe,
    ) -> None:
        self.recipe, self.extras = recipe, recipe.extras
        with torch.random.fork_rng([]):
            self.network = OwnNetwork(recipe, self.actions).eval()
        super().__init__(features, weights, training)

    def check_weights(self) -> None:
        try:
            self.network.load_state_dict({k: torch.tensor(v) for k, v in self.weights.items()})
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise ValueError(f"the weights are not those of {self.recipe.name}: {reason}") from None

    def with_weights(self, weights: Weights, training: Mapping[str, Any] | None = None) -> Self:
        return type(self)(self.features, weights, training, recipe=self.recipe)

    def scores(self, observation: Observation, feature_names: tuple[str, ...]) -> Observation:
        if self.extras:
            raise ValueError(f"This agent needs the {self.extras[0]} too: call agent(obs, env)")
        return self._run(observation, feature_names)

    def scores_in(self, observation: Observation, env: Any) -> Observation:
        core = env.unwrapped
        extras = [extra_columns(core.drop, self.extras)] if self.extras else []
        return self._run(observation, core.feature_names, *extras)

    def _run(self, observation: Observation, names: tuple[str, ...], *extras: Any) -> Observation:
        rows, columns = self.read(observation, names)
        with torch.no_grad():
            inputs = torch.from_numpy(np.hstack([rows[:, columns], *extras]))
            scores: Observation = self.network(inputs[None])[0][0].numpy()
        if np.isnan(scores).any():
            raise ValueError(f"{self.recipe.name} returned NaN")
        if self.actions == "priorities":
            return scores.clip(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT)
        return np.where(np.append(rows[:, ALLOWED], 1) > 0, scores, -np.inf)


class OwnPriorityAgent(PriorityPolicy, OwnAgent):
    """Takes the priorities that the user's network gives."""

    actions = "priorities"

    def priorities(self, observation: Observation, env: Any) -> Observation:
        return self.scores_in(observation, env)


def own_agent(
    actions: str, recipe: Recipe, features: Sequence[str], weights: Weights, training: Any
) -> OwnAgent:
    """Build the agent for `actions`, which is "admissions" or "priorities"."""
    kinds = {kind.actions: kind for kind in (OwnAgent, OwnPriorityAgent)}
    return kinds[actions](features, weights, training, recipe=recipe)
