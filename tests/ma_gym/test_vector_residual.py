"""On the threaded vector environments, corrections give the episodes of the single wrapper."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import agents
import baselines
from agents.sb3.vec_env import VecResidual, WithExtras
from ma_experiments.evaluation.policies import resolve
from ma_gym.wrappers import Residual, TrainingSeeds, VectorResidual

NR, STEADY = "ModularMIMOSchedNR-v1", "ModularMIMOSchedTraffic-v1"
BUSY = {"num_users": 14, "num_modules": 3, "num_slots": 20, "warmup_slots": 5}


class Remembering(baselines.PriorityPolicy):
    """It reads the observation, and depends on every slot that it has been asked about."""

    total = 0.0

    def priorities(self, observation, env):
        self.total = self.total + observation.sum(axis=1)
        return np.sin(self.total)


CASES = [
    (NR, "controls", lambda: "conventional"),
    (NR, "controls", lambda: agents.load("pretrained-nr-v1")),
    (STEADY, "priorities", Remembering),
]
every_case = pytest.mark.parametrize(("env_id", "actions", "rule"), CASES)


def assert_same(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-6)


@every_case
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_gymnasiums_vector_gives_the_same_episodes(env_id, actions, rule, mode):
    def make():
        return Residual(gym.make(env_id, actions=actions, **BUSY), rule(), 0.5)

    plain = gym.vector.SyncVectorEnv([make] * 3, autoreset_mode=mode)
    fast = gym.make_vec(env_id, 3, actions=actions, autoreset_mode=mode, **BUSY)
    fast = VectorResidual(fast, rule(), 0.5)
    assert fast.single_action_space == make().action_space
    assert fast.single_observation_space == make().observation_space
    assert fast.action_space == plain.action_space
    assert_same(fast.reset(seed=4)[0], plain.reset(seed=4)[0])
    fast.action_space.seed(0)
    ends = 0
    for step in range(50):
        action = fast.action_space.sample()
        ours, theirs = fast.step(action), plain.step(action)
        assert_same(ours[:4], theirs[:4])
        ours[0][:] = 0  # The rule has its own copy.
        ends += ours[3].sum()
        mask = np.array([False, True, False]) if step == 3 else ours[3] & (mode == "Disabled")
        if mask.any():
            assert_same(*(envs.reset(options={"reset_mask": mask})[0] for envs in (fast, plain)))
    assert ends >= 3


@every_case
def test_sb3s_vector_gives_the_same_episodes(env_id, actions, rule):
    def make():
        return TrainingSeeds(Residual(gym.make(env_id, actions=actions, **BUSY), rule()))

    plain = DummyVecEnv([make] * 2)
    fast = VecResidual(agents.make_vec_env(env_id, 2, actions=actions, **BUSY), rule())
    fast.seed(1), plain.seed(1)
    assert_same(fast.reset(), plain.reset())
    rng, ends = np.random.default_rng(0), 0
    for step in range(50):
        action = rng.uniform(-1, 1, (2, *fast.action_space.shape))
        ours, theirs = fast.step(action), plain.step(action)
        assert_same(ours[:3], theirs[:3])
        ends += ours[2].sum()
        if step == 3:
            fast.env_method("reset", indices=1), plain.env_method("reset", indices=1)
    assert ends >= 2


@pytest.mark.parametrize("wrap", [lambda envs: envs, partial(WithExtras, extras=["correlations"])])
def test_a_saved_model_keeps_its_rule(wrap, tmp_path):
    envs = wrap(VecResidual(agents.make_vec_env(NR, 2, **BUSY), "conventional", 0.2))
    PPO("MlpPolicy", envs, n_steps=16, batch_size=32, n_epochs=1).learn(32).save(tmp_path / "m.zip")
    single = Residual(gym.make(NR, **BUSY), "conventional", 0.2)
    assert resolve(f"sb3:{tmp_path}/m.zip").corrections == single.action_space
    if isinstance(envs, VecResidual):
        PPO.load(tmp_path / "m.zip", env=single)


def test_each_form_refuses_what_it_cannot_correct():
    vector, sb3 = gym.make_vec(NR, 2, **BUSY), agents.make_vec_env(NR, 2, **BUSY)
    for wrapper, inner, advice in (
        (Residual, vector, "use VectorResidual"),
        (Residual, sb3, "agents.VecResidual"),
        (VectorResidual, gym.make_vec(NR, 2, "sync", **BUSY), "Residual around each"),
        (VecResidual, DummyVecEnv([lambda: gym.make(NR, **BUSY)]), "use Residual"),
    ):
        with pytest.raises(TypeError, match=advice):
            wrapper(inner, "edf")
    with pytest.raises(ValueError, match="wrapper of observations"):
        VecResidual(WithExtras(sb3, ["correlations"]), "edf")
    for wrapper, inner in ((VectorResidual, vector), (VecResidual, sb3)):
        envs = wrapper(inner, "edf")
        with pytest.raises(ValueError, match="wrapper that changes the actions"):
            wrapper(envs, "edf")
        with pytest.raises(gym.error.ResetNeeded):
            envs.step(np.zeros((2, 14, 3)))
        envs.reset()
        for action in (np.zeros((14, 3)), np.full((2, 14, 3), np.nan)):
            with pytest.raises(ValueError, match="A correction must be"):
                envs.step(action)
        with pytest.raises(ValueError, match="Residual takes corrections"):
            baselines.make("edf")(None, envs)
