"""Reinforcement learning, by the model's own algorithm of Stable-Baselines3 (SB3)."""

from functools import partial
from typing import Any

import numpy as np
from stable_baselines3 import A2C, DQN

from agents.training.learners.base import Learner, Progress
from agents.training.options import EVOLUTION, Training
from ma_gym.common.seeds import training_seed

# SB3's own intervals between entries of the log.
_A2C_LOG_ROLLOUTS, _DQN_LOG_EPISODES = 100, 4


class Reinforcement(Learner):
    """An update is one pass of the loop in SB3's `learn`: a rollout, and training on it."""

    model: Any

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        model, done, seed = self.model, self.progress.steps, self.training.seed
        model.num_timesteps = done
        self._admits = not model.action_space.shape  # Otherwise each step is a slot.
        self._counted = self._episodes_begun() if self._admits else 0
        model.set_random_seed((seed + done) % 2**32)
        model.env.seed(training_seed(seed, done))
        # SB3 adds the steps already done to the total that it is given.
        left = self.training.total_steps - done
        self._callback = model._setup_learn(left, reset_num_timesteps=False)[1]
        self._rollouts = 0
        self.progress.point = None  # Any later evolution starts from where this ends.

    @staticmethod
    def steps_left(training: Training, progress: Progress) -> int:
        if training.algo == EVOLUTION:
            return 0
        return max(training.total_steps - max(progress.steps, training.warm_start_steps), 0)

    def update(self) -> int:
        model, before = self.model, self.model.num_timesteps
        collect = partial(model.collect_rollouts, model.env, self._callback)
        if is_dqn := isinstance(model, DQN):
            collect(model.train_freq, model.replay_buffer, log_interval=_DQN_LOG_EPISODES)
        else:
            collect(model.rollout_buffer, model.n_steps)
            self._rollouts += 1
            if not isinstance(model, A2C) or self._rollouts % _A2C_LOG_ROLLOUTS == 0:
                model.dump_logs(self._rollouts)
        # SB3 takes the learning rate of the rollout's end, and so learns nothing from the last one.
        model._update_current_progress_remaining(before, self.training.total_steps)
        model.train(*(model.gradient_steps, model.batch_size) if is_dqn else ())
        if self._admits:
            counted, self._counted = self._counted, self._episodes_begun()
            self.count_episodes(self._counted - counted)
        else:
            self.progress.count_slots(
                round(self._slots_in_a_step() * (model.num_timesteps - before))
            )
        return model.num_timesteps - before

    def _slots_in_a_step(self) -> float:
        """Uplink slots take no step, but count in a budget."""
        pattern = getattr(getattr(self.env, "settings", None), "pattern", None)
        return 1 if pattern is None else 1 / np.mean(pattern.shares > 0)

    def _episodes_begun(self) -> int:
        return sum(self.model.env.get_attr("num_resets"))
