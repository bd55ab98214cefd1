"""Each Stable-Baselines3 algorithm, with the settings that suit this task."""

import math
from typing import Any

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from agents.own_network import Recipe
from agents.sb3.per_user_ppo import PerUserPPO
from agents.sb3.policies import MaskableScoringPolicy, MaskedDQN, ScoringDQNPolicy, ScoringPolicy
from agents.sb3.priority_policy import PriorityScoringPolicy
from agents.training.options import PER_USER, Training
from ma_gym.envs.observation import FEATURES
from ma_gym.selection.priority import MAX_LOG_WEIGHT

_PPO_STEPS, _PRIORITY_STEPS, _PER_USER_STEPS = 32, 64, 100  # Of each environment, in a rollout.
_MAX_ROLLOUT_BYTES = 2**32
_REPLAY_BYTES = 2**29


def build_model(
    training: Training,
    envs: VecEnv,
    device: str,
    recipe: Recipe | None = None,
    has_index: bool = False,
) -> BaseAlgorithm:
    """An untrained model, with our network or that of `recipe`.

    `has_index` says that it goes on from an `IndexAgent`.
    """
    _check_device(device)
    row_bytes = 4 * math.prod(envs.observation_space.shape or ())
    steps = _PPO_STEPS if training.actions == "admissions" else _PRIORITY_STEPS
    has_rule = training.algo == PER_USER and bool(has_index or training.start_rule)
    if training.algo == PER_USER:
        steps = _PER_USER_STEPS if has_rule else _PPO_STEPS
    if row_bytes * envs.num_envs * steps > _MAX_ROLLOUT_BYTES:
        raise ValueError("A rollout would take over 4 GB: lower num_envs or num_users")

    def learning_rate(remaining: float) -> float:
        share = remaining * training.total_steps / max(training.steps, 1)
        return training.learning_rate * min(max(share, 0), 1)

    common: dict[str, Any] = {
        "env": envs,
        "learning_rate": learning_rate,
        "gamma": training.gamma,
        "seed": training.seed,
        "device": device,
        "policy_kwargs": {"width": training.width, "recipe": recipe},
    }
    if training.gae_lambda is not None:
        common["gae_lambda"] = training.gae_lambda
    if "ppo" in training.algo:
        common["n_epochs"] = training.epochs
    policy: Any = ScoringPolicy
    batch_size = 8 * envs.num_envs
    if training.actions != "admissions":
        env, of_policy = envs.get_attr("unwrapped", 0)[0], common["policy_kwargs"]
        if recipe is None and not has_rule:
            names = env.network_features if training.actions == "priorities" else ()
            names = names or (
                env.feature_names[len(FEATURES) :] if training.algo == PER_USER else ()
            )
            of_policy["columns"] = list(map(env.feature_names.index, names)) or None
        if training.algo == PER_USER:
            common |= {"noise": training.priority_noise, "start": training.start_rule}
            return PerUserPPO("PerUserPolicy", n_steps=steps, **common)
        policy, batch_size = PriorityScoringPolicy, 16 * envs.num_envs
        bound = envs.action_space.high.max()  # type: ignore[attr-defined]
        of_policy["log_std_init"] = math.log(training.priority_noise * bound / MAX_LOG_WEIGHT)
        if training.start_rule is None:
            common["ent_coef"] = 3e-3  # Or the noise dies down before the ranking is learned.
    if training.algo == "maskable-ppo":
        return MaskablePPO(MaskableScoringPolicy, n_steps=steps, batch_size=batch_size, **common)
    if training.algo == "ppo":
        return PPO(policy, n_steps=steps, batch_size=batch_size, **common)
    if training.algo == "a2c":
        return A2C(policy, n_steps=4, normalize_advantage=True, **common)
    return MaskedDQN(
        ScoringDQNPolicy,
        buffer_size=max(min(_REPLAY_BYTES // (2 * row_bytes), 50_000), 4 * envs.num_envs),
        learning_starts=0,
        batch_size=64,
        train_freq=1,
        target_update_interval=2048,
        exploration_fraction=0.2,
        **common,
    )


def _check_device(device: str) -> None:
    """SB3 would quietly use the CPU in place of a GPU that is not there."""
    try:
        if device != "auto":
            torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device {device!r} cannot be used: {reason}") from None
