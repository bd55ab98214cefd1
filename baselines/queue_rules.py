"""Rules for queues with deadlines. Each gives weights, and the same greedy selection follows.

D is the age of a user's oldest frame, this slot included, and τ its deadline. R̄ is the user's
average rate, and r its typical rate at an equal share of power. The defaults come from
`ma-gym tune`. A task can have other tuned values, which `tuned.py` has.
"""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from baselines.priority import PriorityPolicy
from baselines.scheduler import Scheduler
from baselines.tuned import parameters_on
from ma_gym import Drop, ZeroForcing
from ma_gym.common import checks
from ma_gym.common.arrays import Floats
from ma_gym.common.released_parameters import takes_released_names
from ma_gym.compiled.jit import kernel
from ma_gym.precoding.drop import Queues
from ma_gym.selection.priority import admit_by_priority, within_bounds


class Tuned(float):
    """A parameter that was not set, and so takes the value tuned for the task being played.

    As a number, it is the value for a task that has no other. `search` is the range to tune in.
    """

    search: tuple[float, float]

    def __new__(cls, value: float, search: tuple[float, float] = (-100, 100)) -> Self:
        tuned = super().__new__(cls, value)
        tuned.search = search
        return tuned

    def __repr__(self) -> str:
        return "<tuned for each task>"


@dataclass(eq=False)
class QueueRule(PriorityPolicy, Scheduler):
    """A subclass has its parameters as `Tuned` fields. Its kernel `rank` takes `arguments`."""

    weighted = True
    rank: ClassVar[Any]  # It writes the log-weight of each user who waits.
    name: ClassVar[str]  # As in `baselines.make`.
    _names: ClassVar[list[str]]  # Those of its parents, and then its own.

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._names = [vars(kind)["name"] for kind in cls.__mro__[::-1] if "name" in vars(kind)]
        ranges = {name: v.search for name, v in vars(cls).items() if isinstance(v, Tuned)}
        if ranges and "tunable" not in vars(cls):
            cls.tunable = cls.tunable | ranges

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
        for rule in self._names:
            found |= tuned.get(rule, {})
        values = ((name, getattr(self, name)) for name in self.tunable)
        return {k: float(found.get(k, v) if isinstance(v, Tuned) else v) for k, v in values}

    def parameters_in(self, env: Any) -> dict[str, float]:
        """Its parameters in this environment."""
        return self.parameters(parameters_on(env.unwrapped.parts.time_steps))

    def arguments(self, parameters: Mapping[str, float]) -> Iterable[Any]:
        """What `rank` takes after the queues and its output. By default, the fields in order."""
        return parameters.values()

    def log_weights(self, drop: Drop) -> Floats:
        """(K,) −inf for a user who is not to be served."""
        if drop.queues is None:
            advice = "ranks queues, and this drop has none: it selects as weighted-zfs does"
            warnings.warn(f"{type(self).__name__} {advice}", stacklevel=1)
            return np.log(drop.weights)
        out = np.full(drop.num_users, -np.inf)
        tuned = vars(drop).get("rule_parameters") or parameters_on(drop)
        self.rank(drop.queues, out, *self.arguments(self.parameters(tuned)))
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

    floor: float = Tuned(89.8, search=(0.01, 100))
    name: ClassVar = "proportional-fair"

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats, floor: float) -> None:
        for k in q.users:
            out[k] = -math.log(q.average_rates[k] + floor)


@dataclass(eq=False)
class MLWDF(QueueRule):
    """(D / τ)^`urgency` / (R̄ + `floor`): modified largest weighted delay first."""

    urgency: float = Tuned(0.431, search=(0.05, 3))
    floor: float = Tuned(23.2, search=(0.01, 100))
    name: ClassVar = "m-lwdf"

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats, urgency: float, floor: float) -> None:
        for k in q.users:
            out[k] = urgency * math.log(_lateness(q, k)) - math.log(q.average_rates[k] + floor)


@dataclass(eq=False)
class LogRule(QueueRule):
    """ln(1 + `offset` + `urgency` D / τ) / r^`equality`."""

    urgency: float = Tuned(0.661, search=(0.05, 20))
    offset: float = Tuned(0.121, search=(0.001, 10))
    equality: float = Tuned(0.439, search=(0, 2))
    name: ClassVar = "log-rule"

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats, urgency: float, offset: float, equality: float) -> None:
        for k in q.users:
            weight = math.log1p(offset + urgency * _lateness(q, k))
            out[k] = math.log(weight) - equality * math.log(q.typical_rates[k])


@dataclass(eq=False)
class ExpRule(QueueRule):
    """exp(x / (1 + √(the mean of x))) / r^`equality`, with x = `urgency` D / τ."""

    urgency: float = Tuned(4.56, search=(0.05, 20))
    equality: float = Tuned(0.832, search=(0, 2))
    name: ClassVar = "exp-rule"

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

    urgency: float = Tuned(0.783, search=(0.05, 3))
    name: ClassVar = "edf"

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats, urgency: float) -> None:
        for k in q.users:
            out[k] = -urgency * math.log(q.slots_left[k])


class IndexWeights(NamedTuple):
    """`DeadlineIndex` as two weighted sums: the logarithms of its index, and of its limit.

    Each weight is named for its sum and for the feature that it weighs, as in `link-index`.
    """

    priority_size: float  # ln(the bits left of the oldest frame)
    priority_time: float  # ln(its slots left)
    priority_rate: float  # ln(r)
    priority_crowding: float  # ln(1 + crowding)
    priority_need: float  # the need
    priority_conflict: float  # ln(1 + conflict)
    priority_finality: float  # 1 / slots left
    limit_bias: float  # 1
    limit_rate: float
    limit_time: float
    limit_crowding: float
    limit_load: float  # ln(the mean need)
    limit_rush: float  # ln(1 + rush)
    limit_waiting: float  # ln(the users who wait / 30)


def index_weights(parameters: Mapping[str, float]) -> IndexWeights:
    """The weights that the parameters of `DeadlineIndex` stand for."""
    return IndexWeights(
        priority_size=-parameters["finishing"],
        priority_time=-parameters["urgency"],
        priority_rate=-parameters["equality"],
        priority_crowding=parameters["sharing"],
        priority_need=parameters["need"],
        priority_conflict=parameters["conflict"],
        priority_finality=parameters["finality"],
        limit_bias=math.log(parameters["cutoff"]),
        limit_rate=parameters["reach"],
        limit_time=-parameters["caution"],
        limit_crowding=-parameters["crowding"],
        limit_load=-parameters["strain"],
        limit_rush=-parameters["yielding"],
        limit_waiting=-parameters["reserve"],
    )


@kernel
def rank_by_index(q: Queues, out: Floats, w: IndexWeights) -> None:
    """Write into the (K,) `out` the log-weight of each user whose frame is not given up."""
    mean_need = 1e-9
    for k in q.users:
        mean_need += _need(q, k) / len(q.users)
    for k in q.users:
        size, time = math.log(q.oldest[k]), math.log(q.slots_left[k])
        rate, crowding = math.log(q.typical_rates[k]), math.log1p(q.crowding[k])
        limit = w.limit_rate * rate + w.limit_time * time + w.limit_crowding * crowding
        limit += w.limit_load * math.log(mean_need)
        waiting = math.log(len(q.users) / 30)
        limit += w.limit_rush * math.log1p(q.rush[k]) + w.limit_waiting * waiting
        if size - time <= w.limit_bias + limit:
            index = w.priority_size * size + w.priority_time * time + w.priority_rate * rate
            out[k] = index + w.priority_crowding * crowding + w.priority_need * _need(q, k)
            conflict = math.log1p(q.conflict[k])
            out[k] += w.priority_conflict * conflict + w.priority_finality / q.slots_left[k]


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

    finishing: float = Tuned(0.785, search=(-1, 1.5))
    urgency: float = Tuned(0.42, search=(-0.5, 2))
    equality: float = Tuned(0.297, search=(-0.5, 2))
    sharing: float = Tuned(0.926, search=(-1, 3))
    need: float = Tuned(1.23, search=(-1, 3))
    cutoff: float = Tuned(2.23, search=(1, 10))
    reach: float = Tuned(0.931, search=(0, 1.5))
    caution: float = Tuned(-0.0219, search=(-0.3, 0.7))
    crowding: float = Tuned(0.737, search=(-0.5, 1.5))
    strain: float = Tuned(0.295, search=(-0.5, 1.5))
    conflict: float = Tuned(0, search=(-1.5, 1.5))
    finality: float = Tuned(0, search=(-2, 2))
    yielding: float = Tuned(0, search=(-0.7, 0.7))
    reserve: float = Tuned(0, search=(-0.7, 0.7))
    name: ClassVar = "deadline-index"
    rank: ClassVar[Any] = staticmethod(rank_by_index)

    def arguments(self, parameters: Mapping[str, float]) -> Iterable[Any]:
        return [index_weights(parameters)]
