"""Our policies and agents work under a wrapper or say why not, and survive being stored."""

import copy
import io

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize
from textbook import SMALL

import agents
from agents.playing import score
from agents.sb3.conversion import network_of
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.wrappers import DictObservation

KINDS = {
    "maskable": (MaskablePPO, agents.MaskableScoringPolicy, "admissions"),
    "ppo": (PPO, agents.ScoringPolicy, "admissions"),
    "dqn": (agents.MaskedDQN, agents.ScoringDQNPolicy, "admissions"),
    "priorities": (PPO, agents.PriorityScoringPolicy, "priorities"),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def build(kind, wrap=lambda envs: envs, policy=None, **keywords):
    algorithm, ours, actions = KINDS[kind]
    sizes = {"buffer_size": 64} if kind == "dqn" else {"n_steps": 4, "batch_size": 8}
    envs = wrap(agents.SchedulingVecEnv(num_envs=2, actions=actions, warn_of_seeds=False, **SMALL))
    return algorithm(policy or ours, envs, policy_kwargs=keywords, seed=0, **sizes)


def observations():
    envs = gym.make_vec(DEFAULT_ID, 3, **SMALL)
    envs.reset(seed=0)
    return envs.step([0, 1, 2])[0]


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (gym.wrappers.NormalizeObservation, "NormalizeObservation"),
        (lambda env: gym.wrappers.RescaleObservation(env, np.float32(0), np.float32(1)), "Rescale"),
        (lambda env: gym.wrappers.FrameStackObservation(env, 2), "stacks"),
        (gym.wrappers.FlattenObservation, "flattens"),
    ],
)
def test_an_agent_refuses_a_changed_observation_at_its_first_step(wrap, message):
    env = wrap(gym.make(DEFAULT_ID, **SMALL))
    with pytest.raises(ValueError, match=message):
        agents.load("pretrained")(env.reset(seed=0)[0], env)


@pytest.mark.filterwarnings("ignore:overflow encountered in cast::gymnasium.spaces.box")
def test_an_agent_works_under_wrappers_that_keep_the_observation():
    agent, plain = agents.load("pretrained"), gym.make(DEFAULT_ID, **SMALL)
    wrapped = DictObservation(gym.wrappers.DtypeObservation(plain, np.float64), "rllib", True)
    assert score(agent, wrapped, 0)["sum_se"] == score(agent, plain, 0)["sum_se"]


@every_kind
@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (VecNormalize, "norm_obs=False"),
        (lambda envs: VecFrameStack(envs, 2), "VecFrameStack"),
        (lambda envs: VecFrameStack(envs, 2, "first"), "stacks frames"),
    ],
)
def test_training_refuses_a_changed_observation_at_its_first_step(kind, wrap, message):
    with pytest.raises(ValueError, match=message):
        build(kind, wrap).learn(1)


def test_to_agent_never_drops_a_normaliser_in_silence():
    with pytest.raises(ValueError, match="normalised"):
        agents.to_agent(build("ppo", VecNormalize))
    rewards_only = build("ppo", lambda envs: VecNormalize(envs, norm_obs=False)).learn(8)
    seen = observations()
    expected = rewards_only.predict(seen, deterministic=True)[0]
    assert np.array_equal(agents.to_agent(rewards_only).predict(seen)[0], expected)
    env = gym.wrappers.TransformObservation(gym.make(DEFAULT_ID, **SMALL), np.sign, None)
    with pytest.warns(UserWarning, match="not part of the agent"):
        agents.to_agent(
            build("ppo", lambda _: DummyVecEnv([lambda: env, lambda: copy.deepcopy(env)]))
        )


@every_kind
@pytest.mark.parametrize(
    "keywords",
    [{"ortho_init": True}, {"net_arch": []}, {"features_extractor_class": FlattenExtractor}],
)
def test_keywords_for_another_network_are_refused(kind, keywords):
    with pytest.raises(ValueError, match=f"leave out {next(iter(keywords))}"):
        build(kind, **keywords)


@every_kind
def test_net_arch_sets_the_width_and_what_has_no_effect_warns(kind, tmp_path):
    def width(model):
        return network_of(model).first.out_features

    model = build(kind, net_arch={"pi": [7, 7], "vf": [7, 7]}, activation_fn=torch.nn.ReLU)
    model.save(tmp_path / "model")
    assert width(model) == width(type(model).load(tmp_path / "model")) == 7
    for keywords, message in [
        ({"net_arch": [7]}, r"gives it \[7, 7\]"),
        ({"net_arch": {"pi": [7, 7], "vf": [9, 9]}}, r"gives it \[7, 7\]"),
        ({"net_arch": [9, 9], "width": 7}, "leave out net_arch"),
        ({"net_arch": [7, 7], "activation_fn": torch.nn.Tanh}, "leave out activation_fn"),
    ]:
        with pytest.warns(UserWarning, match=message):
            assert width(build(kind, **keywords)) == 7


@every_kind
def test_a_policy_survives_save_and_load_at_any_width(kind, tmp_path):
    policy, seen = build(kind, width=5, columns=[6, 2]).policy, observations()
    policy.save(tmp_path / "policy.pt")
    loaded = type(policy).load(tmp_path / "policy.pt")
    assert np.array_equal(*(p.predict(seen, deterministic=True)[0] for p in (loaded, policy)))
    assert np.array_equal(loaded.parameters_to_vector(), policy.parameters_to_vector())


@every_kind
def test_a_policy_exports(kind):
    policy, seen = build(kind).policy, torch.tensor(observations())
    other = seen.flip(1).contiguous()
    exported = torch.export.export(policy, (seen, True)).module()
    torch.testing.assert_close(exported(other, True), policy(other, True))


# What torch says of its tracer, and of the exporter that builds on it.
traces = pytest.mark.filterwarnings(
    "ignore:`torch.jit.trace(_method)?` is deprecated",
    "ignore:Converting a tensor to a Python boolean:torch.jit.TracerWarning",
    "ignore:You are using the legacy TorchScript-based ONNX export",
    "ignore:The feature will be removed. Please remove usage of this function",
    "ignore:Exporting aten..index operator of advanced indexing",
    "ignore:Constant folding - Only steps=1 can be constant folded",
)


class Deterministic(torch.nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, seen):
        if hasattr(self.policy, "q_net"):
            return self.policy(seen, deterministic=True), self.policy.q_net(seen)
        return self.policy(seen, deterministic=True)


@traces
@every_kind
def test_onnx_and_a_trace_give_the_policys_outputs_on_other_batches(kind):
    import onnxruntime

    module, seen = Deterministic(build(kind).policy), torch.tensor(observations())
    file, axes = io.BytesIO(), {"seen": {0: "batch"}}
    torch.onnx.export(module, (seen,), file, input_names=["seen"], dynamic_axes=axes, dynamo=False)
    session, traced = onnxruntime.InferenceSession(file.getvalue()), torch.jit.trace(module, seen)
    others = torch.cat([seen.flip(1), seen[:2]])
    others[1, :, 0] = 0  # Nobody is allowed.
    for batch in (others, others[:1], others[1:2]):
        outputs = tuple(map(torch.tensor, session.run(None, {"seen": batch.numpy()})))
        torch.testing.assert_close(outputs, module(batch))
        torch.testing.assert_close(traced(batch), module(batch))


@traces
def test_a_trace_of_the_network_holds_no_constants():
    network, seen = build("ppo").policy.network, torch.tensor(observations())
    torch.testing.assert_close(torch.jit.trace(network, seen)(seen.flip(1)), network(seen.flip(1)))


@pytest.mark.parametrize("task", ["", "Noisy", "Fair", "Traffic"])
def test_sb3_evaluates_an_agent_through_predict(task):
    env_id, agent = (
        f"ModularMIMOSched{task}-v0",
        agents.load(f"pretrained-{task.lower()}".strip("-")),
    )
    keywords = SMALL | {"actions": agent.actions, "warn_of_seeds": False}
    envs = VecMonitor(agents.SchedulingVecEnv(env_id, 1, **keywords))
    envs.seed(0)
    env = gym.make(env_id, **SMALL).unwrapped
    score(agent, env, 0)
    assert evaluate_policy(agent, envs, 1)[0] == pytest.approx(env.worth(), rel=1e-5)


def test_predict_heeds_its_keywords_and_does_not_guess_columns():
    agent, seen = agents.load("pretrained"), observations()[0]
    only_stop = np.arange(25) == 24
    assert agent.predict(seen, action_masks=only_stop)[0] == 24 != agent.predict(seen)[0]
    flat = agent.with_weights({name: 0 * array for name, array in agent.weights.items()})
    drawn = set(flat.predict(np.tile(seen, (200, 1, 1)), deterministic=False)[0].tolist())
    assert len(drawn) > 10 and 0 not in drawn
    fair = gym.make("ModularMIMOSchedFair-v0").reset(seed=0)[0]
    with pytest.raises(ValueError, match="cannot tell"):
        agents.load("pretrained-noisy").predict(fair)
