"""Selection by priority under hybrid beamforming."""

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.precoding.candidates import current_candidates
from ma_gym.precoding.hardware.hybrid import HybridZeroForcing
from ma_gym.selection.planning import plan_of
from ma_gym.selection.priority import admit_next, set_weights


def admit_with_refits(zf: HybridZeroForcing, log_weights: Floats) -> None:
    """Admit whoever most raises the weighted sum of rates behind the present weights, while anyone
    raises it. The weights are fitted again after each admission.
    """
    f, plan, scratch = zf.factors, plan_of(zf.drop), np.empty((4, len(log_weights)))
    while True:
        set_weights(f.gains, log_weights, scratch[0])
        if not admit_next(f, current_candidates(f), plan, scratch):
            return
        zf.refit()
