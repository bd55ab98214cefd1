"""Writes what release 3f48c8d stores, for test_3f48c8d.py to open in every later one.

Run it once, with that release on the path: `PYTHONPATH=RELEASE python write_3f48c8d.py FOLDER`.
The files are never written again.
"""

import contextlib
import importlib
import inspect
import io
import json
import os
import re
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import agents
import baselines
import ma_experiments
from ma_experiments.commands.cli import main as command
from ma_gym.wrappers import PriorityActions

PROGRAM = Path(__file__).parent / "programs" / "pinned_lab.py"
TRAFFIC = "ModularMIMOSchedTraffic-v0"
BUSY = {"num_users": 12, "num_modules": 2, "snr_db": 40, "num_slots": 20}
SMALL = {"num_users": 12, "num_modules": 2}
SWEEP = {"env": TRAFFIC, "sweep": ("bitrate_bps", [2e7, 3e7]), "workers": 1, **BUSY}
SWEPT = ["deadline-index", "edf", "pretrained-traffic"]
OWN_TASKS = {
    "pinned_lab:PinnedShifts-v0": {"csi_error_db": -15},
    "pinned_lab:PinnedDoubled-v0": {},
    "ModularMIMOSched-v0": {"precoder": "rzf"},
}
OWN_POLICIES = [f"pinned_lab:{name}" for name in ("StrongestFirst", "Rising", "by_surplus")]
EPISODES = {  # Each has a policy, a way to act, and its settings.
    "xr": ("deadline-index", "admissions", {}),
    "priorities": ("pretrained-traffic", "priorities", {}),
    "poisson": ("edf", "priorities", {"traffic": "poisson", "precoder": "rzf", "margin_db": 0.3}),
    "errors": ("m-lwdf", "priorities", {"csi_error_db": -15, "speed_m_per_s": 30}),
    "trace": ("exp-rule", "admissions", {"trace": [[k % 5, k / 1e3, 4e5] for k in range(15)]}),
}
COMMANDS = {  # Each with the ids whose settings it takes as flags.
    "train": ["ModularMIMOSched-v0", TRAFFIC],
    "evaluate": ["ModularMIMOSchedFair-v0", TRAFFIC],
    **{name: [TRAFFIC] for name in ("tune", "capacity", "render", "dataset")},
    **{name: [None] for name in ("figures", "leaderboard", "inspect")},
}
WITH_ALL = [
    *("agents", "baselines", "ma_experiments", "ma_experiments.paper", "ma_gym"),
    *("ma_gym.precoding.interference", "ma_gym.tasks.traffic", "ma_gym.wrappers"),
]
# The members that the docs use, for the class or module that has them.
IN_THE_DOCS = {
    "ma_gym": "SchedulingEnv wrappers",
    "ma_gym:SchedulingEnv": (
        "action_masks admitted channels configure draw_panel drop measures mix next_slot "
        "not_in_table not_ranked objective open_slot own_features positions rates rivals "
        "set_feature settings_type shipped_agent solution start_episode sum_se trade_off "
        "true_channels update usual_actions worth yardsticks"
    ),
    "ma_gym.tasks.fair:FairSchedulingEnv": "average_rates",
    "ma_gym.tasks.traffic:TrafficSchedulingEnv": "backlog_bits bit_counts slots_left",
    "ma_gym:ModularArray": "collocated sparse",
    "ma_gym:ZeroForcing": "admit solution sum_se sum_se_with",
    "baselines:Scheduler": "extend schedule select weighted",
    "baselines:PriorityPolicy": "priorities",
    "agents:Agent": "predict",
    "agents:PriorityAgent": "predict priorities",
    "ma_experiments:Results": "mean percent_above reused",
}


def find(place):
    module, _, name = place.partition(":")
    found = importlib.import_module(module)
    return getattr(found, name) if name else found


def parameters(value):
    """Those that a caller can name, or None for what is not called."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    every = inspect.signature(value).parameters.values()
    return [p.name for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def public_names():
    names = {place: list(find(place).__all__) for place in WITH_ALL}
    for place, members in IN_THE_DOCS.items():
        names.setdefault(place, []).extend(members.split())
    return {
        place: {name: parameters(getattr(find(place), name)) for name in members}
        for place, members in names.items()
    }


def flags(arguments):
    """Those that the help of a command lists."""
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        command([*arguments.split(), "--help"])
    return sorted(set(re.findall(r"^\W{0,3}(--[a-z][a-z-]*[a-z])", text.getvalue(), re.M)))


def load_policy(name):
    return baselines.make(name) if name in baselines.NAMES else agents.load(name)


def record_episode(name, policy_name, way, settings):
    env, policy = gym.make(TRAFFIC, **BUSY, **settings), load_policy(policy_name)
    env = PriorityActions(env) if way == "priorities" else env
    observations, actions, rewards, done = [env.reset(seed=7)[0]], [], [], False
    while not done:
        actions.append(policy(observations[-1], env))
        observation, reward, done, _, info = env.step(actions[-1])
        observations.append(observation)
        rewards.append(reward)
    del info["action_mask"]
    facts = {"spec": env.spec.to_json(), "policy": policy_name, "way": way, "info": info}
    arrays = {"observations": np.float16(observations), "actions": actions, "rewards": rewards}
    np.savez_compressed(f"{name}.npz", facts=json.dumps(facts), **arrays)


def results(policies, **keywords):
    rows = ma_experiments.evaluate(policies, drops=2, workers=1, **keywords).rows
    return [{name: row[name] for name in row if name != "seconds"} for row in rows]


def busy_observation():
    env = PriorityActions(gym.make(TRAFFIC, **BUSY))
    env.reset(seed=7)
    return [env.step(np.zeros(12))[0] for _ in range(9)][-1]


def write_half_a_sweep():
    def interrupt(done, total):
        if done >= total // 2:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        ma_experiments.evaluate(SWEPT, drops=12, out="sweep", progress=interrupt, **SWEEP)


def write_model():
    from stable_baselines3 import PPO

    envs = agents.SchedulingVecEnv(TRAFFIC, 2, actions="priorities", **BUSY)
    keywords = {"n_steps": 32, "policy_kwargs": {"width": 4}, "learning_rate": 0.03, "seed": 0}
    model = PPO(agents.PriorityScoringPolicy, envs, **keywords).learn(64)
    model.save("model.zip")
    return model.predict(busy_observation(), deterministic=True)[0].tolist()


def write_json(path, record):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items()]
    Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def tidy(program):
    """Remove from the current folder what is not to be pinned."""
    for pattern in ("tensorboard", "__pycache__"):
        for path in list(Path().rglob(pattern)):
            shutil.rmtree(path)
    for pattern in ("*.png", "*.pdf", ".lock", program.name):
        for path in Path().rglob(pattern):
            path.unlink()


def main(folder):
    Path(folder).mkdir()
    shutil.copy(PROGRAM, folder)
    os.chdir(folder)
    write_json("names.json", public_names())
    lines = [f"{name} --env {i}" if i else name for name, ids in COMMANDS.items() for i in ids]
    write_json("flags.json", {line: flags(line) for line in lines})
    for name, episode in EPISODES.items():
        record_episode(name, *episode)

    quick = {"num_envs": 2, "width": 4, "validations": 2, "validation_drops": 3}
    agents.train("version2", env=TRAFFIC, steps=256, evolve_rounds=0, **quick, **BUSY)
    agents.train("version3", network="pinned_lab:Network", steps=128, **quick, **SMALL)
    write_half_a_sweep()
    expected = {
        "policies": list(baselines.NAMES),
        "model": write_model(),
        "sb3": results(["sb3:model.zip"], env=TRAFFIC, **BUSY),
        "version2": results(["version2"], env=TRAFFIC, **BUSY),
        "version3": results(["version3:network=pinned_lab:Network"], **SMALL),
    }
    for env_id, settings in OWN_TASKS.items():
        expected[env_id] = results(["zfs", *OWN_POLICIES], env=env_id, **SMALL, **settings)
    write_json("expected.json", expected)
    tidy(PROGRAM)


if __name__ == "__main__":
    main(sys.argv[1])
