"""A warm start: learn to take a baseline's actions."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

import baselines
from agents.inputs import extra_columns
from agents.playing import begin, play
from agents.sb3.conversion import network_of, to_agent
from agents.scoring_kernel import MASKED
from agents.training.options import Training
from ma_gym.common.arrays import Bools, Observation
from ma_gym.common.seeds import training_seed
from ma_gym.compiled.threads import available_cores

_LEARNING_RATE = 1e-2
_STEPS_PER_ROUND = 1024
_BATCH, _REUSE = 128, 4  # Each example is learned from about four times.
_MEMORY_BYTES = 2**28
_STEPS_SHARING_EXTRAS = 16  # At a guess.

# An observation, the extras that all the steps of its slot share, and which actions are right.
Example = tuple[Observation, Observation, Bools]


def imitate(model: BaseAlgorithm, training: Training, env: Any, done: int) -> Iterator[int]:
    """Go on from `done` steps to `training.imitation_steps`, yielding the count after each round.

    A round plays some episodes, on all cores, and then learns from the latest examples.
    """
    network, optimizer = network_of(model), model.policy.optimizer
    rng = np.random.default_rng([training.seed, done])
    inputs = np.empty((_BATCH, *(model.observation_space.shape or ())), np.float32)
    columns = len(env.feature_names)
    columns += (inputs.shape[2] - columns) // _STEPS_SHARING_EXTRAS
    room = _MEMORY_BYTES // (4 * env.num_users * columns)
    memory: deque[Example] = deque(maxlen=min(max(room, _BATCH), 16 * _STEPS_PER_ROUND))
    episodes = 2
    network.train()
    with ThreadPoolExecutor(available_cores()) as pool:
        while done < training.imitation_steps:
            seeds = [training_seed(training.seed, done, index) for index in range(episodes)]
            demonstrate = partial(_demonstrate, str(training.imitate), to_agent(model), env)
            fresh = [example for episode in pool.map(demonstrate, seeds) for example in episode]
            memory.extend(fresh)
            episodes = min(max(episodes * _STEPS_PER_ROUND // len(fresh), 2), 2 * episodes, 256)
            for group in optimizer.param_groups:
                group["lr"] = _LEARNING_RATE * (1 - done / training.imitation_steps)
            for _ in range(_REUSE * len(fresh) // _BATCH + 1):
                batch = [memory[index] for index in rng.integers(len(memory), size=_BATCH)]
                for rows, (observation, extras, _) in zip(inputs, batch, strict=True):
                    np.concatenate([observation, extras], axis=1, out=rows)
                observations = torch.as_tensor(inputs, device=model.device)
                right = torch.as_tensor(np.stack([row for *_, row in batch]), device=model.device)
                logs = network(observations)[0].log_softmax(dim=1)
                loss = -logs.masked_fill(~right, MASKED).logsumexp(dim=1).mean()
                optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimizer.step()
            done = min(done + len(fresh), training.imitation_steps)
            yield done


def _demonstrate(name: str, student: Any, template: Any, seed: int) -> list[Example]:
    """One episode of the teacher's.

    A search such as `swap` finds a set of users, in no particular order. Any of them is then
    right, and the student picks which comes next.
    """
    env, teacher = template.sibling(), baselines.make(name)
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
