"""One training run: the warm start, reinforcement learning, evolution, validation, checkpoints."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from agents.sb3.conversion import network_of, to_agent
from agents.storage import save
from agents.training.checkpoint import Progress, load_checkpoint, save_checkpoint
from agents.training.evolution import ROUND, evolve
from agents.training.imitation import imitate
from agents.training.logs import open_log, save_learning_curve
from agents.training.options import PER_USER, Training
from agents.training.run_folder import CHECKPOINT_FILE, CURVE_FILE, LOG_FOLDER
from agents.training.validation import Validation
from ma_gym.common.seeds import training_seed

_CHECKPOINT_INTERVAL_S = 10


class Run:
    """Trains `model` in `folder`, from the checkpoint there if there is one.

    `env` is a spare environment, and `validating` one with other drops. Setting `stop` ends the run
    at its next update, with a checkpoint.
    """

    def __init__(
        self,
        folder: Path,
        model: BaseAlgorithm,
        training: Training,
        env: Any,
        description: dict[str, Any],
        report: Callable[[int, int], None],
        stop: threading.Event,
        validating: Any = None,
    ) -> None:
        self.folder, self.model, self.training, self.env = folder, model, training, env
        self.description, self.report, self.stop = description, report, stop
        resumed = (folder / CHECKPOINT_FILE).exists()
        self.progress = load_checkpoint(folder, model) if resumed else Progress()
        report(self.progress.steps, training.total_steps)
        self.validation = Validation(validating or env, training.validation_drops)
        self._saved_at = time.monotonic()

    def finish(self) -> bool:
        """Train until the total of steps, or until `stop`. Return whether the total was reached."""
        self.model.set_logger(open_log(self.folder / LOG_FOLDER, self.progress.steps))
        try:
            self.reach(self.progress.steps)
            is_apart = self.training.algo != PER_USER  # That one imitates as part of its own run.
            if is_apart and self.progress.steps < self.training.warm_start_steps:
                self._imitate()
            if self.progress.steps < self.training.total_steps and not self.stop.is_set():
                self._reinforce()
            if self.progress.rounds < self.training.evolve_rounds and not self.stop.is_set():
                try:
                    self._evolve()
                except KeyboardInterrupt:  # A second Ctrl-C. The finished rounds are still saved.
                    pass
                except BrokenExecutor:  # A request to terminate may reach the workers too.
                    if not self.stop.is_set():
                        raise
            self._save()
        finally:
            self.model.logger.close()
        history, validation = self.progress.history, self.validation
        save_learning_curve(
            self.folder / CURVE_FILE, history, validation.metric, validation.baselines
        )
        evolved = self.progress.rounds >= self.training.evolve_rounds
        return evolved and self.progress.steps >= self.training.total_steps

    def reach(self, steps: int) -> None:
        """Note that the model has learned from `steps` steps. Validate and save when it is time."""
        progress, training = self.progress, self.training
        progress.steps = steps
        self.report(steps, training.total_steps)
        total = max(training.total_steps, 1)
        last = progress.history[-1]["steps"] if progress.history else -total
        stage, last_stage = (n * training.validations // total for n in (steps, last))
        if stage > last_stage or last < steps == training.warm_start_steps:
            self._validate()
            self._save()
        elif time.monotonic() - self._saved_at > _CHECKPOINT_INTERVAL_S:
            self._save()

    def _imitate(self) -> None:
        for steps in imitate(self.model, self.training, self.env, self.progress.steps):
            if steps == self.training.warm_start_steps:  # Hand over to reinforcement learning.
                self.model.policy.optimizer.state.clear()
                if target := getattr(self.model, "q_net_target", None):
                    target.q_net.load_state_dict(network_of(self.model).state_dict())
            self.reach(steps)
            if self.stop.is_set():
                return

    def _reinforce(self) -> None:
        model, done, seed = self.model, self.progress.steps, self.training.seed
        model.num_timesteps = done
        model.set_random_seed((seed + done) % 2**32)
        assert model.env is not None
        model.env.seed(training_seed(seed, done))
        watcher = _Watcher(self)
        # SB3 adds the steps already done to the total that it is given.
        model.learn(self.training.total_steps - done, watcher, reset_num_timesteps=False)
        if not watcher.stopped:
            self.reach(model.num_timesteps)

    def _evolve(self) -> None:
        progress, training, network = self.progress, self.training, network_of(self.model)
        total, start = training.evolve_rounds, to_agent(self.model)
        left = range(progress.rounds, total)
        for agent in evolve(start, self.env, training.seed, progress.steps, left, self.stop.is_set):
            network.load_state_dict({k: torch.tensor(v) for k, v in agent.weights.items()})
            progress.steps, progress.rounds = progress.steps + ROUND, progress.rounds + 1
            self.report(progress.steps, progress.steps + ROUND * (total - progress.rounds))
            if progress.rounds * training.validations % total < training.validations:
                self._validate()
            self._save()
            if self.stop.is_set():
                return

    def _validate(self) -> None:
        agent, progress = to_agent(self.model), self.progress
        measured = self.validation.measure(agent)
        if all(measured["merit"] > entry["merit"] for entry in progress.history):
            progress.best = agent.weights
        progress.history.append({"steps": progress.steps} | measured)
        for name, value in measured.items():
            self.model.logger.record(f"validation/{name}", value)
        self.model.logger.dump(progress.steps)

    def _save(self) -> None:
        save_checkpoint(self.folder, self.model, self.progress)
        best = to_agent(self.model).with_weights(self.progress.best, self.description)
        save(best, self.folder, overwrite=True)
        self._saved_at = time.monotonic()


class _Watcher(BaseCallback):
    """A rollout starts just after an update, when the model has learned from every step so far."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self._run, self.stopped = run, False

    def _on_rollout_start(self) -> None:
        self._run.reach(self.model.num_timesteps)
        self.stopped = self._run.stop.is_set()

    def _on_step(self) -> bool:
        return not self.stopped
