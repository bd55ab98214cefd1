"""Each learner improves a model on a toy problem, through the interface that a run uses."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import DummyVecEnv
from textbook import SMALL

import agents
import baselines
from agents.playing import score
from agents.sb3.conversion import load_arrays
from agents.training.algorithms import build_model
from agents.training.learners import evolution
from agents.training.learners.base import Progress
from agents.training.learners.imitation import Imitation
from agents.training.learners.reinforcement import Reinforcement
from agents.training.options import Training
from agents.training.recipes import defaults
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import find_task, make_unwrapped

TRAFFIC = "ModularMIMOSchedTraffic-v0"
# One antenna serves one user a slot, and there are more frames than it can deliver.
ONE_ANTENNA = {"num_users": 4, "num_modules": 1, "module_size": 1, "snr_db": 55, "num_slots": 24}
ONE_ANTENNA |= {"frames_per_s": 125, "deadline_s": 8e-3, "jitter_s": 0, "bitrate_bps": 60e6}


class Urgent(gym.Env):
    """One of four users is marked as urgent, and misses a frame unless its priority is highest."""

    observation_space = gym.spaces.Box(0, 1, (4, 2))
    action_space = gym.spaces.Box(-5, 5, (4,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.observe(), {}

    def step(self, priorities):
        is_missed = float(np.argmax(priorities) != self.urgent)
        return self.observe(), -is_missed, False, False, {}

    def observe(self):
        self.urgent = self.np_random.integers(4)
        return self.each_case()[self.urgent]

    @staticmethod
    def each_case():
        """Observation k has user k urgent. All users are allowed."""
        return np.stack([np.ones((4, 4)), np.eye(4)], axis=2, dtype=np.float32)


def prepare(env_id, settings, **options):
    options |= {"num_envs": 8}
    training = Training(**defaults(find_task(env_id), options) | options)
    settings = settings | ({"frame_states": True} if training.algo == "per-user-ppo" else {})
    envs = agents.make_vec_env(env_id, 8, num_threads=1, actions=training.actions, **settings)
    return build_model(training, envs, "cpu"), training, make_unwrapped(env_id, **settings)


def learn(kind, model, training, env):
    progress = Progress()
    planned = kind.steps_left(training, progress)
    learner = kind(model, training, env, progress, threading.Event())
    while kind.steps_left(training, progress):
        progress.steps += learner.update()
    assert progress.steps == planned


def total(measure, policy, env, drops=10):
    return sum(score(policy, env, seed)[measure] for seed in range(drops))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Reinforcement, {"algo": "maskable-ppo", "steps": 4096}),
        (Reinforcement, {"algo": "ppo", "steps": 4096}),
        (Reinforcement, {"algo": "a2c", "steps": 3072}),
        (Reinforcement, {"algo": "dqn", "steps": 1024}),
        (Imitation, {"imitate": "zfs", "imitation_steps": 1000}),
    ],
    ids=["maskable-ppo", "ppo", "a2c", "dqn", "imitation"],
)
def test_admissions_are_learned_and_no_masked_action_is_taken(kind, options, monkeypatch):
    step, masked = agents.SchedulingVecEnv.step_wait, []

    def watched(self):
        result = step(self)
        masked.extend(info["invalid_action"] for info in result[3])
        return result

    monkeypatch.setattr(agents.SchedulingVecEnv, "step_wait", watched)
    model, training, env = prepare(DEFAULT_ID, SMALL, **options)
    before = total("sum_se", agents.to_agent(model), env)
    learn(kind, model, training, env)
    after = total("sum_se", agents.to_agent(model), env)
    assert before < 0.95 * total("sum_se", baselines.make("sus"), env) < after
    assert after > 1.3 * total("sum_se", baselines.make("greedy"), env)
    assert len(masked) == options.get("steps", 0) and not any(masked)


@pytest.mark.parametrize("algo", ["ppo", "a2c"])
def test_reinforcement_learns_to_put_the_urgent_user_first(algo):
    common = {"env": DummyVecEnv([Urgent] * 8), "learning_rate": 0.01, "gamma": 0, "n_steps": 8}
    common |= {"seed": 0, "policy_kwargs": {"columns": [1], "width": 16}}
    if algo == "a2c":
        model = A2C(agents.PriorityScoringPolicy, normalize_advantage=True, **common)
    else:
        model = PPO(agents.PriorityScoringPolicy, n_epochs=2, **common)

    def lead():
        """The urgent user's priority, less that of the others."""
        priorities = model.predict(Urgent.each_case(), deterministic=True)[0]
        return priorities[0, 0] - priorities[0, 1]

    assert abs(lead()) < 0.2
    learn(Reinforcement, model, Training(steps=1024), None)
    assert lead() > 1


def test_imitation_of_priorities_misses_fewer_frames():
    options = {"algo": "per-user-ppo", "imitate": "deadline-index", "imitation_steps": 1000}
    model, training, env = prepare(TRAFFIC, ONE_ANTENNA, width=16, **options)
    before = total("frames_missed", agents.to_agent(model), env)
    learn(Imitation, model, training, env)
    assert total("frames_missed", agents.to_agent(model), env) < 0.8 * before


def test_evolution_mends_an_agent_that_serves_the_least_urgent_first(monkeypatch):
    monkeypatch.setattr("agents.pairs.available_cores", lambda: 1)
    monkeypatch.setattr(evolution, "ROUND", 40)
    busy = {"num_users": 12, "num_modules": 2, "snr_db": 42, "num_slots": 20}
    model, training, env = prepare(TRAFFIC, busy, width=2, evolve_rounds=10)
    reads = [name == "slots_left" for name in agents.to_agent(model).features]
    layers = {
        "first": [reads, reads],
        "pooled": np.zeros((2, 2)),
        "second": np.eye(2),
        "score": [[4, -2]],
    }
    weights = {f"{name}.weight": np.float32(array) for name, array in layers.items()}
    weights |= {f"{name}.bias": np.zeros(len(array), np.float32) for name, array in layers.items()}
    load_arrays(model.policy.network, weights)
    before = total("frames_missed", agents.to_agent(model), env, 40)
    learn(evolution.Evolution, model, training, env)
    assert total("frames_missed", agents.to_agent(model), env, 40) < 0.9 * before


@pytest.mark.parametrize(
    ("algo", "rollout"),
    [("maskable-ppo", 256), ("ppo", 512), ("a2c", 32), ("dqn", 8), ("per-user-ppo", 256)],
)
def test_each_rollout_trains_at_the_rate_of_its_start_after_imitation_and_a_resume(algo, rollout):
    options = {"algo": algo, "steps": 2 * rollout, "learning_rate": 0.01}
    if algo == "per-user-ppo":
        options |= {"imitate": "edf", "imitation_steps": 1000, "priority_noise": 2}
    model, training, env = prepare(TRAFFIC, ONE_ANTENNA, **options)
    progress = Progress(training.warm_start_steps)
    for rate, noise in (
        (0.01, 2 * 0.5 ** (1000 / 1512)),
        (0.005, 2 * 0.5 ** (1256 / 1512)),
    ):  # A new learner, as after a resume.
        before = model.policy.parameters_to_vector()
        progress.steps += Reinforcement(model, training, env, progress, threading.Event()).update()
        assert model.policy.optimizer.param_groups[0]["lr"] == pytest.approx(rate)
        assert not np.array_equal(model.policy.parameters_to_vector(), before)
        if algo == "per-user-ppo":
            assert model.logger.name_to_value["train/std"] == pytest.approx(noise)
    assert not Reinforcement.steps_left(training, progress)
