"""Running a scheduler for fixed channels under hybrid beamforming, one admission at a time."""

import copy
from collections.abc import Callable

from ma_gym import ZeroForcing
from ma_gym.precoding.schur import improves


def extend_stepwise(extend: Callable[[ZeroForcing], None], zf: ZeroForcing, patient: bool) -> None:
    """Let `extend` choose each user behind the present weights, and fit the weights again.

    An admission after which the sum-SE is no higher is taken back. That ends the selection, unless
    it is `patient`: then only that user is left out.
    """
    f, left_out = zf.factors, list[int]()
    view = copy.copy(zf)  # It shares the state, but has room for only one more user,
    view.phase_shifters = None  # and leaves the weights as they are.
    while (count := len(zf)) < len(f.users):
        before, view.factors = zf.sum_se, f._replace(users=f.users[: count + 1])
        gains, f.gains[left_out] = f.gains[left_out], 0
        extend(view)
        f.gains[left_out] = gains
        if len(zf) <= count:
            break
        zf.refit()
        if not improves(zf.sum_se, before):
            left_out.append(int(f.users[count]))
            zf.clear(count)
            if not patient:
                break
    zf.refit()
