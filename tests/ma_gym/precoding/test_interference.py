import numpy as np
import pytest

from ma_gym import Drop, ModularArray, line_of_sight
from ma_gym.precoding import interference
from ma_gym.precoding.interference import from_polar

ARRAY = ModularArray()
RNG = np.random.default_rng(0)


def users(near, far, count=400):
    return from_polar(RNG.uniform(near, far, count), RNG.uniform(-1, 1, count))


J, K = users(10, 60), users(10, 60)


def inner_product(array, j, k, models=("modular", "modular")):
    a, b = (line_of_sight(array, p, model) for p, model in zip((j, k), models, strict=True))
    return np.abs(np.sum(a.conj() * b, 1)) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)


def test_exact_interference_is_the_inner_product_and_broadcasts():
    np.testing.assert_allclose(interference.exact(ARRAY, J, K), inner_product(ARRAY, J, K))
    table = interference.exact(ARRAY, J[:5, None], J[None, :5])
    np.testing.assert_allclose(table.diagonal(), 1)
    assert table[1, 3] == pytest.approx(interference.exact(ARRAY, J[1], J[3]))


def test_the_factors_are_the_inner_products_of_the_centres_and_of_one_module():
    centres = ModularArray(32, 1, 13)
    expected = inner_product(centres, J, K)
    np.testing.assert_allclose(interference.inter_module(ARRAY, J, K), expected, atol=1e-10)
    a, b = (line_of_sight(ARRAY, p).reshape(-1, 32, 4) for p in (J, K))
    expected = np.abs(np.mean(a.conj() * b, 2) / (a[..., 0] * b[..., 0]))
    np.testing.assert_allclose(interference.intra_module(ARRAY, J, K), expected, atol=1e-10)


@pytest.mark.parametrize(
    "approximate",
    [
        interference.general_approximation,
        lambda *arguments: interference.general_approximation(*arguments, coherent=True),
        interference.common_angle_approximation,
    ],
)
def test_the_approximations_are_close_but_are_not_bounds(approximate):
    error = approximate(ARRAY, J, K) - inner_product(ARRAY, J, K)
    assert np.abs(error).max() < 0.08 and np.mean(error < 0) > 0.25
    np.testing.assert_allclose(approximate(ARRAY, J, J), 1)
    distant = approximate(ARRAY, J * 1e4, K * 1e4)
    np.testing.assert_allclose(distant, inner_product(ARRAY, J * 1e4, K * 1e4), atol=1e-4)


@pytest.mark.parametrize(
    ("sine", "exact", "fresnel"), [(0, 0.2046, 0.2039), (2 / 13, 0.1896, 0.1918)]
)
def test_proposition_1_on_worked_examples(sine, exact, fresnel):
    j, k = from_polar(40, np.arcsin(sine)), (20, 0)
    assert interference.inter_module(ARRAY, j, k) == pytest.approx(exact, abs=5e-5)
    for pair in ((j, k), (k, j)):
        assert interference.fresnel_approximation(ARRAY, *pair) == pytest.approx(fresnel, abs=5e-5)


def test_proposition_1_follows_the_inner_product():
    centres, j, k = ModularArray(32, 1, 13), users(60, 200), users(60, 200)
    for far, model in ((False, "modular"), (True, "planar")):
        approximate = interference.fresnel_approximation(ARRAY, j, k, j_is_far=far)
        error = np.abs(approximate - inner_product(centres, j, k, (model, "modular")))
        assert error.max() < 0.05 and error.mean() < 0.01


def test_proposition_1_is_continuous_as_a_vanishes():
    mirrored = from_polar(30 + np.array([0, 1e-9, 1e-6, 1e-4, 1e-3]), -0.001)
    values = interference.fresnel_approximation(ARRAY, from_polar(30, 0.001), mirrored)
    np.testing.assert_allclose(values, np.sinc(32 * 13 * 0.001), atol=1e-5)


def test_the_far_field_formula_is_exact_for_plane_waves():
    j, k = np.vstack([J, (50, 0)]), np.vstack([K, from_polar(50, np.arcsin(2 / 13))])
    expected = inner_product(ModularArray(32, 1, 13), j, k, ("planar", "planar"))
    np.testing.assert_allclose(interference.far_field(ARRAY, j, k), expected, atol=1e-9)
    assert expected[-1] == pytest.approx(1)  # A grating lobe.


def test_the_two_distances():
    bound = interference.common_angle_distance(ARRAY)
    assert bound == pytest.approx(22.3734, abs=5e-5)
    gains = interference.common_angle_gain(ARRAY, from_polar(bound, np.linspace(-1.5, 1.5, 61)))
    assert gains.min() == pytest.approx(0.95, abs=0.003)
    assert interference.rayleigh_distance(ARRAY) == pytest.approx(406**2 * ARRAY.wavelength_m / 2)


def test_mrt_rates_follow_from_the_interference():
    table = interference.exact(ARRAY, J[:9, None], J[None, :9]) ** 2
    noise = np.sum(J[:9] ** 2, axis=1) / (128 * 10**2.5 / 9)
    expected = np.log2(1 + 1 / (table.sum(axis=1) - 1 + noise))
    np.testing.assert_allclose(
        interference.mrt_rates(Drop(line_of_sight(ARRAY, J[:9]), 25)), expected
    )
