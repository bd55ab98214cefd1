"""A policy's episodes as a Minari dataset, for offline reinforcement learning."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from agents.playing import Policy, begin, play
from ma_experiments.evaluation.policies import resolve
from ma_experiments.evaluation.runner import blamed
from ma_gym.common import checks
from ma_gym.common.seeds import drop_seed
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import find_task

MAX_EPISODES = 100_000


def export_dataset(
    policy: str | Policy,
    dataset_id: str,
    *,
    env: str = DEFAULT_ID,
    episodes: int = 100,
    seed: int = 0,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **settings: Any,
) -> Any:
    """Save `episodes` of `policy` where `minari.load_dataset(dataset_id)` finds them.

    The drops are training drops, so an agent trained on them can be evaluated fairly.
    """
    try:
        import minari
        from minari.data_collector import EpisodeBuffer
    except ImportError:
        raise ValueError(
            'Minari is not installed. In the checkout: pip install ".[minari]"'
        ) from None
    checks.integer("episodes", episodes, 1, MAX_EPISODES)
    find_task(env)  # It imports the module of a user's id from the current folder.
    player, game = resolve(policy), gym.make(env, **settings)
    dataset = None
    for index in range(episodes):
        number = drop_seed("training", seed, index)
        first = begin(player, game, number)
        with blamed(str(policy), f"env.reset(seed={number})"):
            actions, observations, rewards, _ = zip(*play(player, game, first), strict=True)
        last = np.arange(len(actions)) == len(actions) - 1
        episode = EpisodeBuffer(
            observations=np.stack([first, *observations]),
            actions=np.array(actions, np.int64),
            rewards=list(rewards),
            terminations=last.tolist(),
            truncations=[False] * len(last),
            infos={},
        )
        if dataset is not None:
            dataset.update_dataset_from_buffer([episode])
        else:
            with warnings.catch_warnings():  # About the author and other fields left empty.
                warnings.filterwarnings("ignore", message=".*is set to None")
                dataset = minari.create_dataset_from_buffers(
                    dataset_id,
                    [episode],
                    env=game,
                    algorithm_name=str(policy),
                    description=f"Episodes of {policy} on {env}, from training seed {seed}.",
                )
        progress(index + 1, episodes)
    return dataset
