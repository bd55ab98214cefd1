"""The rate that an SINR gives: Shannon's log₂(1 + SINR), or a function of the user's."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common.arrays import Floats
from ma_gym.common.user_function import UserFunction
from ma_gym.compiled.jit import kernel, writable_when_unpickled

SHANNON = "shannon"
LINKS = (SHANNON,)

Link = str | Callable[[Floats], ArrayLike]

_TABLE_DB = (-100, 250, 70_001)  # From, to and the number of SINRs: they are 0.005 dB apart.
_MAX_RATE = 300.0  # bit/s/Hz. No SINR within the limits reaches it.


def link_rates(sinr: ArrayLike, link: Link = SHANNON) -> Floats:
    """The rates that a link gives at these SINRs.

    Args:
        sinr: Signal-to-interference-plus-noise ratios of any shape, linear and not in dB.
        link: "shannon" for log₂(1 + SINR), or your own function from an (n,) array of SINRs above
            zero to (n,) rates. It may be named as "module:function".

    Returns:
        Rates in bit/s/Hz, of the shape of `sinr`. The rate at an SINR of 0 is 0.
    """
    sinr, link = np.asarray(sinr, np.float64), as_link(link)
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
    """A link in a form that kernels can evaluate and invert. It has no entries for Shannon's."""

    sinrs: Floats  # (entries,) rising, and linear
    rates: Floats  # (entries,) never falling, in bit/s/Hz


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
    """The table of a link from `as_link`."""
    return link.table if isinstance(link, OwnLink) else RateTable(np.empty(0), np.empty(0))


@kernel
def nominal_rate(table: RateTable, sinr: float) -> float:
    """The rate at `sinr`. Where that is 0, it is a small rate instead, that one can divide by."""
    if not len(table.rates):
        return shannon(sinr)
    rate = table.rates[max(int(np.searchsorted(table.sinrs, sinr)) - 1, 0)]
    if rate > 0:
        return rate
    return min(shannon(sinr), table.rates[np.searchsorted(table.rates, 0.0, side="right")])


@kernel
def sinr_for(table: RateTable, rate: float) -> float:
    """The lowest SINR that gives `rate`, or else the lowest that gives the link's highest rate."""
    if not len(table.rates):
        return math.expm1(min(rate, _MAX_RATE) * math.log(2))
    index = np.searchsorted(table.rates, min(rate, table.rates[-1]))
    return table.sinrs[index] * (1 + 1e-9)  # Rounding must not leave it below a step of the link.
