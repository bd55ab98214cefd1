import gymnasium as gym
import numpy as np
import pytest
import textbook
from PIL import Image
from textbook import SMALL

import baselines
from agents.playing import play
from baselines.link.inputs import INPUTS, read_inputs
from ma_experiments import export_dataset
from ma_experiments.commands.cli import main
from ma_experiments.evaluation.policies import resolve
from ma_gym.common.seeds import drop_seed

NR = "ModularMIMOSchedNR-v1"


def test_an_animation_shows_each_admission(tmp_path):
    out = tmp_path / "episode.gif"
    command = ["render", "--policy", "sus", "--num-users", "5", "--out", str(out)]
    main(command)
    env = gym.make("ModularMIMOSched-v0", num_users=5)
    _, info = textbook.finish(baselines.make("sus"), env, env.reset(seed=0)[0])
    with Image.open(out) as gif:
        assert gif.n_frames == info["num_served"] + 1
    with pytest.raises(SystemExit, match="--overwrite"):
        main(command)


def test_a_dataset_replays_in_its_recovered_environment(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    export_dataset("zfs", "mimo/zfs-v0", episodes=3, **SMALL)
    dataset = minari.load_dataset("mimo/zfs-v0")
    env, episode = dataset.recover_environment(), dataset[2]
    (seed,) = (entry["seed"] for entry in dataset.storage.get_episode_metadata([2]))
    assert seed == drop_seed("training", 0, 2)
    assert np.array_equal(episode.infos["action_mask"][:, :-1], episode.observations[..., 0])
    observations = [env.reset(seed=seed)[0]]
    observations += [env.step(action)[0] for action in episode.actions]
    assert dataset.total_episodes == 3 and np.array_equal(episode.observations, observations)
    assert episode.terminations.tolist() == [False] * (len(episode) - 1) + [True]
    best = baselines.make("zfs").select(env.unwrapped.drop).sum_se
    assert episode.rewards.sum() == pytest.approx(best)
    with pytest.raises(ValueError, match="already exists"):
        export_dataset("sus", "mimo/zfs-v0", episodes=1, **SMALL)


def test_queues_are_animated_one_slot_a_frame(tmp_path):
    flags = ["--num-users", "9", "--num-slots", "3", "--deadline-s", "2e-3"]
    main(
        ["render", "--env", "ModularMIMOSchedTraffic-v0", *flags, "--out", str(tmp_path / "a.gif")]
    )
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames in (4, 5) and gif.width > 1000


@pytest.mark.parametrize("actions", ["priorities", "controls"])
def test_a_dataset_of_whole_slots_replays(actions, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    settings = {"env": "ModularMIMOSchedNR-v0", "num_users": 9, "num_modules": 2, "num_slots": 30}
    dataset = export_dataset("edf", "mimo/slots-v0", episodes=1, actions=actions, **settings)
    env, played = dataset.recover_environment(), dataset[0]
    env.reset(seed=2**97)
    observations = [env.step(action)[0] for action in played.actions]
    np.testing.assert_array_equal(observations, played.observations[1:])
    assert played.actions[-1] in env.action_space and (played.actions % 1).any()


def test_a_rule_is_cloned_from_its_dataset_and_the_clone_replays_it(tmp_path, monkeypatch):
    import minari

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", "datasets")
    flags = f"--env {NR} --num-users 30 --num-slots 60 --warmup-slots 0 --episodes 4"
    main(["dataset", "--policy", "link-index", "--dataset-id", "nr/index-v0", *flags.split()])
    dataset = minari.load_dataset("nr/index-v0")
    env = dataset.recover_environment()
    inputs, margins = [], []
    for episode in dataset.iterate_episodes(range(3)):
        for observation, action in zip(episode.observations, episode.actions, strict=False):
            users, rows = read_inputs(observation, env.unwrapped.feature_names)
            is_free = (action[users, 0] > -1) & (np.abs(action[users, 1]) < 1)
            inputs += list(rows[is_free])
            margins += list(3 * action[users, 1][is_free])
    weights = np.linalg.lstsq(np.array(inputs), np.array(margins))[0]
    cloned = {f"margin_{name}": weight for name, weight in zip(INPUTS, weights, strict=True)}
    unseen = dataset[3]

    def actions_of(policy):
        observation = env.reset(seed=drop_seed("training", 0, 3))[0]
        return [step[0] for step in play(policy, env, observation)]

    clone = baselines.make("link-index", **cloned)
    np.testing.assert_allclose(actions_of(clone), unseen.actions, atol=1e-3)
    blank = baselines.make("link-index", **dict.fromkeys(cloned, 0))
    assert np.abs(np.array(actions_of(blank)) - unseen.actions).max() > 0.3


@pytest.mark.parametrize("actions", ["admissions", "priorities", "controls"])
def test_noise_has_the_size_asked_for_and_is_recorded_as_played(actions, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    settings = {"env": NR, "num_users": 9, "num_modules": 2, "num_slots": 60, "warmup_slots": 0}
    settings |= {"actions": actions, "episodes": 1, "noise": 0.1, "user_rewards": True}

    def still(observation, env):
        return np.zeros(env.action_space.shape) if env.action_space.shape else 9

    dataset = export_dataset(still, "noisy-v0", **settings)
    env, played = dataset.recover_environment(), dataset[0]
    if actions == "admissions":
        assert 0.02 < np.mean(played.actions != 9) < 0.1
        assert played.infos["action_mask"][np.arange(len(played)), played.actions].all()
    else:
        assert played.actions.std() == pytest.approx(0.1 * env.action_space.high.max(), rel=0.15)
    env.reset(seed=2**97)
    np.testing.assert_array_equal([env.step(a)[0] for a in played.actions], played.observations[1:])
    assert played.rewards.any()
    np.testing.assert_array_equal(played.infos["user_rewards"][1:].sum(axis=1), played.rewards)
    again = export_dataset(still, "again-v0", **settings)
    np.testing.assert_array_equal(again[0].actions, played.actions)


@pytest.mark.parametrize("name", ["edf", "conventional", "link-index", "pretrained-nr-v1"])
def test_a_policy_ranks_and_controls_each_of_a_vector_environment(name):
    envs, policy = gym.make_vec(NR, 3, num_users=9, num_modules=2), resolve(name)
    observations = envs.reset(seed=0)[0]
    for _ in range(9):
        observations = envs.step(policy.controls(observations, envs))[0]
    for method in (policy.ranking, policy.priorities, policy.controls):
        alone = [method(*pair) for pair in zip(observations, envs.envs, strict=True)]
        np.testing.assert_array_equal(method(observations, envs), alone)
        assert not np.array_equal(alone[0], alone[1])
