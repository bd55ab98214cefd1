"""How to train, declared once. The flags of `train.py` derive from here."""

from dataclasses import dataclass

import baselines
from agents.training.mix import Mix
from ma_gym.common import checks
from ma_gym.common.seeds import MAX_SEED

ALGORITHMS = ("maskable-ppo", "ppo", "a2c", "dqn")


@dataclass(frozen=True, kw_only=True)
class Training(Mix):
    """Everything but the environment that decides which agent comes out."""

    algo: str = "maskable-ppo"
    """One of maskable-ppo, ppo, a2c and dqn."""
    steps: int = 60_000
    """Environment steps of reinforcement learning, rounded up to whole rollouts."""
    seed: int = 0
    """Seeds the network and the training drops."""
    num_envs: int = 32
    """Environments stepped together."""
    width: int = 16
    """Units in each of the network's layers."""
    learning_rate: float = 3e-3
    """At the start. It falls linearly to zero."""
    gamma: float = 0.5
    """The discount. An admission matters mostly for the next few."""
    imitate: str | None = None
    """A baseline to imitate first, as a warm start: {baselines}."""
    imitation_steps: int = 50_000
    """Steps of that baseline to learn from."""
    validations: int = 20
    """How many times to validate and write a checkpoint."""
    validation_drops: int = 50
    """The fixed drops on which the best agent is chosen."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "algo", _spelling(self.algo))
        checks.choice("algo", self.algo, ALGORITHMS)
        if self.imitate is not None:
            checks.choice("imitate", self.imitate, baselines.NAMES)
        checks.integer("steps", self.steps, 0 if self.imitate else 1, 10**12)
        checks.integer("seed", self.seed, 0, MAX_SEED)
        checks.integer("num_envs", self.num_envs, 1, 1024)
        checks.integer("width", self.width, 1, 1024)
        checks.number("learning_rate", self.learning_rate, 1e-9, 1)
        checks.number("gamma", self.gamma, 0, 1)
        checks.integer("imitation_steps", self.imitation_steps, 1, 10**12)
        checks.integer("validations", self.validations, 1, 10_000)
        checks.integer("validation_drops", self.validation_drops, 1, 100_000)

    @property
    def warm_start_steps(self) -> int:
        """The steps of imitation, which come before `steps` on the same axis."""
        return self.imitation_steps if self.imitate else 0

    @property
    def total_steps(self) -> int:
        """Imitation and reinforcement learning together."""
        return self.warm_start_steps + self.steps


def _spelling(algo: str) -> str:
    """SB3's own spellings, such as MaskablePPO, name the same algorithms."""
    return str(algo).lower().replace("_", "-").replace("maskableppo", "maskable-ppo")
