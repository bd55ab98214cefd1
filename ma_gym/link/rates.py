"""The rate that an SINR gives: Shannon's log₂(1 + SINR), that of 5G NR, or the user's own."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common.arrays import Floats
from ma_gym.common.user_function import UserFunction
from ma_gym.compiled.jit import kernel, writable_when_unpickled
from ma_gym.link.nr import mean_block_rates

SHANNON, NR = "shannon", "nr"
LINKS = (SHANNON, NR)

Link = str | Callable[[Floats], ArrayLike]

_TABLE_DB = (-100, 250, 70_001)  # From, to and the number of SINRs: they are 0.005 dB apart.
_MAX_RATE = 300.0  # bit/s/Hz. No SINR within the limits reaches it.
# The NR link is planned by a smooth curve through its steps: min(log₂(1 + SINR / gap), top).
_NR_GAP, _NR_TOP = 10 ** (2.7 / 10), 7.41


def link_rates(sinr: ArrayLike, link: Link = SHANNON) -> Floats:
    """The rates that a link gives at these SINRs.

    Args:
        sinr: Signal-to-interference-plus-noise ratios of any shape, linear and not in dB.
        link: "shannon" for log₂(1 + SINR); "nr" for the mean rate of a 5G NR block, whose
            modulation and coding suit the SINR; or your own function from an (n,) array of SINRs
            above zero to (n,) rates, which may be named as "module:function".

    Returns:
        Rates in bit/s/Hz, of the shape of `sinr`. The rate at an SINR of 0 is 0.
    """
    sinr, link = np.asarray(sinr, np.float64), as_link(link)
    if link == NR:
        return mean_block_rates(sinr.reshape(-1, 1)).reshape(sinr.shape)
    if not isinstance(link, OwnLink):
        return np.log1p(sinr) / np.log(2)
    rates, served = np.zeros(sinr.shape), sinr[sinr > 0]
    if len(served):
        rates[sinr > 0] = link.result(served.shape, float, served)
    if (rates < 0).any():
        raise link.error(f"gave a negative rate, at an SINR of {sinr[rates < 0][0]:g}")
    return rates


def as_link(link: Link) -> str:
    """The name of a built-in link, or the user's function as an `OwnLink`."""
    return OwnLink.unless_built_in("link", link, LINKS)


@kernel
def shannon(sinr: float) -> float:
    """log₂(1 + SINR) in bit/s/Hz, for kernels."""
    return math.log1p(sinr) / math.log(2)


@writable_when_unpickled
class RateTable(NamedTuple):
    """A link in a form that kernels can evaluate and invert.

    With no entries, the rate is min(log₂(1 + SINR / `gap`), `top`).
    """

    sinrs: Floats  # (entries,) rising, and linear
    rates: Floats  # (entries,) never falling, in bit/s/Hz
    gap: float = 1.0
    top: float = _MAX_RATE


class OwnLink(UserFunction):
    """A link of the user's."""

    @cached_property
    def table(self) -> RateTable:
        """Its rates from −100 to 250 dB. A link that falls has no inverse, and is refused."""
        sinrs = 10 ** (np.linspace(*_TABLE_DB) / 10)
        with np.errstate(all="ignore"):
            rates = link_rates(sinrs, self)
        highest = np.maximum.accumulate(rates)
        if (falls := rates < highest * (1 - 1e-9) - 1e-12).any():
            place = f"{10 * np.log10(sinrs[falls][0]):.1f} dB"
            raise self.error(f"falls at an SINR of {place}. With queues, it must never fall.")
        if not highest[-1]:
            raise self.error("gives a rate of 0 at every SINR")
        return RateTable(sinrs, highest)


def rate_table(link: str) -> RateTable:
    """The table of a link from `as_link`. That of NR is the curve that it is planned by."""
    if isinstance(link, OwnLink):
        return link.table
    return RateTable(np.empty(0), np.empty(0), *(_NR_GAP, _NR_TOP) if link == NR else ())


@kernel
def nominal_rate(table: RateTable, sinr: float) -> float:
    """The rate at `sinr`. Where that is 0, it is a small rate instead, that one can divide by."""
    if not len(table.rates):
        return min(shannon(sinr / table.gap), table.top)
    rate = table.rates[max(int(np.searchsorted(table.sinrs, sinr)) - 1, 0)]
    if rate > 0:
        return rate
    return min(shannon(sinr), table.rates[np.searchsorted(table.rates, 0.0, side="right")])


@kernel
def sinr_for(table: RateTable, rate: float) -> float:
    """The lowest SINR that gives `rate`, or else the lowest that gives the link's highest rate."""
    if not len(table.rates):
        return table.gap * math.expm1(min(rate, table.top) * math.log(2))
    index = np.searchsorted(table.rates, min(rate, table.rates[-1]))
    return table.sinrs[index] * (1 + 1e-9)  # Rounding must not leave it below a step of the link.
