import gymnasium as gym
import numpy as np
import pytest
import torch

from agents import Agent
from agents.network import ScoringNetwork
from ma_gym.envs.observation import FEATURES
from ma_gym.envs.registration import DEFAULT_ID


@pytest.fixture
def network():
    torch.manual_seed(0)
    return ScoringNetwork(range(2, 11), width=10)


@pytest.fixture
def observations():
    env = gym.make(DEFAULT_ID, num_users=41)
    env.reset(seed=0)
    return torch.tensor(np.array([env.step(user)[0] for user in range(6)]))


@pytest.mark.parametrize("sharpness", [1, 300])
def test_the_compiled_pass_has_the_outputs_and_gradients_of_plain_torch(
    network, observations, sharpness
):
    results = []
    for plain in (True, False):  # An input that needs a gradient takes the plain pass.
        scores, values = network(observations.clone().requires_grad_(plain))
        loss = (sharpness * scores).log_softmax(1)[:, 20].sum() + values.square().sum()
        results.append([scores, values, *torch.autograd.grad(loss, list(network.parameters()))])
    largest = max(gradient.abs().max().item() for gradient in results[0][2:])
    torch.testing.assert_close(results[1][:2], results[0][:2])
    torch.testing.assert_close(results[1][2:], results[0][2:], rtol=0, atol=1e-3 * largest)


def test_the_order_and_number_of_users_do_not_matter(network, observations):
    order = torch.randperm(41)
    scores, values = network(observations)
    shuffled, shuffled_values = network(observations[:, order].repeat(1, 2, 1))
    torch.testing.assert_close(shuffled[:, :41], scores[:, order])
    torch.testing.assert_close((shuffled[:, -1], shuffled_values), (scores[:, -1], values))


def test_an_agent_scores_as_its_network_does(network, observations):
    agent = Agent(FEATURES[2:11], {name: t.numpy() for name, t in network.state_dict().items()})
    scores = agent.scores(observations[-1].numpy(), FEATURES)
    assert np.all(scores[:6] == -np.inf)
    np.testing.assert_allclose(scores[6:], network(observations)[0][-1, 6:].detach(), atol=1e-6)
