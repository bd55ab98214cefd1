"""PPO with a value for each user: its gate, its advantages, and whole runs of it."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

import agents
import baselines
from agents.playing import score
from agents.sb3.gated_policy import LEFT_OUT, log_probabilities, sample
from agents.training.algorithms import build_model
from agents.training.options import Training
from ma_gym.envs.task import find_task, make_unwrapped

pytestmark = pytest.mark.usefixtures("no_plots", "no_log")

NR = "ModularMIMOSchedNR-v0"
BUSY = {"num_users": 12, "num_modules": 3, "num_subbands": 1, "bandwidth_hz": 50e6}
BUSY |= {"bitrate_bps": 60e6, "num_slots": 60}
QUICK = {"num_envs": 4, "validations": 1, "validation_drops": 1}


@pytest.fixture
def model():
    envs = agents.make_vec_env(
        NR, 3, seed=0, actions="priorities", user_rewards=True, num_threads=1, **BUSY
    )
    yield build_model(
        Training(**Training.defaults(find_task(NR), {"algo": "per-user-ppo"})), envs, "cpu"
    )
    envs.close()


def test_it_is_the_default_where_it_fits():
    def algorithm(**given):
        training = Training(**Training.defaults(find_task(NR), given) | given)
        return training.algo, training.actions

    assert algorithm(gamma=0.9) == algorithm(imitate="edf") == ("per-user-ppo", "priorities")
    assert algorithm(algo="ppo") == algorithm(network="lab:Net") == ("ppo", "priorities")
    assert (
        algorithm(imitate="zfs")
        == algorithm(actions="admissions")
        == ("maskable-ppo", "admissions")
    )


def test_samples_follow_their_probabilities():
    torch.manual_seed(0)
    means, log_odds = (
        torch.ones(20_000, requires_grad=True),
        torch.full((20_000,), -1.0, requires_grad=True),
    )
    drawn = sample(means, log_odds, 0.5).detach()
    kept = drawn[drawn != LEFT_OUT]
    assert [len(kept) / 20_000, kept.mean(), kept.std()] == pytest.approx([0.731, 1, 0.5], abs=0.02)
    log_probabilities(drawn, means, log_odds, 0.5).mean().backward()
    assert [means.grad.sum(), log_odds.grad.sum()] == pytest.approx([0, 0], abs=0.04)


@pytest.mark.parametrize("mean", [-4.5, 4.5])
def test_each_bound_has_the_probability_of_all_that_is_clipped_to_it(mean):
    torch.manual_seed(0)
    means, log_odds = (torch.full((20_000,), x, requires_grad=True) for x in (mean, -1.0))
    drawn = sample(means, log_odds, 1.0).detach()
    bounds = torch.tensor([-5.0, 5.0])
    chances = log_probabilities(bounds, means[:2], log_odds[:2], 1.0).exp().tolist()
    left_out = 1 / (1 + np.e)
    tails = (1 - left_out) * norm.cdf([-5 - mean, mean - 5])
    assert chances == pytest.approx([left_out + tails[0], tails[1]], rel=1e-3)
    assert (drawn[:, None] == bounds).float().mean(0) == pytest.approx(chances, abs=0.02)
    log_probabilities(drawn, means, log_odds, 1.0).mean().backward()  # Zero for a true likelihood.
    assert [means.grad.sum(), log_odds.grad.sum()] == pytest.approx([0, 0], abs=0.03)


@pytest.mark.parametrize(("gate", "gain", "bound"), [(-50, 1, 5), (-50, -1, -5), (50, 0, -5)])
def test_training_plays_the_clipped_priorities_of_the_agent(model, monkeypatch, gate, gain, bound):
    actor, step, played = model.policy.network, model.env.step, []
    actor.second.bias.data[:2] = torch.tensor([gate, 50])
    actor.score.weight.data[0, 1] = gain
    agent = agents.to_agent(model)

    def watched(priorities):
        played.append([priorities, agent.predict(model._last_obs)[0]])
        return step(priorities)

    monkeypatch.setattr(model.env, "step", watched)
    model.learn(96)
    trained, deployed = np.swapaxes(played, 0, 1)
    assert set(trained.flat) == {0, bound}  # A user with nothing to send gets 0.
    np.testing.assert_array_equal(trained, deployed)
    assert all(weights.isfinite().all() for weights in actor.parameters())


def test_each_networks_gradient_is_clipped(model):
    networks, norms = (model.policy.network, model.policy.critic), []

    def note(*_):
        for network in networks:
            gradients = [w.grad.flatten() for w in network.parameters() if w.grad is not None]
            norms.append(torch.cat(gradients).norm().item())

    model.max_grad_norm = 1e-3  # Every gradient is longer than this.
    model.policy.optimizer.register_step_pre_hook(note)
    model.learn(96)
    assert len(norms) == 32 and norms == pytest.approx([1e-3] * 32, rel=0.01)


def test_the_agent_is_the_actor_with_its_gate(model):
    model.learn(96)
    model.policy.network.second.bias.data[0] = 0.6
    observations = torch.as_tensor(model._last_obs)
    rows, means, log_odds = model.policy.decide(observations)
    found = agents.to_agent(model).predict(model._last_obs)[0][rows.owners, rows.users]
    assert (log_odds > 0).any()
    assert found == pytest.approx((means - 12 * log_odds.relu()).clamp(-5, 5).detach(), abs=1e-4)


def test_an_arrival_changes_no_advantage_before_it(model):
    model.learn(96)
    observations = model._samples.observations.unflatten(0, (32, 3))[-3:].clone()
    with torch.no_grad():
        model.policy.critic.pooled.weight.zero_()
    arrived, rewards = observations.clone(), torch.zeros(2, 3, 12)
    observations[:, :, 0], arrived[:2, :, 0], arrived[2, :, 0] = 0, 0, 0.5
    (advantages, returns), (same, other) = (
        model._targets(each, rewards, torch.ones(2, 3, 1)) for each in (observations, arrived)
    )
    assert torch.allclose(advantages, same, atol=1e-4) and not torch.allclose(returns, other)


def test_imitation_learns_the_rules_priorities_and_resumes(tmp_path):
    keywords = {"env": NR, "imitate": "edf", "imitation_steps": 768, **BUSY | QUICK}
    agent, env, _ = agents.train(tmp_path, steps=0, **keywords)
    observation, pairs = env.reset(seed=0)[0], []
    while env.is_running:
        users, found = env.drop.queues.users, agent.priorities(observation, env)
        both = np.array([found[users], baselines.make("edf").log_weights(env.drop)[users]])
        pairs.append(both - both[:, :1])  # Only differences matter.
        env.fill_slot(found)
        observation = env.step(12)[0]
    assert np.corrcoef(np.hstack(pairs))[0, 1] > 0.9
    assert agents.train(tmp_path, resume=True, steps=128).history[-1]["steps"] == 896


def test_what_it_cannot_train_is_refused(tmp_path):
    with pytest.raises(ValueError, match="reward is its missed frames"):
        agents.train(tmp_path, algo="per-user-ppo", num_users=4)
    with pytest.raises(ValueError, match="imitates rules that give priorities"):
        agents.train(tmp_path, env=NR, algo="per-user-ppo", imitate="zfs")
    with pytest.raises(ValueError, match="that it has trained itself"):
        more = {"algo": "per-user-ppo", "start_from": "pretrained-traffic", "num_users": 4}
        agents.train(tmp_path, env="ModularMIMOSchedTraffic-v1", **more)


def test_the_shipped_agent_is_far_ahead_of_the_exponential_rule():
    env = make_unwrapped(NR, num_slots=150)
    agent, rule = (
        sum(score(policy, env, seed)["frames_missed"] for seed in range(3))
        for policy in (agents.load("pretrained-nr"), baselines.make("exp-rule"))
    )
    assert agent < 0.5 * rule
