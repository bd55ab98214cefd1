"""One half of a complex array is never suggested as channels, or read in silence."""

import numpy as np
import pytest
import scipy.io
import textbook
from advice import advised

from ma_experiments.inspection import describe_file
from ma_gym.data.channel_sets import read_channels

H = textbook.gaussian(np.random.default_rng(0), 6, 5, 8)
AXES = "drops,users,antennas"


def read(path, variable=None, axes=None):
    return read_channels(path, variable, axes, False, False).channels


def read_half(path, variable, axes, warning):
    with (
        pytest.warns(UserWarning, match="only real numbers"),
        pytest.warns(UserWarning, match=warning),
    ):
        read(path, variable, axes)


def follow(path, message):
    return read(path, **advised(message, "variable"), axes=first_layout(message))


def first_layout(message):
    return advised(str(message)[str(message).index("\n  --axes") :], "axes")["axes"]


@pytest.mark.parametrize(
    "names",
    [
        "H_r,H_i",
        "Hr_train,Hi_train",
        "H_REAL,H_IMAG",
        "real_part,imaginary_part",
        "ReH,ImH",
        "re/channel,im/channel",
        "H_I,H_Q",
        "arr_0,arr_1",
        "cfr/0,cfr/1",
    ],
)
def test_the_joined_array_is_suggested_and_a_half_is_not(tmp_path, names):
    real, imag = names.split(",")
    np.savez(path := tmp_path / "h.npz", **{imag: H.imag, real: H.real})
    text = describe_file(path)
    assert text.count("--variable") == 1
    np.testing.assert_allclose(follow(path, text), H)
    for half in (real, imag):
        np.testing.assert_allclose(follow(path, describe_file(path, variable=half)), H)
        with pytest.raises(ValueError, match="only half") as caught:
            read(path, half)
        np.testing.assert_allclose(follow(path, caught.value), H)
        read_half(path, half, AXES, f"only half.*--variable {names}")
    with pytest.raises(ValueError, match=f"--variable {names}"):
        read(path)


def test_an_axis_of_two_users_does_not_hide_a_half(tmp_path):
    np.savez(path := tmp_path / "h.npz", H_r=H.real[:, :2], H_i=H.imag[:, :2])
    assert "parts," not in describe_file(path) and "positions" not in describe_file(path)
    with pytest.warns(UserWarning, match="only half"):
        read(path, "H_r", "users,parts,antennas")
    with pytest.warns(UserWarning, match="real and then the imaginary.*--variable H_r,H_i"):
        read(path, "H_i,H_r", AXES)


def test_cells_of_halves_are_stacked_and_joined(tmp_path):
    real, imag = np.empty((2, len(H)), object)
    real[:], imag[:] = list(H.real), list(H.imag)
    scipy.io.savemat(path := tmp_path / "h.mat", {"Hr": real, "Hi": imag})
    text = describe_file(path)
    assert "'Hr{:}'" not in text and "'Hr{1}'" not in text
    np.testing.assert_allclose(follow(path, text), H)
    read_half(path, "Hr{:}", "users,antennas,drops", "only half.*'Hr{:},Hi{:}'")


def test_halves_that_cannot_be_joined_are_explained(tmp_path):
    np.savez(polar := tmp_path / "h.npz", H_abs=np.abs(H), H_phase=np.angle(H))
    np.save(tmp_path / "H_real.npy", H.real)
    np.save(imag := tmp_path / "H_imag.npy", H.imag)
    for path, variable, what in (
        (polar, "H_abs", "H_abs and H_phase look like magnitude and phase"),
        (imag, None, "H_real.npy and H_imag.npy look like real and imaginary parts"),
    ):
        assert what in describe_file(path) and "--axes" not in describe_file(path)
        read_half(path, variable, AXES, what)
    with pytest.raises(ValueError, match="magnitude and phase"):
        read(polar, "H_abs,H_phase", AXES)


def test_parts_side_by_side_are_not_offered_as_antennas(tmp_path):
    np.save(path := tmp_path / "h.npy", np.concatenate([H.real, H.imag], axis=-1))
    assert "side by side" in describe_file(path) and "16 antennas" not in describe_file(path)


def test_whole_arrays_with_such_names_are_left_alone(tmp_path):
    points = np.ones((5, 3))
    np.savez(path := tmp_path / "h.npz", points, points, H_r=H, H_i=H)
    text = describe_file(path)
    assert "--variable H_r: complex" in text and "users,xyz" in text and "H_r,H_i" not in text
    np.testing.assert_allclose(read(path, "H_r", AXES), H)
