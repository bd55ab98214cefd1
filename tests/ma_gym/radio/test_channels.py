import math

import numpy as np
import pytest

from ma_gym import ModularArray, Settings, draw_drop, line_of_sight
from ma_gym.compiled import elementary

ARRAYS = [(32, 4, 13), (5, 3, 3.5), (128, 1, 3.19), (1, 16, 1), (4, 32, 125)]


def test_the_default_array_has_the_papers_aperture():
    assert ModularArray().aperture_m == pytest.approx(4.0572, abs=5e-5)


def test_collocated_and_sparse_arrays_are_evenly_spaced():
    for array, spacing in ((ModularArray.collocated(128), 1), (ModularArray.sparse(9, 3.2), 3.2)):
        np.testing.assert_allclose(np.diff(array.element_y_m), spacing * array.wavelength_m / 2)
        assert array.element_y_m.mean() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("model", ["modular", "spherical", "exact", "planar"])
@pytest.mark.parametrize(("modules", "size", "separation"), ARRAYS)
def test_channels_follow_the_papers_equations(model, modules, size, separation):
    rng = np.random.default_rng(0)
    r, theta = rng.uniform(5, 150, (20, 1)), rng.uniform(-1.4, 1.4, (20, 1))
    wavelength = 299_792_458 / 15e9
    n = np.repeat(np.arange(modules) - (modules - 1) / 2, size) * separation * wavelength / 2
    m = np.tile(np.arange(size) - (size - 1) / 2, modules) * wavelength / 2
    r_n = np.sqrt(r**2 - 2 * r * n * np.sin(theta) + n**2)
    r_nm = np.sqrt(r**2 - 2 * r * (n + m) * np.sin(theta) + (n + m) ** 2)
    path = {
        "modular": r_n - m * (r * np.sin(theta) - n) / r_n,
        "planar": r - (n + m) * np.sin(theta),
    }.get(model, r_nm)
    expected = 10 / (r_nm if model == "exact" else r) * np.exp(-2j * np.pi * path / wavelength)
    positions = np.hstack([r * np.cos(theta), r * np.sin(theta)])
    channels = line_of_sight(ModularArray(modules, size, separation), positions, model, 20)
    np.testing.assert_allclose(channels, expected, rtol=1e-10)


def test_the_polynomials_match_libm():
    rng = np.random.default_rng(0)
    for turns in [0, 0.25, 0.5, -0.5, *rng.uniform(-1, 1, 200)]:
        assert abs(complex(*elementary.phasor(float(turns))) - np.exp(2j * np.pi * turns)) < 2e-15
    for value in [
        1.0,
        1 + 1e-9,
        2**0.5,
        *10 ** rng.uniform(-300, 300, 100),
        *rng.uniform(0, 3, 99),
    ]:
        assert elementary.log(value) == pytest.approx(math.log(value), rel=2e-12, abs=0)


def sample(**settings):
    rng = np.random.default_rng(0)
    x, y = draw_drop(Settings(num_users=4000, num_modules=1, **settings), rng).positions.T
    return {"x": x, "y": y, "r": np.hypot(x, y), "angle": np.degrees(np.arctan2(y, x))}


@pytest.mark.parametrize(
    ("settings", "ranges"),
    [
        ({}, {"r": (10, 60), "angle": (-60, 60)}),
        ({"scenario": "far"}, {"r": (60, 120), "angle": (-60, 60)}),
        ({"scenario": "rectangle"}, {"x": (10, 60), "y": (-60, 60)}),
        ({"distance_range_m": (5, 9), "angle_range_deg": (0, 30)}, {"r": (5, 9), "angle": (0, 30)}),
        ({"scenario": "rectangle", "y_range_m": [1, 2]}, {"x": (10, 60), "y": (1, 2)}),
    ],
)
def test_users_are_uniform_over_the_scenarios_ranges(settings, ranges):
    users = sample(**settings)
    for name, (low, high) in ranges.items():
        assert low <= users[name].min() and users[name].max() <= high
        quantiles = (np.quantile(users[name], np.linspace(0, 1, 5)) - low) / (high - low)
        np.testing.assert_allclose(quantiles, np.linspace(0, 1, 5), atol=0.03)


def test_uniform_area_halves_the_area_at_the_median():
    median = np.median(sample(uniform_area=True)["r"])
    assert median == pytest.approx(math.sqrt((10**2 + 60**2) / 2), rel=0.02)
