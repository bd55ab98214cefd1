"""Version 1 of the NR task under other libraries, and corrections to a rule."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import ClipAction, FlattenObservation, RescaleAction
from stable_baselines3 import PPO, SAC
from stable_baselines3.common import env_checker

import agents
import baselines
from agents.playing import score
from ma_experiments.evaluation.policies import resolve
from ma_gym.wrappers import DictObservation, Residual

V1, STEADY = "ModularMIMOSchedNR-v1", "ModularMIMOSchedTraffic-v1"
BUSY = {"num_users": 14, "num_modules": 3, "num_slots": 40, "warmup_slots": 5}
CASES = [(V1, "controls", "conventional"), (STEADY, "priorities", "deadline-index")]
every_case = pytest.mark.parametrize(("env_id", "actions", "rule"), CASES)


def episode(env, act):
    observation, done = env.reset(seed=0)[0], False
    while not done:
        observation, _, _, done, info = env.step(act(observation))
    return info


@pytest.mark.filterwarnings("ignore:Your observation", "ignore:Your action")
def test_version_1_takes_controls_and_passes_both_checkers():
    env = gym.make(V1, **BUSY)
    assert env.action_space == gym.spaces.Box(-1, 1, (14, 3), np.float32)
    assert gym.make_vec(V1, 2, **BUSY).single_action_space == env.action_space
    check_env(env.unwrapped, skip_render_check=True)
    env_checker.check_env(env)
    SAC("MlpPolicy", env, buffer_size=50, learning_starts=4, batch_size=4).learn(8)


@every_case
@pytest.mark.filterwarnings("ignore:.* is different from the unwrapped")
def test_the_zero_action_plays_the_rule(env_id, actions, rule):
    env = Residual(gym.make(env_id, actions=actions, **BUSY), rule)
    info = episode(env, lambda _: np.zeros(env.action_space.shape))
    expected = score(baselines.make(rule), gym.make(env_id, **BUSY).unwrapped, 0)
    assert info["frames_missed"] == expected["frames_missed"] > 0
    assert info["sum_se"] == pytest.approx(expected["sum_se"])
    check_env(gym.make(env.spec), skip_render_check=True)


def test_a_correction_adds_to_the_rule_and_keeps_out_the_same_users():
    env = Residual(gym.make(V1, **BUSY), rule := baselines.make("conventional"), scale=0.1)
    rng, seen = np.random.default_rng(0), []

    def act(observation):
        change, own = rng.uniform(-1, 1, (14, 3)), rule.controls(observation, env)
        played, is_in = env.action_space.corrected(change, observation, env), own[:, 0] > -1
        np.testing.assert_allclose(played[:, 1:], (own + 0.1 * change)[:, 1:])
        assert (played[:, 0] > -1).tolist() == is_in.tolist()
        if (is_free := is_in & (played[:, 0] > -0.99)).any():
            seen.append(np.ptp((played - own - 0.1 * change)[is_free, 0]))
        return change

    episode(env, act)
    assert len(seen) > 20 and max(seen) < 1e-9


@every_case
def test_a_saved_model_is_evaluated_with_its_rule(env_id, actions, rule, tmp_path):
    env = Residual(gym.make(env_id, actions=actions, **BUSY), rule, scale=1)
    model = PPO(agents.PriorityScoringPolicy, env, n_steps=16, batch_size=8, seed=0).learn(16)
    model.save(tmp_path / "model.zip")
    info = episode(env, lambda observation: model.predict(observation, deterministic=True)[0])
    played = score(resolve(f"sb3:{tmp_path}/model.zip"), gym.make(env_id, **BUSY).unwrapped, 0)
    assert played["sum_se"] == pytest.approx(info["sum_se"])
    as_agent = score(agents.to_agent(model), gym.make(env_id, **BUSY).unwrapped, 0)
    assert as_agent["sum_se"] == pytest.approx(info["sum_se"], rel=1e-4)


def test_a_stock_model_of_controls_is_evaluated_as_it_acts(tmp_path):
    env = gym.make(V1, **BUSY)
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=8, seed=0).learn(16)
    model.save(tmp_path / "model.zip")
    info = episode(env, lambda observation: model.predict(observation, deterministic=True)[0])
    played = score(resolve(f"sb3:{tmp_path}/model.zip"), env.unwrapped, 0)
    assert played["sum_se"] == pytest.approx(info["sum_se"])


def rescaled(env, low=-1, high=1):
    return RescaleAction(env, np.float32(low), np.float32(high))


def saved_model(env, path):
    """An untrained model whose actions are far from 0."""
    is_dict = isinstance(env.observation_space, gym.spaces.Dict)
    model = PPO("MultiInputPolicy" if is_dict else "MlpPolicy", env, n_steps=64, seed=0)
    model.policy.action_net.weight.data *= 50
    model.save(path)
    return model


@every_case
@pytest.mark.parametrize(
    "wrap",
    [
        rescaled,
        lambda env: rescaled(env, 0, 4),
        lambda env: DictObservation(rescaled(env)),
    ],
)
def test_a_model_keeps_its_rule_under_a_wrapper_of_actions(env_id, actions, rule, wrap, tmp_path):
    env = wrap(Residual(gym.make(env_id, actions=actions, **BUSY), rule, scale=0.2))
    model = saved_model(env, tmp_path / "model.zip")
    info = episode(env, lambda observation: model.predict(observation, deterministic=True)[0])
    with pytest.warns(UserWarning, match=r"as under RescaleAction around Residual\(.*scale=0.2"):
        policy = resolve(f"sb3:{tmp_path}/model.zip")
    played = score(policy, gym.make(env_id, **BUSY).unwrapped, 0)
    assert played["sum_se"] == pytest.approx(info["sum_se"], rel=1e-5)


def test_a_model_keeps_its_rule_under_a_wrapper_of_observations(tmp_path):
    env = FlattenObservation(Residual(gym.make(V1, **BUSY), "conventional"))
    model = saved_model(env, tmp_path / "model.zip")
    info = episode(env, lambda observation: model.predict(observation, deterministic=True)[0])
    played = score(resolve(f"sb3:{tmp_path}/model.zip"), env.unwrapped, 0)
    assert played["sum_se"] == pytest.approx(info["sum_se"])
    saved_model(rescaled(env), tmp_path / "hidden.zip")  # Both of its spaces are replaced.
    with pytest.warns(UserWarning, match="does not say which wrappers"):
        resolve(f"sb3:{tmp_path}/hidden.zip")


def test_rescaled_controls_are_evaluated_as_they_act(tmp_path):
    env = rescaled(gym.make(V1, **BUSY), 0, 1)
    model = saved_model(env, tmp_path / "model.zip")
    info = episode(env, lambda observation: model.predict(observation, deterministic=True)[0])
    with pytest.warns(UserWarning, match="around the plain environment"):
        played = score(resolve(f"sb3:{tmp_path}/model.zip"), env.unwrapped, 0)
    assert played["sum_se"] == pytest.approx(info["sum_se"], rel=1e-5)


def test_rescaled_corrections_become_an_agent_that_plays_as_the_model():
    env = rescaled(Residual(gym.make(STEADY, actions="priorities", **BUSY), "edf", 2), -0.1, 0.3)
    model = PPO(agents.PriorityScoringPolicy, env, seed=0)
    with pytest.warns(UserWarning, match="includes the model's RescaleAction"):
        agent = agents.to_agent(model)
    info = episode(env, lambda observation: model.predict(observation, deterministic=True)[0])
    played = score(agent, gym.make(STEADY, **BUSY).unwrapped, 0)
    assert played["sum_se"] == pytest.approx(info["sum_se"], rel=1e-4)


def test_a_model_loads_only_where_its_actions_mean_the_same(tmp_path):
    def under(rule, scale=0.3):
        return lambda: Residual(gym.make(V1, **BUSY), rule, scale)

    makers = [
        lambda: gym.make(V1, **BUSY),
        under("conventional"),
        under("conventional", 0.1),
        under("link-index"),
        under(baselines.make("conventional", extra_margin_db=1)),
        under(agents.load("pretrained-nr-v1")),
        under(agents.load("pretrained-nr")),
    ]
    for make in makers:
        model = PPO(agents.PriorityScoringPolicy, make(), n_steps=2, batch_size=2, n_epochs=1)
        model.learn(2)
        for other in makers:
            for wrap in (lambda env: env, rescaled):
                if other is not make:
                    with pytest.raises(ValueError, match=r"do not match.* under Residual"):
                        model.set_env(wrap(other()))
        assert pickle.loads(pickle.dumps(model.action_space)) == make().action_space
    model.save(tmp_path / "model.zip")
    PPO.load(tmp_path / "model.zip", env=make()).learn(2)
    with pytest.raises(ValueError, match="do not match"):
        PPO.load(tmp_path / "model.zip", env=makers[0]())


@every_case
def test_a_rule_refuses_wrappers_that_change_what_its_actions_mean(env_id, actions, rule):
    def make():
        return gym.make(env_id, actions=actions, **BUSY)

    one_high = np.full(make().action_space.shape, make().action_space.high.flat[0], np.float32)
    one_high.flat[-1] = 9
    vector = gym.make_vec(env_id, 2, actions=actions, **BUSY)
    for env, cause in (
        (rescaled(make(), 0, 1), "would rescale"),
        (RescaleAction(make(), -one_high, one_high), "would rescale"),
        (ClipAction(rescaled(make(), 0, 1)), "would rescale"),
        (gym.wrappers.vector.RescaleAction(vector, np.float32(0), np.float32(1)), "would rescale"),
        (rescaled(Residual(make(), rule)), "takes corrections"),
        (FlattenObservation(ClipAction(Residual(make(), rule))), "takes corrections"),
        (gym.vector.SyncVectorEnv([lambda: ClipAction(Residual(make(), rule))]), "corrections"),
    ):
        for policy in (baselines.make(rule), agents.load("pretrained-traffic")):
            with pytest.raises(ValueError, match=cause):
                policy(env.reset(seed=0)[0], env)
    policy, clipped, plain = baselines.make(rule), ClipAction(make()), make()
    assert (
        episode(clipped, lambda observation: policy(observation, clipped))["sum_se"]
        == episode(plain, lambda observation: policy(observation, plain))["sum_se"]
    )


def test_it_refuses_what_it_cannot_correct():
    env = gym.make(V1, **BUSY)
    for inner, rule, cause in (
        (gym.make(STEADY), "edf", 'needs actions="priorities"'),
        (env, "sus", "a rule that gives priorities"),
        (Residual(env, "edf"), "edf", "wrapper that changes the actions"),
        (rescaled(Residual(env, "edf")), "edf", "wrapper that changes the actions"),
        (FlattenObservation(env), "edf", "wrapper of observations"),
    ):
        with pytest.raises(ValueError, match=cause):
            Residual(inner, rule)
    observation, _ = (wrapped := Residual(env, "edf")).reset(seed=0)
    with pytest.raises(ValueError, match="A correction must be"):
        wrapped.step(np.zeros(14))
    with pytest.raises(ValueError, match="Residual takes corrections"):
        baselines.make("edf")(observation, wrapped)
