"""A task that is defined outside the project works like one of ours."""

import csv
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import textbook
from gymnasium.utils.env_checker import check_env, data_equivalence
from monitored import unmonitored
from PIL import Image
from stable_baselines3.common.vec_env import DummyVecEnv
from textbook import SMALL

import agents
import baselines
import ma_gym
from ma_experiments import evaluate
from ma_experiments.commands.cli import main
from ma_gym.envs.task import make_unwrapped

QUIET = ["--env", "lab:Quiet-v0", "--price", "3", "--num-users", "24", "--num-modules", "4"]
OTHERS = """

class Counting(ma_gym.SchedulingEnv):
    own_features = ("count",)
    objective = ma_gym.Measure("count", lower_is_better=True)

    def update(self):
        self.report["count"] = len(self.admitted)
        self.set_feature("count", len(self.admitted) / self.num_users)


class Stepping(ma_gym.SchedulingEnv):
    objective = "doubled"

    def reset(self, **kwargs):
        observation, info = super().reset(**kwargs)
        return -observation, info

    def step(self, action):
        observation, reward, terminated, truncated, info = super().step(action)
        info["doubled"] = 2 * info["sum_se"]
        return -observation, 2 * reward, terminated, truncated, info


gym.register("Counting-v0", "lab:Counting")
gym.register("Stepping-v0", Stepping)
gym.register("Dear-v0", "lab:QuietEnv", kwargs={"price": 50, "snr_db": 10})
gym.register("Short-v0", "lab:QuietEnv", max_episode_steps=3)
"""


@pytest.fixture(autouse=True)
def more_tasks(lab):
    lab.write_text(lab.read_text(encoding="utf-8") + OTHERS, encoding="utf-8")


def test_it_trains_evaluates_on_workers_and_renders(capsys):
    quick = ["--num-envs", "8", "--validations", "2", "--validation-drops", "5", "--drops", "3"]
    main(["train", *QUIET, *quick, "--steps", "512", "--out", "run"])
    assert "sum-SE less the price" in capsys.readouterr().out
    agent = agents.load("run")
    assert agent.features[-1] == "loudness" and agent.training["settings"]["price"] == 3

    main(
        [
            "evaluate",
            *QUIET,
            "--policies",
            "zfs",
            "run",
            "--drops",
            "12",
            "--workers",
            "2",
            "--out",
            "out",
        ]
    )
    row = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))[11]
    env = gym.make("Quiet-v0", price=3, **SMALL)
    rewards, info = textbook.finish(baselines.make("zfs"), env, env.reset(seed=11)[0])
    cost = 3 * env.unwrapped.loudness[env.unwrapped.admitted].sum()
    assert cost > 1 and float(row["net_se"]) == pytest.approx(info["sum_se"] - cost)
    assert sum(rewards) == pytest.approx(float(row["net_se"])) and Path("out/net_se.png").exists()

    main(["render", *QUIET, "--policy", "run"])
    with Image.open("episode.gif") as gif:
        assert gif.n_frames >= 1

    with pytest.raises(SystemExit, match="add --env lab:Quiet-v0"):
        main(["train", "--resume", "--out", "run"])
    assert (
        agents.train("run", env="lab:Quiet-v0", resume=True, steps=768).history[-1]["steps"] == 768
    )


@pytest.mark.parametrize("name", ["Quiet-v0", "Counting-v0", "Stepping-v0"])
@pytest.mark.filterwarnings("ignore:The seed . gives drops that evaluation")
def test_the_vector_core_gives_its_episodes(name):
    tiny = {"num_users": 6, "num_modules": 1}
    native = agents.SchedulingVecEnv(f"lab:{name}", 3, **tiny)
    dummy = DummyVecEnv([lambda: gym.make(name, **tiny)] * 3)
    check_env(gym.make(name, **tiny).unwrapped, skip_render_check=True)
    for envs in (native, dummy):
        envs.seed(3)
    assert np.array_equal(native.reset(), dummy.reset())
    for action in np.random.default_rng(0).integers(0, 7, (60, 3)):
        assert data_equivalence(unmonitored(native.step(action)), dummy.step(action), exact=True)


def test_our_register_adds_the_threaded_environment(monkeypatch):
    make_unwrapped("lab:Quiet-v0")
    monkeypatch.setattr("ma_gym.envs.registration.ENTRY_POINTS", {})
    ma_gym.register("Threaded-v0", "lab:Stepping")
    native, sync = (gym.make_vec("Threaded-v0", 2, mode, **SMALL) for mode in (None, "sync"))
    assert type(native).__name__ == "SchedulingVectorEnv"
    assert data_equivalence(native.reset(seed=0), sync.reset(seed=0), exact=True)
    for action in ([1, 24], [2, 0], [24, 3], [0, 0]):
        assert data_equivalence(native.step(action), sync.step(action), exact=True)


def test_its_declarations_reach_the_results():
    options = {"drops": 2, "workers": 1, **SMALL}
    counted = evaluate(["zfs", "round-robin:group_size=1"], env="lab:Counting-v0", **options)
    assert str(next(counted.table(25).columns[0].cells)) == "round-robin:group_size=1"
    doubled = evaluate(["zfs"], env="lab:Stepping-v0", **options).rows[0]
    assert doubled["doubled"] == 2 * doubled["sum_se"]
    preset = evaluate(["zfs"], env="lab:Dear-v0", **options)
    given = evaluate(["zfs"], env="lab:Quiet-v0", price=50, snr_db=10, **options)
    assert preset.mean("zfs", 10, "net_se") == given.mean("zfs", 10, "net_se")


@pytest.mark.filterwarnings("ignore:.*Overriding environment")
def test_rows_of_an_edited_task_are_not_reused(lab):
    options = {"env": "lab:Quiet-v0", "drops": 1, "workers": 1, "out": "out", **SMALL}
    evaluate(["zfs"], **options)
    lab.write_text(lab.read_text(encoding="utf-8").replace("(30, 0)", "(20, 10)"), encoding="utf-8")
    with pytest.raises(FileExistsError, match=r"zfs was at .* in net_se"):
        evaluate(["zfs"], **options)


@pytest.mark.parametrize(
    ("env_id", "message"),
    [
        ("absent:Quiet-v0", "Cannot load the environment absent:Quiet-v0.*No module"),
        ("lab:Loud-v0", "not registered"),
        ("lab:Short-v0", "max_episode_steps"),
    ],
)
def test_an_id_that_cannot_be_used_says_why(env_id, message):
    with pytest.raises(SystemExit, match=message):
        main(["evaluate", "--env", env_id])


def test_mistakes_in_a_task_are_named():
    env = make_unwrapped("lab:Quiet-v0", **SMALL)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="loudness must lie from -1 to 1"):
        env.set_feature("loudness", np.nan)

    class Forgetful(sys.modules["lab"].QuietSettings):
        snr_db: float = 0

    with pytest.warns(UserWarning, match="Forgetful needs @dataclass"):
        Forgetful.from_keywords({})
