"""The module paths of earlier releases. Programs, stored specs and saved models name them."""

import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

# Names of release 77375ee that have changed since, each with its present name.
RENAMED = {"Ledger": "RateHistory", "Slot": "ResourceState", "pour": "weighted_waterfill"}
RENAMED |= {"floors_with": "inverse_gains_with", "Helpers": "WorkerThreads"}

# The bits of a step's outcome, in that release.
_CLOSED, _INVALID, _OUT_OF_STEPS = 1, 2, 4

# Each old path, and the modules that now hold its names.
MOVED = {
    "agents.algorithms": "agents.training.algorithms",
    "agents.checkpoint": "agents.training.checkpoint",
    "agents.cli": "ma_experiments.commands.train",
    "agents.console": "ma_experiments.commands.console",
    "agents.flags": "ma_experiments.commands.flags",
    "agents.imitation": "agents.training.learners.imitation",
    "agents.logs": "agents.training.logs",
    "agents.mix": "agents.training.mix",
    "agents.options": "agents.training.options",
    "agents.policies": "agents.sb3.policies agents.sb3.conversion",
    "agents.priority_policy": "agents.sb3.priority_policy",
    "agents.run": "agents.training.run",
    "agents.run_folder": "agents.training.run_folder",
    "agents.training": "agents.training.trainer",
    "agents.validation": "agents.training.validation",
    "agents.vec_env": "agents.sb3.vec_env",
    "baselines.dbs": "baselines.paper.dbs",
    "baselines.exhaustive": "baselines.yardsticks.exhaustive",
    "baselines.fls": "baselines.paper.fls",
    "baselines.greedy": "baselines.paper.greedy",
    "baselines.rss": "baselines.paper.rss",
    "baselines.scan": "baselines.paper.scan",
    "baselines.scoring": "agents.playing baselines.yardsticks.precoders",
    "baselines.summary": (
        "ma_experiments.evaluation.statistics ma_experiments.evaluation.report.tables"
    ),
    "baselines.sus": "baselines.paper.sus",
    "baselines.swap": "baselines.yardsticks.swap",
    "ma_experiments.commands.leaderboard": "ma_experiments.commands.studies",
    "ma_experiments.commands.shared": "ma_experiments.commands.flags",
    "ma_experiments.cli": "ma_experiments.commands.cli",
    "ma_experiments.evaluation": "ma_experiments.evaluation.comparison",
    "ma_experiments.guard": "ma_experiments.evaluation.guard",
    "ma_experiments.journal": "ma_experiments.evaluation.journal",
    "ma_experiments.leaderboard": "ma_experiments.benchmarking.leaderboard",
    "ma_experiments.plotting": "ma_experiments.evaluation.report.style",
    "ma_experiments.policies": "ma_experiments.evaluation.policies",
    "ma_experiments.result_plots": "ma_experiments.evaluation.report.plots",
    "ma_experiments.results": "ma_experiments.evaluation.results",
    "ma_experiments.runner": "ma_experiments.evaluation.runner",
    "ma_gym.arrays": "ma_gym.common.arrays",
    "ma_gym.batch": "ma_gym.envs.vector.batch ma_gym.envs.vector.stepping",
    "ma_gym.candidates": "ma_gym.precoding.candidates",
    "ma_gym.capacity": "ma_gym.precoding.capacity",
    "ma_gym.channels": "ma_gym.radio.channels",
    "ma_gym.checks": "ma_gym.common.checks",
    "ma_gym.drop": "ma_gym.precoding.drop",
    "ma_gym.elementary": "ma_gym.compiled.elementary",
    "ma_gym.env": "ma_gym.tasks.paper",
    "ma_gym.estimation": "ma_gym.radio.estimation",
    "ma_gym.fair_env": "ma_gym.tasks.fair",
    "ma_gym.fairness": "ma_gym.tasks.fair",
    "ma_gym.files": "ma_gym.common.files",
    "ma_gym.generator": "ma_gym.envs.parts.scene",
    "ma_gym.geometry": "ma_gym.radio.geometry",
    "ma_gym.interference": "ma_gym.precoding.interference",
    "ma_gym.jit": "ma_gym.compiled.jit",
    "ma_gym.lazy": "ma_gym.common.lazy",
    "ma_gym.mobility": "ma_gym.radio.mobility",
    "ma_gym.multipath": "ma_gym.radio.multipath",
    "ma_gym.noisy_env": "ma_gym.tasks.noisy",
    "ma_gym.observation": "ma_gym.envs.observation",
    "ma_gym.products": "ma_gym.compiled.products",
    "ma_gym.rates": "ma_gym.precoding.solution ma_gym.precoding.sinr",
    "ma_gym.reception": "ma_gym.precoding.sinr",
    "ma_gym.registration": "ma_gym.envs.registration ma_gym.envs.task",
    "ma_gym.scenarios": "ma_gym.radio.scenarios",
    "ma_gym.schur": "ma_gym.precoding.schur",
    "ma_gym.seeds": "ma_gym.common.seeds",
    "ma_gym.settings": "ma_gym.envs.settings",
    "ma_gym.slot": "ma_gym.envs.step_kernel ma_gym.envs.parts.resource",
    "ma_gym.text": "ma_gym.common.text",
    "ma_gym.threads": "ma_gym.compiled.threads",
    "ma_gym.vector": "ma_gym.envs.vector.vector_env",
    "ma_gym.viewer": "ma_gym.envs.parts.viewer",
    "ma_gym.waterfilling": "ma_gym.precoding.waterfilling",
    "ma_gym.zero_forcing": "ma_gym.precoding.zero_forcing",
}


def install() -> None:
    """Let `import` find the old paths."""
    sys.meta_path.append(_Importer())


def attributes(package: str) -> Callable[[str], Any]:
    """A `__getattr__` for the old submodules of `package`, or its names from when it was one."""

    def find(name: str) -> Any:
        if f"{package}.{name}" in MOVED:
            return importlib.import_module(f"{package}.{name}")
        is_submodule = name.startswith("_") or importlib.util.find_spec(f"{package}.{name}")
        if package in MOVED and not is_submodule and name in (names := _names(package)):
            return names[name]
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find


class _Importer:
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_names(module.__name__))


def _names(path: str) -> dict[str, Any]:
    names: dict[str, Any] = {}
    for module in map(importlib.import_module, MOVED[path].split()):
        names |= {k: v for k, v in vars(module).items() if k == "__all__" or k[:2] != "__"}
    names |= {old: names[new] for old, new in RENAMED.items() if new in names}
    return names | _retired(path, names)


def _retired(path: str, names: dict[str, Any]) -> dict[str, Any]:
    """The names of `path` that the project itself no longer has a use for."""
    noisy, fair = "ModularMIMOSchedNoisy-v0", "ModularMIMOSchedFair-v0"

    def receive(f: Any, r: Any, rates: Any) -> None:
        names["receive"](f, r, f.size[0] - 1, rates)
        rates[: f.size[0]] = names["link_rates"](rates[: f.size[0]])

    def register_environments() -> None:
        importlib.reload(sys.modules["ma_gym.tasks"])

    def imitate(model: Any, training: Any, env: Any, done: int) -> Iterator[int]:
        progress = names["Progress"](done)
        learner = names["Imitation"](model, training, env, progress, threading.Event())
        while learner.steps_left(training, progress):
            progress.steps += learner.update()
            yield progress.steps

    def fill_error_columns(f: Any, c: Any, trust: float, leakage: float, columns: Any) -> None:
        trusts, leaks = np.full(len(f.gains), trust), leakage * f.gains / f.channels.shape[1]
        names["fill_error_columns"](f, c, names["UserErrors"](trusts, leaks), columns)

    def is_fair(scores: Any) -> bool:
        return "jain_index" in next(iter(scores.values()))[0]

    def vector_env(name: str, env_id: str) -> type:
        return type(name, (names["SchedulingVectorEnv"],), {"env_id": env_id, "__module__": path})

    def tolerant(name: str) -> type:
        """Saved models name this path, and may hold keywords that had no effect."""
        return type(name, (names[name],), {"tolerant": True, "__module__": path})

    match path:
        case "agents.imitation":
            return {"imitate": imitate}
        case "agents.policies":
            return {
                name: tolerant(name)
                for name in ("MaskableScoringPolicy", "ScoringPolicy", "ScoringDQNPolicy")
            }
        case "baselines.summary":
            return {"is_fair": is_fair}
        case "ma_gym.batch":
            return {"Batch": _batch_with_bits(names["Batch"]), "Steps": _Steps}
        case "ma_experiments.commands.leaderboard":
            return {"Options": names["Leaderboard"], "main": names["Leaderboard"].main}
        case "ma_gym.fairness":
            return {"MEASURES": names["FairSchedulingEnv"].measures[2:]}
        case "ma_gym.observation":
            return {"fill_error_columns": fill_error_columns}
        case "ma_gym.registration":
            return {
                "NOISY_ID": noisy,
                "FAIR_ID": fair,
                "register_environments": register_environments,
            }
        case "ma_gym.reception":
            return {"receive": receive}
        case "ma_gym.slot":
            return _slot_functions(names)
        case "ma_gym.vector":
            kinds = {"NoisyVectorEnv": noisy, "FairVectorEnv": fair}
            return {name: vector_env(name, env_id) for name, env_id in kinds.items()}
    return {}


def _slot_functions(names: dict[str, Any]) -> dict[str, Any]:
    """A slot that was opened as `fair` is rewarded with the gain in Σ ln(1 + weight · rate)."""
    plain = names["ResourceState"]
    fair_slot = type("Slot", (plain,), {})

    def open_slot(zf: Any, num_features: int, true_channels: Any, fair: bool) -> Any:
        memory = np.empty(names["memory_needed"](*zf.drop.channels.shape), np.uint8)
        state = names["empty_state"](zf, num_features, true_channels, memory)
        return fair_slot(*state) if fair else state

    def utility(slot: Any) -> Any:
        count = slot.factors.size[0]
        return np.log1p(slot.factors.weights[:count] * slot.rates[:count]).sum()

    def step(slot: Any, action: int, observation: Any, mask: Any) -> Any:
        before = utility(slot)
        gain, *ending, sum_se, served = names["step"](plain(*slot), action, observation, mask)
        reward = utility(slot) - before if isinstance(slot, fair_slot) else gain
        return reward, sum_se, served, _bits(*ending)

    def show(slot: Any, observation: Any, mask: Any) -> Any:
        return names["show"](slot.columns, slot.candidates.allowed, observation, mask)

    bits = {"CLOSED": _CLOSED, "INVALID": _INVALID, "OUT_OF_STEPS": _OUT_OF_STEPS}
    return {"open_slot": open_slot, "step": step, "show": show} | bits


def _bits(terminated: Any, truncated: Any, invalid: Any) -> Any:
    return _CLOSED * terminated + _OUT_OF_STEPS * truncated + _INVALID * invalid


class _Steps(NamedTuple):
    """`Steps`, with each environment's outcome in bits."""

    observations: Any
    masks: Any
    rewards: Any
    sum_se: Any
    num_served: Any
    outcomes: Any

    @property
    def invalid(self) -> Any:
        return self.outcomes & _INVALID > 0


def _batch_with_bits(batch: Any) -> type:
    def converted(method: Any) -> Any:
        def call(*arguments: Any, **keywords: Any) -> _Steps:
            s = method(*arguments, **keywords)
            outcomes = _bits(s.terminated, s.truncated, s.invalid)
            return _Steps(s.observations, s.masks, s.rewards, s.sum_se, s.num_served, outcomes)

        return call

    methods = {"reset": converted(batch.reset), "step": converted(batch.step)}
    return type("Batch", (batch,), methods | {"__module__": "ma_gym.batch"})
