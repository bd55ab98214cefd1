"""The paper's claims, each as a paired comparison with a range that it has to fall in."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ma_experiments.evaluation.statistics import Estimate, percent_above
from ma_experiments.paper.study import COLLOCATED, SNRS_DB, Point, Study
from ma_experiments.paper.timing import Times
from ma_gym.common.arrays import Floats
from ma_gym.common.text import markdown_table

CLOSE_PERCENT = 5  # Our reading of "close" and "alike". The paper gives no number.

_CLOSE, _ABOVE, _BELOW = (-CLOSE_PERCENT, CLOSE_PERCENT), (0, math.inf), (-math.inf, 0)

Samples = Callable[[float], Floats]  # From an SNR to a value for each drop.


class Claim(NamedTuple):
    """A claim holds at an SNR if the 95% interval of the difference lies within `percent`."""

    statement: str
    subject: Samples
    reference: Samples
    percent: tuple[float, float]
    snrs_db: Sequence[float] = SNRS_DB

    def test(self) -> str:
        """The range, in words."""
        low, high = self.percent
        if math.isinf(low) or math.isinf(high):
            return f"below {high:g}%" if math.isinf(low) else f"above {low:g}%"
        return f"within ±{high:g}%"


def claims(
    study: Study, times: Times | None, gain_db: float, point: Callable[..., Any] = Point
) -> Iterator[Claim]:
    """Every claim, with its samples from the simulations at one reference gain.

    `point` takes the fields of a `Point`. Without `times`, times are those of the study's runs.
    """

    def of(label: str, scenario: str = "urban", size: int = 4, metric: str = "sum_se") -> Samples:
        return lambda snr: study.samples(point(gain_db, snr, scenario, size), label, metric)

    def fls_over_sus(scenario: str) -> Samples:
        return lambda snr: of("fls", scenario)(snr) / of("sus", scenario)(snr)

    def mean_of_sizes(*chosen: int) -> Samples:
        return lambda snr: np.mean([of("sus", size=size)(snr) for size in chosen], axis=0)

    def cost(label: str) -> Samples:
        if times is None:
            return of(label, metric="seconds")
        return lambda snr: times[Point(gain_db, snr), label]

    sus, served = of("sus"), partial(of, metric="num_served")
    for name in ("RSS", "FLS"):
        own = of(name.lower())
        yield Claim(f"{name} is close to SUS", own, sus, _CLOSE)
        yield Claim(f"{name} is over 70% above Greedy", own, of("greedy"), (70, math.inf))
        yield Claim(f"{name} is over 70% above Greedy-all", own, of("greedy-all"), (70, math.inf))
        yield Claim(f"DBS is below {name}", of("dbs"), own, _BELOW)
    yield Claim(
        "Collocated has the highest sum-SE (SUS on both)", of("sus", size=COLLOCATED), sus, _ABOVE
    )
    yield Claim(
        "Modular serves more users than collocated at high SNR",
        served("sus"),
        served("sus", size=COLLOCATED),
        _ABOVE,
        [25],
    )
    yield Claim(
        "FLS serves more users than RSS at high SNR", served("fls"), served("rss"), _ABOVE, [25]
    )
    yield Claim(
        "FLS drops in the rectangle (its share of SUS, against urban)",
        fls_over_sus("rectangle"),
        fls_over_sus("urban"),
        _BELOW,
    )
    yield Claim(
        "RSS stays close to SUS in the rectangle",
        of("rss", "rectangle"),
        of("sus", "rectangle"),
        _CLOSE,
    )
    yield Claim(
        "Modular and collocated are alike in the far scenario",
        of("sus", "far"),
        of("sus", "far", COLLOCATED),
        _CLOSE,
    )
    yield Claim("RSS takes 75% less time than SUS", cost("rss"), cost("sus"), (-math.inf, -75))
    counts = {"examined": "users examined", "multiplications": "complex multiplications"}
    for kind, words in counts.items() if times is not None else ():
        rss_work, sus_work = cost(f"rss {kind}"), cost(f"sus {kind}")
        yield Claim(f"RSS takes 75% less, in {words}", rss_work, sus_work, (-math.inf, -75))
    yield Claim("The sparse array beats 32×4", of("sus", size=1), sus, _ABOVE)
    yield Claim("32×4 beats 4×32", sus, of("sus", size=32), _ABOVE)
    yield Claim(
        "Small modules (1, 2, 4) beat large ones (16, 32, 64)",
        mean_of_sizes(1, 2, 4),
        mean_of_sizes(16, 32, 64),
        _ABOVE,
        [25],
    )


def verdict(estimate: Estimate, percent: tuple[float, float]) -> str:
    """Return "yes" or "no", or "unclear" if the interval straddles an end of the range."""
    low, high = estimate.value - estimate.margin, estimate.value + estimate.margin
    if percent[0] < low and high < percent[1]:
        return "yes"
    return "no" if high <= percent[0] or low >= percent[1] else "unclear"


def check(
    study: Study, times: Times, gains_db: Sequence[float]
) -> tuple[str, list[dict[str, Any]]]:
    """The table in Markdown, and its data at every SNR."""
    columns = {gain_db: claims(study, times, gain_db) for gain_db in gains_db}
    return judged(columns, "reference_gain_db", lambda gain_db: f"measured, β₀ = {gain_db} dB")


def judged(
    cases: Mapping[Any, Iterable[Claim]], name: str, heading: Callable[[Any], str]
) -> tuple[str, list[dict[str, Any]]]:
    """`check`, with two columns for each of `cases`. In the data, they are the values of `name`."""
    head = ["claim", "needs", *(text for case in cases for text in (heading(case), "holds?"))]
    table: dict[str, list[str]] = {}
    rows = []
    for case, own in cases.items():
        for claim in own:
            found = {s: percent_above(claim.subject(s), claim.reference(s)) for s in claim.snrs_db}
            verdicts = {snr: verdict(estimate, claim.percent) for snr, estimate in found.items()}
            ends = dict.fromkeys([claim.snrs_db[0], claim.snrs_db[-1]])
            measured = ", ".join(f"{found[snr]:+.1f}% at {snr} dB" for snr in ends)
            cells = table.setdefault(claim.statement, [claim.statement, claim.test()])
            cells += [measured, _summary(verdicts)]
            rows += [
                {"claim": claim.statement, "needs": claim.test(), name: case}
                | {"snr_db": snr, "percent": value, "margin_95": margin, "holds": verdicts[snr]}
                for snr, (value, margin) in found.items()
            ]
    return markdown_table(head, table.values()), rows


def _summary(verdicts: dict[float, str]) -> str:
    if len(kinds := set(verdicts.values())) == 1:
        return f"**{kinds.pop()}**"
    at = {kind: ", ".join(f"{s:g}" for s, v in verdicts.items() if v == kind) for kind in kinds}
    parts = [f"only at {at['yes']} dB" if "yes" in at else "no"]
    return "; ".join(parts + ([f"unclear at {at['unclear']} dB"] if "unclear" in at else []))
