import gymnasium as gym
import numpy as np
import pytest
import textbook
from PIL import Image
from textbook import SMALL

import baselines
from ma_experiments import export_dataset
from ma_experiments.commands.cli import main
from ma_gym.common.seeds import drop_seed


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
