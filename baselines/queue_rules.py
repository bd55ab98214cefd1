"""Rules for queues with deadlines. Each gives weights, and the same greedy selection follows.

D is the age of a user's oldest frame, this slot included, and τ its deadline. R̄ is the user's
average rate, and r its typical rate at an equal share of power. The defaults come from
`ma-gym tune`. A task can have other tuned values, which `tuned.py` has.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from baselines.priority import PriorityPolicy, admit_by_priority
from baselines.scheduler import Scheduler
from baselines.tuned import parameters_on
from ma_gym import Drop, ZeroForcing
from ma_gym.common import checks
from ma_gym.common.arrays import Floats
from ma_gym.common.released_parameters import takes_released_names
from ma_gym.compiled.jit import kernel
from ma_gym.precoding.drop import Queues
from ma_gym.selection.priority import within_bounds


class Tuned(float):
    """A parameter that was not set, and so takes the value tuned for the task being played.

    As a number, it is the value for a task that has no other.
    """

    def __repr__(self) -> str:
        return "<tuned for each task>"


@dataclass(eq=False)
class QueueRule(PriorityPolicy, Scheduler):
    """A subclass has its parameters as fields. Its kernel takes them in `tunable`'s order."""

    weighted = True
    rank: ClassVar[Any]  # It writes the log-weight of each user who waits.

    name: ClassVar[str]  # As in `baselines.make`.

    def __post_init__(self) -> None:
        for name, (lowest, _) in self.tunable.items():
            if isinstance(getattr(self, name), Tuned):  # A subclass may set it, and not as a field.
                setattr(self, name, getattr(type(self), name))
            if not isinstance(value := getattr(self, name), Tuned):
                setattr(self, name, checks.number(name, value, 1e-6 if lowest > 0 else -100, 100))

    def parameters(self, tuned: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
        """Its parameters on a task whose rules were `tuned` so. Those that you set always hold.

        A parameter that was not tuned for this rule has the value tuned for the rule's parent.
        """
        found: dict[str, float] = {}
        for kind in reversed(type(self).__mro__):
            found |= tuned.get(vars(kind).get("name", ""), {})
        values = ((name, getattr(self, name)) for name in self.tunable)
        return {k: float(found.get(k, v) if isinstance(v, Tuned) else v) for k, v in values}

    def parameters_in(self, env: Any) -> dict[str, float]:
        """Its parameters in this environment."""
        return self.parameters(parameters_on(env.unwrapped.parts.time_steps))

    def log_weights(self, drop: Drop) -> Floats:
        """(K,) −inf for a user who is not to be served."""
        if drop.queues is None:
            advice = "ranks queues, and this drop has none: it selects as weighted-zfs does"
            warnings.warn(f"{type(self).__name__} {advice}", stacklevel=1)
            return np.log(drop.weights)
        out = np.full(drop.num_users, -np.inf)
        tuned = vars(drop).get("rule_parameters") or parameters_on(drop)
        self.rank(drop.queues, out, *self.parameters(tuned).values())
        return out

    def priorities(self, observation: Any, env: Any) -> NDArray[np.float32]:
        """(K,) its log-weights, within the action space: −5 stands for "not to be served"."""
        return within_bounds(self.ranking(observation, env))

    def ranking(self, observation: Any, env: Any) -> Floats:
        return self.log_weights(env.unwrapped.drop)

    def plan(self, observation: Any, env: Any) -> ZeroForcing:
        kind: Any = Scheduler if self.has_own("extend", "select") else PriorityPolicy
        return kind.plan(self, observation, env)

    def extend(self, zf: ZeroForcing) -> None:
        if self.has_own("priorities", "ranking"):
            advice = "need an environment, so they have no effect directly on a drop"
            warnings.warn(f"The priorities of {type(self).__name__} {advice}", stacklevel=1)
        admit_by_priority(zf, self.log_weights(zf.drop))


@kernel
def _lateness(q: Queues, k: int) -> float:
    """D / τ."""
    return (q.deadline + 1 - q.slots_left[k]) / q.deadline


@kernel
def _need(q: Queues, k: int) -> float:
    """The rate that just meets the deadline, over r; at most 3, as more is hopeless anyway."""
    return min(q.oldest[k] / (q.slots_left[k] * q.typical_rates[k]), 3.0)


@dataclass(eq=False)
class MaxWeight(QueueRule):
    """The backlog."""

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats) -> None:
        for k in q.users:
            out[k] = math.log(q.backlog[k])


@dataclass(eq=False)
class ProportionalFair(QueueRule):
    """1 / (R̄ + `floor`)."""

    floor: float = Tuned(89.8)
    name: ClassVar = "proportional-fair"
    tunable: ClassVar = {"floor": (0.01, 100)}

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats, floor: float) -> None:
        for k in q.users:
            out[k] = -math.log(q.average_rates[k] + floor)


@dataclass(eq=False)
class MLWDF(QueueRule):
    """(D / τ)^`urgency` / (R̄ + `floor`): modified largest weighted delay first."""

    urgency: float = Tuned(0.431)
    floor: float = Tuned(23.2)
    name: ClassVar = "m-lwdf"
    tunable: ClassVar = {"urgency": (0.05, 3), "floor": (0.01, 100)}

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats, urgency: float, floor: float) -> None:
        for k in q.users:
            out[k] = urgency * math.log(_lateness(q, k)) - math.log(q.average_rates[k] + floor)


@dataclass(eq=False)
class LogRule(QueueRule):
    """ln(1 + `offset` + `urgency` D / τ) / r^`equality`."""

    urgency: float = Tuned(0.661)
    offset: float = Tuned(0.121)
    equality: float = Tuned(0.439)
    name: ClassVar = "log-rule"
    tunable: ClassVar = {"urgency": (0.05, 20), "offset": (0.001, 10), "equality": (0, 2)}

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats, urgency: float, offset: float, equality: float) -> None:
        for k in q.users:
            weight = math.log1p(offset + urgency * _lateness(q, k))
            out[k] = math.log(weight) - equality * math.log(q.typical_rates[k])


@dataclass(eq=False)
class ExpRule(QueueRule):
    """exp(x / (1 + √(the mean of x))) / r^`equality`, with x = `urgency` D / τ."""

    urgency: float = Tuned(4.56)
    equality: float = Tuned(0.832)
    name: ClassVar = "exp-rule"
    tunable: ClassVar = {"urgency": (0.05, 20), "equality": (0, 2)}

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats, urgency: float, equality: float) -> None:
        mean = 0.0
        for k in q.users:
            mean += urgency * _lateness(q, k) / len(q.users)
        for k in q.users:
            exponent = urgency * _lateness(q, k) / (1 + math.sqrt(mean))
            out[k] = exponent - equality * math.log(q.typical_rates[k])


@dataclass(eq=False)
class EDF(QueueRule):
    """1 / slots left^`urgency`: earliest deadline first."""

    urgency: float = Tuned(0.783)
    name: ClassVar = "edf"
    tunable: ClassVar = {"urgency": (0.05, 3)}

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats, urgency: float) -> None:
        for k in q.users:
            out[k] = -urgency * math.log(q.slots_left[k])


@takes_released_names
@dataclass(eq=False)
class DeadlineIndex(QueueRule):
    """(1 + crowding)^`sharing` · exp(`need` · need) / (bits left^`finishing` · slots
    left^`urgency` · r^`equality`), where need is the bits left for each slot left, over r.

    It gives up a frame whose bits for each slot left are over `cutoff` · r^`reach` / (slots
    left^`caution` · (1 + crowding)^`crowding` · (the mean need)^`strain`).

    Four more terms are off by default. The index is multiplied by (1 + conflict)^`conflict` and
    exp(`finality` / slots left). The limit is divided by (1 + rush)^`yielding` and by
    (the users waiting / 30)^`reserve`.
    """

    finishing: float = Tuned(0.785)
    urgency: float = Tuned(0.42)
    equality: float = Tuned(0.297)
    sharing: float = Tuned(0.926)
    need: float = Tuned(1.23)
    cutoff: float = Tuned(2.23)
    reach: float = Tuned(0.931)
    caution: float = Tuned(-0.0219)
    crowding: float = Tuned(0.737)
    strain: float = Tuned(0.295)
    conflict: float = Tuned(0)
    finality: float = Tuned(0)
    yielding: float = Tuned(0)
    reserve: float = Tuned(0)
    name: ClassVar = "deadline-index"
    tunable: ClassVar = {
        "finishing": (-1, 1.5),
        "urgency": (-0.5, 2),
        "equality": (-0.5, 2),
        "sharing": (-1, 3),
        "need": (-1, 3),
        "cutoff": (1, 10),
        "reach": (0, 1.5),
        "caution": (-0.3, 0.7),
        "crowding": (-0.5, 1.5),
        "strain": (-0.5, 1.5),
        "conflict": (-1.5, 1.5),
        "finality": (-2, 2),
        "yielding": (-0.7, 0.7),
        "reserve": (-0.7, 0.7),
    }

    @staticmethod
    @kernel
    def rank(
        q: Queues,
        out: Floats,
        finishing: float,
        urgency: float,
        equality: float,
        sharing: float,
        need: float,
        cutoff: float,
        reach: float,
        caution: float,
        crowding: float,
        strain: float,
        conflict: float,
        finality: float,
        yielding: float,
        reserve: float,
    ) -> None:
        load = 1e-9
        for k in q.users:
            load += _need(q, k) / len(q.users)
        for k in q.users:
            bits, slots = math.log(q.oldest[k]), math.log(q.slots_left[k])
            rate, crowded = math.log(q.typical_rates[k]), math.log1p(q.crowding[k])
            limit = reach * rate - caution * slots - crowding * crowded - strain * math.log(load)
            limit -= yielding * math.log1p(q.rush[k]) + reserve * math.log(len(q.users) / 30)
            if bits - slots <= math.log(cutoff) + limit:
                index = -finishing * bits - urgency * slots - equality * rate
                out[k] = index + sharing * crowded + need * _need(q, k)
                out[k] += conflict * math.log1p(q.conflict[k]) + finality / q.slots_left[k]
