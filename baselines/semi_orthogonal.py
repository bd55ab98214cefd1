"""Semi-orthogonal user selection (Yoo and Goldsmith)."""

from typing import ClassVar

from baselines.paper.scan import check_threshold
from baselines.scheduler import Scheduler
from ma_gym import ZeroForcing
from ma_gym.compiled.jit import kernel
from ma_gym.precoding.candidates import Candidates, deflate, empty_candidates
from ma_gym.precoding.schur import (
    SPAN_TOLERANCE,
    Factors,
    commit,
    improves,
    proposal_helps,
    propose,
)


class SemiOrthogonal(Scheduler):
    """Admit the largest residual gain, while that raises the sum-SE. Then drop for good every user
    whose correlation with that residual, |h_kᴴ g| / (‖h_k‖ ‖g‖), is `threshold` or more.
    """

    is_greedy = True
    tunable: ClassVar = {"threshold": (0.02, 1)}

    def __init__(self, threshold: float = 0.5) -> None:
        self.threshold = check_threshold(threshold)

    def extend(self, zf: ZeroForcing) -> None:
        _extend(zf.factors, empty_candidates(zf.factors, with_coefficients=False), self.threshold)


@kernel
def _extend(f: Factors, c: Candidates, threshold: float) -> None:
    for index in range(len(f.users)):
        if index == f.size[0]:  # Those before it were admitted already.
            best, largest = -1, 0.0
            for k in range(len(c.allowed)):
                if c.allowed[k] and improves(c.residuals[k], largest):
                    best, largest = k, c.residuals[k]
            if best < 0 or propose(f, best, SPAN_TOLERANCE) == 0 or not proposal_helps(f):
                return
            commit(f)
        deflate(f, c, index)
        for k in range(len(c.allowed)):
            square = c.overlaps[k].real ** 2 + c.overlaps[k].imag ** 2
            c.allowed[k] &= square < threshold**2 * f.gains[k]
