"""What a run asks of a learner. This needs no torch, so the workers of a learner start quickly."""

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from agents.agent import LearnedPolicy, Weights
from agents.tensor_file import Tensors
from agents.training.options import Training
from ma_gym.common.arrays import Floats


@dataclass
class Progress:
    """How far a run has come."""

    steps: int = 0
    history: list[dict[str, float]] = field(default_factory=list)  # One entry a validation.
    best: Tensors = field(default_factory=dict)  # The weights with the highest merit so far.
    rounds: int = 0  # Of evolution strategies.
    slots: int | None = 0  # Those played to learn from. None if that is not known.
    point: Floats | None = None  # The weights around which evolution goes on.

    def count_slots(self, slots: int | None) -> None:
        """Add to `slots`."""
        self.slots = None if self.slots is None or slots is None else self.slots + slots


def agent_of(model: Any) -> LearnedPolicy:
    """The present weights of a run's model, as an agent."""
    if isinstance(model, LearnedPolicy):
        return model.with_weights(model.weights)
    from agents.sb3.conversion import to_agent  # Loads torch.

    return to_agent(model)


@dataclass
class Learner(ABC):
    """One stage of a run, which improves the model in place, one update at a time.

    The run makes a learner when its turn comes, and calls `update` while it has `steps_left`.
    Counting the steps, validation and checkpoints are the run's business. A learner counts its
    slots, as a step may be an admission, a slot or an episode. It may be made in the middle of its
    stage, after a resume, so it seeds its drops from `progress.steps`.

    Attributes:
        model: That of Stable-Baselines3; or, in a run without gradients, the agent itself.
        training: The run's options.
        env: A spare environment, with the training drops.
        progress: How far the run has come.
        stop: It is set once the run is asked to end. A long update may then give up.
    """

    model: Any
    training: Training
    env: Any
    progress: Progress
    stop: threading.Event

    @staticmethod
    @abstractmethod
    def steps_left(training: Training, progress: Progress) -> int:
        """The steps that this stage has still to learn from, or 0 if it has no work."""

    @abstractmethod
    def update(self) -> int:
        """Play, and learn from that. Return the number of steps, or 0 if it gave up."""

    @property
    def agent(self) -> LearnedPolicy:
        """The model's present weights, as an agent."""
        return agent_of(self.model)

    def take_weights(self, weights: Weights) -> None:
        """Give the model the weights of an agent like `agent`."""
        if isinstance(self.model, LearnedPolicy):
            self.model.weights = dict(weights)
        else:
            from agents.sb3.conversion import start_as  # Loads torch.

            start_as(self.model, weights)

    def count_episodes(self, episodes: int) -> None:
        """Count the slots of so many episodes that it has begun, for the run's budget."""
        unsaid = None if self.env.traits.many_slots else 1
        each = getattr(self.env.scene_generator.base, "episode_slots", unsaid)
        self.progress.count_slots(each and each * episodes)

    def is_validation_due(self) -> bool:
        """Whether to validate after the latest update. By default, at even intervals of steps."""
        now, last = (
            steps * self.training.validations // self.training.total_steps
            for steps in (self.progress.steps, self.progress.history[-1]["steps"])
        )
        return now > last
