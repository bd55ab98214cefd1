"""The networks, and the compiled twins that must agree with them."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from agents import Agent, PriorityAgent
from agents.network import ScoringNetwork
from agents.sb3.conversion import arrays_of
from agents.sb3.priority_policy import PriorityNetwork
from ma_gym.envs.observation import ADMITTED, ALLOWED, FEATURES
from ma_gym.envs.registration import DEFAULT_ID


@st.composite
def cases(draw, kind):
    """A network of any size, the names of its features, and three observations.

    Each user is allowed, admitted or neither. Any of the three may apply to all the users.
    """
    columns = draw(st.lists(st.integers(2, len(FEATURES) - 1), min_size=1, unique=True))
    width, count = draw(st.integers(1, 20)), draw(st.integers(1, 40))
    states = torch.tensor(draw(st.lists(st.sampled_from([0, 1, 2]), min_size=1, max_size=4)))
    torch.manual_seed(draw(st.integers(0, 2**32)))
    network, seen = kind(columns, width), 2 * torch.rand(3, count, len(FEATURES)) - 1
    network.score.weight.data *= draw(st.sampled_from([1, 50]))  # Then priorities get clipped.
    drawn = states[torch.randint(len(states), (3, count))]
    seen[..., ALLOWED], seen[..., ADMITTED] = drawn == 0, drawn == 1
    return network, [FEATURES[column] for column in columns], seen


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


@given(cases(ScoringNetwork))
def test_the_scoring_twin_agrees_with_torch_in_training_and_in_an_agent(case):
    network, features, seen = case
    results = []
    for plain in (True, False):
        scores, values = network(seen.clone().requires_grad_(plain))
        loss = scores.clamp(min=-1e3).sum() + values.sum()
        results.append([scores, values, *torch.autograd.grad(loss, list(network.parameters()))])
    torch.testing.assert_close(results[1], results[0], rtol=1e-3, atol=1e-3)

    allowed = np.insert(seen[..., ALLOWED].numpy(), seen.shape[1], 1, axis=1) > 0
    expected = np.where(allowed, results[0][0].detach(), -np.inf)
    agent = Agent(features, arrays_of(network))
    found = [agent.scores(rows, FEATURES) for rows in seen.numpy()]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-4)


@given(cases(PriorityNetwork))
def test_the_priority_twin_agrees_with_torch(case):
    network, features, seen = case
    rows = network.rows(seen, seen[..., ALLOWED] + seen[..., ADMITTED] > 0)
    expected = torch.zeros(seen.shape[:2]).index_put(rows[:2], network(rows).detach())
    agent = PriorityAgent(features, arrays_of(network))
    found = [agent.scores(each, FEATURES) for each in seen.numpy()]
    np.testing.assert_allclose(found, expected.clamp(-5, 5), rtol=1e-5, atol=1e-4)


def test_an_agent_scores_as_its_network_does(network, observations):
    scores = Agent(FEATURES[2:11], arrays_of(network)).scores(observations[-1].numpy(), FEATURES)
    assert np.all(scores[:6] == -np.inf)
    np.testing.assert_allclose(scores[6:], network(observations)[0][-1, 6:].detach(), atol=1e-6)
