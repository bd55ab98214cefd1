"""A network of the user's: how it is built and called, and the agents that act with it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from agents.agent import LearnedPolicy, Weights
from agents.inputs import extra_columns
from agents.priority_agent import SlotPolicy
from agents.scoring_kernel import MASKED
from baselines.link.outputs import OUTPUTS
from ma_gym.common import checks
from ma_gym.common.arrays import Observation
from ma_gym.common.local_code import load_named
from ma_gym.envs.observation import ALLOWED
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

    num_outputs = 0  # Under "outputs", how many the user's network gave at its last call.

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
        if self.actions == "outputs":  # One score for each user is its priority.
            scores = scores if scores.ndim == 3 else scores[:, :count, None]
            self.num_outputs = scores.shape[2]
            return nn.functional.pad(scores, (0, len(OUTPUTS) - scores.shape[2])), values
        if self.actions == "controls":
            return scores * allowed[..., None], values
        if self.actions == "priorities":
            return scores[:, :count] * allowed, values
        return scores.masked_fill(~nn.functional.pad(allowed, (0, 1), value=True), MASKED), values

    def _checked(self, output: Any, batch: int, count: int) -> tuple[Tensor, Tensor]:
        parts = output if isinstance(output, tuple | list) else [output]
        shapes = [tuple(getattr(part, "shape", ())) for part in parts]
        forms: Any = {
            "admissions": [(batch, count + 1)],
            "priorities": [(batch, count + 1), (batch, count)],
            "controls": [(batch, count, 3)],
            "outputs": [(batch, count + 1), (batch, count), (batch, count, len(OUTPUTS))],
        }[self.actions]
        if shapes not in [[form, v] for form in forms for v in ((batch,), (batch, 1))]:
            raise ValueError(
                f"{self.recipe.name} must return scores of shape {forms[-1]} and values "
                f"of shape {(batch,)}; got {', '.join(map(str, shapes))}"
            )
        return parts[0], parts[1].reshape(batch, 1)


class OwnAgent(LearnedPolicy):
    """Takes the allowed action that the user's network scores highest."""

    actions, runs_own_code = "admissions", True

    def __init__(
        self,
        features: Sequence[str],
        weights: Weights,
        training: Mapping[str, Any] | None = None,
        *,
        recipe: Recipe,
        actions: str,
    ) -> None:
        self.recipe, self.extras, self.actions = recipe, recipe.extras, actions
        with torch.random.fork_rng([]):
            self.network = self.build_network().eval()
        super().__init__(features, weights, training)

    def build_network(self) -> nn.Module:
        """The module that the weights belong to."""
        return OwnNetwork(self.recipe, self.actions)

    def check_weights(self) -> None:
        try:
            self.network.load_state_dict({k: torch.tensor(v) for k, v in self.weights.items()})
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise ValueError(f"the weights are not those of {self.recipe.name}: {reason}") from None

    def scores(self, observation: Observation, feature_names: tuple[str, ...]) -> Observation:
        if self.extras:
            raise ValueError(f"This agent needs the {self.extras[0]} too: call agent(obs, env)")
        rows, columns = self.read(observation, feature_names)
        return self.run(rows[:, columns])

    def scores_in(self, observation: Observation, env: Any) -> Observation:
        return self.run(self.network_input(observation, env))

    def network_input(self, observation: Observation, env: Any) -> Observation:
        """(K, columns) its features of the observation, and then any extras."""
        core = env.unwrapped
        rows, columns = self.read(observation, core.feature_names)
        extras = [extra_columns(core.drop, self.extras)] if self.extras else []
        return np.hstack([rows[:, columns], *extras])

    def run(self, rows: Observation) -> Observation:
        """`scores`, for what `network_input` gives."""
        with torch.no_grad():
            scores = self.checked(self.network(torch.from_numpy(rows)[None])[0][0])
        if self.actions != "admissions":
            return scores.clip(-self.bound, self.bound)
        return np.where(np.append(rows[:, ALLOWED], 1) > 0, scores, -np.inf)

    def checked(self, output: Tensor) -> Observation:
        """The network's output as an array."""
        if output.isnan().any():
            raise ValueError(f"{self.recipe.name} returned NaN")
        return output.numpy()


class OwnPriorityAgent(SlotPolicy, OwnAgent):
    """Takes the priorities or the controls that the user's network gives."""

    actions = "priorities"


def own_agent(actions: str, recipe: Recipe, *parts: Any) -> OwnAgent:
    """The agent for these `actions`. The `parts` are its features, weights and training."""
    kind = OwnAgent if actions == "admissions" else OwnPriorityAgent
    return kind(*parts, recipe=recipe, actions=actions)
