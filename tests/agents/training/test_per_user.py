"""PPO with a value for each frame: its credit, its policy, and whole runs of it."""

import io
import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.callbacks import BaseCallback

import agents
import baselines
from agents.index.actor import rows_of
from agents.playing import score
from agents.sb3.frame_credit import assign_credit
from agents.sb3.stock import load_stock
from baselines.link.inputs import places_in, read_inputs
from ma_gym.envs.task import make_unwrapped
from ma_gym.wrappers import Residual

pytestmark = pytest.mark.usefixtures("no_plots", "no_log", "one_core")

NR, V1, TRAFFIC = "ModularMIMOSchedNR-v0", "ModularMIMOSchedNR-v1", "ModularMIMOSchedTraffic-v1"
BUSY = {"num_users": 12, "num_modules": 3, "num_subbands": 1, "bandwidth_hz": 50e6}
BUSY |= {"bitrate_bps": 110e6, "num_slots": 60, "warmup_slots": 0}
QUICK = {"num_envs": 2, "validations": 1, "validation_drops": 1}
KINDS = [(V1, "controls"), (NR, "priorities"), (TRAFFIC, "priorities")]


class FourOutputs(torch.nn.Module):
    def __init__(self, num_features, width):
        super().__init__()
        self.layer = torch.nn.Linear(num_features, 4)

    def forward(self, observations):
        return self.layer(observations), observations.sum(dim=(1, 2))


class OneScore(FourOutputs):
    extras = ("correlations",)

    def forward(self, observations, correlations):
        return (correlations @ self.layer(observations))[..., 0], observations.sum(dim=(1, 2))


@pytest.fixture
def one_core(monkeypatch):
    for module in ("agents.pairs", "agents.playing"):
        monkeypatch.setattr(f"{module}.available_cores", lambda: 1)


def make(env_id=V1, actions="controls", **keywords):
    envs = agents.make_vec_env(env_id, 2, 0, actions=actions, frame_states=True, **BUSY)
    keywords = {"n_steps": 30, "n_batches": 2, "seed": 0, "policy_kwargs": {"width": 8}} | keywords
    return agents.PerUserPPO("PerUserPolicy", envs, **keywords)


def shaken(model):
    with torch.no_grad():
        for weights in model.policy.network.parameters():
            weights += 0.05 * torch.randn_like(weights)
    return model


def episode(env_id, actions, policy):
    env = make_unwrapped(env_id, actions=actions, **BUSY)
    observation = env.reset(seed=0)[0]
    while env.is_running:
        yield observation, env
        observation = env.step(policy(observation, env))[0]


def test_credit_goes_to_the_user_whose_frame_it_is():
    states, chances = np.zeros((3, 1, 2, 2, 6)), np.zeros((3, 1, 2, 2))
    # User 0 has the frames 1 and 2. The first is delivered, and the second is then missed.
    states[0, 0, 0, :, :2], chances[0, 0, 0] = [(1, 2), (2, 2)], (0.1, 0.2)
    states[1, 0, 0, 0, :2], chances[1, 0, 0, 0] = (2, 1), 0.6
    states[2, 0, 0, 0, :2] = 2, 0
    # User 1 gets a frame in the first step, and keeps it.
    states[1:, 0, 1, 0, :2], chances[1:, 0, 1, 0] = (3, 9), (0.3, 0.25)
    to_come, goes_on = np.array([[1.0], [0.5], [0.5]]), np.ones((2, 1), bool)
    credit = assign_credit(states, chances, to_come, goes_on, 0.9, 0)
    scale = np.sqrt(1 + 8)
    np.testing.assert_allclose(scale * credit.own[:, 0], [[-0.3, 0], [-0.4, 0.05]])
    falls = [1 - 0.3 - 0.9 * 0.5, 0.5 - 0.9 * 0.5]  # Of the misses to come.
    others = [[falls[0], falls[0] - 0.3], [falls[1] + 0.05, falls[1] - 0.4]]
    np.testing.assert_allclose(scale * credit.others[:, 0], others)
    np.testing.assert_allclose(credit.chances[0, 0, 0], [0, 0.6 + 0.8 * 0.4])
    np.testing.assert_allclose(credit.to_come[:, 0], [0.75 - 0.72 * 0.05, 0.45])
    cut = assign_credit(states, chances, to_come, np.array([[True], [False]]), 0.9, 0.5)
    assert not cut.own[1].any() and not cut.others[1].any()
    np.testing.assert_allclose(cut.own[0], credit.own[0])


@pytest.mark.parametrize(("env_id", "actions"), KINDS)
def test_it_starts_as_the_rule(env_id, actions):
    agent = agents.to_agent(make(env_id, actions))
    env = make_unwrapped(env_id, actions=actions, **BUSY)
    rule = baselines.make("link-index" if env_id == NR else env.rivals[0])
    found, right = (score(policy, env, 0)["frames_missed"] for policy in (agent, rule))
    assert found == pytest.approx(right, abs=2) and right > 4


@pytest.mark.parametrize(("env_id", "actions"), KINDS)
@pytest.mark.parametrize("network", [None, FourOutputs])
def test_the_model_its_agent_and_their_files_act_alike(env_id, actions, network, tmp_path):
    model = shaken(make(env_id, actions, policy_kwargs={"width": 8, "network": network}))
    model.save(tmp_path / "model")
    agents.save(agents.to_agent(model), tmp_path)
    agent, loaded = agents.load(tmp_path, network), agents.PerUserPPO.load(tmp_path / "model")
    stock = load_stock(str(tmp_path / "model.zip"))
    assert json.loads((tmp_path / "agent.json").read_text())["format_version"] == 5
    for observation, env in episode(env_id, actions, agent):
        right = model.predict(observation)[0]
        np.testing.assert_allclose(agent(observation, env), right, atol=6e-3)
        np.testing.assert_allclose(agent.predict(observation)[0], right, atol=6e-3)
        np.testing.assert_array_equal(loaded.predict(observation)[0], right)
        kept = (np.isfinite(each.ranking(observation, env)) for each in (agent, stock))
        np.testing.assert_array_equal(*kept)
        rows = rows_of(torch.tensor(observation[None]), places_in(env.feature_names))
        inputs = read_inputs(observation, env.feature_names)[1]
        np.testing.assert_allclose(rows.inputs, inputs, atol=1e-4, rtol=1e-4)
    more = make_unwrapped(env_id, actions=actions, **BUSY | {"num_users": 17})
    assert score(agent, more, 0)["frames_delivered"] > 0 < score(stock, more, 0)["frames_delivered"]


def test_it_learns_to_put_the_urgent_frames_first():
    settings = {"num_users": 12, "num_modules": 2, "snr_db": 42, "num_slots": 48}
    envs = agents.make_vec_env(TRAFFIC, 8, actions="priorities", frame_states=True, **settings)
    backwards = baselines.make("deadline-index", finishing=0, urgency=-2, need=-1, cutoff=10)
    more = {"start": backwards, "seed": 0, "policy_kwargs": {"width": 16}}
    model = agents.PerUserPPO("PerUserPolicy", envs, 0.02, 48, 4, noise=1, **more)
    env = make_unwrapped(TRAFFIC, **settings)

    def missed():
        return sum(score(agents.to_agent(model), env, seed)["frames_missed"] for seed in range(10))

    before = missed()
    model.learn(384 * 25)
    assert missed() < 0.8 * before


def test_callbacks_tensorboard_and_a_loaded_model_work(tmp_path):
    class Watching(BaseCallback):
        def _on_step(self):
            seen.append((self.locals["rewards"].shape, self.locals["actions"].shape))
            return self.num_timesteps < 310

    seen, model = [], make(tensorboard_log=str(tmp_path))
    start = agents.to_agent(model).weights
    model.learn(180)
    assert all(map(np.array_equal, start.values(), agents.to_agent(model).weights.values()))
    model.save(tmp_path / "model")  # So far only the critic has learned.
    loaded = agents.PerUserPPO.load(tmp_path / "model", make().env)
    loaded.learn(600, callback=Watching(), reset_num_timesteps=False)
    assert set(seen) == {((2,), (2, 12, 3))} and loaded.num_timesteps == 310
    assert not np.array_equal(
        start["index.weight"], agents.to_agent(loaded).weights["index.weight"]
    )
    assert any(b"train/value_loss" in path.read_bytes() for path in tmp_path.rglob("events.*"))


@pytest.mark.filterwarnings(
    "ignore:Converting a tensor to a Python boolean:torch.jit.TracerWarning",
    "ignore:You are using the legacy TorchScript-based ONNX export",
    "ignore:The feature will be removed. Please remove usage of this function",
    "ignore:Exporting aten..index operator of advanced indexing",
    "ignore:Constant folding - Only steps=1 can be constant folded",
)
@pytest.mark.parametrize("is_shipped", [False, True])
def test_an_agent_on_controls_exports_to_onnx(is_shipped):
    import onnxruntime

    model = make(start="pretrained-nr-v1", policy_kwargs={}) if is_shipped else shaken(make())
    agent = agents.load("pretrained-nr-v1") if is_shipped else agents.to_agent(model)
    steps = [(seen, agent(seen, env)) for seen, env in episode(V1, "controls", agent)]
    seen, right = map(np.array, zip(*steps, strict=True))
    file, names = io.BytesIO(), {"input_names": ["seen"], "dynamic_axes": {"seen": {0: "batch"}}}
    torch.onnx.export(model.policy, (torch.tensor(seen[20:22]),), file, dynamo=False, **names)
    (found,) = onnxruntime.InferenceSession(file.getvalue()).run(None, {"seen": seen})
    np.testing.assert_allclose(found, right, atol=1e-3)


def test_it_refuses_environments_that_it_cannot_learn_from():
    with pytest.raises(ValueError, match="frame_states=True"):
        agents.PerUserPPO("PerUserPolicy", gym.make(V1, **BUSY))
    with pytest.raises(ValueError, match="leave out Residual"):
        agents.PerUserPPO("PerUserPolicy", Residual(gym.make(V1, frame_states=True), "edf"))
    with pytest.raises(ValueError, match="leave out the RewardWrapper"):
        agents.PerUserPPO(
            "PerUserPolicy", gym.wrappers.ClipReward(gym.make(V1, frame_states=True), -1)
        )
    with pytest.raises(ValueError, match="needs actions="):
        agents.PerUserPPO("PerUserPolicy", gym.make(NR, frame_states=True, **BUSY))
    with pytest.raises(ValueError, match="no linear rule"):
        make(start="edf")


@pytest.mark.parametrize(
    ("options", "actions"),
    [
        ({}, "controls"),
        ({"start_from": "pretrained-nr-v1"}, "controls"),
        ({"evolve_rounds": 1}, "controls"),
        ({"network": FourOutputs}, "controls"),
        ({"network": OneScore, "env": NR}, "priorities"),
        ({"start_from": "pretrained-nr", "env": NR}, "priorities"),
    ],
)
def test_a_run_resumes_and_counts_its_uplink_slots(options, actions, tmp_path, monkeypatch):
    monkeypatch.setattr("agents.training.learners.evolution.ROUND", 4)
    options = {"env": V1, "algo": "per-user-ppo"} | options
    rollout = 2 * 100
    agents.train(tmp_path, steps=rollout, **BUSY | QUICK | options)
    agent, _, history = agents.train(
        tmp_path, resume=True, steps=3 * rollout, network=options.get("network")
    )
    assert agent.actions == actions and history[-1]["steps"] >= 3 * rollout
    if options == {"env": V1, "algo": "per-user-ppo"}:
        assert agent.training["slots"] == 3 * rollout * 5 / 4


def test_a_network_with_one_score_cannot_set_controls_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="one score for each user"):
        agents.train(
            tmp_path, env=V1, algo="per-user-ppo", network=OneScore, steps=1, **BUSY | QUICK
        )


def test_imitation_learns_the_rules_priorities_and_resumes(tmp_path):
    keywords = {"env": NR, "algo": "per-user-ppo", "imitate": "edf", "imitation_steps": 768}
    agent, env, _ = agents.train(tmp_path, steps=0, **keywords | BUSY | QUICK)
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


def test_the_shipped_agent_is_far_ahead_of_the_exponential_rule():
    env = make_unwrapped(NR, num_slots=150)
    agent, rule = (
        sum(score(policy, env, seed)["frames_missed"] for seed in range(3))
        for policy in (agents.load("pretrained-nr"), baselines.make("exp-rule"))
    )
    assert agent < 0.5 * rule
