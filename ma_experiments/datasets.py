"""A policy's episodes as a Minari dataset, for offline reinforcement learning."""

import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import gymnasium as gym
import numpy as np

from agents.playing import Policy, begin, play
from ma_experiments.evaluation.policies import resolve
from ma_experiments.evaluation.runner import blamed
from ma_gym.common import checks
from ma_gym.common.files import locked, naming
from ma_gym.common.seeds import MAX_SEED, drop_seed
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.settings.groups import FILE
from ma_gym.envs.task import find_task

MAX_EPISODES = 100_000
_SPARE_BYTES = 2**18
_ROOT_VARIABLE = "MINARI_DATASETS_PATH"


def export_dataset(
    policy: str | Policy,
    dataset_id: str,
    *,
    env: str = DEFAULT_ID,
    episodes: int = 100,
    noise: float = 0,
    user_rewards: bool = False,
    seed: int = 0,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **settings: Any,
) -> Any:
    """Record a policy's episodes as a Minari dataset, which appears only once it is whole.

    The drops are training drops, so an agent that is trained on them can be evaluated fairly.

    Args:
        policy: A policy, or its name as `evaluate` takes it.
        dataset_id: What `minari.load_dataset` will know it by, such as "mimo/zfs-v0".
        env: The id of the task.
        episodes: How many to record.
        noise: From 0 to 1. For priorities and controls, the standard deviation of normal noise on
            each entry, in units of half the action's range. For admissions, the chance of a
            random allowed action. The dataset has the actions as they were played.
        user_rewards: Whether the infos have each user's part of the reward.
        seed: Which training drops, and which noise.
        progress: Called with the work done so far, and the total.
        **settings: Those of the environment. `actions` says which kind of action is recorded.

    Returns:
        The `minari.MinariDataset`.
    """
    try:
        import minari
        from minari.dataset.minari_dataset import parse_dataset_id
        from minari.namespace import create_namespace, list_local_namespaces
        from minari.storage import get_dataset_path
    except ImportError as error:
        raise ValueError(
            f'Minari is not installed ({error}). In the checkout: pip install ".[minari]"'
        ) from None
    checks.integer("episodes", episodes, 1, MAX_EPISODES)
    checks.number("noise", noise, 0, 1)
    checks.integer("seed", seed, 0, MAX_SEED)
    if not re.search(r"-v\d+$", dataset_id):
        raise ValueError(f"dataset_id must end with a version, as in {dataset_id}-v0")
    # Under a relative root, Minari cannot measure a dataset, or read it from another folder.
    namespace, home = parse_dataset_id(dataset_id)[0], get_dataset_path().absolute()
    if (home / dataset_id).exists():
        raise ValueError(f"The dataset {dataset_id} already exists. Choose another --dataset-id.")
    declared = fields(find_task(env).env_type.settings_type)  # It imports a user's id, too.
    files = {field.name for field in declared if field.metadata == FILE}
    # The dataset keeps the settings as JSON, to recover the environment from any folder.
    for name, value in settings.items():
        if isinstance(value, os.PathLike) or (name in files and isinstance(value, str)):
            settings[name] = str(Path(value).expanduser().absolute())
        if callable(value) and name != "generator":
            raise ValueError(f'A dataset stores {name} by its name. Give it as "module:function".')
    if checks.flag("user_rewards", user_rewards):
        settings["user_rewards"] = True
    player, game = resolve(policy), gym.make(env, **settings)
    about = {
        "env": game,
        "algorithm_name": str(policy),
        "description": f"Episodes of {policy} on {env}, from training seed {seed}"
        + (f", with a noise of {noise:g}." if noise else "."),
    }
    with _draft_folder(home, dataset_id) as root:
        with _as_minari_root(root), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*is set to None")  # The author, and so on.
            _check_room(root / "probe", 0)
            draft = minari.create_dataset_from_buffers(dataset_id, [], data_format="hdf5", **about)
        for index in range(episodes):
            episode = _episode(str(policy), player, game, drop_seed("training", seed, index), noise)
            arrays = episode.observations, episode.actions, *episode.infos.values()
            size = sum(array.nbytes for array in arrays)
            _check_room(root / dataset_id / "data" / "main_data.hdf5", 2 * size)
            draft.update_dataset_from_buffer([episode])
            progress(index + 1, episodes)
        if namespace is not None and namespace not in list_local_namespaces():
            create_namespace(namespace)
        (root / dataset_id).rename(home / dataset_id)
    return minari.MinariDataset(home / dataset_id / "data")


def _episode(label: str, player: Policy, game: gym.Env, seed: int, noise: float) -> Any:
    from minari.data_collector import EpisodeBuffer

    first, core = begin(player, game, seed), cast(Any, game.unwrapped)
    opening = {"action_mask": core.action_masks().astype(np.int8)}
    opening |= {name: value for name, value in core.report.items() if name == "user_rewards"}
    if noise or game.action_space.shape:
        player = _as_recorded(player, noise, np.random.default_rng([seed, 1]))
    with blamed(label, f"env.reset(seed={seed})"):
        actions, observations, rewards, infos = zip(*play(player, game, first), strict=True)
    last, is_continuing = np.arange(len(actions)) == len(actions) - 1, core.traits.is_continuing
    return EpisodeBuffer(
        seed=cast(int, str(seed)),  # Too large for HDF5. Minari reads it back as a number.
        observations=np.stack([first, *observations]),
        actions=np.array(actions, game.action_space.dtype),
        rewards=list(rewards),
        terminations=(last & (not is_continuing)).tolist(),
        truncations=(last & is_continuing).tolist(),
        infos={name: np.stack([info[name] for info in (opening, *infos)]) for name in opening},
    )


def _as_recorded(policy: Policy, noise: float, rng: np.random.Generator) -> Policy:
    """The policy with its noise. An array is played as it is stored, so that it replays."""

    def act(observation: Any, env: Any) -> Any:
        space, action = env.action_space, policy(observation, env)
        if not space.shape:
            allowed = np.flatnonzero(env.unwrapped.action_masks())
            return int(rng.choice(allowed)) if rng.random() < noise else action
        if noise and np.shape(action) == space.shape:
            action = np.clip(rng.normal(action, noise * space.high), space.low, space.high)
        return np.asarray(action, space.dtype)

    return act


@contextmanager
def _draft_folder(root: Path, dataset_id: str) -> Iterator[Path]:
    """A hidden folder, which Minari does not list. What a killed run left there is cleared."""
    folder = root / f".{dataset_id.replace('/', '.')}.partial"
    with locked(folder):
        try:
            shutil.rmtree(folder / "draft", ignore_errors=True)
            yield folder / "draft"
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _as_minari_root(folder: Path) -> Iterator[None]:
    """Minari takes the place of a new dataset only from this variable."""
    folder.mkdir()
    before, os.environ[_ROOT_VARIABLE] = os.environ.get(_ROOT_VARIABLE), str(folder)
    try:
        yield
    finally:
        del os.environ[_ROOT_VARIABLE]
        os.environ.update({} if before is None else {_ROOT_VARIABLE: before})


def _check_room(path: Path, size: int) -> None:
    """Grow the file and shrink it again. HDF5 would crash the process on a write that fails."""
    length = path.stat().st_size if path.exists() else 0
    try:
        with naming(path), path.open("ab") as file:
            file.write(bytes(size + _SPARE_BYTES))
    finally:
        os.truncate(path, length)
