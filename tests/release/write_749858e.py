"""Writes what release 749858e stores, for test_749858e.py to open in every later one.

Run it once, with that release on the path: `PYTHONPATH=RELEASE python write_749858e.py FOLDER`.
The files are never written again.
"""

import contextlib
import json
import os
import re
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from write_3f48c8d import WITH_ALL, find, flags, load_policy, parameters, results, tidy, write_json

import agents
import baselines
import ma_experiments
from ma_gym.wrappers import PriorityActions

PROGRAM = Path(__file__).parent / "programs" / "pinned_nr_lab.py"
PAPER, TRAFFIC, NR = (f"ModularMIMOSched{name}" for name in ("-v0", "Traffic-v1", "NR-v0"))
BUSY = {"num_users": 12, "num_modules": 2, "snr_db": 40, "num_slots": 30}
BUSY_NR = {"num_users": 12, "num_modules": 3, "max_layers": 5, "num_slots": 45}
FACADE = {"num_modules": 4, "module_rows": 2, "grid_rows": 2, "grid_spacing_m": (0.4, 0.3)}
FACADE |= {"height_m": 10, "downtilt_deg": 12, "element_pattern": "tr38901", "user_height_m": 1.5}
WALKING = {"speed_m_per_s": 0.83, "olla_start_db": 3}
EPISODES = {  # Each has an id, a policy, a way to act, and its settings.
    "traffic": (TRAFFIC, "pretrained-traffic-v1", "priorities", BUSY),
    "traffic_admissions": (TRAFFIC, "deadline-index", "admissions", BUSY),
    "traffic_subbands": (TRAFFIC, "edf", "priorities", BUSY | {"num_subbands": 2}),
    "traffic_nr_link": (TRAFFIC, "m-lwdf", "priorities", BUSY | {"link": "nr"}),
    "nr_standing": (NR, "feedback-index", "priorities", BUSY_NR),
    "nr_walking": (NR, "pretrained-nr", "priorities", BUSY_NR | WALKING),
    "nr_admissions": (NR, "edf", "admissions", BUSY_NR | {"num_slots": 25}),
    "nr_facade": (NR, "deadline-index", "priorities", BUSY_NR | FACADE),
    "facade": (PAPER, "sus", "admissions", FACADE | {"num_users": 20, "visible_share": 0.5}),
}
SWEEP = {"env": NR, "sweep": ("bler_target", [0.01, 0.1]), "workers": 1, **BUSY_NR}
SWEPT = ["feedback-index", "pretrained-nr"]
OWN_STAGES = {"channel_model": "pinned_nr_lab:channels", "link": "pinned_nr_lab:rates"}
OWN_CODE = {  # The policies and the keywords of `evaluate`.
    "declared": (None, {"env": "pinned_nr_lab:PinnedDeclared-v0", **BUSY_NR}),
    "charged": (["edf"], {"env": "pinned_nr_lab:PinnedCharged-v0", **BUSY_NR}),
    "parts": (["zfs"], {"env": "pinned_nr_lab:PinnedFromParts-v0", "num_users": 12}),
    "stages": (["pinned_nr_lab:Shortest"], {"env": TRAFFIC, **BUSY, **OWN_STAGES}),
}
COMMANDS = [
    *(f"{name} --env {NR}" for name in ("train", "evaluate", "tune", "capacity", "render")),
    *("link-study", "shapes", "leaderboard", "inspect"),
]
# The members that the docs use, for the class or module that has them.
IN_THE_DOCS = {
    "ma_gym:SchedulingEnv": "allocation forfeit heights network_features parts pending_feature "
    "training_defaults",
    "ma_gym:Drop": "check_unchanged heights num_subbands queues replace rule_parameters subband "
    "with_queues without_weights",
    "ma_gym:Settings": "changed record",
    "ma_gym:ZeroForcing": "clear expected_sinr inverse_gram residual_gain",
    "ma_gym.tasks.nr": "NRSchedulingEnv",
    "baselines:PriorityPolicy": "ranking",
}


def public_names():
    names = {place: list(find(place).__all__) for place in (*WITH_ALL, "ma_gym.link")}
    names |= {place: members.split() for place, members in IN_THE_DOCS.items()}
    return {
        place: {name: parameters(getattr(find(place), name)) for name in members}
        for place, members in names.items()
    }


def examples(root):
    """The blocks of Python on each page of the docs that has any."""
    paths = [root / "README.md", *sorted(root.glob("docs/**/*.md"))]
    texts = {path.relative_to(root).as_posix(): path.read_text(encoding="utf-8") for path in paths}
    found = {page: re.findall(r"```python\n(.*?)```", text, re.S) for page, text in texts.items()}
    return {page: blocks for page, blocks in found.items() if blocks}


def record_episode(name, env_id, policy_name, way, settings):
    env, policy = gym.make(env_id, **settings), load_policy(policy_name)
    env = PriorityActions(env) if way == "priorities" else env
    observations, actions, rewards, done = [env.reset(seed=7)[0]], [], [], False
    while not done:
        actions.append(policy(observations[-1], env))
        observation, reward, terminated, truncated, info = env.step(actions[-1])
        observations.append(observation)
        rewards.append(reward)
        done = terminated or truncated
    del info["action_mask"]
    facts = {"spec": env.spec.to_json(), "policy": policy_name, "way": way, "info": info}
    arrays = {"observations": np.float16(observations), "actions": actions, "rewards": rewards}
    np.savez_compressed(f"{name}.npz", facts=json.dumps(facts), **arrays)


def write_half_a_sweep():
    def interrupt(done, total):
        if done >= total // 2:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        ma_experiments.evaluate(SWEPT, drops=12, out="sweep", progress=interrupt, **SWEEP)


def main(folder):
    Path(folder).mkdir()
    shutil.copy(PROGRAM, folder)
    os.chdir(folder)
    write_json("names.json", public_names())
    write_json("flags.json", {line: flags(line) for line in COMMANDS})
    write_json("examples.json", examples(Path(agents.__file__).parents[1]))
    for name, episode in EPISODES.items():
        record_episode(name, *episode)

    quick = {"num_envs": 2, "width": 4, "validations": 2, "validation_drops": 2}
    agents.train("agent", env=NR, steps=256, **quick, **BUSY_NR)
    write_half_a_sweep()
    expected = {"policies": list(baselines.NAMES), "agent": results(["agent"], env=NR, **BUSY_NR)}
    expected |= {name: results(names, **keywords) for name, (names, keywords) in OWN_CODE.items()}
    write_json("expected.json", expected)
    tidy(PROGRAM)


if __name__ == "__main__":
    main(sys.argv[1])
