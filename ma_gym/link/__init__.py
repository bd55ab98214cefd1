"""The link: from each user's SINR to its rate. The stages of the 5G NR link are public here."""

from ma_gym.link.mcs_table import MCS_TABLE, Mcs
from ma_gym.link.nr import (
    block_error_rate,
    effective_sinr,
    mean_block_rates,
    select_mcs,
    update_olla,
)

__all__ = [
    "MCS_TABLE",
    "Mcs",
    "block_error_rate",
    "effective_sinr",
    "mean_block_rates",
    "select_mcs",
    "update_olla",
]
