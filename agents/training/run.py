"""One training run: the loop over its learners' updates, with validation and checkpoints."""

import logging
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm

from agents.storage import save
from agents.training.checkpoint import Model, load_checkpoint, save_checkpoint
from agents.training.learners.base import Learner, Progress, agent_of
from agents.training.learners.evolution import Evolution
from agents.training.learners.imitation import Imitation
from agents.training.learners.reinforcement import Reinforcement
from agents.training.logs import open_log, save_learning_curve
from agents.training.options import EVOLUTION, PER_USER, Training
from agents.training.run_folder import CHECKPOINT_FILE, CURVE_FILE, LOG_FOLDER
from agents.training.validation import Validation

LEARNERS: tuple[type[Learner], ...] = (Imitation, Reinforcement, Evolution)  # In a run's order.

_CHECKPOINT_INTERVAL_S = 10
_LOG = logging.getLogger("ma_gym")  # The commands print it.


class Run:
    """Trains `model` in `folder`, from the checkpoint there if there is one.

    `env` is a spare environment, and `validating` one with other drops. Setting `stop` ends the run
    at its next update, with a checkpoint.
    """

    def __init__(
        self,
        folder: Path,
        model: Model,
        training: Training,
        env: Any,
        description: dict[str, Any],
        report: Callable[[int, int], None],
        stop: threading.Event,
        validating: Any = None,
    ) -> None:
        self.folder, self.model, self.training, self.env = folder, model, training, env
        self.description, self.report, self.stop = description, report, stop
        fresh = Progress(slots=None if training.start_from else 0)  # A start has had its own.
        resumed = (folder / CHECKPOINT_FILE).exists()
        self.progress = load_checkpoint(folder, model) if resumed else fresh
        self._report()
        on_workers = training.algo in (EVOLUTION, PER_USER)
        self.validation = Validation(validating or env, training.validation_drops, on_workers)
        self._saved_at = time.monotonic()

    def finish(self) -> bool:
        """Train until the total of steps, or until `stop`. Return whether the total was reached."""
        self._log = open_log(self.folder / LOG_FOLDER, self.progress.steps)
        if isinstance(self.model, BaseAlgorithm):
            self.model.set_logger(self._log)
        try:
            if not self.progress.history:
                self._validate()
                self._save()
            for kind in LEARNERS:
                self._train_with(kind)
            self._save()
        finally:
            self._log.close()
        history, validation = self.progress.history, self.validation
        save_learning_curve(
            self.folder / CURVE_FILE, history, validation.metric, validation.baselines
        )
        return not self._steps_left()

    def _train_with(self, kind: type[Learner]) -> None:
        progress, learner = self.progress, None
        while kind.steps_left(self.training, progress) and not self.stop.is_set():
            learner = learner or kind(self.model, self.training, self.env, progress, self.stop)
            if not (steps := learner.update()):  # It saw `stop`, and gave up.
                return
            progress.steps += steps
            self._report()
            if is_due := learner.is_validation_due():
                self._validate()
            if is_due or time.monotonic() - self._saved_at > _CHECKPOINT_INTERVAL_S:
                self._save()

    def _steps_left(self) -> int:
        return sum(kind.steps_left(self.training, self.progress) for kind in LEARNERS)

    def _report(self) -> None:
        self.report(self.progress.steps, self.progress.steps + self._steps_left())

    def _validate(self) -> None:
        agent, progress = agent_of(self.model), self.progress
        measured = self.validation.measure(agent)
        if all(measured["merit"] > entry["merit"] for entry in progress.history):
            progress.best = agent.weights
        slots = {} if progress.slots is None else {"slots": progress.slots}
        progress.history.append({"steps": progress.steps} | slots | measured)
        if summary := self.validation.summary(measured):
            _LOG.info(f"After {progress.steps:,} steps: {summary}")
        for name, value in measured.items():
            self._log.record(f"validation/{name}", value)
        self._log.dump(progress.steps)

    def _save(self) -> None:
        save_checkpoint(self.folder, self.model, self.progress)
        progress = self.progress
        record = self.description | {"slots": progress.slots, "history": progress.history}
        best = agent_of(self.model).with_weights(progress.best, record)
        save(best, self.folder, overwrite=True)
        self._saved_at = time.monotonic()
