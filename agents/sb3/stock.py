"""Any saved Stable-Baselines3 model as a policy. Loading one unpickles, and so can run code."""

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

from agents.sb3.action_wrappers import rescaling
from agents.sb3.normalisation import check_statistics
from baselines import PriorityPolicy
from baselines.acting import BasePolicy
from ma_gym.common.files import check_size
from ma_gym.envs.actions import is_unwrapped, usual_bound
from ma_gym.envs.residual import corrections_in
from ma_gym.selection.priority import MAX_LOG_WEIGHT, within_bounds
from ma_gym.wrappers import EXTRAS, STYLES, DictObservation

MAX_BYTES = 2**31


class StockPolicy(BasePolicy):
    """Takes the allowed action that the model ranks highest."""

    runs_own_code = True

    def __init__(self, policy: Any, normaliser: Any, file_digest: bytes) -> None:
        self.policy, self.normaliser, self.file_digest = policy, normaliser, file_digest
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
        """The observation as the model had it: plain, flattened or in a dict; and normalised."""
        space, core = self.policy.observation_space, env.unwrapped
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
        flat = gym.spaces.flatten_space  # It leaves out what Residual adds to a space.
        if offered.shape != space.shape or flat(offered) != flat(space):
            raise ValueError(
                f"The model was trained on observations in {space}, and this task has {offered}. "
                "Give it the same settings. For other wrappers, write a function that applies them."
            )
        return (
            observation if self.normaliser is None else self.normaliser.normalize_obs(observation)
        )


class StockSlotPolicy(PriorityPolicy, StockPolicy):
    """A model of priorities or controls, with any `Residual` and `RescaleAction` around them."""

    def __init__(self, policy: Any, normaliser: Any, file_digest: bytes) -> None:
        super().__init__(policy, normaliser, file_digest)
        self.corrections = corrections_in(policy.action_space, policy.observation_space)
        self.bound = 1 if self.corrections else usual_bound(policy.action_space)

    def priorities(self, observation: Any, env: Any) -> Any:
        ranking = self.ranking(observation, env)
        return within_bounds(ranking) if self.corrections or self.sets_controls(env) else ranking

    def ranking(self, observation: Any, env: Any) -> Any:
        action = self._action(observation, env)
        if action.ndim == 1:
            return action
        return np.where(action[:, 0] > -1, MAX_LOG_WEIGHT * action[:, 0], -np.inf)

    def controls(self, observation: Any, env: Any) -> Any:
        if self.sets_controls(env):
            return self._action(observation, env)
        return super().controls(observation, env)

    def sets_controls(self, env: Any) -> bool:
        return len(self.policy.action_space.shape) == 2

    def _action(self, observation: Any, env: Any) -> Any:
        """The environment's own action."""
        action = self._predict(self._model_observation(observation, env), env)
        if found := rescaling(self.policy.action_space, env.unwrapped.num_users, self.bound):
            gain, offset = found
            action = np.clip(gain * action + offset, -self.bound, self.bound)
        return self.corrections.corrected(action, observation, env) if self.corrections else action


def load_stock(text: str) -> StockPolicy:
    """Load "model.zip", or "model.zip,statistics.pkl" for one trained under `VecNormalize`."""
    model, comma, statistics = text.rpartition(",") if text.endswith(".pkl") else (text, "", "")
    if not model:
        raise ValueError(f"sb3:{text} names no model. Write sb3:model.zip,{statistics}")
    paths = [Path(name).expanduser() for name in (model, statistics)[: 1 + len(comma)]]
    if not paths[0].is_file() and not paths[0].suffix:
        paths[0] = Path(f"{paths[0]}.zip")  # As `model.save` does.
    digest = hashlib.sha256()
    for path in paths:
        check_size(path, MAX_BYTES)
        digest.update(path.read_bytes())
    try:
        data, policy = _read(paths[0])
        normaliser = pickle.loads(paths[1].read_bytes()) if comma else None
    except Exception as error:
        raise ValueError(f"Cannot load sb3:{text}: {error!r}") from error
    check_statistics(model, data, statistics if comma else None, normaliser)
    if not policy.action_space.shape:
        return StockPolicy(policy, normaliser, digest.digest())
    player, space = StockSlotPolicy(policy, normaliser, digest.digest()), policy.action_space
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


def _read(path: Path) -> tuple[dict[str, Any], Any]:
    """Only the policy is built, so it does not matter which algorithm trained it."""
    data, parameters, _ = load_from_zip_file(path, device="cpu")
    assert data is not None
    keywords = {key: value for key, value in data["policy_kwargs"].items() if key != "device"}
    keywords |= {"use_sde": True} if data.get("use_sde") else {}
    spaces = data["observation_space"], data["action_space"]
    with torch.random.fork_rng([]):
        policy = data["policy_class"](*spaces, lambda _: 0.0, **keywords)
    policy.load_state_dict(parameters["policy"])
    policy.set_training_mode(False)
    return data, policy
