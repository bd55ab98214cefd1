"""How often the benchmark's intervals cover the truth. Run this file for method.md's figures."""

import numpy as np
import pytest
from scipy import stats

from ma_experiments.benchmarking.ratios import INTERQUARTILE, is_ahead, mean_ratio
from ma_gym.tasks.traffic.env import MISSED

FRAMES = 2000
# The spread of the logarithm of a seed's ratio: 10%, or a factor of 2.2, as when some seeds fail.
ALIKE, SKEWED = 0.1, 0.8


def episodes(missed):
    return [
        {"frames_missed": m, "frames_delivered": FRAMES - m, "missed_share": m / FRAMES}
        for m in missed.tolist()
    ]


def true_ratios(rng, seeds, rows, spread):
    """(rows, seeds). Half of a seed's variance is common to its rows, and the rows differ too."""
    luck = (rng.normal(size=seeds) + rng.normal(size=(rows, seeds))) / np.sqrt(2)
    return 0.5 * np.exp(spread * (luck + np.linspace(-1, 1, rows + 2)[1:-1, None]))


def coverage(seeds, rows, spread, trials, drops=100, trims=(0, INTERQUARTILE)):
    """For each trim: the share of intervals that cover, and their width over the ideal one."""
    rng, found = np.random.default_rng(0), []
    for _ in range(trials):
        hardness = rng.gamma(4, 10, drops)  # The rule misses 2%. A drop is hard for all alike.
        pairs = [
            ([episodes(rng.poisson(r * hardness)) for r in row], [episodes(rng.poisson(hardness))])
            for row in true_ratios(rng, seeds, rows, spread)
        ]
        found.append([mean_ratio(pairs, MISSED, trim) for trim in trims])
    population = true_ratios(rng, 100_000, rows, spread).ravel()
    values, margins = np.transpose(found, (2, 0, 1))
    errors = values - [stats.trim_mean(population, trim) for trim in trims]
    return (abs(errors) <= margins).mean(0), margins.mean(0) / (1.96 * values.std(0))


def in_bursts(rng, drops, chance):
    """A drop has no misses, or with this chance a burst of five on average."""
    return [episodes(rng.binomial(1, chance, drops) * rng.geometric(0.2, drops))]


def false_leads(drops, trials):
    """How often either of two equally good policies is ahead."""
    rng = np.random.default_rng(0)
    pairs = ([in_bursts(rng, drops, 0.5) for _ in range(2)] for _ in range(trials))
    return np.mean([is_ahead(a, b, MISSED) or is_ahead(b, a, MISSED) for a, b in pairs])


def rare_coverage(bursts, trials):
    """Of a ratio over 100 drops, if the method's misses come in so many bursts on average."""
    rng = np.random.default_rng(0)
    pairs = ((in_bursts(rng, 100, bursts / 100), in_bursts(rng, 100, 1)) for _ in range(trials))
    values, margins = np.transpose([mean_ratio([pair], MISSED) for pair in pairs])
    return np.mean(abs(values - bursts / 100) <= margins)


@pytest.mark.parametrize(("seeds", "rows"), [(5, 1), (5, 4), (5, 6), (10, 1)])
def test_the_interquartile_mean_is_covered_by_an_interval_of_a_sensible_width(seeds, rows):
    (covered,), (width,) = coverage(seeds, rows, ALIKE, 150, drops=20, trims=[INTERQUARTILE])
    assert covered > 0.92 and width < (2.3 if rows == 1 else 1.8)


@pytest.mark.parametrize("drops", [2, 10, 30])
def test_a_lead_by_chance_is_rare(drops):
    assert false_leads(drops, 300) <= 0.05


if __name__ == "__main__":
    for size in [(5, 1), (5, 3), (5, 4), (5, 6), (10, 1), (10, 4)]:
        for spread in (ALIKE, SKEWED):
            covered, width = coverage(*size, spread, 2000)
            print(f"seeds and rows {size}, spread {spread}: {covered}, {width.round(1)} as wide")
    print("false leads:", {drops: false_leads(drops, 2000) for drops in (10, 30, 100)})
    print("rare misses:", {bursts: rare_coverage(bursts, 2000) for bursts in (1, 3, 10, 30)})
