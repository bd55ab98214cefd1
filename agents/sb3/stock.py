"""Any saved Stable-Baselines3 model as a policy. Loading one unpickles, and so can run code."""

import copy
import hashlib
import pickle
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common.save_util import load_from_zip_file

from agents.inputs import extra_columns
from agents.priority_agent import Correction, SlotPolicy
from agents.sb3.action_wrappers import rescaling
from agents.sb3.normalisation import check_statistics, pooled
from baselines.acting import BasePolicy
from ma_gym.common.files import check_size
from ma_gym.envs.actions import CONTROLS, is_unwrapped, usual_bound
from ma_gym.envs.residual import corrections_in
from ma_gym.selection.priority import MAX_LOG_WEIGHT
from ma_gym.wrappers import EXTRAS, STYLES, DictObservation

MAX_BYTES = 2**31


class StockPolicy(BasePolicy):
    """Takes the allowed action that the model ranks highest."""

    runs_own_code = True

    def __init__(
        self, policy: Any, keywords: dict[str, Any], normaliser: Any, file_digest: bytes
    ) -> None:
        self.policy, self.normaliser, self.file_digest = policy, normaliser, file_digest
        self._keywords, self._trained = keywords, (policy, normaliser)
        self._by_shape = {policy.observation_space.shape: self._trained}
        self._episode, self._memory = None, None  # A recurrent policy's episode and hidden state.

    def act(self, observation: Any, env: Any) -> int:
        model_input, policy = self._model_observation(observation, env), self.policy
        rescaling(policy.action_space, env.unwrapped.num_users, 1)  # It refuses other actions.
        masks = env.unwrapped.action_masks()
        if isinstance(policy, MaskableActorCriticPolicy):
            return int(policy.predict(model_input, deterministic=True, action_masks=masks)[0])
        if isinstance(policy, RecurrentActorCriticPolicy):
            return int(self._predict(model_input, env))
        with torch.no_grad():
            tensor = policy.obs_to_tensor(model_input)[0]
            if hasattr(policy, "q_net"):
                scores = policy.q_net(tensor)
            elif hasattr(policy, "quantile_net"):
                scores = policy.quantile_net(tensor).mean(dim=1)
            else:
                scores = policy.get_distribution(tensor).distribution.logits
        return int(np.where(masks, scores[0].numpy(), -np.inf).argmax())

    def _predict(self, model_input: Any, env: Any) -> Any:
        episode: Any = id(env.unwrapped), env.unwrapped.num_resets
        memory = self._memory if episode == self._episode else None
        action, self._memory = self.policy.predict(model_input, memory, deterministic=True)
        self._episode = episode
        return action

    def _model_observation(self, observation: Any, env: Any) -> Any:
        """The observation as the model had it: plain, flattened or in a dict; and normalised.

        For a plain one, `policy` and `normaliser` become those for its number of users.
        """
        space, core = self._trained[0].observation_space, env.unwrapped
        recipe: Any = self._keywords.get("recipe")
        extras, has_rows = getattr(recipe, "extras", ()), len(space.shape or ()) == 2
        if isinstance(space, gym.spaces.Dict):
            styles = [style for style, keys in STYLES.items() if keys[0] in space.spaces]
            wanted = {name: name in space.spaces for name in EXTRAS}
            wrapper = DictObservation(core, styles[0] if styles else "flat", **wanted)
            observation, offered = wrapper.observation(observation), wrapper.observation_space
        elif len(space.shape) == 1:
            observation = np.ravel(observation)
            offered = gym.spaces.flatten_space(core.observation_space)
        else:
            offered = core.observation_space
        width = len(core.feature_names)
        if has_rows and width == (recipe.num_features if extras else space.shape[1]):
            bound = np.inf if extras else 1  # Only the bounds are left to compare.
            fits = bool(np.all(space.low == -bound) and np.all(space.high == bound))
        else:
            flat = gym.spaces.flatten_space  # It leaves out what Residual adds to a space.
            fits = offered.shape == space.shape and flat(offered) == flat(space)
        if not fits:
            raise ValueError(
                f"The model was trained on observations in {space}, and this task has {offered}. "
                "Give it the same settings: only a plain observation may have another number of "
                "users. For other wrappers, write a function that applies them."
            )
        if extras:
            observation = np.hstack([observation, extra_columns(core.drop, extras)])
        if has_rows:
            if (shape := np.shape(observation)) not in self._by_shape:
                policy, normaliser = self._trained
                self._by_shape[shape] = _resized(policy, self._keywords, shape), pooled(normaliser)
            self.policy, self.normaliser = self._by_shape[shape]
        return (
            observation if self.normaliser is None else self.normaliser.normalize_obs(observation)
        )


class StockSlotPolicy(SlotPolicy, StockPolicy):
    """A model of priorities or controls, with any `Residual` and `RescaleAction` around them."""

    def __init__(self, policy: Any, *arguments: Any) -> None:
        super().__init__(policy, *arguments)
        self.corrections = found = corrections_in(policy.action_space, policy.observation_space)
        self.correction = found and Correction(found.rule, found.scale)
        self.actions = CONTROLS if len(policy.action_space.shape) == 2 else "priorities"
        self.bound = 1 if found else usual_bound(policy.action_space)

    def scores_in(self, observation: Any, env: Any) -> Any:
        """The model's action, without any rescaling."""
        action = self._predict(self._model_observation(observation, env), env)
        if found := rescaling(self.policy.action_space, env.unwrapped.num_users, self.bound):
            gain, offset = found
            action = np.clip(gain * action + offset, -self.bound, self.bound)
        if self.actions != CONTROLS and getattr(self.policy, "gives_up", False):
            return np.where(action > -self.bound, action, -np.inf)
        return action


def file_names(text: str) -> list[str]:
    """The one or two names in "model.zip" or "model.zip,statistics.pkl"."""
    names = text.rsplit(",", 1) if text.endswith(".pkl") else [text]
    if not names[0] or names[0].endswith(".pkl"):
        raise ValueError(f"sb3:{text} names no model. Write sb3:model.zip,{names[-1]}")
    return names


def load_stock(text: str) -> StockPolicy:
    """Load "model.zip", or "model.zip,statistics.pkl" for one trained under `VecNormalize`."""
    names = file_names(text)
    statistics = names[1] if len(names) == 2 else None
    paths = [Path(name).expanduser() for name in names]
    if not paths[0].is_file() and not paths[0].suffix:
        paths[0] = Path(f"{paths[0]}.zip")  # As `model.save` does.
    digest = hashlib.sha256()
    for path in paths:
        check_size(path, MAX_BYTES)
        digest.update(path.read_bytes())
    try:
        data, keywords, policy = _read(paths[0])
        normaliser = pickle.loads(paths[1].read_bytes()) if statistics else None
    except Exception as error:
        raise ValueError(f"Cannot load sb3:{text}: {error!r}") from error
    check_statistics(names[0], data, statistics, normaliser)
    if not policy.action_space.shape:
        return StockPolicy(policy, keywords, normaliser, digest.digest())
    player, space = (
        StockSlotPolicy(policy, keywords, normaliser, digest.digest()),
        policy.action_space,
    )
    is_rescaled = rescaling(space, space.shape[0], player.bound) is not None
    if is_rescaled:  # Stored results without the rescaling must not be continued.
        digest.update(b"rescaled")
        player.file_digest = digest.digest()
    # Earlier releases did not mark their spaces. Only priorities have bounds that no other has.
    is_own = is_unwrapped(space) or space is player.corrections or player.bound == MAX_LOG_WEIGHT
    if is_rescaled or not is_own:
        inside = player.corrections.wrapper if player.corrections else "the plain environment"
        warnings.warn(
            f"{text} acts in {space}, and its file does not say which wrappers it was trained "
            f"under. It is played as under RescaleAction around {inside}. For any other wrappers, "
            "write a policy that applies them; see docs/how-to/own-agents.md.",
            stacklevel=1,
        )
    return player


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any], Any]:
    """Only the policy is built, so it does not matter which algorithm trained it."""
    data, parameters, _ = load_from_zip_file(path, device="cpu")
    assert data is not None
    keywords = {key: value for key, value in data["policy_kwargs"].items() if key != "device"}
    keywords |= {"use_sde": True} if data.get("use_sde") else {}
    spaces = data["observation_space"], data["action_space"]
    return data, keywords, _built(data["policy_class"], spaces, keywords, parameters["policy"])


def _built(kind: Any, spaces: tuple[Any, Any], keywords: dict[str, Any], weights: Any) -> Any:
    with torch.random.fork_rng([]):
        policy = kind(*spaces, lambda _: 0.0, **keywords)
    policy.load_state_dict(weights)
    policy.set_training_mode(False)
    return policy


def _resized(policy: Any, keywords: dict[str, Any], shape: tuple[int, ...]) -> Any:
    """The same weights in a policy for observations of this (K, columns) `shape`."""
    observations, actions = policy.observation_space, policy.action_space
    rescaling(actions, observations.shape[0], 1)  # It refuses other actions.
    try:
        if actions.shape:
            actions = _resized_box(actions, (shape[0], *actions.shape[1:]))
        else:
            actions = gym.spaces.Discrete(shape[0] + 1)
        spaces = _resized_box(observations, shape, first=(0, 0)), actions
        return _built(type(policy), spaces, keywords, policy.state_dict())
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"The model was trained on observations in {observations}, and this task's have shape "
            f"{shape}. It plays another number of users only if all users share its weights, as "
            "under agents.PriorityScoringPolicy but not MlpPolicy, and the bounds of its actions."
        ) from error


def _resized_box(box: Any, shape: tuple[int, ...], first: Any = 0) -> Any:
    """A copy with any marks of ours, in which the bounds at index `first` fill this `shape`."""
    low, high = box.low[first], box.high[first]
    if np.any(box.low != low) or np.any(box.high != high):
        raise ValueError("The bounds differ from user to user")
    low, high, box = np.full(shape, low), np.full(shape, high), copy.copy(box)
    gym.spaces.Box.__init__(box, low, high, dtype=box.dtype)
    return box
