"""The 28 modulation and coding schemes (MCSs) of 5G NR's downlink, up to 256-QAM.

Orders and code rates are those of 3GPP TS 38.214, table 5.1.3.1-2. The thresholds are those of
NVIDIA's cuMAC, and the β are those of Sionna SYS.
"""

from typing import NamedTuple

import numpy as np


class Mcs(NamedTuple):
    """One modulation and coding scheme.

    Attributes:
        modulation_order: Bits in a symbol.
        code_rate_x1024: The code rate, times 1024.
        threshold_db: The SINR at which 10% of its blocks fail.
        eesm_beta: Its β in `effective_sinr`.
    """

    modulation_order: int
    code_rate_x1024: float
    threshold_db: float
    eesm_beta: float

    @property
    def efficiency(self) -> float:
        """Its spectral efficiency in bit/s/Hz."""
        return self.modulation_order * self.code_rate_x1024 / 1024


MCS_TABLE = (
    Mcs(2, 120, -4.57, 1.6),
    Mcs(2, 193, -3.02, 1.63),
    Mcs(2, 308, -0.6, 1.67),
    Mcs(2, 449, 1.26, 1.73),
    Mcs(2, 602, 2.87, 1.79),
    Mcs(4, 378, 4.89, 4.27),
    Mcs(4, 434, 5.9, 4.71),
    Mcs(4, 490, 6.67, 5.16),
    Mcs(4, 553, 7.72, 5.66),
    Mcs(4, 616, 8.41, 6.16),
    Mcs(4, 658, 9.36, 6.5),
    Mcs(6, 466, 10.56, 10.97),
    Mcs(6, 517, 11.65, 12.92),
    Mcs(6, 567, 12.64, 14.96),
    Mcs(6, 616, 13.23, 17.06),
    Mcs(6, 666, 14.25, 19.33),
    Mcs(6, 719, 15.23, 21.85),
    Mcs(6, 772, 16.14, 24.51),
    Mcs(6, 822, 16.72, 27.14),
    Mcs(6, 873, 17.79, 29.94),
    Mcs(8, 682.5, 19.19, 56.48),
    Mcs(8, 711, 19.65, 65),
    Mcs(8, 754, 20.95, 78.58),
    Mcs(8, 797, 21.75, 92.48),
    Mcs(8, 841, 22.6, 106.27),
    Mcs(8, 885, 23.91, 118.74),
    Mcs(8, 916.5, 24.38, 126.36),
    Mcs(8, 948, 25.99, 132.54),
)
"""The 28 schemes, as a tuple of `Mcs`. The MCS index is the place in it."""

# The columns, for kernels.
EFFICIENCIES = np.array([mcs.efficiency for mcs in MCS_TABLE])
THRESHOLDS = np.array([10 ** (mcs.threshold_db / 10) for mcs in MCS_TABLE])  # Linear.
BETAS = np.array([mcs.eesm_beta for mcs in MCS_TABLE], np.float64)
