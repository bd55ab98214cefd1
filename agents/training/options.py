"""How to train, declared once. The flags of `train.py` derive from here."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import baselines
from agents.index.agent import IndexAgent
from agents.storage import load
from agents.training.mix import Mix
from baselines.link.index import is_linear
from ma_gym.common import checks
from ma_gym.common.seeds import MAX_SEED
from ma_gym.envs.actions import ACTIONS, CONTROLS
from ma_gym.envs.task import Task

PER_USER, EVOLUTION = "per-user-ppo", "evolution"
ALGORITHMS = ("maskable-ppo", "ppo", "a2c", "dqn", PER_USER, EVOLUTION)
PRIORITY_ALGORITHMS = ("ppo", "a2c", PER_USER, EVOLUTION)

_NOISE = math.exp(0.4)
_STEPS_FOR_A_ROUND, _MAX_ROUNDS = 15_000, 10**6  # Of evolution strategies.

# PPO from scratch learns a single slot as well from one pass, in far less time.
_ONE_SLOT_DEFAULTS: dict[str, Any] = {"epochs": 1, "learning_rate": 7e-3}
# These replace the defaults of `Training` when a step is a whole slot.
_PRIORITY_DEFAULTS: dict[str, Any] = {
    "actions": "priorities",
    "algo": "ppo",
    "steps": 600_000,
    "width": 64,
    "learning_rate": 7e-3,
    "gamma": 0.9,
    "gae_lambda": 0.4,
    "validations": 10,
    "validation_drops": 100,
}
# And these replace those for that algorithm.
_PER_USER_DEFAULTS: dict[str, Any] = {
    "algo": PER_USER,
    "steps": 1_200_000,
    "width": 32,
    "learning_rate": 4e-3,
    "gamma": 0.98,
    "gae_lambda": 0.1,
    "epochs": 2,
    "priority_noise": 1.0,
    "evolve_rounds": 0,
}
# And these are all the defaults of that one.
_EVOLUTION_DEFAULTS: dict[str, Any] = {
    "algo": EVOLUTION,
    "steps": 1_600_000,
    "width": 16,
    "validations": 4,
    "validation_drops": 60,
}
# Only the algorithms of Stable-Baselines3 have these.
_OF_GRADIENTS = (
    *("num_envs", "network", "learning_rate", "gamma", "gae_lambda", "priority_noise", "epochs"),
    *("imitate", "imitation_steps", "evolve_rounds"),
)
_WARM_NOISE = 0.25  # A policy that is good already needs no more.


@dataclass(frozen=True, kw_only=True)
class Training(Mix):
    """Everything but the environment that decides which agent comes out."""

    actions: str = "admissions"
    """admissions for one user a step; priorities or controls for one slot. Other defaults follow
    it."""
    algo: str = "maskable-ppo"
    """maskable-ppo, ppo, a2c or dqn. Priorities take ppo or a2c, or with queues per-user-ppo or
    evolution. Controls take evolution."""
    steps: int = 60_000
    """Environment steps to learn from, rounded up to whole rollouts. Evolution counts slots."""
    seed: int = 0
    """Seeds the network and the training drops."""
    num_envs: int = 32
    """Environments stepped together."""
    network: str | None = None
    """Your own network, as module:Class or path/to/file.py:Class."""
    width: int = 16
    """Units in each of the network's layers."""
    learning_rate: float = 3e-3
    """At the start. It falls linearly to zero."""
    gamma: float = 0.5
    """The discount, from one step to the next."""
    gae_lambda: float | None = None
    """The λ of generalised advantage estimation, in ppo and a2c. Unless set, that of SB3."""
    priority_noise: float = _NOISE
    """The standard deviation of the random part of each priority, as training starts."""
    epochs: int = 3
    """PPO's passes over each rollout."""
    start_from: tuple[str, ...] = ()
    """A saved agent to start from. Several become one network, whose scores are their mean."""
    start_rule: str | None = None
    """The rule that evolution starts from: deadline-index, feedback-index, conventional or
    link-index. By default the task's reference."""
    imitate: str | None = None
    """A baseline to imitate first, as a warm start: {baselines}."""
    imitation_steps: int = 50_000
    """Steps of that baseline to learn from."""
    evolve_rounds: int = 0
    """Rounds of evolution strategies, of 400 episodes each, to end with. Only for priorities,
    where there is one for each 15,000 steps unless set."""
    validations: int = 20
    """How many times to validate and write a checkpoint."""
    validation_drops: int = 50
    """The fixed drops on which the best agent is chosen."""
    holdout: float | None = None
    """The share of your own drops to keep out of training: half for validation, and half for the
    closing table. By default 0.2 if there are ten drops or more, and otherwise 0."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "algo", _spelling(self.algo))
        checks.choice("algo", self.algo, ALGORITHMS)
        checks.choice("actions", self.actions, (*ACTIONS, CONTROLS))
        self._check_evolution()
        if self.actions == "priorities":
            checks.choice("algo, with --actions priorities,", self.algo, PRIORITY_ALGORITHMS)
            if self.imitate is not None and self.algo != PER_USER:
                advice = f"it needs --actions admissions, or --algo {PER_USER}"
                raise ValueError(f"--imitate learns admissions: {advice}")
        if self.imitate is not None:
            checks.choice("imitate", self.imitate, baselines.NAMES)
        if self.algo == PER_USER:
            if self.actions != "priorities" or self.network is not None:
                raise ValueError(f"{PER_USER} needs --actions priorities, and the built-in network")
            if self.imitate and not _ranks(self.imitate):
                raise ValueError(f"{PER_USER} imitates rules that give priorities, such as edf")
        is_warm = self.imitate or self.start_from or self.start_rule
        checks.integer("steps", self.steps, 0 if is_warm else 1, 10**12)
        is_one = isinstance(self.start_from, str | os.PathLike)
        given = [self.start_from] if is_one else self.start_from
        object.__setattr__(self, "start_from", tuple(map(str, given)))
        if self.start_from and self.network is not None:
            raise ValueError("--start-from takes agents with the built-in network, not --network")
        checks.integer("seed", self.seed, 0, MAX_SEED)
        checks.integer("num_envs", self.num_envs, 1, 1024)
        checks.integer("width", self.width, 1, 1024)
        checks.number("learning_rate", self.learning_rate, 1e-9, 1)
        checks.number("gamma", self.gamma, 0, 1)
        noise = checks.number("priority_noise", self.priority_noise, 1e-3, 10)
        if noise != _NOISE and self.actions != "priorities":
            raise ValueError("--priority-noise needs --actions priorities")
        if self.gae_lambda is not None:
            checks.number("gae_lambda", self.gae_lambda, 0, 1)
            if self.algo == "dqn":
                raise ValueError("gae_lambda has no effect on dqn")
        checks.integer("epochs", self.epochs, 1, 1000)
        if self.epochs != Training.epochs and "ppo" not in self.algo:
            raise ValueError(f"epochs has no effect on {self.algo}")
        checks.integer("evolve_rounds", self.evolve_rounds, 0, _MAX_ROUNDS)
        if self.evolve_rounds and self.actions != "priorities":
            raise ValueError("--evolve-rounds needs --actions priorities")
        if self.evolve_rounds and self.network is not None:
            raise ValueError("--evolve-rounds moves layers of the built-in network, not of yours")
        checks.integer("imitation_steps", self.imitation_steps, 1, 10**12)
        if self.holdout is not None:
            checks.number("holdout", self.holdout, 0, 1)
        checks.integer("validations", self.validations, 1, 10_000)
        checks.integer("validation_drops", self.validation_drops, 1, 100_000)

    @staticmethod
    def defaults(task: Task, given: Mapping[str, Any]) -> dict[str, Any]:
        """Where the task, or what is `given`, calls for other defaults than those above."""
        own = dict(task.env_type.training_defaults)
        evolving = own.pop(EVOLUTION, None)  # Its defaults, if it is the task's choice.
        admitting = own.pop("admissions", None)  # Likewise, for a start from nothing.
        if _evolves(given, evolving is not None):
            kind, start = task.env_type, {}
            if not given.get("start_from"):
                start["start_rule"] = kind.rivals[0]
            actions = "priorities" if kind.default_actions == ACTIONS[0] else kind.default_actions
            return _EVOLUTION_DEFAULTS | {"actions": actions} | start | (evolving or {})
        fits = not given.get("network") and (not given.get("imitate") or _ranks(given["imitate"]))
        fits = fits and given.get("actions") != "admissions"
        preferred = own.pop("algo", PRIORITY_ALGORITHMS[0])
        algo = _spelling(given.get("algo", preferred if fits else PRIORITY_ALGORITHMS[0]))
        if algo == PER_USER:
            is_warm = given.get("imitate") or given.get("start_from")
            warm = {"priority_noise": _WARM_NOISE} if is_warm else {}
            return _PRIORITY_DEFAULTS | _PER_USER_DEFAULTS | own | warm
        admits = given.get("imitate") or algo not in PRIORITY_ALGORITHMS
        usual = "admissions" if admits else task.env_type.usual_actions
        if given.get("actions", usual) == "admissions":
            usual_start = not any(given.get(name) for name in ("imitate", "start_from", "network"))
            if usual_start and admitting is not None and "ppo" in algo:
                return dict(admitting)
            is_quick = usual_start and "ppo" in algo and not task.env_type.traits.many_slots
            return dict(_ONE_SLOT_DEFAULTS) if is_quick else {}
        defaults = _PRIORITY_DEFAULTS | own | {"algo": algo}
        steps = checks.integer("steps", given.get("steps", defaults["steps"]), 0, 10**12)
        rounds = 0 if given.get("network") else min(steps // _STEPS_FOR_A_ROUND, _MAX_ROUNDS)
        return defaults | {"evolve_rounds": rounds}

    def _check_evolution(self) -> None:
        if self.algo != EVOLUTION:
            if self.actions == CONTROLS or self.start_rule is not None:
                raise ValueError(f"--actions controls and --start-rule need --algo {EVOLUTION}")
            return
        if self.actions == "admissions":
            raise ValueError(f"{EVOLUTION} needs --actions priorities or controls")
        for name in _OF_GRADIENTS:
            if getattr(self, name) != getattr(Training, name):
                raise ValueError(f"{name} has no effect on {EVOLUTION}")
        if self.start_rule is not None:
            if self.start_from:
                raise ValueError("Give --start-rule or --start-from, not both")
            rules = [name for name in baselines.NAMES if is_linear(baselines.make(name))]
            checks.choice("start_rule, on a task with queues,", self.start_rule, rules)

    @property
    def warm_start_steps(self) -> int:
        """The steps of imitation, which come before `steps` on the same axis."""
        return self.imitation_steps if self.imitate else 0

    @property
    def total_steps(self) -> int:
        """Imitation and reinforcement learning together."""
        return self.warm_start_steps + self.steps


def _evolves(given: Mapping[str, Any], is_preferred: bool) -> bool:
    """Whether the run is one of `EVOLUTION`. The other algorithms' flags ask for one of those."""
    if "algo" in given:
        return _spelling(given["algo"]) == EVOLUTION
    if given.get("start_rule") or given.get("actions") == CONTROLS:
        return True
    if start := given.get("start_from"):
        first = start if isinstance(start, str | os.PathLike) else start[0]
        return isinstance(load(first), IndexAgent)
    has_gradients = any(given.get(name) is not None for name in _OF_GRADIENTS)
    return is_preferred and not has_gradients and given.get("actions") != "admissions"


def _ranks(name: str) -> bool:
    """Whether the baseline of this name gives priorities."""
    return name in baselines.NAMES and isinstance(baselines.make(name), baselines.PriorityPolicy)


def _spelling(algo: str) -> str:
    """SB3's own spellings, such as MaskablePPO, name the same algorithms."""
    return str(algo).lower().replace("_", "-").replace("maskableppo", "maskable-ppo")
