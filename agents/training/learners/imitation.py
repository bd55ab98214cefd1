"""A warm start: learn to take a baseline's actions, be they admissions or priorities."""

from collections import deque
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import baselines
from agents.inputs import extra_columns
from agents.playing import begin, play
from agents.sb3.conversion import network_of, to_agent
from agents.scoring_kernel import MASKED
from agents.training.learners.base import Learner, Progress
from agents.training.options import Training
from ma_gym.common.arrays import Bools, Observation
from ma_gym.common.seeds import training_seed
from ma_gym.compiled.threads import available_cores
from ma_gym.envs.actions import Priorities
from ma_gym.envs.observation import ALLOWED
from ma_gym.selection.priority import MAX_LOG_WEIGHT

_LEARNING_RATE = 1e-2
_STEPS_PER_ROUND = 1024
_BATCH, _REUSE = 128, 4  # Each example is learned from about four times.
_MEMORY_BYTES = 2**28
_STEPS_SHARING_EXTRAS = 16  # At a guess.
_MAX_TAUGHT = 4  # Of a priority. It leaves room for exploration within the bounds of an action.

# An observation, the extras that all the steps of its slot share, and a label. For admissions that
# is (K + 1,) which actions are right. For priorities it is (K,) the teacher's.
Example = tuple[Observation, Observation, Bools | Observation]


class Imitation(Learner):
    """An update plays some episodes, on all cores, and then learns from the latest examples."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._rng = np.random.default_rng([self.training.seed, self.progress.steps])
        self._inputs = np.empty((_BATCH, *(self.model.observation_space.shape or ())), np.float32)
        columns = len(self.env.feature_names)
        columns += (self._inputs.shape[2] - columns) // _STEPS_SHARING_EXTRAS
        room = _MEMORY_BYTES // (4 * self.env.num_users * columns)
        self._memory: deque[Example] = deque(maxlen=min(max(room, _BATCH), 16 * _STEPS_PER_ROUND))
        self._episodes = 2  # In the next update.
        self._demonstrate, self._loss = _LESSONS[self.training.actions]
        network_of(self.model).train()

    @staticmethod
    def steps_left(training: Training, progress: Progress) -> int:
        return max(training.warm_start_steps - progress.steps, 0)

    def update(self) -> int:
        fresh, left = self._new_examples(), self.steps_left(self.training, self.progress)
        self._memory.extend(fresh)
        for group in self.model.policy.optimizer.param_groups:
            group["lr"] = _LEARNING_RATE * (1 - self.progress.steps / self.training.imitation_steps)
        for _ in range(_REUSE * len(fresh) // _BATCH + 1):
            network, optimizer = network_of(self.model), self.model.policy.optimizer
            optimizer.zero_grad()
            self._loss(network, *self._batch()).backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimizer.step()
        if len(fresh) >= left:
            self._hand_over()
        return min(len(fresh), left)

    def is_validation_due(self) -> bool:
        """Also at its end, because reinforcement learning can undo a good start."""
        return super().is_validation_due() or not self.steps_left(self.training, self.progress)

    def _new_examples(self) -> list[Example]:
        training, count = self.training, self._episodes
        seeds = [training_seed(training.seed, self.progress.steps, index) for index in range(count)]
        demonstrate = partial(self._demonstrate, training, to_agent(self.model), self.env)
        with ThreadPoolExecutor(available_cores()) as pool:
            fresh = [example for episode in pool.map(demonstrate, seeds) for example in episode]
        self.count_episodes(count)
        self._episodes = min(max(count * _STEPS_PER_ROUND // len(fresh), 2), 2 * count, 256)
        return fresh

    def _batch(self) -> tuple[Tensor, Tensor]:
        """The network's inputs, and the labels, of some examples from the memory."""
        batch = [self._memory[i] for i in self._rng.integers(len(self._memory), size=_BATCH)]
        for rows, (observation, extras, _) in zip(self._inputs, batch, strict=True):
            np.concatenate([observation, extras], axis=1, out=rows)
        labels, device = np.stack([label for *_, label in batch]), self.model.device
        return torch.as_tensor(self._inputs, device=device), torch.as_tensor(labels, device=device)

    def _hand_over(self) -> None:
        """Reinforcement learning starts with a fresh optimiser, and DQN with an equal target."""
        self.model.policy.optimizer.state.clear()
        if target := getattr(self.model, "q_net_target", None):
            target.q_net.load_state_dict(network_of(self.model).state_dict())


def _show_admissions(training: Training, student: Any, template: Any, seed: int) -> list[Example]:
    """One episode of the teacher's.

    A search such as `swap` finds a set of users, in no particular order. Any of them is then
    right, and the student picks which comes next.
    """
    env, teacher = template.sibling(), baselines.make(str(training.imitate))
    examples: list[Example] = []
    plan: list[int] = []

    def choose(observation: Observation, env: Any) -> int:
        is_new_slot, right = not env.admitted, np.zeros(env.num_users + 1, bool)
        extras = extra_columns(env.drop, student.extras) if is_new_slot else examples[-1][1]
        if teacher.any_order:
            if is_new_slot:
                plan[:] = [*teacher.select(env.drop).users.tolist(), env.num_users]
            right[plan[:-1] or plan] = True
            action = int(np.where(right, student.scores_in(observation, env), -np.inf).argmax())
            plan.remove(action)
        else:
            right[action := teacher(observation, env)] = True
        examples.append((observation, extras, right))
        return action

    deque(play(choose, env, begin(teacher, env, seed)), maxlen=0)
    return examples


def _loss_of_admissions(network: Any, observations: Tensor, right: Tensor) -> Tensor:
    """Minus the logarithm of the total probability of the right actions."""
    logs = network(observations)[0].log_softmax(dim=1)
    return -logs.masked_fill(~right, MASKED).logsumexp(dim=1).mean()


def _show_priorities(training: Training, student: Any, template: Any, seed: int) -> list[Example]:
    """One episode of the student's, so that the teacher corrects it in the states that it meets."""
    env, examples = template.sibling(), list[Example]()
    teacher: Any = baselines.make(str(training.imitate))
    observation = begin(teacher, env, seed)
    while env.is_running:
        ranks = np.array(teacher.ranking(observation, env), np.float32)
        kept = np.isfinite(ranks)
        ranks -= np.median(ranks[kept]) if kept.any() else 0
        taught = np.where(kept, ranks.clip(-_MAX_TAUGHT, _MAX_TAUGHT), -MAX_LOG_WEIGHT)
        examples.append((observation, observation[:, :0], taught))
        observation = env.step(Priorities(student.priorities(observation, env)))[0]
    return examples


def _loss_of_priorities(network: Any, observations: Tensor, taught: Tensor) -> Tensor:
    """The mean squared error over the allowed users."""
    rows = network.rows(observations, observations[..., ALLOWED] > 0)
    return (network(rows) - taught[rows[:2]]).square().sum() / max(len(rows.users), 1)


# For each kind of action: how an episode gives examples, and the loss on a batch of them.
_LESSONS = {
    "admissions": (_show_admissions, _loss_of_admissions),
    "priorities": (_show_priorities, _loss_of_priorities),
}
