"""Writes what a release stores, for test_release.py to open in every later one.

Run it once, with that release on the path: `PYTHONPATH=RELEASE python write_files.py FOLDER`.
The files are never written again.
"""

import ast
import importlib
import inspect
import json
import os
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from sb3_contrib import MaskablePPO

import agents
import baselines
import ma_experiments

PACKAGES = ("ma_gym", "baselines", "agents", "ma_experiments")
SMALL = {"num_users": 12, "num_modules": 2}
EPISODES = {
    "ModularMIMOSched-v0": ("zfs", {}),
    "ModularMIMOSchedNoisy-v0": ("robust-zfs", {"num_users": 40, "rician_factor_db": 10}),
    "ModularMIMOSchedFair-v0": ("weighted-zfs", {"num_users": 20, "num_slots": 4}),
}


def public_names():
    """Each module's own public names. Those in an `__all__` come with their parameters."""
    root, found = Path(agents.__file__).parents[1], {}
    for path in sorted(path for name in PACKAGES for path in (root / name).rglob("*.py")):
        name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        module, names = importlib.import_module(name), {}
        for node in ast.parse(path.read_bytes()).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                names[node.name] = None
            elif isinstance(node, ast.Assign | ast.AnnAssign):
                stored = [n for n in ast.walk(node) if isinstance(n, ast.Name)]
                names |= {n.id: None for n in stored if isinstance(n.ctx, ast.Store)}
        for key in getattr(module, "__all__", ()):
            value = getattr(module, key)
            takes = callable(value) and not (
                inspect.isclass(value) and issubclass(value, Exception)
            )
            names[key] = list(inspect.signature(value).parameters) if takes else None
        found[name] = {k: v for k, v in names.items() if k[0] != "_" and hasattr(module, k)}
    return found


def record_episode(env_id, policy_name, settings):
    """The second action is a masked one."""
    env, policy = gym.make(env_id, **settings), baselines.make(policy_name)
    observations, actions, rewards, done = [env.reset(seed=7)[0]], [], [], False
    while not done:
        actions.append(actions[0] if len(actions) == 1 else policy(observations[-1], env))
        observation, reward, done, _, info = env.step(actions[-1])
        observations.append(observation)
        rewards.append(reward)
    del info["action_mask"]
    facts = {"spec": env.spec.to_json(), "policy": policy_name, "info": info}
    arrays = {"observations": np.float16(observations), "actions": actions, "rewards": rewards}
    np.savez_compressed(f"{env_id}.npz", facts=json.dumps(facts), **arrays)


def main(folder):
    Path(folder).mkdir()
    os.chdir(folder)
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in public_names().items()]
    Path("names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for env_id, (policy, settings) in EPISODES.items():
        record_episode(env_id, policy, settings)

    fair = {"env": "ModularMIMOSchedFair-v0", "num_slots": 3, **SMALL}
    agents.train("training", steps=256, num_envs=4, validations=2, validation_drops=3, **fair)
    ma_experiments.evaluate(
        ["weighted-zfs", "greedy", "training"], drops=3, workers=1, out="evaluation", **fair
    )
    os.environ["MINARI_DATASETS_PATH"] = str(Path("minari").absolute())
    ma_experiments.export_dataset("weighted-zfs", "mimo/fair-v0", episodes=1, **fair)

    envs = agents.SchedulingVecEnv(num_envs=2, **SMALL)
    model = MaskablePPO(agents.MaskableScoringPolicy, envs, n_steps=32, seed=0).learn(64)
    model.save("model.zip")
    seen = gym.make("ModularMIMOSched-v0", **SMALL).reset(seed=7)[0]
    values = model.policy.predict_values(model.policy.obs_to_tensor(seen)[0])
    outputs = {"action": int(model.predict(seen, deterministic=True)[0]), "value": values.item()}
    Path("model.json").write_text(json.dumps(outputs) + "\n")

    write_with_idle_keywords()
    shutil.rmtree("training/tensorboard")
    for pattern in ("*.png", "*.pdf", ".lock"):
        for path in Path().rglob(pattern):
            path.unlink()


def write_with_idle_keywords():
    """A model and a policy with a `net_arch`, which did nothing, and a width that was not saved."""
    from stable_baselines3 import PPO

    env = gym.make("ModularMIMOSched-v0", **SMALL)
    keywords = {"net_arch": [64, 64], "width": 5}
    model = PPO(agents.ScoringPolicy, env, policy_kwargs=keywords, seed=0)
    model.save("net_arch_model.zip")
    model.policy.save("net_arch_policy.pt")
    value = model.policy.predict_values(model.policy.obs_to_tensor(env.reset(seed=7)[0])[0])
    Path("net_arch.json").write_text(f"{value.item()}\n")


if __name__ == "__main__":
    main(sys.argv[1])
