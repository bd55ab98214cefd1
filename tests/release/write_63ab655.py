"""Writes what release 63ab655 stores, for test_63ab655.py to open in every later one.

Run it once, with that release on the path: `PYTHONPATH=RELEASE python write_63ab655.py FOLDER`.
The files are never written again.
"""

import os
import sys
from pathlib import Path

import gymnasium as gym
import write_749858e
from write_3f48c8d import find, flags, parameters, results, tidy, write_json
from write_749858e import examples, record_episode

import agents
import baselines
import ma_experiments
from ma_gym.wrappers import Residual

NR, HYBRID, TRAFFIC = (f"ModularMIMOSched{name}" for name in ("NR-v1", "Hybrid-v0", "Traffic-v1"))
BUSY = {"num_users": 12, "num_modules": 3, "max_layers": 5, "warmup_slots": 10, "num_slots": 40}
WALKING = {"speed_m_per_s": 0.83, "sounding_period": 5}
SMALL = {"num_users": 20, "num_modules": 6}
EPISODES = {  # Each has an id, a policy, a way to act, and its settings.
    "conventional": (NR, "conventional", "controls", BUSY),
    "walking": (NR, "link-index", "controls", BUSY | WALKING),
    "shipped": (NR, "pretrained-nr-v1", "controls", BUSY | {"traffic": "poisson"}),
    "rzf": (NR, "link-index", "controls", BUSY | {"precoder": "rzf"}),
    "nr_hybrid": (NR, "link-index", "controls", BUSY | {"precoder": "hybrid", "num_subbands": 1}),
    "hybrid": (HYBRID, "pretrained-hybrid", "admissions", SMALL),
    "hybrid_errors": (HYBRID, "beam-zfs", "admissions", SMALL | {"csi_error_db": -15}),
    "module_limit": (HYBRID, "sus", "admissions", SMALL | {"power_limit": "module"}),
}
QUICK = {"env": NR, "validations": 2, "validation_drops": 2, **BUSY}
RUNS = {
    "evolution": {"algo": "evolution", "steps": 2000, "width": 4},
    "per_user": {"algo": "per-user-ppo", "steps": 256, "num_envs": 2, "width": 4},
}
MODELS = {"residual": 0.2, "plain": None}  # The scale of each one's corrections.
BENCHMARK = {"env": TRAFFIC, "rows": ["default", "traffic"], "drops": 3, "workers": 1}
METHODS = {"Shipped": ["pretrained-traffic", "pretrained-traffic-v1"], "EDF": "edf"}
COMMANDS = [
    *(f"{name} --env {NR}" for name in ("train", "evaluate", "tune", "capacity", "dataset")),
    *(f"{name} --env {HYBRID}" for name in ("train", "evaluate", "render")),
    *("benchmark", "hardware", "link-study", "shapes", "leaderboard", "figures", "inspect"),
]
# The members that the docs use, for the class or module that has them.
IN_THE_DOCS = {
    "ma_gym:SchedulingEnv": "fill_slot redraw_future returns_by_user",
    "ma_gym.common.seeds": "as_training_seed",
    "ma_gym.tasks.hybrid": "HybridSchedulingEnv",
    "ma_gym.tasks.nr": "ControlledNREnv",
    "baselines:PriorityPolicy": "controls",
    "ma_experiments:Standings": "latex markdown ratio",
}


def public_names():
    names = write_749858e.public_names()
    for place, members in IN_THE_DOCS.items():
        found = {name: parameters(getattr(find(place), name)) for name in members.split()}
        names[place] = names.get(place, {}) | found
    return names


def write_model(name, scale):
    from stable_baselines3 import PPO

    env = gym.make(NR, **BUSY)
    env = env if scale is None else Residual(env, "conventional", scale)
    keywords = {"n_steps": 64, "policy_kwargs": {"width": 4}, "learning_rate": 0.03, "seed": 0}
    PPO(agents.PriorityScoringPolicy, env, **keywords).learn(128).save(f"{name}.zip")


def main(folder):
    Path(folder).mkdir()
    os.chdir(folder)
    write_json("names.json", public_names())
    write_json("flags.json", {line: flags(line) for line in COMMANDS})
    write_json("examples.json", examples(Path(agents.__file__).parents[1]))
    for name, episode in EPISODES.items():
        record_episode(name, *episode)

    expected = {"policies": list(baselines.NAMES)}
    for name, options in RUNS.items():
        agents.train(name, **QUICK, **options)
        expected[name] = results([name], env=NR, **BUSY)
    for name, scale in MODELS.items():
        write_model(name, scale)
        expected[name] = results([f"sb3:{name}.zip"], env=NR, **BUSY)
    found = ma_experiments.benchmark(METHODS, out="benchmark", slots={"EDF": 1}, **BENCHMARK)
    expected["benchmark"] = {label: list(found.ratio(label)) for label in METHODS}
    write_json("expected.json", expected)
    tidy(Path(__file__))


if __name__ == "__main__":
    main(sys.argv[1])
