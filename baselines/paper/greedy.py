"""The paper's Greedy, in both of its possible readings."""

from baselines.paper.scan import scan
from baselines.scheduler import RandomScheduler
from ma_gym import ZeroForcing


class Greedy(RandomScheduler):
    """Admit users in random order, and stop at the first who would not raise the sum-SE."""

    is_greedy = True

    def extend(self, zf: ZeroForcing) -> None:
        scan(zf, self.rng.permutation(zf.drop.num_users), patient=self.is_patient)


class GreedyAll(Greedy):
    """Go through all users in random order, skipping those who would not raise the sum-SE."""

    is_patient = True
