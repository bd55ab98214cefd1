"""Go through users in a fixed order, paying only for those examined."""

from numbers import Real

from ma_gym import ZeroForcing
from ma_gym.common.arrays import Ints
from ma_gym.compiled.jit import kernel
from ma_gym.precoding.drop import MIN_GAIN
from ma_gym.precoding.schur import SAFE_SHARE, Factors, commit, proposal_helps, propose

DEFAULT_THRESHOLD = 0.7


def scan(zf: ZeroForcing, order: Ints, threshold: float = 0, patient: bool = False) -> None:
    """Admit each user in `order` whose residual share of its gain is at least `threshold`, μ.

    The paper prints this test upside down, as γ ≥ μ; the share is 1 / γ. It only falls as users
    are admitted, so a rejection is final. The first admission that would not raise the sum-SE is
    not made, and ends the scan unless `patient`.
    """
    # The bounds leave room for rounding: the environment must allow every user chosen here, and
    # μ = 1 must admit an orthogonal one.
    _scan(zf.factors, order, min(max(threshold, SAFE_SHARE), 1 - 1e-12), patient)


def check_threshold(threshold: float) -> float:
    """Return a valid μ."""
    if not isinstance(threshold, Real) or not 0 < threshold <= 1:
        raise ValueError(f"threshold must be above 0 and at most 1; got {threshold!r}")
    return float(threshold)


@kernel
def _scan(f: Factors, order: Ints, min_share: float, patient: bool) -> None:
    for user in order:
        share, level = min_share, f.levels[f.size[0]]
        if patient and level > 0:  # Give up early on a user who would get no power.
            share = max(share, 1 / (f.user_weights[user] * level * max(f.gains[user], MIN_GAIN)))
        if share < 1 and propose(f, user, share) > 0:
            if proposal_helps(f):
                commit(f)
            elif not patient:
                return
