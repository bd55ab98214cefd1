"""Users with missing values, and what `inspect` says of an array's values."""

import gymnasium as gym
import numpy as np
import pytest
import textbook

from ma_experiments.inspection import describe_file
from ma_gym import Settings

RNG = np.random.default_rng(0)
H = textbook.gaussian(RNG, 3, 20, 8)
POINTS = RNG.uniform((10, -9), (30, 9), (20, 2))


def without(array, *places):
    array = array.copy()
    for place in places:
        array[place] = np.nan
    return array


def test_lost_measurements_are_counted_and_left_out_by_the_flag_that_is_named(tmp_path):
    np.save(path := tmp_path / "lost.npy", without(H[0], 6, 19))
    given = {"channels": path, "axes": "users,antennas"}
    with pytest.raises(ValueError, match=r"2 of its 20 users.* --skip-missing"):
        Settings(**given)
    assert "--skip-missing" in describe_file(path)
    assert "18 users" in describe_file(path, axes="users,antennas", skip_missing=True)
    env = gym.make("ma_gym:ModularMIMOSched-v0", **given, skip_missing=True, normalize=True)
    env.reset(seed=0)
    kept = np.delete(H[0], [6, 19], axis=0)
    np.testing.assert_allclose(env.unwrapped.channels, kept / np.sqrt(np.mean(np.abs(kept) ** 2)))


def test_channels_and_positions_lose_the_same_users_in_every_drop():
    channels, positions = without(H, (2, 4, 1)), without(POINTS, (9, 0))
    data = Settings(channels=channels, positions=positions, skip_missing=True).data
    assert np.array_equal(data.channels, np.delete(H, [4, 9], axis=1))
    assert np.array_equal(data.positions[0], np.delete(POINTS, [4, 9], axis=0))
    with pytest.raises(ValueError, match="channels has 20 users and positions has 19"):
        Settings(channels=channels, positions=POINTS[:19], skip_missing=True)


def test_a_user_without_a_position_loses_each_antenna_on_each_subband():
    given = {"axes": "subcarriers,user_antennas,users,antennas", "user_antennas": "each"}
    channels, positions = H[:2].reshape(2, 2, 10, 8), without(POINTS[:10], 0)
    settings = Settings(
        channels=channels, positions=positions, num_subbands=2, skip_missing=True, **given
    )
    right = channels[:, :, 1:].transpose(0, 2, 1, 3).reshape(2, 18, 8)
    assert np.array_equal(settings.data.subbands[0], right)
    assert np.array_equal(settings.data.positions[0], POINTS[1:10].repeat(2, axis=0))


def test_masked_entries_and_empty_cells_are_missing(tmp_path):
    (path := tmp_path / "p.csv").write_text("x,y\n12,3\n15,\nNaN,1\n20,-4\n")
    masked = np.ma.masked_equal([[12, 3], [15, 9999], [20, -4]], 9999)
    for source in (path, masked):
        found = Settings(positions=source, skip_missing=True).data.positions
        assert found.tolist() == [[[12, 3], [20, -4]]]


def test_leaving_out_all_users_is_refused_and_leaving_out_none_gets_a_warning():
    with pytest.raises(ValueError, match=r"20 of its 20 users.* Remove the drops"):
        Settings(channels=without(H, 1), skip_missing=True)
    with pytest.warns(UserWarning, match="skip_missing has no effect"):
        Settings(channels=H, skip_missing=True)


def test_inspect_names_an_axis_that_changes_smoothly_and_no_other(tmp_path):
    turns = np.exp(1j * RNG.uniform(-0.02, 0.02, (8, 1)) * np.arange(600))
    np.save(path := tmp_path / "over_time.npy", H[0, :4] @ turns)
    assert "Axis 2 of 2, of length 600, changes smoothly" in describe_file(path)
    assert "The axis users changes smoothly" in describe_file(path, axes="antennas,users")
    np.save(path, H + 10)
    assert "smoothly" not in describe_file(path) + describe_file(path, axes="drops,users,antennas")
