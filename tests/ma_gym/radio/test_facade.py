"""Planar modules in three dimensions: geometry, channels and the formulas that need a line."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ma_gym import Drop, ModularArray, ZeroForcing, line_of_sight
from ma_gym.precoding import interference
from ma_gym.radio.channels import CHANNEL_MODELS
from ma_gym.radio.shapes import SHAPES

CENTRES = [(y, z) for y in (-1.35, -0.45, 0.45, 1.35) for z in (-0.6, 0.6)]
PANELS = ModularArray(module_size=16, module_rows=4, module_centres_m=CENTRES, height_m=10)
TILTED = {"downtilt_deg": 12, "element_pattern": "tr38901"}
GROUND = [(12, 0), (12, 1.87), (15, -9), (20, 14), (11, -17), (30, 0), (26, -5), (10.5, 24)]
USERS = np.column_stack([GROUND, [1.5, 1.5, 1.5, 4.5, 1.5, 1.5, 10, 1.5]])


@pytest.mark.parametrize(
    ("model", "changes", "expected"),
    [
        ("modular", {}, [7.555951026, 12.328306414, 21.806098300]),
        ("spherical", {}, [7.555951026, 12.328306375, 21.806103224]),
        ("exact", {}, [7.550047508, 12.321561970, 21.784097265]),
        ("modular", TILTED, [9.681253372, 16.085202476, 31.572828173]),
    ],
)
def test_the_reference_values(model, changes, expected):
    zf, sums = ZeroForcing(Drop(line_of_sight(replace(PANELS, **changes), USERS, model), 25)), []
    for user in (0, 2, 1, 5, 3):
        zf.admit(user)
        sums.append(zf.solution().sum_se)
    assert [sums[0], sums[1], sums[4]] == pytest.approx(expected, abs=2e-9)


def test_the_exact_model_matches_a_ray_tracer():
    traced = np.load(Path(__file__).parents[1] / "data/libraries/sionna_rt_facade.npz")
    assert traced["module_centres_m"] == pytest.approx(PANELS.module_yz_m)
    array = replace(PANELS, element_pattern="tr38901")
    for offset, channels in zip(traced["offsets_hz"].tolist(), traced["channels"], strict=True):
        ours = line_of_sight(array, traced["positions_m"], "exact", -55.969608, 15e9 + offset)
        assert np.abs(np.abs(channels / ours) - 1).max() < 3e-6
        assert np.abs(np.angle(channels / ours)).max() < 3e-3


def textbook_channels(array, users, model, frequency_hz):
    tilt, centre = np.radians(array.downtilt_deg), np.array([0, 0, array.height_m])
    ahead, up = np.array([[np.cos(tilt), 0, -np.sin(tilt)], [np.sin(tilt), 0, np.cos(tilt)]])
    columns, rows = array.module_size // array.module_rows, array.module_rows
    channels = []
    for y, z in array.module_centres_m:
        for column, row in np.ndindex(columns, rows):
            module = centre + np.array([0, y, z])
            offset = (column - (columns - 1) / 2) * np.eye(3)[1] + (row - (rows - 1) / 2) * up
            antenna = module + offset * array.spacing_m
            origin = {"modular": module, "planar": centre}.get(model, antenna)
            distance = np.linalg.norm(users - origin, axis=1)
            direction = (users - origin) / distance[:, None]
            path = distance - direction @ (antenna - origin)
            elevation = np.degrees(np.arcsin(direction @ up))
            azimuth = np.degrees(np.arctan2(direction[:, 1], direction @ ahead))
            losses = [np.minimum(12 * (angle / 65) ** 2, 30) for angle in (elevation, azimuth)]
            amplitude = 10 ** ((8 - np.minimum(sum(losses), 30)) / 20)
            amplitude /= distance if model == "exact" else np.linalg.norm(users - centre, axis=1)
            channels.append(amplitude * np.exp(-2j * np.pi * frequency_hz / 299_792_458 * path))
    return np.transpose(channels)


@pytest.mark.parametrize("model", CHANNEL_MODELS)
@pytest.mark.parametrize("tilt", [-70, 0, 25, 90])
def test_each_model_follows_its_formula_in_every_direction(model, tilt):
    centres = [(1, 0.3), (-2, 0), (0.4, -1)]
    array = replace(PANELS, **TILTED | {"downtilt_deg": tilt}, module_size=6, module_rows=2)
    array = replace(array, num_modules=3, module_centres_m=centres)
    users = np.random.default_rng(0).uniform([0.1, -9, 1], [4, 9, 19], (200, 3))
    expected = textbook_channels(array, users, model, 15.2e9)
    assert line_of_sight(array, users, model, 0, 15.2e9) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("model", CHANNEL_MODELS)
def test_a_user_above_the_line_has_the_channel_of_one_in_its_plane(model):
    folded = np.column_stack([np.hypot(USERS[:, 0], USERS[:, 2] - 10), USERS[:, 1]])
    expected = line_of_sight(ModularArray(), folded, model)
    assert line_of_sight(ModularArray(height_m=10), USERS, model) == pytest.approx(expected)


def test_a_regular_grid_has_the_order_of_the_listed_centres():
    array = ModularArray(**SHAPES["panels"], height_m=10)
    assert array.element_positions_m == pytest.approx(PANELS.element_positions_m)
    square = ModularArray(4, 1, 2, grid_rows=2)
    assert (square.module_yz_m / square.spacing_m).tolist() == [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    assert {ModularArray(**shape).num_antennas for shape in SHAPES.values()} == {128}


def test_an_own_model_gets_the_heights_and_the_pattern_once():
    def own(array, positions, frequency_hz):
        return line_of_sight(array, positions, "exact", frequency_hz=frequency_hz)

    array = replace(PANELS, **TILTED)
    assert line_of_sight(array, USERS, own) == pytest.approx(line_of_sight(array, USERS, "exact"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"module_rows": 3}, r"module_rows must divide module_size \(4\)"),
        ({"grid_rows": 5}, r"grid_rows must divide num_modules \(32\)"),
        ({"module_centres_m": [(0, 0), (1, 1), (0.03, 0.005)]}, r"\(0.03, 0.005\) m overlap"),
        ({"module_centres_m": [(0, 0), (0, 0)]}, "overlap"),
        ({"module_centres_m": [0, 0, 1]}, "a y and a z for each module"),
        ({"module_centres_m": [(0, 0, 1), (1, 0, 1)]}, "a y and a z for each module"),
        ({"module_centres_m": [(0, np.nan)]}, "finite"),
        ({"module_centres_m": CENTRES, "num_modules": 3}, "one centre for each of num_modules"),
        ({"module_centres_m": CENTRES, "grid_rows": 2}, "both place the modules"),
        ({"module_centres_m": CENTRES, "module_offsets_m": [0]}, "both place the modules"),
        ({"grid_rows": 2, "grid_spacing_m": (1, 0.005)}, "grid_spacing_m: .* overlap"),
        ({"grid_spacing_m": 1}, "two distances"),
        ({"grid_rows": 2, "module_rows": 4, "module_separation": 3}, r"side .*\(4\)|size \(4\)"),
        ({"downtilt_deg": 100}, "downtilt_deg"),
        ({"element_pattern": "dipole"}, "isotropic, tr38901"),
    ],
)
def test_an_impossible_array_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        ModularArray(**keywords)


def test_modules_may_touch():
    step = ModularArray().spacing_m
    array = ModularArray(module_rows=2, module_centres_m=[(0, 0), (0, 2 * step), (2 * step, 0)])
    assert array.num_antennas == 12
    assert ModularArray(module_rows=4, module_separation=1).aperture_m < 32 * step


def test_a_user_may_stand_under_the_array_but_not_inside_it():
    assert np.isfinite(line_of_sight(replace(PANELS, **TILTED), [(0, 0, 1.5)])).all()
    with pytest.raises(ValueError, match=r"\(0.01, 0.9, 10.2\) m is .* inside it"):
        line_of_sight(PANELS, [(0.01, 0.9, 10.2)])


@pytest.mark.parametrize(
    "keywords", [{"module_rows": 2}, {"grid_rows": 2}, {"height_m": 3}, TILTED]
)
def test_the_formulas_for_a_line_refuse_another_array_by_name(keywords):
    array, setting = ModularArray(**keywords), list(keywords)[-1]
    others = {"exact", "from_polar", "mrt_rates", "rayleigh_distance"}
    arguments = {"common_angle_distance": [], "common_angle_gain": GROUND[:1]}
    for name in set(interference.__all__) - others:
        with pytest.raises(ValueError, match=f"only for a line .* {setting}"):
            getattr(interference, name)(array, *arguments.get(name, GROUND[:2]))


def test_the_exact_interference_holds_on_a_facade():
    channels = line_of_sight(PANELS, USERS)
    expected = np.sqrt(Drop(channels, 0).correlations[0])
    assert interference.exact(PANELS, USERS[0], USERS) == pytest.approx(expected, abs=1e-6)
    diagonal = np.hypot(2.7 + 3 * PANELS.spacing_m, 1.2 + 3 * PANELS.spacing_m)
    expected = 2 * diagonal**2 / PANELS.wavelength_m
    assert interference.rayleigh_distance(PANELS) == pytest.approx(expected)
