"""Proximal policy optimisation (PPO) with a reward, a value and a clipped ratio for each user.

Plain PPO gives all the users of a slot one advantage, from a value that learns from one number a
slot. Where a miss is rare and a frame takes a dozen slots, that is mostly noise. Here each user's
value learns from its own rewards. A user's advantage is then the sum of all users' temporal
differences, without the jumps that new arrivals cause, as no action has any part in those.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import PPO
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from agents.sb3.gated_policy import GatedPriorityPolicy, log_probabilities, sample

FINAL_NOISE = 0.25

_COOLING_SHARE = 0.25  # Of the run, over which the noise falls to `FINAL_NOISE`.
_VALUE_LAMBDA, _VALUE_WEIGHT = 0.8, 30.0
_GATE_PRIOR, _PRIOR_WEIGHT = 0.01, 1e-3  # They keep the chance of being left out above 0.


class _Samples(NamedTuple):
    """A rollout. All but the observations are (steps × envs, K)."""

    observations: Tensor
    priorities: Tensor
    log_probabilities: Tensor
    advantages: Tensor
    returns: Tensor


class PerUserPPO(PPO):
    """For a `SchedulingVecEnv` on priorities, with `user_rewards=True`.

    Args:
        noise: The standard deviation of the priorities, as the run starts.
        first_step: The steps of imitation that come before. The noise starts to fall after them.
        **keywords: Those of SB3's PPO, but for the policy.
    """

    policy: GatedPriorityPolicy
    _samples: _Samples

    def __init__(self, noise: float, first_step: int = 0, **keywords: Any) -> None:
        super().__init__(GatedPriorityPolicy, **keywords)
        self._first_noise = self._noise = noise
        self._first_step = first_step

    def collect_rollouts(
        self, env: Any, callback: Any, rollout_buffer: Any, n_rollout_steps: int
    ) -> bool:
        """Play `n_rollout_steps` slots in each environment. Return False if `callback` stops it."""
        callback.on_rollout_start()
        done = (self.num_timesteps - self._first_step) / (self._total_timesteps - self._first_step)
        cooled = min(done / _COOLING_SHARE, 1)
        self._noise = self._first_noise * min(FINAL_NOISE / self._first_noise, 1) ** cooled
        steps = []
        for _ in range(n_rollout_steps):
            observations = torch.as_tensor(self._last_obs, device=self.device)
            priorities, chances = self._act(observations)
            self._last_obs, _, dones, infos = env.step(priorities.cpu().numpy())
            earned = np.array([info["user_rewards"] for info in infos])
            outcome = (observations.new_tensor(x) for x in (earned, ~dones[:, None]))
            steps.append((observations, priorities, chances, *outcome))
            self.num_timesteps += env.num_envs
            self._update_info_buffer(infos, dones)
            if not callback.on_step():
                return False
        observations, priorities, chances, rewards, goes_on = map(
            torch.stack, zip(*steps, strict=True)
        )
        last = torch.as_tensor(self._last_obs, device=self.device)
        targets = self._targets(torch.cat([observations, last[None]]), rewards, goes_on)
        self._samples = _Samples(
            *(x.flatten(0, 1) for x in (observations, priorities, chances, *targets))
        )
        return True

    def train(self) -> None:
        """Update both networks on the latest rollout."""
        self._update_learning_rate(self.policy.optimizer)
        observations = self._samples.observations
        centre = self.policy.mean_input(observations)
        for _ in range(self.n_epochs):
            for chosen in torch.randperm(len(observations)).split(self.batch_size):
                batch = _Samples(*(part[chosen] for part in self._samples))
                losses = self._actor_losses(batch)
                value_loss = self.descend(losses, batch.observations, batch.returns, centre)
        self.logger.record("train/value_loss", value_loss.item())
        self.logger.record("train/std", self._noise)

    def descend(
        self, actor_losses: Tensor, observations: Tensor, returns: Tensor, centre: Tensor
    ) -> Tensor:
        """Take one step of the optimiser, with each network's gradient within `max_grad_norm`.

        Args:
            actor_losses: (n,) one for each allowed user of `observations`. There may be none.
            observations: (batch, K, features).
            returns: (batch, K) the targets of the users' values.
            centre: (columns,) the mean input. The step is that of networks whose inputs have it
                taken off, or many units would die.

        Returns:
            The mean squared error of the values, before the step.
        """
        value_loss = mse_loss(self.policy.user_values(observations)[0], returns)
        actor_loss = actor_losses.sum() / max(len(actor_losses), 1)
        networks = self.policy.network, self.policy.critic
        layers: Any = [network.first for network in networks]
        self.policy.optimizer.zero_grad()
        (actor_loss + _VALUE_WEIGHT * value_loss).backward()
        with torch.no_grad():
            before = [layer.weight @ centre for layer in layers]
            for layer in layers:
                layer.weight.grad -= layer.bias.grad[:, None] * centre
            for network in networks:  # Each by itself, so that neither slows the other down.
                torch.nn.utils.clip_grad_norm_(network.parameters(), self.max_grad_norm)
            self.policy.optimizer.step()
            for layer, product in zip(layers, before, strict=True):
                layer.bias -= layer.weight @ centre - product
        return value_loss

    @torch.no_grad()
    def _act(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """(envs, K) random priorities, and their log-probabilities."""
        rows, means, log_odds = self.policy.decide(observations)
        drawn, zeros = sample(means, log_odds, self._noise), means.new_zeros(observations.shape[:2])
        chances = log_probabilities(drawn, means, log_odds, self._noise)
        return zeros.index_put(rows[:2], drawn), zeros.index_put(rows[:2], chances)

    @torch.no_grad()
    def _targets(
        self, observations: Tensor, rewards: Tensor, goes_on: Tensor
    ) -> tuple[Tensor, Tensor]:
        """(steps, envs, K) advantages and returns. The step that ends an episode is left out."""
        values, idle = (
            part.unflatten(0, observations.shape[:2])
            for part in self.policy.user_values(observations.flatten(0, 1))
        )
        errors = (rewards + self.gamma * values[1:] - values[:-1]) * goes_on
        active = self.policy.is_active(observations[:-1])
        caused = torch.where(active, errors, (self.gamma * idle[1:] - idle[:-1]) * goes_on)
        advantages = discounted(
            caused.sum(dim=2, keepdim=True), self.gamma * self.gae_lambda * goes_on
        )
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        returns = values[:-1] + discounted(errors, self.gamma * _VALUE_LAMBDA * goes_on)
        return advantages.expand_as(returns), returns

    def _actor_losses(self, batch: _Samples) -> Tensor:
        """(n,) PPO's clipped loss for each allowed user."""
        rows, means, log_odds = self.policy.decide(batch.observations)
        priorities, advantages = batch.priorities[rows[:2]], batch.advantages[rows[:2]]
        chances = log_probabilities(priorities, means, log_odds, self._noise)
        ratios = (chances - batch.log_probabilities[rows[:2]]).exp()
        reach = self.clip_range(1)  # type: ignore[operator]
        gains = torch.min(ratios * advantages, ratios.clamp(1 - reach, 1 + reach) * advantages)
        prior = torch.full_like(log_odds, _GATE_PRIOR)
        gate_losses = binary_cross_entropy_with_logits(log_odds, prior, reduction="none")
        return _PRIOR_WEIGHT * gate_losses - gains


def discounted(errors: Tensor, factors: Tensor) -> Tensor:
    """Along the first axis: each entry, plus its factor times the result for the next."""
    sums = errors.clone()
    for step in reversed(range(len(errors) - 1)):
        sums[step] += factors[step] * sums[step + 1]
    return sums
